"""A load behind a radio actuator that runs whenever the grid's limits leave room for all of it."""

from datetime import datetime

from ....link.clock import Clock
from ...control.device import ControlledDevice
from ...control.reading import SLACK_S, Quality, Reading
from ...planning import DevicePlan
from .driver import SwitchingDriver

# A check can wait for the other actuators' turns and for retries.
_LATE_CHECK_S = 120.0
# An actuator reports its power only now and then, and cannot be asked for it.
_POWER_LASTS_S = 30.0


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
    def reading(self) -> Reading:
        """An open contact that was read back counts as measured. A closed one without a recent power is estimated."""
        actuator, now_s, lasts_s = self._actuator, self._clock.monotonic_s(), self._driver.check_s + _LATE_CHECK_S
        if actuator.on is None or actuator.is_unreachable or now_s + SLACK_S >= actuator.heard_s + lasts_s:
            return Reading(at_s=actuator.heard_s)
        if not actuator.on:
            return Reading.measured(0, actuator.heard_s, lasts_s)
        if actuator.power_w is None or actuator.power_w < 0:
            return Reading.estimated(self._rated_w, actuator.heard_s, lasts_s)
        quality = Quality.MEASURED if now_s < actuator.power_s + _POWER_LASTS_S else Quality.ESTIMATED
        return Reading(quality, actuator.power_w, actuator.power_s, actuator.heard_s + lasts_s)

    @property
    def most_w(self) -> float:
        return max(self._rated_w, self._actuator.last_power_w)

    @property
    def pending_w(self) -> float:
        """Behind a closed contact, a thermostat can switch the load on at any time."""
        return (
            self._rated_w if self._actuator.on or (self._actuator.target is not None and not self.is_confirmed) else 0
        )

    @property
    def possible_w(self) -> float:
        return self._rated_w if self.is_reachable else 0

    @property
    def is_reachable(self) -> bool:
        return not self._actuator.is_unreachable

    @property
    def is_confirmed(self) -> bool:
        return self._actuator.confirmed

    @property
    def is_steady(self) -> bool:
        return self._actuator.confirmed

    def measure_in(self, delay_s: float) -> None:
        if not self._actuator.target:  # A status does not bring the power of a load that is on.
            self._driver.ask_in(self.id, delay_s)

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
