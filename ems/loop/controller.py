"""Runs the sharing of power in time. It never waits, so a lower limit is on its way when a call returns."""

from collections.abc import Callable

from ...link.clock import Clock, Timer
from ..control.config import HouseConfig
from ..control.limits import Limits
from ..control.reading import Reading
from ..control.sharing import Sharing

# The time of day can be set, and a timer would not notice. Each reading of a device brings an update too.
_LONGEST_WAIT_S = 900.0


class Controller(Sharing):
    """`preparers` are called before each update, and `listeners` after it, when the devices have their commands."""

    def __init__(self, limits: Limits, house: HouseConfig, clock: Clock) -> None:
        super().__init__(limits, house)
        self.preparers: list[Callable[[], object]] = []
        self.listeners: list[Callable[[], object]] = []
        self._clock = clock
        self._timer: Timer | None = None
        self._running = False

    def start(self) -> None:
        self._running = True
        self.update()

    def stop(self) -> None:
        self._running = False
        if self._timer:
            self._timer.cancel()

    def set_house_power(self, reading: Reading) -> None:
        """The power at the grid connection; import is positive."""
        self.house.take(reading.as_of(self._clock.monotonic_s()), self.devices)
        self.update()

    def set_shed(self, device_id: str, is_shed: bool) -> None:
        """Force a device to 0 W at once, or release it."""
        (self.shed.add if is_shed else self.shed.discard)(device_id)
        self.update()

    def update(self) -> None:
        if not self._running:
            return
        for prepare in self.preparers:
            prepare()
        now, now_s = self._clock.now(), self._clock.monotonic_s()
        self.decide(now, now_s)
        if self._timer:
            self._timer.cancel()
        self._timer = self._clock.call_later(min(_LONGEST_WAIT_S, self.stands_for_s(now, now_s)), self.update)
        for listener in self.listeners:
            listener()
