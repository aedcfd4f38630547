"""The two settings by which a KEBA P30 comes down without the EMS: its failsafe, and a stop on its timer.

Each gives the command that would bring the box in line, or None if it is. Times are monotonic seconds.
"""

import math

from .....wire.devices import keba
from .....wire.devices.keba import Report

# The EEPROM wears, so a box that never shows what was saved gets the rest of its tries unsaved.
_MAX_SAVES = 3
_MAX_DELAY_S = 860_400
_TIMER_TOLERANCE_S = 1.5


class Failsafe:
    """The saved current is always 0: after a reboot, only the EMS could know whether a limit holds.

    No report shows what is saved. But a time-out is only ever set by saving it, so one that matches was saved.
    """

    def __init__(self, timeout_s: int) -> None:
        self.wanted_ma = 0
        self._timeout_s = timeout_s
        self._in_box: tuple[int | None, int | None] | None = None
        self._saves = 0

    @property
    def is_lax(self) -> bool:
        """The box would fall back to more than it should."""
        return bool(self._timeout_s and self._in_box and (self._in_box[1] or 0) > self.wanted_ma)

    def command(self) -> str | None:
        if self._in_box is None:
            return None
        if self._must_save():
            return f"failsafe {self._timeout_s} 0 1"
        timeout_s, current_ma = self._in_box
        matches = timeout_s == self._timeout_s and (not timeout_s or current_ma == self.wanted_ma)
        return None if matches else keba.failsafe_command(self._timeout_s, self.wanted_ma)

    def note_sent(self) -> None:
        if self._must_save():
            self._saves, self._in_box = self._saves + 1, None
        else:
            self._in_box = self._timeout_s, self.wanted_ma

    def take_report(self, report: Report) -> None:
        self._in_box = report.number("Tmo FS"), report.number("Curr FS")

    def _must_save(self) -> bool:
        return self._in_box is not None and self._in_box[0] != self._timeout_s and self._saves < _MAX_SAVES


class StopTimer:
    """It runs out one to two seconds after `wanted_s`, so an EMS that is still there replaces it in time."""

    def __init__(self) -> None:
        self.wanted_s: float | None = None
        self.ends_s: float | None = None
        """When the timer in the box runs out."""

    def command(self, now_s: float) -> str | None:
        if (delay_s := self._delay_s(now_s)) is None:
            return None if self.ends_s is None else "currtime 0 0"
        assert self.wanted_s is not None
        is_armed = self.ends_s is not None and 0.5 <= self.ends_s - self.wanted_s <= 2.5
        return None if is_armed else f"currtime 0 {delay_s}"

    def note_sent(self, now_s: float) -> None:
        delay_s = self._delay_s(now_s)
        self.ends_s = None if delay_s is None else now_s + delay_s

    def take_report(self, report: Report, now_s: float) -> None:
        """The box's clock drifts, a reboot wipes the timer, and an earlier run of the EMS may have left one."""
        if not (left_s := report.number("Tmo CT")):
            self.ends_s = None
        elif report.number("Curr timer"):  # Not a stop, so it must go.
            self.ends_s = math.inf
        elif self.ends_s is None or abs(now_s + left_s - self.ends_s) > _TIMER_TOLERANCE_S:
            self.ends_s = now_s + left_s

    def _delay_s(self, now_s: float) -> int | None:
        if self.wanted_s is None or not now_s < self.wanted_s < now_s + _MAX_DELAY_S - 2:
            return None
        return math.ceil(self.wanted_s - now_s) + 1
