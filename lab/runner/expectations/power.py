"""Expectations about the power that flowed. Our own EMS is judged by the wallbox's meter, never by what it says."""

from collections.abc import Iterable
from datetime import datetime, timedelta
from itertools import pairwise
from typing import ClassVar, NamedTuple, Self

from pydantic import Field, model_validator

from ....base.config import Seconds
from ....base.errors import InputError
from ...laboratory import Site
from ..needs import Need, our_ems, our_grid_operator
from ..record import Cost, Seen
from ..run import Run
from ..spelling import spell_span
from ..step import Expectation, at_each
from ..witnesses.choice import Witnessed, require_driven, witness_of
from ..witnesses.terms import Bounds, binding_quotas

_MIN_CHARGING_W = 3 * 230 * 6


class Bounded(Expectation):
    min_w: float | None = None
    max_w: float | None = None

    @model_validator(mode="after")
    def _has_a_bound(self) -> Self:
        if self.min_w is None and self.max_w is None:
            raise ValueError("give min_w, max_w or both")
        return self

    @property
    def bounds(self) -> Bounds:
        return Bounds(self.min_w, self.max_w)


class Power(Bounded, Witnessed):
    """The power at the wallbox, or as the user's own EMS reports it."""

    name: ClassVar[str] = "power"

    def describe_in(self, run: Run) -> str:
        return f"{'the device reports' if self.goes_by_reports(run) else 'the wallbox draws'} {self.bounds}"

    async def hear(self, run: Run, since: datetime, until: datetime | None) -> Seen:
        planned_end = since + timedelta(seconds=self.during)
        return at_each(self.sites(run), lambda site: witness_of(run, site).held(self.bounds, since, planned_end, until))


class QuotaKept(Witnessed):
    """Since the start, the site has never drawn more than the aEMP ordered."""

    name: ClassVar[str] = "quota"
    needs: ClassVar[tuple[Need, ...]] = (our_grid_operator,)
    looks_back: ClassVar[bool] = True

    grace: Seconds = 15
    """The time allowed after an order that lowers the quota. A KEBA box alone takes 6 to 7 s."""

    def describe(self) -> str:
        return f"every quota is kept from {self.grace:g} s after its order"

    async def hear(self, run: Run, since: datetime, until: datetime | None) -> Seen:
        def at(site: Site) -> Seen:
            binding = [each for each in binding_quotas(run, [site], self.grace, until) if each.start < each.end]
            if not binding:
                return Seen(False, f"no quota has stood for more than {spell_span(self.grace)}")
            return witness_of(run, site).kept(binding, until)

        return at_each(self.sites(run), at)


class Staggered(Expectation):
    """Since the last action every car has begun to charge, and not all at once."""

    name: ClassVar[str] = "staggered"

    min_spread: Seconds

    def describe(self) -> str:
        return f"the cars start over at least {spell_span(self.min_spread)}"

    async def look(self, run: Run, since: datetime) -> Seen:
        sites, began = self.sites(run), run.last_event_at
        require_driven(sites)
        firsts = (next((at for at, w in site.wallbox.trace if at >= began and w), None) for site in sites)
        starts = [each for each in firsts if each]
        spread_s = (max(starts) - min(starts)).total_seconds() if starts else 0
        holds = len(starts) == len(sites) and spread_s >= self.min_spread
        return Seen(holds, f"{len(starts)} of {len(sites)} cars started, over {spell_span(spread_s)}")


class Energy(Expectation):
    """The energy delivered since the last `charge` step, or else since the start."""

    name: ClassVar[str] = "energy"

    kwh: float = Field(ge=0)
    tolerance_kwh: float = Field(default=0.15, ge=0)

    def describe(self) -> str:
        return f"the car gets {self.kwh:g} kWh"

    async def look(self, run: Run, since: datetime) -> Seen:
        require_driven(self.sites(run))

        def at(site: Site) -> Seen:
            start = run.requests[site.name][0] if site.name in run.requests else run.result.started_at
            energy_kwh = site.wallbox.energy_between_kwh(start, run.clock.now())
            return Seen(abs(energy_kwh - self.kwh) <= self.tolerance_kwh, f"{energy_kwh:.1f} kWh")

        return at_each(self.sites(run), at)


class LeastCost(Expectation):
    """The last charge cost no more than filling the cheapest times within the quotas. No planner is asked."""

    name: ClassVar[str] = "least-cost"
    needs: ClassVar[tuple[Need, ...]] = (our_ems,)

    tolerance_eur: float = Field(default=0.02, ge=0)

    def describe(self) -> str:
        return "the charge takes the cheapest times"

    async def look(self, run: Run, since: datetime) -> Seen:
        def at(site: Site) -> Seen:
            if site.name not in run.requests or (car := site.wallbox.car) is None:
                raise InputError("least-cost needs a charge step before it, and the car still plugged in")
            start, departure = run.requests[site.name]
            offers = _offers(
                run, site, start, departure or run.clock.now(), car.max_a * car.phases * site.wallbox.volts
            )
            drawn = [(site.wallbox.energy_between_kwh(each.start, each.end), each.eur_per_kwh) for each in offers]
            energy_kwh, cost_eur = sum(kwh for kwh, _ in drawn), sum(kwh * price for kwh, price in drawn)
            least_eur = _fill(sorted(offers, key=lambda offer: offer.eur_per_kwh), energy_kwh)
            run.result.costs = [each for each in run.result.costs if each.site != site.name]
            run.result.costs.append(Cost(site.name, energy_kwh, cost_eur, _fill(offers, energy_kwh)))
            holds = energy_kwh > 0 and cost_eur <= least_eur + self.tolerance_eur
            return Seen(holds, f"{cost_eur:.2f} EUR (least possible {least_eur:.2f})")

        return at_each(self.sites(run), at)


class _QuotaSpan(NamedTuple):
    start: datetime
    end: datetime
    max_w: float | None


class _Offer(NamedTuple):
    start: datetime
    end: datetime
    eur_per_kwh: float
    max_kwh: float


def _quota_spans(run: Run, site: Site) -> list[_QuotaSpan]:
    orders = run.result.ordered.get(site.name, [])
    times = [*(order.at for order in orders), run.clock.now()]
    return [_QuotaSpan(*span, order.max_w) for span, order in zip(pairwise(times), orders, strict=True)]


def _offers(run: Run, site: Site, start: datetime, end: datetime, car_w: float) -> list[_Offer]:
    """Cut the time into pieces of one price and one quota."""
    offers: list[_Offer] = []
    for quota in _quota_spans(run, site) or [_QuotaSpan(start, end, None)]:
        power_w = car_w if quota.max_w is None else min(car_w, quota.max_w) * (quota.max_w >= _MIN_CHARGING_W)
        for slot in run.result.prices:
            first, last = max(start, quota.start, slot.start), min(end, quota.end, slot.end)
            if first < last:
                offers.append(_Offer(first, last, slot.eur_per_kwh, power_w * (last - first).total_seconds() / 3.6e6))
    return offers


def _fill(offers: Iterable[_Offer], energy_kwh: float) -> float:
    cost_eur = 0.0
    for offer in offers:
        taken_kwh = min(energy_kwh, offer.max_kwh)
        cost_eur, energy_kwh = cost_eur + taken_kwh * offer.eur_per_kwh, energy_kwh - taken_kwh
    return cost_eur
