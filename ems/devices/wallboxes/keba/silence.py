"""When a KEBA P30 counts as silent, and the most that it may then be offering. Times are monotonic seconds."""

import math

from .....wire.devices.keba import Report
from ..config import WallboxConfig
from ..interface import Fallback, WallboxState

OFFLINE_AFTER_S = 20.0


class Silence:
    """A silent box may be deaf, or may hear us and lose its answers. Either way only its failsafe bounds it."""

    def __init__(self, config: WallboxConfig, state: WallboxState, now_s: float) -> None:
        self.is_pinned = False
        """The box has confirmed a current that outlasts a change of cars."""
        self._config = config
        self._state = state
        self._heard_s = self._higher_until_s = now_s
        self._unanswered_since_s: float | None = None
        self._sent_a = self._failsafe_a = 0.0

    @property
    def wake_s(self) -> float:
        if self._state.online is False:
            return self._fallen_s if self._state.offered_a > self._fallen_a else math.inf
        return math.inf if self._unanswered_since_s is None else self._unanswered_since_s + OFFLINE_AFTER_S

    def note_sent(self, now_s: float) -> None:
        if self._unanswered_since_s is None:
            self._unanswered_since_s = now_s

    def note_current(self, current_a: float, now_s: float) -> None:
        if current_a < self._sent_a:
            self._higher_until_s = now_s
        self._sent_a = current_a

    def end(self, now_s: float) -> float:
        """The box has answered. Give how long it had not."""
        silent_s, self._heard_s = now_s - self._heard_s, now_s
        self._unanswered_since_s, self._state.online = None, True
        return silent_s

    def take_report(self, report: Report) -> None:
        timeout_s, self._failsafe_a = report.number("Tmo FS"), (report.number("Curr FS") or 0) / 1000
        current_a = min(max(self._failsafe_a, self._config.failsafe_a), self._config.max_a)
        self._state.fallback = Fallback(timeout_s, current_a) if timeout_s else None

    def notice(self, now_s: float) -> None:
        state, max_a = self._state, self._config.max_a
        if now_s + 1e-6 < self.wake_s:
            return
        if state.online is not False:
            state.online, state.reading, state.confirmed = False, state.reading.lost(), False
            state.offered_a = min(max(state.offered_a, self._failsafe_a), max_a) if self.is_pinned else max_a
        if now_s + 1e-6 >= self._fallen_s:
            state.offered_a = self._fallen_a

    @property
    def _fallen_s(self) -> float:
        """By then it has either followed the latest current, or fallen back."""
        fallback = self._state.fallback
        return max(self._heard_s, self._higher_until_s) + fallback.after_s + OFFLINE_AFTER_S if fallback else math.inf

    @property
    def _fallen_a(self) -> float:
        return max(self._sent_a, self._state.fallback.current_a if self._state.fallback else 0)
