"""The user's own EMS as the witness of its power. A time without a measured reading is never good news."""

from bisect import bisect_left, bisect_right
from datetime import datetime, timedelta
from functools import partial
from itertools import pairwise
from typing import ClassVar

from ....aemp.fleet.models import Delivery
from ...laboratory import Site
from ..readings import BACKLOG_WAIT, time_of
from ..record import Reading, Review, Seen, Source
from ..run import Run
from ..spelling import spell_span, spell_time
from .gaps import Gap, gaps_in
from .terms import CLOCK_SLACK, Binding, Bounds, Witness, end_of

_MAX_BACKLOG_WAIT = timedelta(minutes=2)


class Reports(Witness):
    """A reading stands for the power until the next, but no longer than the site's `reports.max_gap`."""

    source: ClassVar[Source] = "reports"

    def __init__(self, run: Run, site: Site) -> None:
        super().__init__(run, site)
        self._terms = site.plan.spec.reports
        self._max_gap = timedelta(seconds=min(self._terms.max_gap, 1e9))
        self._readings = run.result.readings[site.name]
        self._now = run.clock.now()

    def spans(self) -> list[tuple[datetime, datetime, float]]:
        times = pairwise([*(each.at for each in self._readings), self._now])
        spans = [
            (max(start, self.run.result.started_at), min(end, start + self._max_gap), each.power_w)
            for (start, end), each in zip(times, self._readings, strict=True)
            if each.power_w is not None
        ]
        return [span for span in spans if span[0] < span[1]]

    def held(self, bounds: Bounds, since: datetime, planned_end: datetime, until: datetime | None) -> Seen:
        orders = self.run.result.ordered.get(self.site.name, [])
        changes = [self.run.result.started_at, self.run.last_action_at, *(order.at for order in orders[1:])]
        return self._held(bounds, max(at for at in changes if at and at <= since), since, until)

    def kept(self, quotas: list[Binding], until: datetime | None) -> Seen:
        shown: list[tuple[Binding, Reading]] = []
        for quota in quotas:
            readings = self._between(quota.ordered_at, quota.end)
            is_standing = quota is quotas[-1] and not self._order_has_changed(quota.ordered_at, until or self._now)
            closing = self._closing(quota.end) if is_standing and until else []
            due = [each for each in readings if each.at >= quota.start and _is_surely_before(each, quota.end)]
            for reading in (*due, *self._unless_order_has_changed(closing, quota.end)):
                if objection := self._objection(reading, quota.bounds, quota):
                    return objection
            # Of the grace, only its last reading stands for any of the time that counts.
            last_in_grace = [each.at for each in readings if each.at < quota.start][-1:] or [quota.ordered_at]
            times = [*last_in_grace, *(each.at for each in readings if each.at >= quota.start)]
            if silence := self._silence(quota.bounds, times, closing, self._now if is_standing else quota.end):
                return silence
            good = [each for each in (*readings, *closing) if not self._objection(each, quota.bounds)]
            if is_standing and not closing:
                return Seen(True, "the next reading is awaited", is_open=True)
            if not good:
                text = (
                    f"no reading shows that the quota of {quota.max_w:g} W from {spell_time(quota.ordered_at)} was kept"
                )
                return self._nothing(quota.bounds, text)
            shown += [(quota, each) for each in good]
        quota, nearest = max(shown, key=lambda each: (each[1].power_w or 0) - each[0].max_w)
        text = f"{_counted(len(quotas), 'quota')} kept, as the device reports in {_counted(len(shown), 'reading')}"
        text += self._unseen([(each.start, each.end) for each in quotas])
        reviews = tuple(self._review(each.bounds, each.start, each.end, each) for each in quotas)
        return Seen(True, text, self.evidence(quota.bounds, nearest.at, nearest.power_w), reviews=reviews)

    def obeyed(self, delivery: Delivery, since: datetime, until: datetime | None) -> Seen:
        bounds, end = self.bounds_of(delivery), end_of(delivery)
        if delivery.obeyed_at is None:
            seen = self._held(bounds, min(delivery.start, since), since, None)
            cause = (
                (self.refusal() or "no measured reading has followed the acknowledgement") if seen.holds else seen.text
            )
            return Seen(False, f"acknowledged, but {cause}", seen.evidence)
        if end and end <= (until or self._now):
            # Its time is over, so a reading after it would say nothing.
            seen = self._held(bounds, delivery.start, max(delivery.obeyed_at, min(since, end - CLOCK_SLACK)), None, end)
        else:
            seen = self._held(bounds, max(delivery.start, self.run.last_event_at), since, until)
        stop = min(end or self._now, until or self._now)
        grace = timedelta(seconds=self.run.aemp(None, steering=True).config.obey_within_seconds)
        if relapse := self._relapse(delivery, grace, stop):
            return relapse
        if not seen.holds:
            return seen._replace(text=f"acknowledged, but {seen.text}")
        due = delivery.obeyed_at
        stop = self.unbroken_until(delivery, due, stop)
        reviews: tuple[Review, ...] = (
            *seen.reviews,
            lambda _: self._relapse(delivery, grace, stop),
            partial(self._gap, bounds, due, stop),
        )
        return seen._replace(text=f"obeyed: {seen.text}", reviews=reviews)

    def _relapse(self, delivery: Delivery, grace: timedelta, end: datetime) -> Seen | None:
        """By the aEMP's rule. The aEMP itself excuses a reading that names an older state than the acknowledged one."""
        bounds, due = self.bounds_of(delivery), max(delivery.start, delivery.acknowledged_at or delivery.start)
        end, has_come_down = self.unbroken_until(delivery, due, end), False
        for each in self._between(due, end):
            if each.power_w is None:
                continue
            if bounds.allow(each.power_w, self._terms.tolerance_w):
                has_come_down = True
            elif (has_come_down or each.at >= due + grace) and self._is_within_time(each, end):
                seen = self._objection(each, bounds)
                return seen and seen._replace(text=f"violated: {seen.text}")
        return None

    def admission(self, quotas: list[Binding]) -> Seen | None:
        """A reported excess counts against a device that is otherwise judged by the wallbox."""
        for quota in quotas:
            for each in self._between(quota.start, quota.end):
                is_excess = each.power_w is not None and not quota.bounds.allow(each.power_w, self._terms.tolerance_w)
                if is_excess and _is_surely_before(each, quota.end):
                    return self._objection(each, quota.bounds, quota)
        return None

    def _held(
        self, bounds: Bounds, earliest: datetime, since: datetime, until: datetime | None, end: datetime | None = None
    ) -> Seen:
        """A reading from before `earliest` says nothing. With `end`, what has happened since then does not count."""
        if not (first := self._between(earliest, since)[-1:]):
            return self._nothing(bounds, f"no reading since {spell_time(earliest)}")
        later = self._between(since, until or end or self._now)
        readings = first + [each for each in later if each.at > since and (not end or _is_surely_before(each, end))]
        closing = self._closing(until) if until else []
        for reading in (*readings, *self._unless_order_has_changed(closing, until or self._now)):
            if objection := self._objection(reading, bounds):
                return objection
        if silence := self._silence(bounds, [each.at for each in readings], closing, end or self._now):
            return silence
        highest = max(readings, key=lambda each: each.power_w or 0)
        lowest_w = min(each.power_w or 0 for each in readings)
        span = f"{lowest_w:.0f} to " * (lowest_w != highest.power_w) + f"{highest.power_w:.0f} W"
        if len(times := [each.at for each in (*readings, *closing)]) == 1:
            text = f"{span} at {spell_time(highest.at)}, as the device reports"
        else:
            gap = spell_span(max(after - before for before, after in pairwise(times)).total_seconds())
            text = f"{span}, as the device reports in {len(times)} readings at most {gap} apart"
        stop = until or end or self._now
        review = self._review(bounds, readings[0].at, stop, after=readings[0])
        evidence = self.evidence(bounds, highest.at, highest.power_w)
        return Seen(True, text + self._unseen([(since, stop)]), evidence, bool(until and not closing), (review,))

    def _review(
        self, bounds: Bounds, start: datetime, end: datetime, quota: Binding | None = None, after: Reading | None = None
    ) -> Review:
        """Of readings that bear the time of `after`, only those count that came later."""

        def review(began: datetime) -> Seen | None:
            for each in self._between(start, end):
                is_earlier = after is not None and each.at == after.at and each.arrived_at <= after.arrived_at
                if (
                    not is_earlier
                    and self._is_within_time(each, end)
                    and (seen := self._objection(each, bounds, quota))
                ):
                    return seen
            return self._gap(bounds, start, end, began)

        return review

    def _is_within_time(self, reading: Reading, end: datetime) -> bool:
        """Near the end it may, by a slow clock, be the answer to an order or an action that has followed."""
        was_followed = self.run.last_event_at >= end or self._order_has_changed(reading.at, reading.arrived_at)
        return _is_surely_before(reading, end) or not was_followed

    def _gap(self, bounds: Bounds, start: datetime, end: datetime, began: datetime) -> Seen | None:
        """A backlog may fill a gap. One that stays must have a cause, or be allowed by a `max_gap` of the user's."""
        now, gaps = self.run.clock.now(), list(gaps_in(self._readings, start, end))
        for gap in gaps:
            if now < min(max(gap.before.arrived_at, gap.after.arrived_at) + BACKLOG_WAIT, began + _MAX_BACKLOG_WAIT):
                return Seen(True, "a backlog is awaited", is_open=True)
        for gap in gaps if "max_gap" not in self._terms.model_fields_set else ():
            if gap.breaks_a_habit and not self._has_cause(gap):
                text = (
                    f"no reading for {spell_span(gap.length.total_seconds())} after {spell_time(gap.before.at)}, "
                    f"although the link stood and the device otherwise reports every {gap.pace.total_seconds():.2g} s; "
                    f"if it may pause, give the site `reports.max_gap` (to be shown: {bounds})"
                )
                return Seen(False, text, self.evidence(bounds))
        return None

    def _has_cause(self, gap: Gap) -> bool:
        """A fault, a broken tunnel, or a new order, at which a device may quicken its pace."""
        result, start, end = self.run.result, gap.before.at - CLOCK_SLACK, gap.after.at + CLOCK_SLACK
        tunnels = [each for each in result.tunnels if each.site == self.site.name]
        return (
            bool(self.site.gateway.program)  # Its tunnels cannot be seen.
            or any(each.started_at <= end and start <= (each.ended_at or end) for each in result.faults)
            or any(each.closed_at and start <= each.closed_at <= end for each in tunnels)
            or self._order_has_changed(gap.after.at - CLOCK_SLACK, end)
        )

    def _unseen(self, spans: list[tuple[datetime, datetime]]) -> str:
        """What a pass does not cover."""
        text, gaps = "", [gap for span in spans for gap in gaps_in(self._readings, *span)]
        if longest := max(gaps, key=lambda gap: gap.length, default=None):
            text = f"; none for {spell_span(longest.length.total_seconds())} after {spell_time(longest.before.at)}"
        older = self._readings[: bisect_left(self._readings, self.run.result.started_at, key=time_of)]
        if count := sum(any(start < each.arrived_at <= end for start, end in spans) for each in older):
            text += f"; left out: {_counted(count, 'reading')} that came meanwhile, dated before the run"
        return text

    def _objection(self, reading: Reading, bounds: Bounds, quota: Binding | None = None) -> Seen | None:
        at, power_w = reading.at, reading.power_w
        may_be_negative = self._terms.feeds_in or any(each is not None and each < 0 for each in bounds)
        if power_w is None:
            text = f"no measurement at {spell_time(at)} ({reading.flaw}), where {bounds} must be shown"
        elif not bounds.allow(power_w, self._terms.tolerance_w):
            text = f"{(quota or bounds).spell_breach(power_w, at)}, as the device reports"
        elif power_w < 0 and not may_be_negative:
            text = (
                f"{power_w:g} W at {spell_time(at)}, as the device reports, which does not show {bounds}; "
                "if it can feed in, give the site `reports: {feeds_in: true}`"
            )
        else:
            return None
        if reading.dated:
            text += f"; it came then, dated {spell_time(reading.dated)} and not as a backlog does, so check its clock"
        return Seen(False, text, self.evidence(bounds, at, power_w))

    def _silence(self, bounds: Bounds, times: list[datetime], closing: list[Reading], end: datetime) -> Seen | None:
        for before, after in pairwise([*times, closing[0].at if closing else end]):
            if after - before > self._max_gap:
                limit = f"`reports.max_gap` allows {spell_span(self._terms.max_gap)}"
                span = spell_span((after - before).total_seconds())
                return self._nothing(bounds, f"no reading for {span} after {spell_time(before)}, where {limit}", before)
        if not closing and end == self._now and self.program_end():
            return self._nothing(bounds, f"no reading since {spell_time(times[-1])}")
        return None

    def _nothing(self, bounds: Bounds, text: str, before: datetime | None = None) -> Seen:
        """Say what is missing, what came last, and the likely cause."""
        parts = [text]
        for last in self._readings[: bisect_right(self._readings, before or self._now, key=time_of)][-1:]:
            value = f"had no measurement ({last.flaw})" if last.power_w is None else f"was {last.power_w:.0f} W"
            parts.append(f"the last reported {value} at {spell_time(last.at)}")
            if last.arrived_at - last.at > CLOCK_SLACK:
                parts.append(f"it arrived {spell_span((last.arrived_at - last.at).total_seconds())} after its `at`")
        if not self._readings:
            parts.append(f"the device has reported nothing on sites/{self.site.name}/up/status")
        parts += filter(None, [self.program_end() or self._link_trouble()])
        return Seen(False, f"{'; '.join(parts)} (to be shown: {bounds})", self.evidence(bounds))

    def _link_trouble(self) -> str | None:
        for aemp in self.run.lab.aemps.values():
            if aemp.is_running and not aemp.program:
                view = aemp.service.site(self.site.name)
                return view.problem if view.connected else "it is not connected to the aEMP"
        return None

    def _between(self, start: datetime, end: datetime) -> list[Reading]:
        readings = self._readings
        return readings[bisect_left(readings, start, key=time_of) : bisect_right(readings, end, key=time_of)]

    def _closing(self, until: datetime) -> list[Reading]:
        """The first reading after a time. Only that shows that the device was still there, and had not gone back."""
        place = bisect_right(self._readings, until, key=time_of)
        return self._readings[place : place + 1]

    def _unless_order_has_changed(self, closing: list[Reading], since: datetime) -> list[Reading]:
        return [each for each in closing if not self._order_has_changed(since, each.arrived_at)]

    def _order_has_changed(self, after: datetime, until: datetime) -> bool:
        return any(after < order.at <= until for order in self.run.result.ordered.get(self.site.name, []))


def _is_surely_before(reading: Reading, end: datetime) -> bool:
    """A clock that is a little slow dates the rise after a limit's end to before it."""
    return min(reading.arrived_at, reading.at + CLOCK_SLACK) <= end


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"
