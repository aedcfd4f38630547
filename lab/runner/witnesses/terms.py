"""What a power is held against, and what a witness of it can be asked."""

import math
from datetime import datetime, timedelta
from itertools import pairwise
from typing import ClassVar, NamedTuple

from ....aemp.fleet.models import Delivery
from ....wire.obedience import is_within
from ...laboratory import Site
from ..record import Evidence, Seen, Source
from ..run import Run
from ..spelling import spell_time

METER_TOLERANCE_W = 1
# The aEMP takes clocks that differ by less as alike.
CLOCK_SLACK = timedelta(seconds=2)


class Bounds(NamedTuple):
    min_w: float | None
    max_w: float | None

    def __str__(self) -> str:
        bounds = [f"{word} {w:g} W" for word, w in (("at least", self.min_w), ("at most", self.max_w)) if w is not None]
        return " and ".join(bounds) or "any power"

    def allow(self, power_w: float, tolerance_w: float) -> bool:
        return is_within(power_w, self.min_w, self.max_w, tolerance_w)

    def spell_breach(self, power_w: float, at: datetime) -> str:
        is_above = self.max_w is not None and power_w > self.max_w
        side = f"above the limit of {self.max_w:g} W" if is_above else f"below the minimum of {self.min_w:g} W"
        return f"{power_w:.0f} W at {spell_time(at)}, {side}"


class Binding(NamedTuple):
    """A quota, from the end of its grace."""

    ordered_at: datetime
    start: datetime
    end: datetime
    max_w: float

    @property
    def bounds(self) -> Bounds:
        return Bounds(None, self.max_w)

    def spell_breach(self, power_w: float, at: datetime) -> str:
        return f"{power_w:.0f} W at {spell_time(at)}, under a quota of {self.max_w:g} W"


def binding_quotas(run: Run, sites: list[Site], grace_s: float, until: datetime | None = None) -> list[Binding]:
    """The sum of the sites' quotas, less the grace after each order that lowers it."""
    until = until or run.clock.now()
    histories = [run.result.ordered.get(site.name, []) for site in sites]
    times = sorted({order.at for history in histories for order in history if order.at <= until})
    spans: list[Binding] = []
    former_w, binding_from = math.inf, run.result.started_at
    for start, end in pairwise([*times, until]):
        quotas_w = [next((o.max_w for o in reversed(history) if o.at <= start), None) for history in histories]
        sum_w = sum(math.inf if quota_w is None else quota_w for quota_w in quotas_w)
        if sum_w < former_w:
            binding_from = start + timedelta(seconds=grace_s)
        if sum_w < math.inf and binding_from <= end:
            spans.append(Binding(start, max(start, binding_from), end, sum_w))
        former_w = sum_w
    return spans


class Witness:
    """With `until`, a question is about a time that has ended, and the answer may await a reading that closes it."""

    source: ClassVar[Source]

    def __init__(self, run: Run, site: Site) -> None:
        self.run = run
        self.site = site

    def spans(self) -> list[tuple[datetime, datetime, float]]:
        """The known power of the whole run, as (start, end, W)."""
        raise NotImplementedError

    def held(self, bounds: Bounds, since: datetime, planned_end: datetime, until: datetime | None) -> Seen:
        """Whether the power has been within the bounds from `since` on."""
        raise NotImplementedError

    def kept(self, quotas: list[Binding], until: datetime | None) -> Seen:
        raise NotImplementedError

    def obeyed(self, delivery: Delivery, since: datetime, until: datetime | None) -> Seen:
        """Asked about a command that the site has acknowledged, and that the aEMP does not have as violated."""
        raise NotImplementedError

    def evidence(self, bounds: Bounds, at: datetime | None = None, power_w: float | None = None) -> Evidence:
        return Evidence(self.site.name, self.source, at, power_w, *bounds)

    def bounds_of(self, delivery: Delivery) -> Bounds:
        """Trades move a quota, which the aEMP's own verdict takes into account."""
        return Bounds(delivery.min_w, None if self.site.name in self.run.lab.spec.traders else delivery.max_w)

    def unbroken_until(self, delivery: Delivery, since: datetime, end: datetime) -> datetime:
        """When another quota first took this command's place."""
        orders = self.run.result.ordered.get(self.site.name, [])
        return min([end, *(each.at for each in orders if each.at > since and each.max_w != delivery.max_w)])

    def refusal(self) -> str | None:
        for last in self.run.result.readings.get(self.site.name, [])[-1:]:
            return f"the aEMP does not take its readings: {last.refusal}" if last.refusal else None
        return None

    def program_end(self) -> str | None:
        if (status := self.site.ems.exit_status) is None:
            return None
        return f"your program has ended with status {status}{self.site.ems.last_words()}"


def end_of(delivery: Delivery) -> datetime | None:
    return min(filter(None, (delivery.end, delivery.ended_at)), default=None)
