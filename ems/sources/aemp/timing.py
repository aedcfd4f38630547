"""Reading a grid state safely when the house's clock differs from the aEMP's, or jumps."""

from ....link.clock import Clock
from ....wire.messages import GridState, is_plausible
from ....wire.states import by_either_clock

_HARMLESS_LAG_S = 5.0


class TimedState:
    """A grid state, with the monotonic time at which it came."""

    def __init__(self, state: GridState, clock: Clock) -> None:
        self._state = state
        self._clock = clock
        self._received_s = clock.monotonic_s()
        self._lag_s = self._present_lag_s()

    @property
    def has_clock_jumped(self) -> bool:
        """Since the last `to_obey`."""
        return abs(self._present_lag_s() - self._lag_s) > _HARMLESS_LAG_S

    def to_obey(self) -> GridState:
        state, now, self._lag_s = self._state, self._clock.now(), self._present_lag_s()
        # Another aEMP's state may be a retained one, whose age says nothing about the clocks.
        if state.run is not None and state.announced and abs(self._lag_s) > _HARMLESS_LAG_S and is_plausible(now):
            return by_either_clock(state, round(self._lag_s), now.timestamp())
        return state

    def _present_lag_s(self) -> float:
        """How old the state was when it came, by the clock as it is set now."""
        age_s = (self._clock.now() - self._state.sent_at).total_seconds()
        return age_s - (self._clock.monotonic_s() - self._received_s)
