"""Limits from named sources, which combine to the strictest. It has no I/O and no clock."""

import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from itertools import pairwise

from pydantic import BaseModel, ConfigDict

from ...base.errors import InputError
from ...wire.messages import Announcement, Phase, is_plausible
from ...wire.obedience import GRACE_S, TOLERANCE_W
from ...wire.states import ceiling_w
from ..planning import Device, Limit
from ..planning.section_14a import minimum_power_w_of
from .config import LimitsConfig, Scope

OPEN_PMIN_LASTS = timedelta(minutes=30)

_SEVERITY = list(Phase)
_RELEASE_STEPS = 10
_SECTION_14A_RELEASE_S = 300


class Order(BaseModel):
    """All that one source demands, now and later."""

    model_config = ConfigDict(frozen=True)

    phase: Phase
    max_w: float | None = None
    min_w: float | None = None
    scope: Scope = Scope.DEVICES
    id: int | None = None
    command: int | None = None
    """The operator's command behind it, which is the same at every site that it went to."""
    received_at: datetime
    sent_at: datetime | None = None
    announced: tuple[Announcement, ...] = ()
    grace_seconds: float | None = None
    """With `tolerance_w`, how the source judges obedience. None means the default of `wire.obedience`."""
    tolerance_w: float | None = None

    def edges_after(self, now: datetime) -> list[datetime]:
        return sorted({edge for each in self.announced for edge in (each.start, each.end) if edge and edge > now})


@dataclass(frozen=True)
class Demand:
    """What one source demands at one time."""

    source: str
    id: int | None
    phase: Phase
    max_w: float | None
    min_w: float | None
    scope: Scope
    command: int | None = None
    until: datetime | None = None
    grace_seconds: float = GRACE_S
    tolerance_w: float = TOLERANCE_W

    @property
    def is_limit(self) -> bool:
        return self.max_w is not None or self.min_w is not None

    @property
    def is_advisory(self) -> bool:
        """A yellow Pmax gives way to the household's needs. A quota for the devices never does."""
        return self.phase is Phase.YELLOW and self.scope is Scope.SITE


@dataclass(frozen=True)
class InForce:
    demands: tuple[Demand, ...] = ()

    @property
    def phase(self) -> Phase:
        return max((demand.phase for demand in self.demands), key=_SEVERITY.index, default=Phase.GREEN)

    @property
    def max_w(self) -> float | None:
        return min((demand.max_w for demand in self.demands if demand.max_w is not None), default=None)

    @property
    def min_w(self) -> float | None:
        return max((demand.min_w for demand in self.demands if demand.min_w is not None), default=None)

    def of(self, source: str) -> Demand | None:
        return next((demand for demand in self.demands if demand.source == source), None)


class Limits:
    """`adjusters[source]` may move that source's `max_w`, as traded quota does."""

    def __init__(self, config: LimitsConfig, charge_points: int, devices: Sequence[Device] = ()) -> None:
        self.orders: dict[str, Order] = {}
        self.adjusters: dict[str, Callable[[Demand], float | None]] = {}
        self.minimum_w: float | None = None
        self.release_s = config.release_seconds or 0
        self._floor_w = 0.0
        self._quotas_w = {Phase.GREEN: config.green_w, Phase.YELLOW: config.yellow_w, Phase.RED: config.red_w}
        if law := config.section_14a:
            self.minimum_w = minimum_power_w_of(devices, charge_points, law.batteries, law.heat_pumps_w, law.cooling_w)
            self._quotas_w |= {Phase.YELLOW: self.minimum_w, Phase.RED: self.minimum_w}
            self._floor_w = self.minimum_w if law.raise_to_minimum else 0
            if config.release_seconds is None:
                self.release_s = _SECTION_14A_RELEASE_S

    def set(self, source: str, order: Order | None) -> None:
        if order is None:
            self.orders.pop(source, None)
            return
        if order.max_w is not None and not 0 <= order.max_w < math.inf:
            raise InputError(f"{source}: a limit of {order.max_w:g} W is refused; the previous limit stands")
        if order.min_w is not None and not math.isfinite(order.min_w):
            raise InputError(f"{source}: a minimum of {order.min_w:g} W is refused; the previous limit stands")
        self.orders[source] = order

    def at(self, moment: datetime) -> InForce:
        demands: list[Demand] = []
        for source in self.orders:
            demand = self.demand_of(source, moment)
            if adjust := self.adjusters.get(source):
                demand = replace(demand, max_w=adjust(demand))
            demands.append(demand)
        return InForce(tuple(demands))

    def demand_of(self, source: str, moment: datetime) -> Demand:
        """As the source sent it. Of overlapping announcements the newest holds."""
        order = self.orders[source]
        running = [each for each in order.announced if each.start <= moment and (not each.end or moment < each.end)]
        announcement = max(running, key=lambda each: (each.start, each.id), default=None)
        if not is_plausible(moment):  # The clock is not set, so any of them may be running.
            announcement = min((None, *order.announced), key=lambda each: self._looseness(each or order))
        quota = announcement or order
        return Demand(
            source,
            quota.id,
            quota.phase,
            self._max_w(quota),
            quota.min_w,
            order.scope,
            announcement.id if announcement else order.command,
            announcement.end if announcement else None,
            GRACE_S if order.grace_seconds is None else order.grace_seconds,
            TOLERANCE_W if order.tolerance_w is None else order.tolerance_w,
        )

    def due_at(self, source: str, now: datetime) -> datetime:
        """Since when the source's present demand has both begun and been received."""
        order, present = self.orders[source], self.demand_of(source, now)
        edges = (edge for edge in reversed(order.edges_after(order.received_at)) if edge <= now)
        changes = (edge for edge in edges if self.demand_of(source, edge - timedelta.resolution) != present)
        return next(changes, order.received_at)

    def next_change(self, now: datetime) -> datetime | None:
        return min((edge for order in self.orders.values() for edge in order.edges_after(now)[:1]), default=None)

    def next_cut(self, now: datetime) -> datetime | None:
        """When, as announced, a source first allows less than it does now."""
        return min((cut for source in self.orders if (cut := self._next_cut_of(source, now))), default=None)

    def timeline(self, now: datetime) -> list[tuple[datetime, datetime | None, InForce]]:
        """From now on. The last span has no end."""
        edges = sorted({edge for order in self.orders.values() for edge in order.edges_after(now)})
        return [(start, end, self.at(start)) for start, end in pairwise([now, *edges, None]) if start]

    def for_planner(self, now: datetime) -> list[Limit]:
        return [limit for start, end, in_force in self.timeline(now) for limit in _spans(in_force.demands, start, end)]

    def _max_w(self, quota: Order | Announcement) -> float | None:
        max_w = self._quotas_w[quota.phase] if quota.max_w is None and quota.min_w is None else quota.max_w
        return None if max_w is None else max(max_w, self._floor_w)

    def _looseness(self, quota: Order | Announcement) -> tuple[float, int, float]:
        return (
            ceiling_w(self._max_w(quota)),
            -_SEVERITY.index(quota.phase),
            math.inf if quota.min_w is None else -quota.min_w,
        )

    def _next_cut_of(self, source: str, now: datetime) -> datetime | None:
        order = self.orders[source]
        if not (edges := order.edges_after(now)):
            return None
        present_w = self.demand_of(source, now).max_w

        def is_lower(max_w: float | None) -> bool:
            return max_w is not None and (present_w is None or max_w < present_w)

        if not is_lower(self._max_w(order)):  # There may be hundreds of edges, and a cut waits for this search.
            starts = [each.start for each in order.announced if is_lower(self._max_w(each))]
            edges = edges[bisect_left(edges, min(starts)) :] if starts else []
        return next((edge for edge in edges if is_lower(self.demand_of(source, edge).max_w)), None)


def _spans(demands: Iterable[Demand], start: datetime, end: datetime | None) -> Iterable[Limit]:
    for demand in demands:
        if demand.max_w is not None:
            yield Limit(start=start, end=end, max_w=demand.max_w, scope=demand.scope.value)
        if demand.min_w is not None and demand.min_w > 0:
            # Planned as lasting, it would be met in the cheapest hours and not now, when the grid needs it.
            yield Limit(start=start, end=end or start + OPEN_PMIN_LASTS, min_w=demand.min_w)
        elif demand.min_w is not None:
            yield Limit(start=start, end=end, max_feed_in_w=-demand.min_w)


class GradualRelease:
    """Lets power return in steps after a limit, so that a street's devices do not all start at once."""

    def __init__(self, release_s: float) -> None:
        self.next_step_s: float | None = None
        self._step_s = release_s / _RELEASE_STEPS
        self._cap_w = math.inf

    def cap_w(self, limit_w: float | None, full_w: float, now_s: float) -> float | None:
        """The cap while power is returning, and otherwise None."""
        target_w = math.inf if limit_w is None else limit_w
        if self.next_step_s is not None and now_s + 1e-6 >= self.next_step_s:
            self._cap_w, self.next_step_s = self._cap_w + full_w / _RELEASE_STEPS, None
        if not self._step_s or self._cap_w + 1e-6 >= min(target_w, full_w):
            self._cap_w, self.next_step_s = target_w, None
            return None
        if self.next_step_s is None:
            self.next_step_s = now_s + self._step_s
        return self._cap_w
