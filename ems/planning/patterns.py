"""Within one interval: which powers the devices can hold at the same instant, and how they take turns.

A pattern gives each flow a power. Any mean that can be reached at all is a mix of the corner patterns: those
with every flow at an end of a range, except for flows that take up just what a limit or the PV surplus leaves.
"""

from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .program import Ranges
from .site import TOLERANCE_W, Floats, Mask, Site

_MAX_CORNERS = 4000
_FREE_WHEN_CROWDED = 5

Mix = list[tuple[float, Floats]]  # Shares of the interval, each with its pattern.


@dataclass(frozen=True)
class Instant:
    """One interval's flows and limits. Powers are on top of what the site already carries."""

    site: Site
    at: int
    ranges_w: list[Ranges]  # For each flow, with off as the range (0, 0).
    signs: Floats
    is_limited: Mask
    rivals: list[tuple[int, int]]  # Flows of one device.
    net_range_w: tuple[float, float]
    devices_max_w: float

    def allows(self, patterns_w: Floats) -> Mask:
        net_w = patterns_w @ self.signs
        allowed = (net_w >= self.net_range_w[0] - TOLERANCE_W) & (net_w <= self.net_range_w[1] + TOLERANCE_W)
        allowed &= patterns_w @ self.is_limited <= self.devices_max_w + TOLERANCE_W
        for flow, ranges_w in enumerate(self.ranges_w):
            allowed &= _in_ranges(patterns_w[:, flow], ranges_w)
        for one, other in self.rivals:
            allowed &= np.minimum(patterns_w[:, one], patterns_w[:, other]) <= TOLERANCE_W
        return allowed

    def cost_per_hour(self, patterns_w: Floats) -> Floats:
        return self.site.cost_per_hour(patterns_w @ self.signs, patterns_w @ self.is_limited, self.at)

    def simple_mix(self, mean_w: Floats) -> Mix | None:
        """Reach the mean at no extra cost by letting the consumers take turns, if that is possible."""
        users = [flow for flow, power_w in enumerate(mean_w) if power_w > TOLERANCE_W and self._can_pause(flow)]
        misfits = [flow for flow in users if not self._fits(flow, mean_w[flow])]
        for group in (users, misfits):
            total_w = float(mean_w[group].sum())
            turns_w = [min(max(total_w, self.ranges_w[flow][1][0]), self.ranges_w[flow][-1][1]) for flow in group]
            if not group or (mean_w[group] / turns_w).sum() > 1 + 1e-9:
                continue
            patterns_w = np.tile(mean_w, (len(group) + 1, 1))
            patterns_w[:, group] = np.vstack([np.diag(turns_w), np.zeros(len(group))])
            shares = mean_w[group] / turns_w
            shares = np.append(shares, 1 - shares.sum())
            used = shares > 1e-9
            shares, patterns_w = shares[used], patterns_w[used]
            if (patterns_w @ self.is_limited).max() > self.devices_max_w + TOLERANCE_W:
                continue
            costs = self.cost_per_hour(np.vstack([patterns_w, mean_w]))
            if shares @ costs[:-1] < costs[-1] + 1e-9 and self.allows(patterns_w).all():
                return list(zip(shares.tolist(), patterns_w, strict=True))
        return None

    def _fits(self, flow: int, power_w: float) -> bool:
        return any(low_w - TOLERANCE_W <= power_w <= high_w + TOLERANCE_W for low_w, high_w in self.ranges_w[flow])

    def _can_pause(self, flow: int) -> bool:
        return self.signs[flow] > 0 and len(self.ranges_w[flow]) > 1

    def corner_patterns(self) -> Floats | None:
        """All of them, or None if there are too many."""
        corners_w = np.zeros((1, 0))
        lowest_w = np.array([ranges_w[0][0] for ranges_w in self.ranges_w])
        relief_w = sum(ranges_w[-1][1] for ranges_w, sign in zip(self.ranges_w, self.signs, strict=True) if sign < 0)
        for count, ranges_w in enumerate(self.ranges_w, start=1):
            levels_w = sorted({level_w for each in ranges_w for level_w in each})
            corners_w = np.column_stack([corners_w.repeat(len(levels_w), axis=0), np.tile(levels_w, len(corners_w))])
            fits = corners_w @ self.is_limited[:count] <= self.devices_max_w + TOLERANCE_W
            fits &= corners_w @ (self.signs[:count] > 0) - relief_w <= self.net_range_w[1] + TOLERANCE_W
            corners_w = corners_w[fits]
            if len(corners_w) > _MAX_CORNERS:
                return None

        patterns_w = self._filled(corners_w, self.is_limited.astype(np.float64), self._bends_w(on_devices=True))
        patterns_w = np.vstack([lowest_w, self._filled(patterns_w, self.signs, self._bends_w(on_devices=False))])
        patterns_w = np.round(patterns_w[self.allows(patterns_w)], 6)
        patterns_w = patterns_w[np.lexsort(patterns_w.T)]
        return patterns_w[np.append(True, (patterns_w[1:] != patterns_w[:-1]).any(axis=1))]

    def shape(self) -> Hashable:
        """Intervals of one shape have the same corner patterns."""
        bends_w = (self._bends_w(on_devices=True), self._bends_w(on_devices=False))
        return (*self.ranges_w, self.is_limited.tobytes(), self.net_range_w, self.devices_max_w, bends_w)

    def _bends_w(self, *, on_devices: bool) -> frozenset[float]:
        """The sums of power at which the cost changes its slope."""
        site, at = self.site, self.at
        low_w, high_w = (0, self.devices_max_w) if on_devices else self.net_range_w
        bends_w = [each.limit_w[at] - site.power_w(each)[at] for each in site.bounds if each.on_devices == on_devices]
        bends_w += [high_w] if on_devices else [low_w, high_w, -site.net_w[at]]
        return frozenset(float(bend_w) for bend_w in bends_w if low_w <= bend_w <= high_w and bend_w < np.inf)

    def _filled(self, patterns_w: Floats, weights: Floats, totals_w: frozenset[float]) -> Floats:
        """Add the patterns in which one flow that was off brings the weighted sum to one of the totals."""
        found = [patterns_w]
        for flow, ranges_w in enumerate(self.ranges_w):
            if not weights[flow] or all(low_w == high_w for low_w, high_w in ranges_w):
                continue
            idle_w = patterns_w[patterns_w[:, flow] == 0]
            for total_w in totals_w:
                power_w = (total_w - idle_w @ weights) / weights[flow]
                fits = (power_w > TOLERANCE_W) & _in_ranges(power_w, ranges_w)
                found.append(idle_w[fits])
                found[-1][:, flow] = power_w[fits]
        return np.vstack(found)

    def patterns_near(self, mean_w: Floats) -> Floats:
        """For a crowd of devices: the corners of a few flows, while all others stay as they are, or off."""
        fits = [self._fits(flow, power_w) for flow, power_w in enumerate(mean_w)]
        order = sorted(range(len(fits)), key=lambda flow: (fits[flow], mean_w[flow] <= TOLERANCE_W))
        held = order[_FREE_WHEN_CROWDED:]
        lowest_w = np.array([ranges_w[0][0] for ranges_w in self.ranges_w])
        found: list[Floats | None] = [lowest_w[np.newaxis]]
        for powers_w in (np.where(fits, mean_w, lowest_w), lowest_w):
            found.append(self._holding({flow: float(powers_w[flow]) for flow in held}).corner_patterns())
        return np.vstack([patterns_w for patterns_w in found if patterns_w is not None])

    def _holding(self, powers_w: dict[int, float]) -> Self:
        ranges_w = [((powers_w[flow],) * 2,) if flow in powers_w else old for flow, old in enumerate(self.ranges_w)]
        return replace(self, ranges_w=ranges_w)


def _in_ranges(power_w: Floats, ranges_w: Ranges) -> Mask:
    inside = np.zeros(len(power_w), dtype=np.bool_)
    for low_w, high_w in ranges_w:
        inside |= (power_w >= low_w - TOLERANCE_W) & (power_w <= high_w + TOLERANCE_W)
    return inside
