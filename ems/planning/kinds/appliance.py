"""An appliance that runs its programme once and unbroken, such as a dishwasher. It counts as household load."""

from collections.abc import Sequence
from datetime import UTC, datetime, timedelta
from itertools import accumulate
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from ..answer import DevicePlan
from ..device import Device
from ..live import Leeway, Live, Role
from ..program import Flow, Program
from ..site import TIE_COST, TOLERANCE_W, WISH_COST, Floats, Run, Site, joined
from ..spans import Model, Time, Watts

_QUARTER_HOUR = timedelta(minutes=15)
_MAX_STARTS = 7 * 96


class Step(Model):
    minutes: Annotated[int, Field(ge=1, le=1440)]
    power_w: Watts


class AppliancePlan(DevicePlan):
    start: datetime | None


class Appliance(Device):
    """It starts as early as it may, or on a later quarter-hour. One that does not take part starts at once."""

    turn = 20
    window_fields = ("earliest_start", "latest_end")
    title = ("Appliance", "Haushaltsgerät")
    role = Role.HOUSEHOLD

    kind: str = "appliance"
    programme: Annotated[Sequence[Step], Field(min_length=1, max_length=100)]
    earliest_start: Time | None = None
    latest_end: Time
    started_at: Time | None = None

    @model_validator(mode="after")
    def _begins_with_power(self) -> Self:
        if self.programme[0].power_w < 1:
            raise ValueError("the programme's first step must draw power")
        return self

    def is_steered(self) -> bool:
        return self.takes_part and self.started_at is None

    def deadline(self) -> datetime:
        return max(self.latest_end, self.started_at + self._offsets()[-1]) if self.started_at else self.latest_end

    def moments(self, now: datetime) -> list[datetime]:
        offsets = self._offsets()
        return [start + offset for start in self._starts(now) for offset in offsets]

    def limited_w(self, site: Site, power_w: Floats) -> Floats:
        return np.zeros(len(site))

    def add_to(self, program: Program, site: Site) -> list[Flow]:
        starts = self._starts(site.now)
        # One column for each start, and a last one for not running at all.
        powers_w = np.column_stack([*(site.sample(self._runs(site, start)) for start in starts), np.zeros(len(site))])
        energy_kwh = sum(step.minutes * step.power_w for step in self.programme) / 60_000
        cost = np.append(10 * TIE_COST * np.arange(len(starts)), WISH_COST * max(1, energy_kwh))
        choice = program.add_columns(len(cost), cost=cost, upper=1, whole=True)
        program.add_matrix(choice, np.ones((1, len(choice))), lower=1, upper=1)
        upper_w = powers_w.max(axis=1)
        power = program.add_columns(len(site), upper=upper_w / 1000)
        columns = np.column_stack([np.tile(choice, (len(site), 1)), power])
        program.add_matrix(columns, np.column_stack([powers_w / 1000, -np.ones(len(site))]), lower=0, upper=0)
        return [Flow(power, upper_w, (), np.full(len(site), False))]

    def unplanned(self, site: Site) -> list[Run]:
        room_w = np.maximum(site.room_w(on_devices=False), 0) + TOLERANCE_W
        choices = (self._runs(site, start) for start in self._starts(site.now))
        return next((runs for runs in choices if (site.sample(runs) <= room_w).all()), list[Run]())

    def answer(self, site: Site, runs: Sequence[Run]) -> DevicePlan:
        start = self.started_at or (site.moment(runs[0].start_s) if runs else None)
        cause = "every start would break a limit" if self._starts(site.now) else "too little time is left"
        problems = [] if start else [f"it cannot run: {cause}"]
        return AppliancePlan(id=self.id, kind=self.kind, periods=site.periods(runs), problems=problems, start=start)

    def after(self, site: Site, runs: Sequence[Run]) -> Self:
        if self.started_at or not runs or runs[0].start_s >= site.edges_s[-1]:
            return self
        return self.model_copy(update={"started_at": site.moment(runs[0].start_s)})

    def rated_w(self) -> float:
        return max(step.power_w for step in self.programme)

    def duration(self) -> timedelta:
        return self._offsets()[-1]

    def leeway(self, live: Live) -> Leeway:
        if self.started_at:
            for step, offset in zip(self.programme, self._offsets()[1:], strict=True):
                if live.now < self.started_at + offset:
                    power_w = max(1.0, step.power_w)  # A pause in the programme must not switch it off.
                    return Leeway(power_w, power_w, power_w, until=self.started_at + offset)
            return Leeway()
        if self.earliest_start and live.now < self.earliest_start:
            return Leeway(until=self.earliest_start)
        first_w, last_start = self.programme[0].power_w, self.latest_end - self.duration()
        if live.now >= last_start:
            return Leeway(0, first_w, self.rated_w(), first_w)
        return Leeway(0, 0 if live.planned_w == 0 else first_w, self.rated_w(), until=last_start)

    def _offsets(self) -> list[timedelta]:
        return [timedelta(minutes=minutes) for minutes in accumulate((s.minutes for s in self.programme), initial=0)]

    def _starts(self, now: datetime) -> list[datetime]:
        if self.started_at:
            return [self.started_at]
        first, last = max(now, self.earliest_start or now), self.latest_end - self._offsets()[-1]
        on_grid = datetime.fromtimestamp(first.timestamp() // 900 * 900, UTC)
        count = min((last - on_grid) // _QUARTER_HOUR, _MAX_STARTS) if self.takes_part else 0
        return [first, *(on_grid + _QUARTER_HOUR * (index + 1) for index in range(count))] if first <= last else []

    def _runs(self, site: Site, start: datetime) -> list[Run]:
        edges_s = [max(0.0, site.seconds(start + offset)) for offset in self._offsets()]
        return joined(map(Run, edges_s, edges_s[1:], (step.power_w for step in self.programme)))
