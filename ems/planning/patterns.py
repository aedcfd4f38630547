"""Within one interval: which powers the devices can hold at the same instant, and how they take turns.

A pattern gives each flow a power. Any mean that can be reached at all is a mix of the corner patterns: those
with every flow at an end of a range, except for flows that take up just what a limit or the PV surplus leaves.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from .program import Ranges
from .site import TOLERANCE_W, Floats, Mask, Site

_MAX_CORNERS = 2500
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
        misfits = [flow for flow in users if not _in_ranges(mean_w[[flow]], self.ranges_w[flow])[0]]
        for group in (users, misfits):
            if not group:
                continue
            turns_w = [max(float(mean_w[group].sum()), self.ranges_w[flow][1][0]) for flow in group]
            patterns_w = np.tile(mean_w, (len(group) + 1, 1))
            patterns_w[:, group] = np.vstack([np.diag(turns_w), np.zeros(len(group))])
            shares = mean_w[group] / turns_w
            shares = np.append(shares, 1 - shares.sum())
            used = shares > 1e-9
            shares, patterns_w = shares[used], patterns_w[used]
            extra_cost = shares @ self.cost_per_hour(patterns_w) - self.cost_per_hour(mean_w[np.newaxis])[0]
            if self.allows(patterns_w).all() and extra_cost < 1e-9:
                return list(zip(shares.tolist(), patterns_w, strict=True))
        return None

    def _can_pause(self, flow: int) -> bool:
        return self.signs[flow] > 0 and len(self.ranges_w[flow]) > 1

    def corner_patterns(self) -> Floats | None:
        """All of them, or None if there are too many."""
        corners_w = np.zeros((1, 0))
        lowest_w = np.array([ranges_w[0][0] for ranges_w in self.ranges_w])
        relief_w = sum(ranges_w[-1][1] for ranges_w, sign in zip(self.ranges_w, self.signs, strict=True) if sign < 0)
        for count, ranges_w in enumerate(self.ranges_w, start=1):
            levels_w = np.unique(ranges_w)
            corners_w = np.column_stack([corners_w.repeat(len(levels_w), axis=0), np.tile(levels_w, len(corners_w))])
            fits = corners_w @ self.is_limited[:count] <= self.devices_max_w + TOLERANCE_W
            fits &= corners_w @ (self.signs[:count] > 0) - relief_w <= self.net_range_w[1] + TOLERANCE_W
            corners_w = corners_w[fits]
            if len(corners_w) > _MAX_CORNERS:
                return None

        bends_w: dict[bool, set[float]] = {True: {self.devices_max_w}, False: {*self.net_range_w}}
        bends_w[False].add(-self.site.net_w[self.at])
        for bound in self.site.bounds:
            bends_w[bound.on_devices].add(bound.limit_w[self.at] - self.site.power_w(bound)[self.at])
        patterns_w = self._filled(corners_w, self.is_limited * 1.0, bends_w[True])
        patterns_w = np.vstack([lowest_w, self._filled(patterns_w, self.signs, bends_w[False])])
        return np.unique(np.round(patterns_w[self.allows(patterns_w)], 6), axis=0)

    def _filled(self, patterns_w: Floats, weights: Floats, totals_w: set[float]) -> Floats:
        """Add the patterns in which one flow that was off brings the weighted sum to one of the totals."""
        found = [patterns_w]
        for flow, ranges_w in enumerate(self.ranges_w):
            if not weights[flow] or all(low_w == high_w for low_w, high_w in ranges_w):
                continue
            idle_w = patterns_w[patterns_w[:, flow] == 0]
            for total_w in filter(np.isfinite, totals_w):
                power_w = (total_w - idle_w @ weights) / weights[flow]
                fits = (power_w > TOLERANCE_W) & _in_ranges(power_w, ranges_w)
                found.append(idle_w[fits])
                found[-1][:, flow] = power_w[fits]
        return np.vstack(found)

    def patterns_near(self, mean_w: Floats) -> Floats:
        """For a crowd of devices: the corners of a few flows, while all others stay as they are, or off."""
        fits = [bool(_in_ranges(mean_w[[flow]], ranges_w)[0]) for flow, ranges_w in enumerate(self.ranges_w)]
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
    inside = np.full(power_w.shape, False)
    for low_w, high_w in ranges_w:
        inside |= (power_w >= low_w - TOLERANCE_W) & (power_w <= high_w + TOLERANCE_W)
    return inside
