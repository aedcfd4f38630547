"""A car goes on drawing for some seconds after its box has confirmed a lower current."""

import math

from ...control.device import REACTION_S
from ...control.reading import SLACK_S
from .interface import WallboxState


class Offers:
    """Remembers the higher current until the car has had its time. Times are monotonic seconds."""

    def __init__(self) -> None:
        self._offered_a = self._earlier_a = 0.0
        self._commanded_s = self._lingers_until_s = -math.inf

    def note_command(self, state: WallboxState, now_s: float) -> None:
        self._commanded_s = now_s
        self.follow(state, now_s)

    def follow(self, state: WallboxState, now_s: float) -> None:
        if state.offered_a < self._offered_a:
            self._earlier_a = max(self.lingering_a(now_s), self._offered_a)
            self._lingers_until_s = now_s + REACTION_S
        if state.reading.is_measured and self.has_shown(state):
            self._lingers_until_s = -math.inf
        self._offered_a = state.offered_a

    def has_shown(self, state: WallboxState) -> bool:
        """The reading is from after the car has followed the latest command. A box confirms long before that."""
        return state.confirmed and state.reading.is_since(self._commanded_s + REACTION_S)

    def lingers_s(self, now_s: float) -> float:
        return self._lingers_until_s - now_s if now_s + SLACK_S < self._lingers_until_s else 0

    def lingering_a(self, now_s: float) -> float:
        return self._earlier_a if self.lingers_s(now_s) else 0
