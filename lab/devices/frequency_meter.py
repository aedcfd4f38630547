"""A Modbus TCP frequency meter with relay outputs."""

import struct

from ...base.address import Address
from ...link.clock import Clock
from .tcp_device import FaultyAnswers, TcpDevice

_READ_HOLDING, _READ_INPUT, _WRITE_COIL = 3, 4, 5
_ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS = 1, 2
_COILS = 16


class FrequencyMeter(TcpDevice, FaultyAnswers):
    """Set `frequency_hz`. Registers 0 and 1 hold it as a float32, and register 2 in hundredths.

    `coils` are 16 relays, and `switchings` lists each change as (monotonic time, coil, on).
    """

    def __init__(self, clock: Clock, frequency_hz: float = 50.0, *, address: Address | None = None) -> None:
        super().__init__(address)
        self.frequency_hz = frequency_hz
        self.readings = 0
        self.coils = [True] * _COILS
        self.switchings: list[tuple[float, int, bool]] = []
        self._clock = clock

    def respond(self, received: bytearray) -> bytes:
        answers = b""
        while len(received) >= 8 and len(received) >= (end := 6 + max(2, int.from_bytes(received[4:6]))):
            request = bytes(received[:end])
            del received[:end]
            body = request[6:7] + self._execute(request[7], request[8:])
            # Modbus TCP has no checksum; a spoiled transaction number is the nearest thing.
            answers += self.spoiled(request[:4] + len(body).to_bytes(2) + body, checksum_at=0)
        return answers

    def _execute(self, function: int, arguments: bytes) -> bytes:
        if function not in (_READ_HOLDING, _READ_INPUT, _WRITE_COIL) or len(arguments) != 4:
            return bytes([function | 0x80, _ILLEGAL_FUNCTION])
        first, amount = struct.unpack(">HH", arguments)
        if function == _WRITE_COIL and first < _COILS:
            if self.coils[first] != bool(amount):
                self.coils[first] = bool(amount)
                self.switchings.append((self._clock.monotonic_s(), first, bool(amount)))
            return bytes([function]) + arguments
        registers = struct.pack(">fH", self.frequency_hz, round(self.frequency_hz * 100))
        if function != _WRITE_COIL and 2 * (first + amount) <= len(registers):
            self.readings += 1
            return bytes([function, 2 * amount]) + registers[2 * first : 2 * (first + amount)]
        return bytes([function | 0x80, _ILLEGAL_ADDRESS])
