"""Electricity meters that speak M-Bus or IEC 62056-21, and a meter that tells the grid state."""

import re
from abc import abstractmethod
from dataclasses import replace

from ...base.address import Address
from ...base.errors import ProtocolError
from ...link.clock import Clock
from ...wire.meters import iec62056
from ...wire.meters.iec62056 import DataSet
from ...wire.meters.mbus import frames
from ...wire.meters.mbus.frames import Ack, Frame, LongFrame, ShortFrame
from ...wire.meters.mbus.grid_state import GridTelegram, encode_grid_telegram
from ...wire.meters.mbus.telegram import PERMANENT_ERROR, encode_response
from .tcp_device import FaultyAnswers, TcpDevice

_MANUFACTURER = "LAB"


class Registers:
    """A two-way meter's state. Set `power_w`, positive for import, and the energy follows on the clock."""

    def __init__(self, clock: Clock, serial: str, import_wh: float, power_w: float) -> None:
        self.serial = serial
        self.voltage_v = 230.0
        self.frequency_hz = 50.0
        self.broken = False
        self._clock = clock
        self._power_w = power_w
        self._since_s = clock.monotonic_s()
        self._import_wh, self._export_wh = import_wh, 0.0

    @property
    def power_w(self) -> float:
        return self._power_w

    @power_w.setter
    def power_w(self, power_w: float) -> None:
        self._import_wh, self._export_wh = self.import_wh, self.export_wh
        self._power_w, self._since_s = power_w, self._clock.monotonic_s()

    @property
    def import_wh(self) -> float:
        return self._import_wh + max(0, self._energy_since_wh())

    @property
    def export_wh(self) -> float:
        return self._export_wh + max(0, -self._energy_since_wh())

    def exchange(self, serial: str, import_wh: float = 0, export_wh: float = 0) -> None:
        """Put another meter in this one's place."""
        self.serial, self.broken = serial, False
        self._import_wh, self._export_wh, self._since_s = import_wh, export_wh, self._clock.monotonic_s()

    def _energy_since_wh(self) -> float:
        return self._power_w * (self._clock.monotonic_s() - self._since_s) / 3600


class MbusDevice(TcpDevice, FaultyAnswers):
    """A device on an M-Bus behind a TCP converter. Devices added to `neighbours` answer on the same port."""

    serial = "00000000"

    def __init__(self, bus_address: int, address: Address | None) -> None:
        TcpDevice.__init__(self, address)
        self.bus_address = bus_address
        self.neighbours: list[MbusDevice] = []
        self._is_selected = False

    @abstractmethod
    def response(self) -> LongFrame: ...

    def respond(self, received: bytearray) -> bytes:
        answers = b""
        try:
            while frame := frames.take_frame(received):
                answers += b"".join(device.answer(frame) for device in (self, *self.neighbours))
        except ProtocolError:
            received.clear()  # A slave says nothing to a damaged request.
        return answers

    def answer(self, request: Frame) -> bytes:
        if isinstance(request, LongFrame) and request.control_information == frames.CI_SELECT:
            self._is_selected = request.data[:4] == frames.selection(self.serial).data[:4]
            return Ack().encode() if self._is_selected else b""
        addresses = (self.bus_address, frames.ANY_ADDRESS, frames.SELECTED_ADDRESS if self._is_selected else None)
        if not isinstance(request, ShortFrame) or request.address not in addresses:
            return b""
        if request.control & ~frames.FRAME_COUNT_BIT == frames.REQ_UD2:
            return self.spoiled(self.response().encode(), checksum_at=-2)
        return Ack().encode() if request.control == frames.SND_NKE else b""


class MbusMeter(MbusDevice, Registers):
    def __init__(
        self,
        clock: Clock,
        serial: str = "10000001",
        *,
        import_wh: float = 0,
        power_w: float = 0,
        bus_address: int = 1,
        address: Address | None = None,
    ) -> None:
        MbusDevice.__init__(self, bus_address, address)
        Registers.__init__(self, clock, serial, import_wh, power_w)
        self._access_number = 0

    def response(self) -> LongFrame:
        thousandths = (  # Each is a 48-bit integer under these value codes.
            ("80 3B", self.import_wh),
            ("80 3C", self.export_wh),
            ("28", self.power_w),
            ("A8 3B", max(0, self.power_w)),
            ("A8 3C", max(0, -self.power_w)),
            ("FD 46", self.voltage_v),
            ("FD 59", abs(self.power_w) / (self.voltage_v or 1)),
            ("FB 2C", self.frequency_hz),
        )
        records = b"".join(
            bytes.fromhex(f"06 {codes}") + round(value * 1000).to_bytes(6, "little", signed=True)
            for codes, value in thousandths
        )
        self._access_number += 1
        status = PERMANENT_ERROR if self.broken else 0
        return encode_response(
            self.bus_address, self.serial, _MANUFACTURER, records, access_number=self._access_number, status=status
        )


class GridStateMeter(MbusDevice):
    """Answers with `state`, as the 50-byte grid telegram."""

    def __init__(self, state: GridTelegram | None = None, *, address: Address | None = None) -> None:
        super().__init__(0, address)
        self.state = state or GridTelegram("green", max_w=30_000)

    def set(self, **changes: object) -> None:
        """Change fields of the state, as in `set(colour="red", max_w=4200)`."""
        self.state = replace(self.state, **changes)

    def response(self) -> LongFrame:
        return encode_grid_telegram(self.state, self.bus_address)


class IecMeter(TcpDevice, FaultyAnswers, Registers):
    """Gives a data readout in mode C, to a request without an address or with its serial number."""

    def __init__(
        self,
        clock: Clock,
        serial: str = "20000001",
        *,
        import_wh: float = 0,
        power_w: float = 0,
        address: Address | None = None,
    ) -> None:
        TcpDevice.__init__(self, address)
        Registers.__init__(self, clock, serial, import_wh, power_w)
        self._is_addressed = False

    def respond(self, received: bytearray) -> bytes:
        answers = b""
        while (end := received.find(b"\n") + 1) > 0:
            line = bytes(received[:end])
            del received[:end]
            if request := re.fullmatch(rb"/\?(.*)!\r\n", line):
                self._is_addressed = request[1] in (b"", self.serial.encode())
                if self._is_addressed:
                    answers += iec62056.Identification(_MANUFACTURER, "5", "smgwkit meter").encode()
            elif self._is_addressed and re.fullmatch(rb"\x060[0-6]0\r\n", line):
                self._is_addressed = False
                answers += self.spoiled(iec62056.encode_data_block(self._data_sets()), checksum_at=-1)
        del received[:-256]
        return answers

    def _data_sets(self) -> list[DataSet]:
        return [
            DataSet("F.F", "00000001" if self.broken else "00000000"),
            DataSet("C.1.0", self.serial),
            DataSet("1.8.0", f"{self.import_wh / 1000:013.6f}", "kWh"),
            DataSet("2.8.0", f"{self.export_wh / 1000:013.6f}", "kWh"),
            DataSet("1.7.0", f"{max(0, self.power_w) / 1000:.3f}", "kW"),
            DataSet("2.7.0", f"{max(0, -self.power_w) / 1000:.3f}", "kW"),
            DataSet("16.7.0", f"{self.power_w / 1000:.3f}", "kW"),
            DataSet("32.7.0", f"{self.voltage_v:.1f}", "V"),
            DataSet("31.7.0", f"{abs(self.power_w) / (self.voltage_v or 1):.3f}", "A"),
            DataSet("14.7.0", f"{self.frequency_hz:.3f}", "Hz"),
        ]
