"""The plan of least cost for several devices together.

A linear program first chooses each device's mean power in each interval. Where the devices cannot hold those
means, steadily or in turns, the interval is refined: its means must then be a mix of patterns that are possible
at an instant. This repeats until every interval can be carried out, which makes the result exact.
"""

from collections.abc import Hashable, Sequence
from itertools import combinations

import numpy as np

from .cheapest import highest_allowed_w
from .device import Device
from .patterns import Instant, Mix
from .program import SEARCH_GAP, Program, Ranges, UnsolvedError
from .refinement import Refinement
from .site import TOLERANCE_W, Floats, Indices, Mask, Run, Site, joined

_NEGLIGIBLE_COST = 1e-4  # In kWh at the highest price.


class Solver:
    def __init__(self, site: Site, devices: Sequence[Device], deadline: float) -> None:
        self._site, self._devices = site, devices
        self._program = Program(deadline)
        owned = [(owner, flow) for owner, device in enumerate(devices) for flow in device.add_to(self._program, site)]
        self._owners = [owner for owner, _ in owned]
        self._flows = flows = [flow for _, flow in owned]
        self._rivals = [(a, b) for a, b in combinations(range(len(flows)), 2) if self._owners[a] == self._owners[b]]
        # Each table has a line for each interval and a column for each flow.
        self._columns = np.column_stack([flow.columns for flow in flows])
        self._upper_w = np.column_stack([flow.upper_w for flow in flows])
        self._is_limited = np.column_stack([flow.is_limited for flow in flows])
        self._signs = np.array([float(flow.sign) for flow in flows])
        self._refined: dict[int, Refinement] = {}
        self._corners: dict[Hashable, Floats | None] = {}
        self._is_crowded = False
        self.is_optimal = True

        self._find_room()
        self._site_columns = [*self._add_meter(), *self._add_bounds()]

    def solve(self) -> list[list[Run]]:
        """Each device's runs. Raises UnsolvedError."""
        program = self._program
        values = program.solve()
        least_cost = program.objective
        if had_whole_numbers := program.fix_whole_numbers(values):
            values = program.solve()
        best = None
        try:
            while True:
                if found := self._carry_out(values):
                    best = found
                    if program.objective < least_cost + _NEGLIGIBLE_COST or not self._add_promising_patterns():
                        break
                values = program.solve()
        except UnsolvedError:
            if best is None:
                raise
            self.is_optimal = False
        is_least = program.objective < least_cost + SEARCH_GAP
        self.is_optimal &= program.is_proven and (is_least or not (had_whole_numbers or self._is_crowded))
        return self._lay_out(*best)

    def _carry_out(self, values: Floats) -> tuple[Floats, dict[int, Mix]] | None:
        """The means, and a mix for each interval that needs one. None if intervals had to be refined first."""
        means_w = np.clip(values[self._columns] * 1000, 0, self._upper_w)
        mixes: dict[int, Mix] = {}
        refined_before = len(self._refined)
        doubtful: list[int] = np.flatnonzero(~self._can_hold(means_w) | self._is_concave).tolist()
        for at in doubtful:
            self._program.check_time()
            if at in self._refined:
                mixes[at] = self._refined[at].mix(values)
                continue
            instant = self._instant(at, means_w[at])
            if not self._is_concave[at] and (mix := instant.simple_mix(means_w[at])):
                mixes[at] = mix
            else:
                self._refine(instant, means_w[at])
        return (means_w, mixes) if len(self._refined) == refined_before else None

    def _add_promising_patterns(self) -> bool:
        row_prices = self._program.row_prices()
        return sum(refinement.add_promising(row_prices) for refinement in self._refined.values()) > 0

    def _find_room(self) -> None:
        """A binding limit may be broken only as far as it is with every flow off."""
        site = self._site
        self._devices_max_w = np.maximum(site.room_w(on_devices=True), 0)
        highest_w = np.maximum(site.room_w(on_devices=False), 0)
        # Only the house's own surplus goes to the grid: a battery's energy is not paid for as PV.
        lowest_w = -np.maximum(np.minimum(site.room_w(on_devices=False, sign=-1), site.net_w), 0)
        relief_w = self._upper_w @ (self._signs < 0)
        for index, flow in enumerate(self._flows):
            if flow.sign > 0 and flow.ranges_w:
                room_w = np.minimum(highest_w + relief_w, np.where(flow.is_limited, self._devices_max_w, np.inf))
                self._upper_w[:, index] = highest_allowed_w(flow.ranges_w, np.minimum(room_w, flow.upper_w))
                self._program.limit_columns(flow.columns, np.zeros(len(site)), self._upper_w[:, index] / 1000)
        self._lowest_w = np.maximum(lowest_w, -relief_w)
        self._highest_w = np.minimum(highest_w, self._upper_w @ (self._signs > 0))

    def _add_meter(self) -> list[Indices]:
        site, program = self._site, self._program
        buy, sell = site.import_cost, site.feed_in_eur_per_kwh / site.price_scale
        low_w, high_w = site.net_w + self._lowest_w, site.net_w + self._highest_w
        # Where buying is cheaper than selling, the program would do both at once. Such intervals are refined.
        self._is_concave: Mask = (buy < sell) & (low_w < 0) & (high_w > 0)
        bought = program.add_columns(
            len(site), cost=buy * site.hours, lower=np.maximum(low_w, 0) / 1000, upper=np.maximum(high_w, 0) / 1000
        )
        sold = program.add_columns(
            len(site), cost=-sell * site.hours, lower=np.maximum(-high_w, 0) / 1000, upper=np.maximum(-low_w, 0) / 1000
        )
        flows = [(flow.columns, -float(flow.sign)) for flow in self._flows]
        program.add_rows((bought, 1.0), (sold, -1.0), *flows, lower=site.net_w / 1000, upper=site.net_w / 1000)
        return [bought, sold]

    def _add_bounds(self) -> list[Indices]:
        site, excesses = self._site, list[Indices]()
        for bound in site.bounds:
            weights = bound.sign * (
                self._is_limited.astype(np.float64) if bound.on_devices else np.tile(self._signs, (len(site), 1))
            )
            room_w = bound.sign * (bound.limit_w - site.power_w(bound))
            most_kw = np.maximum(-room_w, 0) / 1000 if bound.binding else np.inf
            excess = self._program.add_columns(len(site), cost=bound.cost * site.hours, upper=most_kw)
            at = np.isfinite(room_w)
            columns, factors = np.column_stack([self._columns, excess]), np.column_stack([weights, -np.ones(len(site))])
            self._program.add_matrix(columns[at], factors[at], lower=-np.inf, upper=room_w[at] / 1000)
            excesses.append(excess)
        return excesses

    def _can_hold(self, means_w: Floats) -> Mask:
        """The intervals in which every flow can simply stay at its mean."""
        steady = np.full(len(means_w), True)
        for mean_w, flow in zip(means_w.T, self._flows, strict=True):
            if flow.ranges_w:
                steady &= highest_allowed_w(flow.ranges_w, mean_w + TOLERANCE_W / 2) >= mean_w - TOLERANCE_W / 2
        for one, other in self._rivals:
            steady &= np.minimum(means_w[:, one], means_w[:, other]) <= TOLERANCE_W
        return steady

    def _instant(self, at: int, mean_w: Floats) -> Instant:
        ranges_w: list[Ranges] = []
        for flow, power_w, top_w in zip(self._flows, mean_w.tolist(), self._upper_w[at].tolist(), strict=True):
            reachable = [(low_w, min(high_w, top_w)) for low_w, high_w in flow.ranges_w if top_w and low_w <= top_w]
            ranges_w.append(((0.0, 0.0), *reachable) if flow.ranges_w else ((power_w, power_w),))
        # An appliance's start is settled by now, so its power counts as unavoidable.
        idle_w = float(np.array([each[0][0] for each in ranges_w]) @ self._signs)
        net_range_w = (min(float(self._lowest_w[at]), idle_w), max(float(self._highest_w[at]), idle_w))
        is_limited, devices_max_w = self._is_limited[at], float(self._devices_max_w[at])
        return Instant(self._site, at, ranges_w, self._signs, is_limited, self._rivals, net_range_w, devices_max_w)

    def _refine(self, instant: Instant, mean_w: Floats) -> None:
        at, shape = instant.at, instant.shape()
        if shape not in self._corners:
            self._corners[shape] = instant.corner_patterns()
        if (patterns_w := self._corners[shape]) is None:
            patterns_w, self._is_crowded = instant.patterns_near(mean_w), True
        # The patterns now carry the interval's cost.
        self._program.make_free_of_cost(np.array([columns[at] for columns in self._site_columns]))
        self._refined[at] = Refinement(self._program, instant, self._columns[at], patterns_w, mean_w)

    def _lay_out(self, means_w: Floats, mixes: dict[int, Mix]) -> list[list[Run]]:
        """Put each interval's patterns in an order that keeps running devices running."""
        edges_s: list[float] = self._site.edges_s.tolist()
        was_on = np.array([self._devices[owner].is_running() for owner in self._owners])
        cuts_s, patterns_w = [0.0], list[Floats]()
        for at, mean_w in enumerate(means_w):
            next_on = means_w[at + 1] > TOLERANCE_W if at + 1 < len(means_w) else np.zeros_like(was_on)
            mix = mixes.get(at, [(1.0, mean_w)])
            for share, pattern_w in _calmest_order(mix, was_on, next_on):
                cuts_s.append(min(cuts_s[-1] + share * (edges_s[at + 1] - edges_s[at]), edges_s[at + 1]))
                patterns_w.append(pattern_w)
            cuts_s[-1] = edges_s[at + 1]
            was_on = patterns_w[-1] > TOLERANCE_W
        table_w, owners = np.array(patterns_w) * self._signs, np.array(self._owners)
        return [
            joined(map(Run, cuts_s, cuts_s[1:], table_w[:, owners == owner].sum(axis=1).tolist()))
            for owner in range(len(self._devices))
        ]


def _calmest_order(mix: Mix, was_on: Mask, next_on: Mask) -> Mix:
    ordered, rest = Mix(), list(mix)
    while len(rest) > 1:
        is_on = np.array([pattern_w > TOLERANCE_W for _, pattern_w in rest])
        # Switch as little as possible now, and keep for last whatever runs on into the next interval.
        switches = (is_on != was_on).sum(axis=1) + 0.6 * (is_on & next_on).sum(axis=1)
        # A pause comes last, unless it lets a device start once for this interval and the next.
        best = int(np.argmin(switches + len(was_on) * ~is_on.any(axis=1) * (not (is_on & next_on).any())))
        ordered.append(rest.pop(best))
        was_on = is_on[best]
    return ordered + rest
