"""What the planner asks of a kind of device. Each kind is one module in `kinds/`, found by its name."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import datetime, timedelta
from typing import Annotated, ClassVar, Literal, Self

import numpy as np
from pydantic import Field

from ...wire.prices.slots import Span
from .answer import DevicePlan
from .live import Leeway, Live, Reading, Role
from .program import Flow, Program
from .site import Floats, Run, Site
from .spans import Model


class Weather(Span):
    outdoor_c: float
    sun: float  # What PV yields, as a share of its peak power.


class Device(Model):
    """A device's data, present state and wishes. Its runs are the power that it draws beyond `fixed_w`."""

    # A device that stores energy or heat needs short intervals, since its state is checked only at their edges.
    needs_quarter_hours: ClassVar[bool] = False
    # Without a solver, devices are planned one after another, the lowest turn first.
    turn: ClassVar[int] = 50
    # The two fields that open and close its time window. A backtest repeats such a device every day.
    window_fields: ClassVar[tuple[str, str] | None] = None
    # Its name on the page, in English and German. A kind without one cannot be listed in an EMS's `devices`.
    title: ClassVar[tuple[str, str] | None] = None
    role: ClassVar[Role] = Role.LOAD
    readings: ClassVar[tuple[Reading, ...]] = ()
    section_14a: ClassVar[Literal["heat_pump", "cooling", "battery"] | None] = None

    id: Annotated[str, Field(min_length=1, max_length=200)]
    kind: str = ""
    takes_part: bool = True

    @classmethod
    def with_weather(cls, fields: dict[str, object], weather: Sequence[Weather]) -> dict[str, object]:
        """Complete a backtest's fields for this device with the forecasts that it needs."""
        return fields

    def is_steered(self) -> bool:
        """If not, the device runs as `unplanned` says, and the others are planned around it."""
        return self.takes_part

    def deadline(self) -> datetime | None:
        """The time that the plan must reach. None: as far as prices are known."""
        return None

    def moments(self, now: datetime) -> list[datetime]:
        """The times at which an interval must end for this device's sake."""
        return []

    def fixed_w(self, site: Site) -> Floats | float:
        """Power that flows whatever is planned."""
        return 0.0

    def limited_w(self, site: Site, power_w: Floats) -> Floats:
        """The part of its power that counts towards a limit on devices."""
        return np.maximum(power_w, 0)

    @abstractmethod
    def add_to(self, program: Program, site: Site) -> list[Flow]:
        """Add columns and rows. They must allow every flow to stay off: put a cost on unmet wishes."""

    @abstractmethod
    def unplanned(self, site: Site) -> list[Run]:
        """What the device does by itself, blind to prices, within the room that the site's binding limits leave."""

    def planned_alone(self, site: Site) -> list[Run] | None:
        """The best runs if all else stays as it is, for a kind that can find them without the solver."""
        return None

    def is_running(self) -> bool:
        return False

    @abstractmethod
    def answer(self, site: Site, runs: Sequence[Run]) -> DevicePlan:
        """Describe the runs, and the wishes that they leave unmet."""

    def after(self, site: Site, runs: Sequence[Run]) -> Self:
        """The device's state once the site's time has passed with these runs."""
        return self

    @classmethod
    def with_readings(cls, fields: dict[str, object], readings: Mapping[str, float]) -> dict[str, object]:
        """Complete a running EMS's configured fields with what it has measured."""
        return {**fields, **readings}

    def rated_w(self) -> float:
        """The most that it can draw or deliver."""
        return 0.0

    def duration(self) -> timedelta:
        """Of one run, for a kind with `window_fields`. Such a kind also needs the field `started_at`."""
        return timedelta()

    def for_plan(self, live: Live) -> Self:
        """The device with the forecasts that a running EMS makes for it."""
        return self

    def planned_w(self, plan: DevicePlan, moment: datetime) -> float | None:
        """The setpoint that its plan stands for. None leaves it to itself."""
        return plan.power_at(moment)

    def leeway(self, live: Live) -> Leeway:
        """What it can and should do right now, in its measured state."""
        return Leeway(0, self.rated_w() if live.planned_w is None else live.planned_w, self.rated_w())

    def placed_on(self, site: Site, runs: Sequence[Run]) -> Site:
        """The site with these runs added to its load."""
        site = site.cut_at(runs)
        power_w = site.sample(runs)
        return replace(site, net_w=site.net_w + power_w, devices_w=site.devices_w + self.limited_w(site, power_w))
