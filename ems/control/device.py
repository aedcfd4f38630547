"""What the controller and the planner ask of anything that they steer."""

import math
from abc import ABC, abstractmethod
from datetime import datetime

from ..planning import Device, DevicePlan
from ..planning.live import Leeway, Role
from .reading import Reading

# A box and a car have followed a new current by then.
REACTION_S = 9.0
# Each hand-over costs energy and wears a contactor, so it takes this much more urgency to displace a device.
HANDOVER_S = 900.0


class ControlledDevice(ABC):
    """All calls are quick and synchronous. A device calls `Controller.update` when it has news."""

    id: str
    role = Role.LOAD
    given_w: float | None = None
    """Its latest share. None until it has had one since the start."""

    @property
    @abstractmethod
    def full_w(self) -> float:
        """The most that it can draw."""

    @property
    @abstractmethod
    def reading(self) -> Reading:
        """Its power as of now, so a stale one is unknown."""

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
    def is_limited(self) -> bool:
        """It counts against a limit on devices."""
        return self.role in (Role.LOAD, Role.STORAGE)

    @property
    def power_w(self) -> float | None:
        return self.reading.power_w

    @property
    def most_w(self) -> float:
        """The most that it may be drawing unseen."""
        return 0 if self.role is Role.GENERATOR else self.full_w

    @property
    def least_w(self) -> float:
        """The least that it may be drawing unseen."""
        return -self.full_w if self.role in (Role.STORAGE, Role.GENERATOR) else 0

    @property
    def pending_w(self) -> float:
        """What it may draw by a setting that its reading does not show yet."""
        return -math.inf

    @property
    def held_w(self) -> float:
        """What it may still be drawing. Nobody else is raised into that."""
        return max(self.reading.or_else(self.most_w), self.pending_w)

    @property
    def top_w(self) -> float:
        """The most that it is expected to take. That can be less than it must be offered."""
        return self.full_w

    @property
    def useful_w(self) -> float:
        """It would leave more than this unused, so it gets more only if nobody else wants it."""
        return math.inf

    def kept_w(self, now: datetime) -> float:
        """How far its share may be lowered so that one more device can run."""
        return math.inf

    @property
    def reducible_w(self) -> float:
        """An unknown device promises no flexibility."""
        return max(0.0, self.reading.or_else(0))

    @property
    def increasable_w(self) -> float:
        return max(0.0, self.possible_w - self.reading.or_else(math.inf))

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
        return self.reducible_w

    def urgency(self, now: datetime) -> float:
        """When power is short, the higher number is served first. For a car it is seconds of delay."""
        return 0

    def expect_cut(self, cut_s: float | None) -> None:  # noqa: B027
        """Before each `apply`: when an announced lower limit begins, in monotonic time."""

    def measure_in(self, delay_s: float) -> None:  # noqa: B027
        """Take a reading after that time. One reading may serve two calls, at the later time."""
