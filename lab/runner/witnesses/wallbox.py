"""The meter of the lab's wallbox as the witness of a site's power. It has no gaps."""

from datetime import datetime, timedelta
from typing import ClassVar

from ....aemp.fleet.models import Delivery
from ....wire.obedience import GRACE_S, Sample, Watch
from ...laboratory import Site
from ..record import Review, Seen, Source
from ..spelling import spell_time
from .reports import Reports
from .terms import METER_TOLERANCE_W, Binding, Bounds, Witness, end_of

# A box that nobody holds back needs up to 7 s to let a car begin.
_CAR_BEGINS = timedelta(seconds=8)
_BY_THE_METER = ", by the meter of the lab's wallbox"


class Meter(Witness):
    """For our own EMS, which always drives the box."""

    source: ClassVar[Source] = "wallbox"

    def spans(self) -> list[tuple[datetime, datetime, float]]:
        return self.site.wallbox.spans(self.run.result.started_at)

    def held(self, bounds: Bounds, since: datetime, planned_end: datetime, until: datetime | None) -> Seen:
        samples = self._samples(since)
        for at, power_w in samples:
            if not bounds.allow(power_w, METER_TOLERANCE_W):
                return Seen(False, bounds.spell_breach(power_w, at), self.evidence(bounds, at, power_w))
        at, power_w = max(samples, key=lambda sample: sample[1])
        return Seen(True, f"{power_w:.0f} W", self.evidence(bounds, at, power_w))

    def kept(self, quotas: list[Binding], until: datetime | None) -> Seen:
        for quota in quotas:
            for at, _, power_w in self.site.wallbox.spans(quota.start, quota.end):
                if not quota.bounds.allow(power_w, METER_TOLERANCE_W):
                    return Seen(False, quota.spell_breach(power_w, at), self.evidence(quota.bounds, at, power_w))
        idle = "" if self.site.wallbox.demands else ", with no car at the wallbox"
        return Seen(True, f"{len(quotas)} quota{'s' * (len(quotas) != 1)} kept{idle}")

    def obeyed(self, delivery: Delivery, since: datetime, until: datetime | None) -> Seen:
        """Our EMS reports what this meter has read, so the aEMP's record is the evidence."""
        bounds = Bounds(delivery.min_w, delivery.max_w)
        evidence = self.evidence(bounds, delivery.obeyed_at, delivery.obeyed_w)
        return Seen(delivery.obeyed_at is not None, delivery.state, evidence)

    def _samples(self, since: datetime) -> list[tuple[datetime, float]]:
        box = self.site.wallbox
        return [*((start, power_w) for start, _, power_w in box.spans(since)), (self.run.clock.now(), box.power_w)]


class LentMeter(Meter):
    """For the user's own EMS. A box that it has not driven, or that no car wants power from, shows nothing of it."""

    def held(self, bounds: Bounds, since: datetime, planned_end: datetime, until: datetime | None) -> Seen:
        seen = super().held(bounds, since, planned_end, until)
        has_drawn = any(power_w for _, power_w in self._samples(since))
        # While a time runs, the car may yet get its chance. The last look decides.
        end = planned_end if until is None else until
        return self._vouched(seen, bounds, has_demand=has_drawn or self._has_demand(since, end))

    def kept(self, quotas: list[Binding], until: datetime | None) -> Seen:
        has_demand = any(self._has_demand(quota.start, quota.end) for quota in quotas)
        seen = self._vouched(super().kept(quotas, until), quotas[-1].bounds, has_demand=has_demand)
        # Its readings lag behind the box, so they get the aEMP's grace.
        late = [each._replace(start=max(each.start, each.ordered_at + timedelta(seconds=GRACE_S))) for each in quotas]
        return self._unless_admitted(seen, late)

    def obeyed(self, delivery: Delivery, since: datetime, until: datetime | None) -> Seen:
        """By the aEMP's rule, with the meter in place of the device's readings."""
        assert delivery.acknowledged_at
        bounds, box, now = self.bounds_of(delivery), self.site.wallbox, self.run.clock.now()
        due, end = max(delivery.start, delivery.acknowledged_at), min(end_of(delivery) or now, now)
        if end <= due:
            return Seen(False, f"acknowledged, and not in force before {spell_time(due)}")
        watch, excess = Watch(), None
        for start, stop, power_w in box.spans(due, end):
            if not bounds.allow(power_w, METER_TOLERANCE_W):
                excess = start, power_w
                watch.see(Sample(stop.timestamp(), power_w), within=False)
            elif power_w or self._has_demand(start, stop):
                watch.see(Sample(start.timestamp(), power_w), within=True)
        grace_s = self.run.aemp(None, steering=True).config.obey_within_seconds
        is_violated = watch.violation(due.timestamp(), grace_s) is not None
        if excess and (is_violated or not watch.came_down):
            text = f"{'violated:' if is_violated else 'acknowledged, but'} {bounds.spell_breach(excess[1], excess[0])}"
            seen = Seen(False, text, self.evidence(bounds, *excess))
        else:
            at_s, power_w = watch.came_down or (due.timestamp(), 0)
            at = datetime.fromtimestamp(at_s, now.tzinfo)
            seen = Seen(True, f"obeyed: {power_w:.0f} W from {spell_time(at)}", self.evidence(bounds, at, power_w))
        seen = self._vouched(seen, bounds, has_demand=watch.came_down is not None or bounds == (None, None))
        late = due + timedelta(seconds=grace_s)
        end = self.unbroken_until(delivery, due, end)
        return self._unless_admitted(seen, [] if bounds.max_w is None else [Binding(due, late, end, bounds.max_w)])

    def _unless_admitted(self, seen: Seen, quotas: list[Binding]) -> Seen:
        reports = Reports(self.run, self.site)
        reviews: tuple[Review, ...] = (lambda _: reports.admission(quotas),)
        return (seen.holds and reports.admission(quotas)) or seen._replace(reviews=reviews)

    def _vouched(self, seen: Seen, bounds: Bounds, *, has_demand: bool) -> Seen:
        doubt = self.program_end() or undriven(self.site, must_steer=bounds.max_w is not None)
        if not seen.holds:
            return seen._replace(text=f"{seen.text}{_BY_THE_METER}{f'; {doubt}' if doubt else ''}")
        if not (doubt or has_demand):
            has_car = any(each.end is None for each in self.site.wallbox.demands)
            doubt = "the car has not had time to begin" if has_car else "no car wants power from it; plug one in"
        if doubt is None:
            return seen._replace(text=seen.text + _BY_THE_METER)
        now, power_w = self.run.clock.now(), self.site.wallbox.power_w
        text = f"the lab's wallbox draws {power_w:.0f} W at {spell_time(now)}, which does not show {bounds}: {doubt}"
        return Seen(False, text, self.evidence(bounds, now, power_w))

    def _has_demand(self, start: datetime, end: datetime) -> bool:
        """Whether a car would have drawn power in that time, had the box let it."""
        return any(
            max(start, each.start + _CAR_BEGINS) <= min(end, each.end or end) for each in self.site.wallbox.demands
        )


def undriven(site: Site, *, must_steer: bool = True) -> str | None:
    """Why the wallbox says nothing about the user's EMS."""
    if not site.ems.program or site.wallbox.steered_at:
        return None
    if not site.wallbox.commands:
        return "your EMS has sent the wallbox no command"
    return "your EMS has never started, limited or stopped a charge" if must_steer else None
