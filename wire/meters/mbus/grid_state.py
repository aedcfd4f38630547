"""The 50-byte telegram in which a meter tells the house the grid's traffic light, Pmax and Pmin."""

from dataclasses import dataclass
from typing import Literal

from ....base.errors import InputError, ProtocolError
from .frames import LongFrame
from .records import MANUFACTURER_SPECIFIC
from .telegram import NO_MORE_RECORDS, PERMANENT_ERROR, Telegram, encode_response

Colour = Literal["green", "yellow", "red"]
COLOURS: tuple[Colour, ...] = ("green", "yellow", "red")
ALL_PHASES = 0

_COLOUR, _MAXIMUM, _MINIMUM = 0x51, 0x10, 0x11


@dataclass(frozen=True)
class GridTelegram:
    """Each limit is for all phases together (0) or for phase 1, 2 or 3. Feed-in is negative."""

    colour: Colour
    max_w: float
    min_w: float = 0
    max_phase: int = ALL_PHASES
    min_phase: int = ALL_PHASES


def encode_grid_telegram(state: GridTelegram, address: int = 0) -> LongFrame:
    records = bytes([0x01, 0xFF, _COLOUR, COLOURS.index(state.colour)])
    for code, phase, power_w in ((_MAXIMUM, state.max_phase, state.max_w), (_MINIMUM, state.min_phase, state.min_w)):
        if not (abs(power_w) < 1e11 and 0 <= phase <= 3):
            raise InputError(f"the grid telegram cannot carry {power_w} W on phase {phase}")
        records += bytes([0x06, 0xA8, 0xFF, 0x80 | code, 0xFF, phase])
        records += round(power_w * 1000).to_bytes(6, "little", signed=True)
    return encode_response(address, "00000000", "@@@", records + bytes([NO_MORE_RECORDS]))


def decode_grid_telegram(telegram: Telegram) -> GridTelegram:
    if telegram.status & PERMANENT_ERROR:
        raise ProtocolError("the meter reports a permanent error")
    codes = [
        record.value
        for record in telegram.records
        if record.quantity == "manufacturer specific" and record.qualifiers == bytes([_COLOUR])
    ]
    if len(codes) != 1 or codes[0] not in range(len(COLOURS)):
        raise ProtocolError("the telegram does not hold one grid status of 0, 1 or 2")
    max_w, max_phase = _limit(telegram, _MAXIMUM, "Pmax")
    min_w, min_phase = _limit(telegram, _MINIMUM, "Pmin")
    if max_phase == min_phase and min_w > max_w:
        raise ProtocolError(f"Pmin, {min_w:g} W, lies above Pmax, {max_w:g} W")
    return GridTelegram(COLOURS[int(codes[0] or 0)], max_w, min_w, max_phase, min_phase)


def _limit(telegram: Telegram, code: int, name: str) -> tuple[float, int]:
    found = [
        (float(record.value), phase)
        for record in telegram.records
        for phase in range(4)
        if record.qualifiers == bytes([MANUFACTURER_SPECIFIC, code, MANUFACTURER_SPECIFIC, phase])
        and record.unit == "W"
        and record.valid
        and record.value is not None
        and not isinstance(record.value, str)
    ]
    if len(found) != 1:
        raise ProtocolError(f"the telegram holds {len(found)} values for {name}, not one")
    return found[0]
