"""The house over time, cut into intervals within which no price, limit or forecast changes."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from ...wire.prices.slots import Span
from .spans import PowerSpan

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

# The planner's order of priorities, as the cost of one kWh. Prices are scaled to at most 1.
BINDING_LIMIT_COST = 1e7
WISH_COST = 1e5
ADVISORY_LIMIT_COST = 1e2
# Decides between plans of equal cost only.
TIE_COST = 1e-6

TOLERANCE_W = 1e-3


class Run(NamedTuple):
    """Steady power, in seconds from the start of the plan."""

    start_s: float
    end_s: float
    power_w: float


@dataclass(frozen=True)
class Bound:
    """A limit for each interval, infinite where there is none."""

    on_devices: bool
    sign: int  # 1 for an upper bound, -1 for a lower one.
    binding: bool
    limit_w: Floats

    @property
    def cost(self) -> float:
        return BINDING_LIMIT_COST if self.binding else ADVISORY_LIMIT_COST


@dataclass(frozen=True)
class Site:
    now: datetime
    edges_s: Floats
    eur_per_kwh: Floats
    is_estimated: Mask
    feed_in_eur_per_kwh: Floats
    price_scale: float
    net_w: Floats  # At the meter: base load, generation, and the devices that are planned so far.
    devices_w: Floats  # What those devices count towards a limit on devices.
    surplus_w: Floats  # Generation beyond the base load.
    bounds: list[Bound] = field(default_factory=list[Bound])

    def __len__(self) -> int:
        return len(self.edges_s) - 1

    @property
    def hours(self) -> Floats:
        return (self.edges_s[1:] - self.edges_s[:-1]) / 3600

    @property
    def middles_s(self) -> Floats:
        return (self.edges_s[1:] + self.edges_s[:-1]) / 2

    def seconds(self, moment: datetime) -> float:
        return (moment - self.now).total_seconds()

    def moment(self, seconds: float) -> datetime:
        return self.now + timedelta(seconds=seconds)

    def between(self, start: datetime | None, end: datetime | None) -> Mask:
        middles_s = self.middles_s
        return (middles_s > self.seconds(start or self.now)) & (middles_s < (self.seconds(end) if end else np.inf))

    def sample(self, runs: Sequence[tuple[float, float, float]] | Floats, default: float = 0.0) -> Floats:
        """For each interval, the value of the ordered (start, end, value) entry that covers its middle."""
        if len(runs) == 0:
            return np.full(len(self), default)
        table, middles_s = np.asarray(runs, dtype=np.float64), self.middles_s
        found = table[np.searchsorted(table[:, 0], middles_s, side="right") - 1]
        return np.where((found[:, 0] <= middles_s) & (middles_s < found[:, 1]), found[:, 2], default)

    def sample_power(self, spans: Sequence[PowerSpan]) -> Floats:
        return self.sample([(self.seconds(span.start), self.seconds(span.end), span.power_w) for span in spans])

    def energy_kwh(self, runs: Sequence[Run]) -> Floats:
        """The energy of the runs in each interval, wherever they start and end."""
        if not runs:
            return np.zeros(len(self))
        table = np.asarray(runs)
        each_kwh = (table[:, 1] - table[:, 0]) * table[:, 2] / 3.6e6
        totals_kwh = np.cumsum(each_kwh)
        knots_kwh = np.column_stack([totals_kwh - each_kwh, totals_kwh]).ravel()
        return np.diff(np.interp(self.edges_s, table[:, :2].ravel(), knots_kwh))

    def runs(self, power_w: Floats) -> list[Run]:
        edges_s: list[float] = self.edges_s.tolist()
        return joined(map(Run, edges_s, edges_s[1:], power_w.tolist()))

    def periods(self, runs: Iterable[Run]) -> list[PowerSpan]:
        return [PowerSpan(start=self.moment(start), end=self.moment(end), power_w=power) for start, end, power in runs]

    def cut_at(self, runs: Sequence[Run]) -> Self:
        """The same site, with an edge wherever a run starts or ends."""
        cuts_s = np.array([edge for run in runs for edge in run[:2]])
        edges_s = np.union1d(self.edges_s, np.clip(cuts_s, 0, self.edges_s[-1]))
        if len(edges_s) == len(self.edges_s):
            return self
        return self._with_intervals(edges_s, np.searchsorted(self.edges_s, edges_s[:-1], side="right") - 1)

    def _with_intervals(self, edges_s: Floats, old: Indices) -> Self:
        return replace(
            self,
            edges_s=edges_s,
            eur_per_kwh=self.eur_per_kwh[old],
            is_estimated=self.is_estimated[old],
            feed_in_eur_per_kwh=self.feed_in_eur_per_kwh[old],
            net_w=self.net_w[old],
            devices_w=self.devices_w[old],
            surplus_w=self.surplus_w[old],
            bounds=[replace(bound, limit_w=bound.limit_w[old]) for bound in self.bounds],
        )

    def until(self, end_s: float) -> Self:
        """The site up to one of its edges."""
        count = int(np.searchsorted(self.edges_s, end_s))
        return self._with_intervals(self.edges_s[: count + 1], np.arange(count))

    def room_w(self, *, on_devices: bool, sign: int = 1) -> Floats:
        """How far the power may rise (or fall, with sign -1) under the binding limits. Negative: they are broken."""
        room_w = np.full(len(self), np.inf)
        for bound in self.bounds:
            if bound.binding and bound.on_devices == on_devices and bound.sign == sign:
                room_w = np.minimum(room_w, sign * (bound.limit_w - self.power_w(bound)))
        return room_w

    def headroom_w(self) -> Floats:
        """The most that one more controllable device may draw."""
        return np.maximum(0, np.minimum(self.room_w(on_devices=True), self.room_w(on_devices=False)))

    def power_w(self, bound: Bound) -> Floats:
        return self.devices_w if bound.on_devices else self.net_w

    def bill_eur(self) -> Floats:
        return self.net_w / 1000 * self.hours * np.where(self.net_w > 0, self.eur_per_kwh, self.feed_in_eur_per_kwh)

    @property
    def import_cost(self) -> Floats:
        """A known price goes before an estimate of the same height."""
        return self.eur_per_kwh / self.price_scale + 10 * TIE_COST * self.is_estimated

    def cost_per_hour(self, more_net_w: Floats, more_devices_w: Floats, at: int | slice = slice(None)) -> Floats:
        """The planner's cost of steady extra power, broken limits included. The last axis runs over intervals."""
        net_w = self.net_w[at] + more_net_w
        cost = net_w * np.where(net_w > 0, self.import_cost[at], self.feed_in_eur_per_kwh[at] / self.price_scale)
        for bound in self.bounds:
            power_w = self.devices_w[at] + more_devices_w if bound.on_devices else net_w
            excess_w = bound.sign * (power_w - bound.limit_w[at])
            cost += bound.cost * np.where(excess_w > TOLERANCE_W, excess_w, 0)
        return cost / 1000


def joined(runs: Iterable[Run]) -> list[Run]:
    """Round to what a period can say, drop empty runs, and join neighbours of equal power."""
    result: list[Run] = []
    for start_s, end_s, power_w in runs:
        if abs(power_w) < TOLERANCE_W:
            continue
        run = Run(round(start_s, 6), round(end_s, 6), round(power_w, 6))
        if result and result[-1].end_s == run.start_s and result[-1].power_w == run.power_w:
            result[-1] = Run(result[-1].start_s, run.end_s, run.power_w)
        elif run.end_s > run.start_s:
            result.append(run)
    return result


def count_starts(runs: Sequence[Run], *, running: bool = False) -> int:
    ends_s = [0.0 if running else None, *(run.end_s for run in runs)]
    return sum(run.start_s != end_s for run, end_s in zip(runs, ends_s, strict=False))


def total_kwh(runs: Iterable[Run]) -> float:
    return sum((end_s - start_s) * power_w for start_s, end_s, power_w in runs) / 3.6e6


def edges_of(spans: Iterable[Span]) -> list[datetime]:
    return [edge for span in spans for edge in (span.start, span.end)]
