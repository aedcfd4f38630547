"""A load behind a radio actuator that runs whenever the grid's limits leave room for all of it."""

from datetime import datetime

from ....link.clock import Clock
from ...control.device import ControlledDevice
from ...planning import DevicePlan
from .driver import SwitchingDriver


class SwitchedLoad(ControlledDevice):
    def __init__(self, name: str, rated_w: float, driver: SwitchingDriver, clock: Clock) -> None:
        self.id = name
        self._rated_w = rated_w
        self._driver = driver
        self._actuator = driver.state(name)
        self._clock = clock

    @property
    def full_w(self) -> float:
        return self._rated_w

    @property
    def power_w(self) -> float | None:
        """Until the actuator has reported its power, a load that is on counts as drawing all of its rating."""
        actuator = self._actuator
        if actuator.on is None or actuator.is_unreachable:
            return None
        if not actuator.on:
            return 0
        return self._rated_w if actuator.power_w is None else actuator.power_w

    @property
    def measured_s(self) -> float:
        """A switch that has been read back stays as it is, so what is known of it holds now."""
        return self._clock.monotonic_s() if self._actuator.confirmed else self._actuator.heard_s

    @property
    def held_w(self) -> float:
        return 0 if self._actuator.confirmed and not self._actuator.on else self._rated_w

    @property
    def possible_w(self) -> float:
        return self._rated_w

    @property
    def is_reachable(self) -> bool:
        return not self._actuator.is_unreachable

    @property
    def is_confirmed(self) -> bool:
        return self._actuator.confirmed

    @property
    def is_steady(self) -> bool:
        return self._actuator.confirmed

    def wanted_w(self, now: datetime) -> float:
        return self._rated_w

    def fit_w(self, available_w: float) -> float:
        return self._rated_w if available_w >= self._rated_w else 0

    def apply(self, power_w: float, *, limited: bool) -> None:
        self._driver.switch(self.id, power_w > 0)

    def urgency(self, now: datetime) -> float:
        """It has no deadline, so it gives way to every device that has."""
        return float("-inf")

    def for_planner(self, now: datetime) -> None:
        return None

    def adopt(self, plan: DevicePlan | None) -> None:
        """It is not planned."""

    def next_change(self, now: datetime) -> None:
        return None
