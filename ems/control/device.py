"""What the controller and the planner ask of anything that they steer."""

from abc import ABC, abstractmethod
from datetime import datetime

from ..planning import Device, DevicePlan
from ..planning.live import Leeway, Role

# A box and a car have followed a new current by then.
REACTION_S = 9.0


class ControlledDevice(ABC):
    """All calls are quick and synchronous. A device calls `Controller.update` when it has news."""

    id: str
    role = Role.LOAD

    @property
    @abstractmethod
    def full_w(self) -> float:
        """The most that it can draw."""

    @property
    @abstractmethod
    def power_w(self) -> float | None:
        """As measured; None if that is not known."""

    @property
    @abstractmethod
    def measured_s(self) -> float:
        """When that was, in monotonic time."""

    @abstractmethod
    def wanted_w(self, now: datetime) -> float:
        """What its plan wants now."""

    @abstractmethod
    def fit_w(self, available_w: float) -> float:
        """The highest power up to `available_w` that it can run at, which may be 0."""

    @abstractmethod
    def apply(self, power_w: float, *, limited: bool) -> None:
        """Draw no more than this from now on. It is called often, mostly with the same value."""

    @abstractmethod
    def for_planner(self, now: datetime) -> Device | None:
        """Its wishes, or None if it has none."""

    @abstractmethod
    def adopt(self, plan: DevicePlan | None) -> None:
        """Take the answer to the last `for_planner`. None means that planning failed: run unplanned."""

    @abstractmethod
    def next_change(self, now: datetime) -> datetime | None:
        """When `wanted_w` will change by itself."""

    def leeway(self, now: datetime) -> Leeway:
        """By default it can be given less than it wants, but not more."""
        wanted_w = self.wanted_w(now)
        return Leeway(0, wanted_w, wanted_w)

    @property
    def is_steered(self) -> bool:
        """If not, it gets what it wants, and the others make room."""
        return True

    @property
    def reducible_w(self) -> float:
        return max(0.0, self.power_w or 0)

    @property
    def increasable_w(self) -> float:
        return self.possible_w - self.reducible_w

    @property
    def held_w(self) -> float:
        """What it may still be drawing. Nobody else is raised into that."""
        return self.power_w or 0

    @property
    def is_reachable(self) -> bool:
        return True

    @property
    def is_confirmed(self) -> bool:
        """It has confirmed the latest `apply`."""
        return True

    @property
    def awaits_cut(self) -> bool:
        """A lower power is still on its way to it."""
        return False

    @property
    def is_steady(self) -> bool:
        """Its measured power is not about to change."""
        return True

    @property
    def has_followed(self) -> bool:
        """Its reading can be added to the others': it is not from before a change that they have made up for."""
        return True

    @property
    def possible_w(self) -> float:
        """What it could draw right now if it were asked to."""
        return self.power_w or 0

    def urgency(self, now: datetime) -> float:
        """When power is short, the higher number is served first."""
        return 0

    def expect_cut(self, cut_s: float | None) -> None:  # noqa: B027
        """Before each `apply`: when an announced lower limit begins, in monotonic time."""

    def measure_in(self, delay_s: float) -> None:  # noqa: B027
        """Take a reading after that time."""
