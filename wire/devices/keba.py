"""The UDP protocol of the KEBA KeContact P30: ASCII commands, answered by a line of text or by flat JSON."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum
from functools import lru_cache
from typing import cast

from ...base.errors import ProtocolError

PORT = 7090
MAX_REPLY_BYTES = 512
MIN_CURRENT_MA = 6_000
MAX_CURRENT_MA = 63_000
COMMAND_GAP_S = 0.1
REPEAT_GAP_S = 5.0
DISABLE_GAP_S = 2.0
PHASE_SWITCH_GAP_S = 300.0
PHASE_SWITCH_BY_UDP = 4
PLUGGED_AT_BOTH_ENDS = (5, 7)

_MAX_NUMBER = 10**15
_LAST_COMMA = re.compile(r",\s*}\Z")  # The guide's revision 2.00 prints reports 2 and 3 with one.


class State(IntEnum):
    STARTING = 0
    NOT_READY = 1
    READY = 2
    CHARGING = 3
    ERROR = 4
    INTERRUPTED = 5


@dataclass(frozen=True)
class Receipt:
    """`TCH-OK` says that a command arrived, not that it took effect."""

    accepted: bool


@dataclass(frozen=True)
class Report:
    """A numbered report, or with `id` None a push or the answer to `i`. Keys are found in any case and padding."""

    id: int | None
    values: Mapping[str, object]

    def number(self, key: str) -> int | None:
        value = self.values.get(_folded(key))
        if isinstance(value, str) and re.fullmatch(r"[0-9]{1,15}", value.strip()):
            return int(value)
        if isinstance(value, int | float) and not isinstance(value, bool) and 0 <= value < _MAX_NUMBER:
            return int(value)
        return None

    def text(self, key: str) -> str | None:
        value = self.values.get(_folded(key))
        return str(value).strip() if isinstance(value, str | int) else None


def parse_reply(datagram: bytes) -> Receipt | Report:
    if len(datagram) > MAX_REPLY_BYTES:
        raise ProtocolError(f"a KEBA reply of {len(datagram)} bytes is past the limit of {MAX_REPLY_BYTES}")
    text = datagram.decode("cp437").strip("\0 \t\r\n")
    if text.startswith(("TCH-OK", "TCH-ERR")):  # Guides differ in what follows.
        return Receipt(accepted=text.startswith("TCH-OK"))
    if text.startswith('"'):
        text = f"{{{text}}}"
    try:
        parsed: object = json.loads(_LAST_COMMA.sub("}", text))
    except (ValueError, RecursionError):
        parsed = None
    if not isinstance(parsed, dict):
        raise ProtocolError(f"{text[:40]!r} is no KEBA reply")
    values = {_folded(key): value for key, value in cast(dict[str, object], parsed).items()}
    number = Report(None, values).number("ID")
    if number is None and "id" in values:
        raise ProtocolError("a KEBA report has an ID that is no number")
    return Report(number, values)


def to_milliamperes(current_a: float) -> int:
    """Rounded down, and to 0 below the minimum: the box would take an invalid value as 6 A."""
    current_ma = min(int(current_a * 1000 + 1e-6), MAX_CURRENT_MA)
    return current_ma if current_ma >= MIN_CURRENT_MA else 0


def current_command(current_ma: int) -> str:
    """The second number is a delay in seconds, and 0 there would cancel the command."""
    return f"currtime {current_ma} 1"


def failsafe_command(timeout_s: int, current_ma: int) -> str:
    """Not saved to the EEPROM, which would wear."""
    return f"failsafe {timeout_s} {current_ma} 0"


@lru_cache(maxsize=256)
def _folded(key: str) -> str:
    return "".join(key.split()).lower()
