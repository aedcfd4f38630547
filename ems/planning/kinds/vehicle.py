"""A car that needs an amount of energy before it leaves."""

from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Annotated, Literal, Self

import numpy as np
from pydantic import Field, model_validator

from ..answer import VehiclePlan
from ..cheapest import cheapest_runs, highest_allowed_w
from ..device import Device
from ..program import Flow, Program, Ranges
from ..ratings import NOMINAL_VOLTS, THREE_PHASE_MIN_W
from ..site import TIE_COST, WISH_COST, Floats, Run, Site, count_starts, joined, total_kwh
from ..spans import PowerSpan, Time, Watts

_ONE_PHASE_MAX_W = 7400
_FAIRNESS_STEPS = 8
_REASONS = {
    "departed": "its departure has passed",
    "time": "even full power until departure is not enough",
    "limits": "the limits and the house connection leave too little power",
    "shared": "the power under the limits is shared with other devices",
}


class ChargingPeriod(PowerSpan):
    phases: int
    current_a: float


class Vehicle(Device):
    """A car that does not take part charges at once, within the limits."""

    window_fields = ("arrival", "departure")

    kind: str = "vehicle"
    energy_kwh: Annotated[float, Field(ge=0, le=1e6)]  # Still to go into the battery.
    departure: Time
    arrival: Time | None = None
    min_w: Watts = THREE_PHASE_MIN_W
    max_w: Watts = 11_000
    efficiency: Annotated[float, Field(ge=0.1, le=1)] = 1
    phases: Literal[1, 3] | None = None
    switches_phases: bool = False  # It can also charge on one phase, at a third of the power.
    charging: bool = False

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if self.min_w > self.max_w:
            raise ValueError(f"min_w ({self.min_w:g}) is above max_w ({self.max_w:g})")
        if self.switches_phases and self.phases == 1:
            raise ValueError("only a three-phase car can switch phases")
        if self.arrival and self.arrival > self.departure:
            raise ValueError("arrival comes after departure")
        return self

    @property
    def ranges_w(self) -> Ranges:
        three_phases = (self.min_w, self.max_w)
        return ((self.min_w / 3, self.max_w / 3), three_phases) if self.switches_phases else (three_phases,)

    @property
    def drawn_kwh(self) -> float:
        return self.energy_kwh / self.efficiency

    def is_steered(self) -> bool:
        return True

    def deadline(self) -> datetime:
        return self.departure

    def moments(self, now: datetime) -> list[datetime]:
        start = max(now, self.arrival or now)
        if self.takes_part or not self.max_w:
            return [start, self.departure]
        # Within an interval the solver cannot tell early from late, so a car in a hurry needs short ones.
        step = timedelta(hours=min(self.drawn_kwh * 1000 / self.max_w, 24) / 4)
        return [self.departure, *(min(start + step * count, self.departure) for count in range(25))]

    def is_running(self) -> bool:
        return self.charging

    def add_to(self, program: Program, site: Site) -> list[Flow]:
        upper_w = np.where(site.between(self.arrival, self.departure), float(self.max_w), 0.0)
        lateness = site.middles_s / site.edges_s[-1]
        # Ties go to earlier times, the more so the more urgent the car: then cars charge in turn, not in shreds.
        urgency = 1 / (1 + max(0, site.seconds(self.departure)) / site.edges_s[-1]) + 0.3 / (1 + program.consumers)
        program.consumers += 1
        cost = urgency * lateness * (TIE_COST if self.takes_part else WISH_COST / 20)
        power_kw = program.add_columns(len(site), cost=cost * site.hours, upper=upper_w / 1000)
        # Each further part of a shortfall costs a trifle more, which spreads it over the cars.
        shortfall_cost = WISH_COST * self.efficiency + 2 * TIE_COST * np.arange(_FAIRNESS_STEPS, dtype=np.float64)
        missing_kwh = program.add_columns(_FAIRNESS_STEPS, cost=shortfall_cost, upper=self.drawn_kwh / _FAIRNESS_STEPS)
        factors = np.concatenate([site.hours, np.ones(_FAIRNESS_STEPS)])[np.newaxis]
        program.add_matrix(np.concatenate([power_kw, missing_kwh]), factors, lower=self.drawn_kwh, upper=self.drawn_kwh)
        return [Flow(power_kw, upper_w, self.ranges_w, np.full(len(site), True))]

    def unplanned(self, site: Site) -> list[Run]:
        runs: list[Run] = []
        left_ws = self.drawn_kwh * 3.6e6
        for start_s, end_s, power_w in site.runs(self._top_w(site)):
            runs.append(Run(start_s, min(end_s, start_s + left_ws / power_w), power_w))
            left_ws = max(0, left_ws - (end_s - start_s) * power_w)
        return joined(runs)

    def planned_alone(self, site: Site) -> list[Run]:
        if not self.takes_part:
            return self.unplanned(site)
        return cheapest_runs(site, self.ranges_w, self._top_w(site), self.drawn_kwh, running=self.charging)

    def answer(self, site: Site, runs: Sequence[Run]) -> VehiclePlan:
        energy_kwh = total_kwh(runs) * self.efficiency
        shortfall_kwh = round(self.energy_kwh - energy_kwh, 6) if self.energy_kwh - energy_kwh > 1e-5 else 0.0
        reason = self._shortfall_reason(site, energy_kwh) if shortfall_kwh else None
        return VehiclePlan(
            id=self.id,
            kind=self.kind,
            energy_kwh=round(self.energy_kwh - shortfall_kwh, 6),
            shortfall_kwh=shortfall_kwh,
            shortfall_reason=reason,
            problems=[f"{shortfall_kwh:.2f} kWh will be missing: {_REASONS[reason]}"] if reason else [],
            starts=count_starts(runs, running=self.charging),
            periods=[self._period(site, run) for run in runs],
        )

    def after(self, site: Site, runs: Sequence[Run]) -> Self:
        left_kwh = self.energy_kwh - float(site.energy_kwh(runs).sum()) * self.efficiency
        return self.model_copy(update={"energy_kwh": max(0.0, left_kwh)})

    def _top_w(self, site: Site) -> Floats:
        return highest_allowed_w(self.ranges_w, site.headroom_w()) * site.between(self.arrival, self.departure)

    def _shortfall_reason(self, site: Site, energy_kwh: float) -> Literal["departed", "time", "limits", "shared"]:
        if self.departure <= site.now:
            return "departed"
        hours = site.hours * site.between(self.arrival, self.departure)
        if energy_kwh >= self.max_w / 1000 * hours.sum() * self.efficiency - 1e-4:
            return "time"
        return "limits" if energy_kwh >= self._top_w(site) / 1000 @ hours * self.efficiency - 1e-4 else "shared"

    def _period(self, site: Site, run: Run) -> ChargingPeriod:
        if self.switches_phases:
            phases = 1 if run.power_w < self.min_w - 1e-3 else 3
        else:
            phases = self.phases or (3 if self.min_w >= THREE_PHASE_MIN_W or self.max_w > _ONE_PHASE_MAX_W else 1)
        return ChargingPeriod(
            start=site.moment(run.start_s),
            end=site.moment(run.end_s),
            power_w=run.power_w,
            phases=phases,
            current_a=round(run.power_w / phases / NOMINAL_VOLTS, 2),
        )
