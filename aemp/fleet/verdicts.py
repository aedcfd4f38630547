"""What a site's answers prove about its orders. The rule itself is in `wire.obedience`."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

from ...wire.messages import Acknowledgement, GridState, Held, Phase, Status
from ...wire.obedience import Sample, Watch, is_within
from .config import Terms
from .memory import Memory
from .order import Order, Reinstatement
from .site import REMEMBERED_ORDERS, Site
from .timeline import ordered_at

# Clocks that differ by less count as alike.
_ALIKE_WITHIN_S = 2.0
# Two readings that are this far apart and equally late did not come in one burst.
_IN_STEP_FOR_S = 5.0
_MAX_BACKDATED = 8


class _Backdated(NamedTuple):
    """A reading that is dated before what the site had already said. It was queued, or the clock was set back."""

    status: Status
    came_s: float

    @property
    def skew_s(self) -> float:
        """If it was not queued."""
        return self.status.at.timestamp() - self.came_s


class Judge:
    """It hands each order whose record has changed to `changed`."""

    def __init__(self, terms: Terms, memory: Memory, changed: Callable[[Order], object]) -> None:
        # What trades add to a site's quota at a time.
        self.shift_w: Callable[[str, float], float] = lambda _site, _at_s: 0
        self.has_trades = False
        self._terms = terms
        self._memory = memory
        self._changed = changed
        self._backdated: dict[str, list[_Backdated]] = {}
        # By site, an order and the excesses under it whose time is not known.
        self._undated: dict[str, tuple[Order, list[Status]]] = {}

    def mark_sent(self, site: Site, now_s: float) -> None:
        for order in site.orders:
            if order.sent_s is None:
                order.sent_s = now_s
                self._changed(order)
            elif site.awaited_s is None and not site.acknowledged:
                site.awaited_s = now_s

    def refuse(self, site: Site, reason: str) -> None:
        site.troubles[GridState.kind] = f"it refuses commands: {reason}"
        for order in site.orders:
            if order.sent_s is not None and order.acknowledged_s is None and order.refusal != reason:
                order.refusal = reason
                self._changed(order)

    def await_cancellation(self, site: Site, cancelled: Order, revision: int, now_s: float) -> None:
        """Until the site has heard, it goes by the cancelled order, and not by those that lay beneath it."""
        for order in site.orders:
            is_rival = not order.overrides(cancelled) and cancelled.strictness > order.strictness
            if is_rival or cancelled.overrides(order):
                start_s, earlier = max(now_s, cancelled.ordered_start_s), order.reinstatement
                if earlier and (earlier.delivered_s is None or earlier.delivered_s > now_s):
                    order.reinstatement = Reinstatement(revision, min(start_s, earlier.start_s))
                else:
                    order.reinstatement = Reinstatement(revision, start_s, cancelled.end_s)
                overlap_s = min(each.ordered_end_s or math.inf for each in (order, cancelled)) - max(
                    start_s, order.ordered_start_s
                )
                is_cut = order.allowed_w < cancelled.allowed_w and overlap_s > 0
                order.reinstatement.is_awaited = is_cut or (earlier is not None and earlier.is_awaited)
                self._changed(order)

    def acknowledge(self, site: Site, answer: Acknowledgement, now_s: float) -> None:
        if answer.id > site.revision:
            return
        at_s = answer.at.timestamp()
        if answer.id == site.revision:
            site.acknowledged = site.has_answered = True
            site.awaited_s = None
            site.troubles.pop(GridState.kind, None)
            site.troubles.pop(Held.kind, None)
            site.skew_s = _skew_s(site.skew_s, at_s, min(answer.id / 1000, now_s), now_s)
        at_s = min(at_s - site.skew_s, now_s)
        received_s = min(at_s, answer.received_at.timestamp() - site.skew_s) if answer.received_at else at_s
        for order in (*site.past, *site.orders):
            if order.acknowledged_s is None and order.sent_s is not None and order.is_in_state(answer.id):
                order.acknowledged_s = max(at_s, order.sent_s)
                if (
                    order.watch
                    and (low := order.watch.came_down)
                    and low.at_s >= order.acknowledged_s
                    and not self._undated_under(order)
                ):
                    order.obeyed = low  # The reading has overtaken the acknowledgement.
                self._changed(order)
        self._deliver(site, answer.id, received_s)

    def observe(self, site: Site, status: Status, now_s: float) -> tuple[Phase | None, float | None]:
        """Judge a reading. Return the phase and the quota of its time, as far as they are still known."""
        at_s = _time_of(site, status, now_s)
        if at_s < now_s - _ALIKE_WITHIN_S:
            self._follow_clock_back(site, _Backdated(status, now_s), at_s)
        else:
            self._backdated.pop(site.name, None)
        return self._observe(site, status, now_s)

    def _follow_clock_back(self, site: Site, new: _Backdated, at_s: float) -> None:
        """A queue is sent in a burst. Readings that go on at the pace of our clock are live, whatever they say."""
        run = self._backdated.pop(site.name, [])
        if run and abs(new.skew_s - run[0].skew_s) > _ALIKE_WITHIN_S:
            run = []
        if run and new.came_s >= run[0].came_s + _IN_STEP_FOR_S:
            site.skew_s = max(each.skew_s for each in (*run, new))
            for status, came_s in run:
                if (undated := self._undated.get(site.name)) and status in undated[1]:
                    undated[1].remove(status)
                self._observe(site, status, came_s)
            return
        order, state = site.current, new.status.grid_id
        names_order = order is not None and state is not None and order.revision <= state <= site.revision
        is_impossible = order and names_order and order.sent_s is not None and at_s < order.sent_s - _ALIKE_WITHIN_S
        if run or is_impossible or at_s < (site.power_at_s or 0) - _ALIKE_WITHIN_S:
            self._backdated[site.name] = [*run, new][:_MAX_BACKDATED]
        if order and is_impossible and order.start_s <= (order.sent_s or 0):
            self._doubt_obedience(order, new)

    def _doubt_obedience(self, order: Order, reading: _Backdated) -> None:
        """The reading is from under this order. An excess may be from its grace or after, so no verdict is safe."""
        if self._keeps(order, reading.status, reading.came_s) is False:
            self._undated[order.site] = order, [*self._undated_under(order), reading.status][:_MAX_BACKDATED]
            order.obeyed = None
            self._changed(order)

    def _undated_under(self, order: Order) -> list[Status]:
        undated = self._undated.get(order.site)
        return undated[1] if undated and undated[0] is order else []

    def _observe(self, site: Site, status: Status, now_s: float) -> tuple[Phase | None, float | None]:
        at_s = _time_of(site, status, now_s)
        if status.grid_id is not None and status.grid_id <= site.revision:
            self._deliver(site, status.grid_id, at_s)
        # A time in whole seconds may be cut short, which must not put a reading before the rise that allowed it.
        latest_s = at_s + (0 if status.at.microsecond else 0.999)
        # A reading from now belongs to the present order, even if our clock has been set back to before its start.
        since_s, order = site.in_force_at(latest_s if latest_s < now_s else max(now_s, site.ruling_since_s or 0))
        if site.latest_reading and site.latest_reading[0] == status.at and site.latest_reading[1] != status.power_w:
            return _phase_and_quota(site, order, at_s)  # Only the first of one time is stored, and can be evidence.
        site.latest_reading = (status.at, status.power_w)
        is_ahead = status.at.timestamp() - site.skew_s > now_s + _ALIKE_WITHIN_S
        if order is None:
            verdict = None if status.power_w is None or site.in_doubt else True
        elif status.grid_id is not None and order.revision < status.grid_id < self._memory.doubted:
            verdict = None  # The database may have lost that state, and the command that had replaced this order.
        elif status.grid_id is not None and status.grid_id >= order.revision and not order.is_in_state(status.grid_id):
            verdict = None  # The site had a later state without this order, so one of the clocks is wrong.
        elif is_ahead and self._keeps(order, status, at_s):
            verdict = None  # It may have been taken at any time.
        elif status.grid_id is None or status.grid_id >= order.revision:
            is_undated = self._may_be_of_another_time(site, order, status, at_s, now_s)
            verdict = None if is_undated else self._judge(order, since_s, status, at_s)
        else:
            verdict = None
            self._judge_by_what_it_held(site, status.grid_id, order, status, at_s)
        if order and order.refusal and order.acknowledged_s is None and self._keeps(order, status, at_s) is False:
            verdict = False
        if site.power_at_s is None or at_s >= site.power_at_s:
            site.power_w, site.estimated_w, site.power_at_s = status.power_w, status.estimated_w, at_s
            site.obeys = verdict if order is site.current else None
        return _phase_and_quota(site, order, at_s)

    def _may_be_of_another_time(self, site: Site, order: Order, status: Status, at_s: float, now_s: float) -> bool:
        """Whether an excess may have been taken when it was allowed."""
        if self._keeps(order, status, at_s) is not False:
            return False
        times_s: list[float] = []
        if status.grid_id is None:  # A clock that is a little slow dates it before the rise that allowed it.
            times_s.append(at_s + _ALIKE_WITHIN_S)
        # A queued reading may be from before the clock went wrong. Its state tells nothing about an announced order.
        if site.skew_s and at_s < now_s - _ALIKE_WITHIN_S and order.start_s > (order.sent_s or 0):
            times_s.append(status.at.timestamp())
        others = (site.in_force_at(min(each_s, now_s))[1] for each_s in times_s)
        return any(other is None or self._keeps(other, status, at_s) is not False for other in others)

    def _deliver(self, site: Site, revision: int, at_s: float) -> None:
        """The site had this state by then."""
        for order in (*site.past, *site.orders):
            if order.sent_s is None or not order.is_in_state(revision):
                continue
            if order.delivered_s is None or order.delivered_s > max(at_s, order.sent_s):
                order.delivered_s = max(at_s, order.sent_s)
                order.late_s = self._too_late_s(order.delivered_s - order.start_s)
                self._changed(order)
                self._convict(order, order.watch, order.watched_from_s)
            again = order.reinstatement
            if again and again.revision <= revision:
                delivered_s = min(at_s, again.delivered_s or at_s)
                if again.is_awaited:
                    order.late_s = self._too_late_s(delivered_s - again.start_s) or order.late_s
                if again.is_awaited or delivered_s != again.delivered_s:
                    again.delivered_s, again.is_awaited = delivered_s, False
                    self._changed(order)

    def _too_late_s(self, delay_s: float) -> float | None:
        return delay_s if delay_s > self._grace_s else None

    def _judge_by_what_it_held(
        self, site: Site, revision: int, undelivered: Order, status: Status, at_s: float
    ) -> None:
        """A cut that has not arrived is no excuse for breaking the limit before it."""
        since_s, order = [span for span in site.history(at_s) if span[1] is None or span[1].revision <= revision][-1]
        held = [replace(each, ended_s=None) for each in (*site.past, *site.orders) if each.is_in_state(revision)]
        if order is None or any(each.was_cancelled_since(revision) for each in held):
            return
        kept = ordered_at(held, at_s).order
        if kept and kept.command == order.command and undelivered.allowed_w <= order.allowed_w:
            self._judge(order, since_s, status, at_s)

    def _judge(self, order: Order, since_s: float, status: Status, at_s: float) -> bool | None:
        due_s = _due_s(order, since_s, at_s)
        is_due = due_s is not None and at_s >= due_s
        if status.power_w is None and is_due and not order.unmeasured:
            order.unmeasured = True
            self._changed(order)
        within = self._keeps(order, status, at_s)
        if within is None or (within and not is_due):
            return None
        if order.watch is None or since_s > order.watched_from_s + _ALIKE_WITHIN_S:
            order.watch, order.watched_from_s = Watch(), since_s
        watch = order.watch if since_s >= order.watched_from_s - _ALIKE_WITHIN_S else Watch()
        sample = Sample(at_s, status.power_w if status.power_w is not None else status.least_w or 0)
        before = (watch.came_down, watch.latest_excess)
        watch.see(sample, within=within)
        if (watch.came_down, watch.latest_excess) != before and order.violated is None:
            self._changed(order)
        self._convict(order, watch, since_s)
        if not within:
            return False if due_s is not None and not watch.forgives(at_s, due_s, self._grace_s) else None
        if order.acknowledged_s is None or at_s < order.acknowledged_s:
            return None
        if (order.obeyed is None or sample < order.obeyed) and not self._undated_under(order):
            order.obeyed = sample
            self._changed(order)
        return True

    def _convict(self, order: Order, watch: Watch | None, since_s: float) -> None:
        if watch is None or watch.latest_excess is None:
            return
        due_s = _due_s(order, since_s, watch.latest_excess.at_s)
        proof = None if due_s is None else watch.violation(due_s, self._grace_s)
        if proof and (order.violated is None or proof < order.violated):
            order.violated = proof
            self._changed(order)

    def _keeps(self, order: Order, status: Status, at_s: float) -> bool | None:
        max_w = None if order.max_w is None else order.max_w + self.shift_w(order.site, at_s)
        if (
            self.has_trades
            and order.is_learnt
            and order.phase is Phase.YELLOW
            and (status.limit_w or 0) > order.allowed_w
        ):
            return None  # It may have bought quota, in a trade that was lost as well.
        if status.power_w is not None:
            return is_within(status.power_w, order.min_w, max_w, self._terms.tolerance_w)
        is_excess = status.least_w is not None and not is_within(status.least_w, None, max_w, self._terms.tolerance_w)
        return False if is_excess else None

    @property
    def _grace_s(self) -> float:
        return self._terms.obey_within_seconds


def _phase_and_quota(site: Site, order: Order | None, at_s: float) -> tuple[Phase | None, float | None]:
    if order:
        return order.phase, order.max_w
    is_forgotten = len(site.past) == REMEMBERED_ORDERS and at_s < site.past[0].start_s
    return None if is_forgotten or site.in_doubt else Phase.GREEN, None


def _due_s(order: Order, since_s: float, at_s: float) -> float | None:
    """From when the order, in force from `since_s`, counts for a reading of `at_s`. None while the site lacks it."""
    times_s = [since_s, order.delivered_s]
    again = order.reinstatement
    if again and at_s >= again.start_s and (again.delivered_s is None or again.delivered_s > again.start_s):
        times_s.append(again.delivered_s)
    return None if None in times_s else max(each for each in times_s if each is not None)


def _skew_s(known_s: float, at_s: float, earliest_s: float, now_s: float) -> float:
    """By the site's clock it answered at `at_s`, and by ours between `earliest_s` and now."""
    if abs(at_s - now_s) <= _ALIKE_WITHIN_S:
        return 0
    fitting_s = (
        each for each in (known_s, 0) if earliest_s - _ALIKE_WITHIN_S <= at_s - each <= now_s + _ALIKE_WITHIN_S
    )
    return next(fitting_s, at_s - now_s)


def _time_of(site: Site, status: Status, now_s: float) -> float:
    """By our clock."""
    at_s = status.at.timestamp()
    if site.skew_s and abs(at_s - now_s) <= _ALIKE_WITHIN_S:
        site.skew_s = 0  # Its clock has been set.
    if at_s <= now_s < at_s - site.skew_s - _ALIKE_WITHIN_S:
        return at_s  # It was queued before its clock was set back.
    return min(at_s - site.skew_s, now_s)
