"""Reading a meter as its profile says. Whatever goes wrong becomes a marked gap."""

import asyncio
from collections import defaultdict
from dataclasses import dataclass
from datetime import datetime
from decimal import ROUND_HALF_UP, Decimal

from ...base.errors import LinkError, ProtocolError, SmgwkitError
from ...link.clock import Clock
from ...link.field.line import SilenceError
from ...link.field.meter_reading import read_iec62056, read_mbus
from ...profiles.models.metering import MeterProfile, MeterProtocol, MeterValue
from ...wire.meters.iec62056 import Readout
from ...wire.meters.mbus.frames import ChecksumError, TornFrameError
from ...wire.meters.mbus.telegram import PERMANENT_ERROR, Telegram
from ...wire.meters.reports import Status, Value
from .obis import find_value

ATTEMPTS = 3
MAX_LATENESS_S = 30.0  # A reading that starts later than this is not the reading of its moment.
_LONGEST_READOUT_S = 120.0
_LARGEST = Decimal(10) ** 20
_STATUS_OF_ERROR: tuple[tuple[type[Exception], Status], ...] = (
    (ChecksumError, Status.BAD_CHECKSUM),
    (TornFrameError, Status.TORN_FRAME),
    (ProtocolError, Status.BAD_FRAME),
    (SilenceError, Status.SILENT),
)


@dataclass(frozen=True)
class Capture:
    """One value for each OBIS code of a meter's profile. `fault` says why any of them is a gap."""

    profile: MeterProfile
    values: tuple[Value, ...]
    serial: str | None = None
    fault: str | None = None


def gap(profile: MeterProfile, at: datetime, status: Status, cause: str) -> Capture:
    values = tuple(Value(at=at, meter=profile.id, obis=wanted.obis, status=status) for wanted in profile.values)
    return Capture(profile, values, fault=f"{status}: {cause}")


def rounded(number: Decimal) -> Decimal:
    """Three decimals, half up (TR-03109-1 v1.0, 4.3.3)."""
    return number.quantize(Decimal("0.001"), ROUND_HALF_UP)


class MeterReader:
    """Meters on one line take turns, attempt by attempt, so that a silent one does not starve the others."""

    def __init__(self, clock: Clock) -> None:
        self._clock = clock
        self._lines: defaultdict[str, asyncio.Lock] = defaultdict(asyncio.Lock)

    async def capture(self, profile: MeterProfile, at: datetime) -> Capture:
        connection = profile.serial.port if profile.serial else str(profile.tcp)
        lateness_s = min(MAX_LATENESS_S, profile.interval_seconds)
        result = gap(profile, at, Status.MISSED, "the meter could not be asked in time")
        for _ in range(ATTEMPTS):
            async with self._lines[connection]:
                if abs((self._clock.now() - at).total_seconds()) > lateness_s:
                    break
                try:
                    return _interpret(profile, at, await self._ask(profile, connection))
                except SmgwkitError as error:
                    status = next(
                        (each for kind, each in _STATUS_OF_ERROR if isinstance(error, kind)), Status.UNREACHABLE
                    )
                    result = gap(profile, at, status, str(error))
        return result

    async def _ask(self, profile: MeterProfile, connection: str) -> Telegram | Readout:
        baud_rate = profile.serial.baud if profile.serial else profile.converter_baud
        pause_s = profile.timeout_seconds
        primary = None if profile.primary_address is None else str(profile.primary_address)
        try:
            async with self._clock.timeout(_LONGEST_READOUT_S):
                if profile.protocol is MeterProtocol.MBUS:
                    address = profile.secondary_address or primary
                    return await read_mbus(connection, address, self._clock, baud_rate=baud_rate, pause_s=pause_s)
                address = profile.device_address
                return await read_iec62056(connection, address, self._clock, baud_rate=baud_rate, pause_s=pause_s)
        except TimeoutError:
            raise LinkError(f"the readout took more than {_LONGEST_READOUT_S:g} s") from None


def _interpret(profile: MeterProfile, at: datetime, answer: Telegram | Readout) -> Capture:
    serial = answer.serial and answer.serial[:64]
    if profile.device_id and not _is_same_device(profile.device_id, serial):
        return gap(profile, at, Status.WRONG_METER, f"{serial!r} answered in place of {profile.device_id!r}")
    if answer.reports_error if isinstance(answer, Readout) else answer.status & PERMANENT_ERROR:
        return gap(profile, at, Status.METER_ERROR, "the meter reports that it is faulty")
    values = tuple(_value(profile, at, answer, serial, wanted) for wanted in profile.values)
    lacking = ", ".join(value.obis for value in values if value.status.is_gap)
    return Capture(profile, values, serial, f"{Status.NO_VALUE}: no certain value for {lacking}" if lacking else None)


def _is_same_device(device_id: str, serial: str | None) -> bool:
    """A 14-character device id, such as 1LAB0010000001, ends in the eight digits that M-Bus carries."""
    if serial is None:
        return False
    wanted, found = device_id.replace(" ", "").upper(), serial.replace(" ", "").upper()
    return wanted.lstrip("0") == found.lstrip("0") or (len(wanted) == 14 and wanted[-8:] == found)


def _value(
    profile: MeterProfile, at: datetime, answer: Telegram | Readout, serial: str | None, wanted: MeterValue
) -> Value:
    found = find_value(answer, wanted)
    if found is None or abs(number := found[0] * wanted.factor) >= _LARGEST:
        return Value(at=at, meter=profile.id, serial=serial, obis=wanted.obis, status=Status.NO_VALUE)
    return Value(at=at, meter=profile.id, serial=serial, obis=wanted.obis, value=rounded(number), unit=found[1][:64])
