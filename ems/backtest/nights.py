"""One car, night after night: charged at once, by the heuristic of Kroener et al. (2020), and by the planner."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime, time
from itertools import pairwise
from typing import Annotated, Self

import numpy as np
from pydantic import BeforeValidator, Field, model_validator

from ...base.config import ConfigModel
from ...base.config_faults import check_model
from ...base.errors import InputError
from ...wire.prices.slots import PriceSlot
from ..planning import PlanRequest, PowerSpan, Vehicle
from ..planning.cheapest import highest_allowed_w
from ..planning.ratings import ONE_PHASE_MIN_W, THREE_PHASE_MIN_W
from ..planning.request import build_site
from ..planning.site import Run, Site, joined, total_kwh
from ..planning.spans import Watts
from .daily import DailyLimit, TimeOfDay, days_between, limits_between, window
from .prices import is_covered, overlapping

Progress = Callable[[Sequence[date]], Iterable[date]]


class Commute(ConfigModel):
    energy_kwh: Annotated[float, Field(gt=0, le=1e4)] = 20
    max_w: Watts = 11_000
    min_w: Watts = THREE_PHASE_MIN_W
    efficiency: Annotated[float, Field(ge=0.1, le=1)] = 1
    arrival: TimeOfDay = time(18)
    departure: TimeOfDay = time(7)
    limits: tuple[Annotated[DailyLimit, BeforeValidator(DailyLimit.from_text)], ...] = ()

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if self.min_w > self.max_w:
            raise ValueError("the least power is above the highest")
        return self


def read_commute(options: Mapping[str, object]) -> Commute:
    """From the command line's options. A car too weak for three phases charges on one."""
    is_weak = isinstance(max_w := options.get("max_w"), int | float) and max_w < THREE_PHASE_MIN_W
    commute, faults = check_model(Commute, {"min_w": ONE_PHASE_MIN_W if is_weak else THREE_PHASE_MIN_W, **options}, {})
    if commute is None:
        raise InputError("\n".join(map(str, faults)))
    return commute


@dataclass(frozen=True)
class Charge:
    cost_eur: float
    shortfall_kwh: float
    periods: list[PowerSpan]


@dataclass(frozen=True)
class Night:
    day: date
    request: PlanRequest
    charges: dict[str, Charge]


@dataclass(frozen=True)
class NightsResult:
    commute: Commute
    nights: list[Night]
    skipped: list[date]  # For a gap in the prices.

    def totals(self) -> dict[str, dict[str, float]]:
        totals: dict[str, dict[str, float]] = {}
        for way in WAYS:
            cost_eur = sum(night.charges[way].cost_eur for night in self.nights)
            shortfall_kwh = sum(night.charges[way].shortfall_kwh for night in self.nights)
            energy_kwh = self.commute.energy_kwh * len(self.nights) - shortfall_kwh
            figures = {"cost_eur": cost_eur, "energy_kwh": energy_kwh, "shortfall_kwh": shortfall_kwh}
            totals[way] = {name: round(value, 4) for name, value in figures.items()}
        return totals


def _by_heuristic(car: Vehicle, site: Site) -> list[Run]:
    """Take the cheapest intervals. The present limit is taken to last, and each change of it makes a new plan."""
    tops_w = highest_allowed_w(car.ranges_w, site.headroom_w())
    changes: list[int] = [0, *(np.flatnonzero(np.diff(tops_w)) + 1).tolist(), len(site)]
    runs: list[Run] = []
    for first, next_change in pairwise(changes):
        power_w = float(tops_w[first])
        left_s = (car.drawn_kwh - total_kwh(runs)) * 3.6e6 / power_w if power_w else 0
        cheapest_first: list[int] = (np.argsort(site.eur_per_kwh[first:], kind="stable") + first).tolist()
        for at in cheapest_first:
            start_s = float(site.edges_s[at])
            length_s = min(left_s, float(site.edges_s[at + 1]) - start_s)
            left_s -= length_s
            if at < next_change:
                runs.append(Run(start_s, start_s + length_s, power_w))
    return joined(sorted(runs))


WAYS: dict[str, Callable[[Vehicle, Site], list[Run]]] = {
    "at_once": Vehicle.unplanned,
    "heuristic": _by_heuristic,
    "plan": Vehicle.planned_alone,
}


def replay_nights(slots: Sequence[PriceSlot], commute: Commute, progress: Progress = iter) -> NightsResult:
    """Every night that lies within the ordered slots. All three ways obey the limits."""
    nights: list[Night] = []
    skipped: list[date] = []
    for day in progress(days_between(slots[0].start, slots[-1].end)):
        arrival, departure = window(day, commute.arrival, commute.departure)
        if arrival < departure and is_covered(slots, arrival, departure):
            nights.append(_replay(day, arrival, departure, slots, commute))
        elif slots[0].start <= arrival < departure <= slots[-1].end:
            skipped.append(day)
    if not nights:
        raise InputError(f"the prices cover no whole stay from {commute.arrival:%H:%M} to {commute.departure:%H:%M}")
    return NightsResult(commute, nights, skipped)


def _replay(day: date, arrival: datetime, departure: datetime, slots: Sequence[PriceSlot], commute: Commute) -> Night:
    car = Vehicle(id="car", departure=departure, **commute.model_dump(exclude={"arrival", "departure", "limits"}))
    limits = limits_between(commute.limits, arrival, departure)
    request = PlanRequest(now=arrival, prices=overlapping(slots, arrival, departure), limits=limits, vehicles=[car])
    site = build_site(request)
    charges: dict[str, Charge] = {}
    for way, charge in WAYS.items():
        runs = charge(car, site)
        cost_eur = float(site.energy_kwh(runs) @ site.eur_per_kwh)
        charges[way] = Charge(cost_eur, car.answer(site, runs).shortfall_kwh, site.periods(runs))
    return Night(day, request, charges)
