"""The cheapest way for one consumer to draw an amount of energy, found by sorting. Exact, and with few starts.

A consumer can change its power within an interval, so what energy costs there is the lower convex hull of
what each steady power costs. The edges of all hulls are offers, and the cheapest offers are taken first.
"""

from dataclasses import dataclass

import numpy as np

from .program import Ranges
from .site import TOLERANCE_W, Floats, Indices, Run, Site, joined

_GENTLE_W = 1380  # A consumer without a minimum bridges a pause with this much.


@dataclass(frozen=True)
class _Offers:
    """Each raises the power in its interval from `from_w` to `to_w`, at the same cost for anything from `least_w`."""

    interval: Indices
    cost: Floats
    from_w: Floats
    least_w: Floats
    to_w: Floats


@dataclass
class _Stretch:
    """Neighbouring offers at the last cost that is still needed, and whether the consumer runs next to them."""

    offers: list[int]
    joins_before: bool
    joins_after: bool = False


def highest_allowed_w(ranges_w: Ranges, room_w: Floats) -> Floats:
    """The highest power within the room that lies in one of the rising ranges, or 0 W."""
    highest_w = np.zeros_like(room_w)
    for low_w, high_w in ranges_w:
        highest_w = np.where(room_w >= low_w - 1e-6, np.maximum(np.minimum(room_w, high_w), low_w), highest_w)
    return highest_w


def cheapest_runs(site: Site, ranges_w: Ranges, top_w: Floats, energy_kwh: float, *, running: bool) -> list[Run]:
    """Draw the energy, or as much of it as fits, at no more than `top_w` in each interval."""
    if energy_kwh <= 0 or not top_w.any():
        return []
    offers = _find_offers(site, ranges_w, top_w)
    hours = site.hours[offers.interval]
    offered_wh = (offers.to_w - offers.from_w) * hours
    order = np.argsort(offers.cost, kind="stable")
    last = int(np.searchsorted(np.cumsum(offered_wh[order]), energy_kwh * 1000 - 1e-7))
    last_cost = offers.cost[order[last]] if last < len(order) else np.inf

    taken = offers.cost < last_cost
    power_w = np.zeros(len(site))
    np.maximum.at(power_w, offers.interval[taken], offers.to_w[taken])
    tied: list[int] = np.flatnonzero(offers.cost == last_cost).tolist()
    rest_wh = energy_kwh * 1000 - float(offered_wh[taken].sum())
    shares = _share_out(offers, tied, hours, power_w, rest_wh, running)

    edges_s: list[float] = site.edges_s.tolist()
    parts: list[Run] = []
    for offer, (share_wh, is_late) in shares.items():
        at = int(offers.interval[offer])
        low_w, high_w = float(offers.from_w[offer]), float(offers.to_w[offer])
        mean_w = min(high_w, low_w + share_wh / float(hours[offer]))
        power_w[at] = 0
        if is_late is None:  # A bridge: it must not pause.
            low_w = float(offers.least_w[offer])
            if any(low - 1e-6 <= mean_w <= high for low, high in ranges_w) or high_w <= low_w:
                parts.append(Run(edges_s[at], edges_s[at + 1], max(mean_w, low_w)))
                continue
        high_s = (edges_s[at + 1] - edges_s[at]) * (mean_w - low_w) / (high_w - low_w)
        cut_s, first_w, second_w = (
            (edges_s[at + 1] - high_s, low_w, high_w) if is_late else (edges_s[at] + high_s, high_w, low_w)
        )
        parts += [Run(edges_s[at], cut_s, first_w), Run(cut_s, edges_s[at + 1], second_w)]
    whole: list[int] = np.flatnonzero(power_w).tolist()
    return joined(sorted(parts + [Run(edges_s[at], edges_s[at + 1], float(power_w[at])) for at in whole]))


def _find_offers(site: Site, ranges_w: Ranges, top_w: Floats) -> _Offers:
    """Wrap the hull of every interval at once, starting from 0 W."""
    bends_w = [-site.net_w] if (site.net_w < 0).any() else []
    bends_w += [bound.limit_w - site.power_w(bound) for bound in site.bounds if bound.sign < 0 or not bound.binding]
    levels_w: list[Floats] = []
    for low_w, high_w in ranges_w:
        for wanted_w in (low_w or _GENTLE_W, high_w, *bends_w):
            level_w = np.minimum(np.minimum(np.maximum(wanted_w, low_w), high_w), top_w)
            levels_w.append(np.where(level_w >= low_w, level_w, 0))
    powers_w = np.array(levels_w)
    costs = site.cost_per_hour(powers_w, powers_w)

    steps: list[tuple[Indices, Floats, Floats, Floats, Floats]] = []
    here_w, last_slope = np.zeros(len(site)), np.full(len(site), -np.inf)
    while (ahead := powers_w > here_w + TOLERANCE_W).any():
        rise = costs - site.cost_per_hour(here_w, here_w)
        slopes = np.where(ahead, np.round(1000 * rise / np.maximum(powers_w - here_w, TOLERANCE_W), 10), np.inf)
        slope = slopes.min(axis=0)
        on_edge = ahead & (slopes <= slope + 2e-10)
        least_w = np.where(on_edge, powers_w, np.inf).min(axis=0)
        to_w = np.where(on_edge, powers_w, here_w).max(axis=0)
        at = np.flatnonzero(to_w > here_w)
        # Rounding must not let an interval's later offer tie with its earlier one, or overtake it.
        last_slope = np.maximum(slope, np.nextafter(last_slope, np.inf))
        steps.append((at, last_slope[at], here_w[at], least_w[at], to_w[at]))
        here_w = to_w
    if not steps:
        return _Offers(np.zeros(0, dtype=np.intp), *np.zeros((4, 0)))
    return _Offers(*(np.concatenate(column) for column in zip(*steps, strict=True)))


def _share_out(
    offers: _Offers, tied: list[int], hours: Floats, power_w: Floats, rest_wh: float, running: bool
) -> dict[int, tuple[float, bool | None]]:
    """Spread the rest over offers of equal cost so that it takes the fewest starts.

    Returns for each offer its energy, and whether that lies late in the interval (None: all through it).
    """

    def size_wh(stretch: _Stretch, up_to_w: Floats = offers.to_w) -> float:
        return float(((up_to_w - offers.from_w) * hours)[stretch.offers].sum())

    shares: dict[int, tuple[float, bool | None]] = {}
    stretches = _find_stretches(offers, tied, power_w, running)
    # Bridging a pause saves a start, so bridge as many as the energy allows, at the lowest power.
    gaps = [each for each in stretches if each.joins_before and each.joins_after and not offers.from_w[each.offers[0]]]
    for stretch in sorted(gaps, key=lambda each: size_wh(each, offers.least_w)):
        if size_wh(stretch, offers.least_w) <= rest_wh + 1e-7:
            rest_wh -= size_wh(stretch, offers.least_w)
            shares |= {offer: (float(offers.least_w[offer] * hours[offer]), None) for offer in stretch.offers}

    # Next to a run energy costs no start. Elsewhere each stretch costs one: take one that is enough, or the largest.
    joining = [each for each in stretches if each.joins_before or each.joins_after]
    apart = [(size_wh(each), each) for each in stretches if not (each.joins_before or each.joins_after)]
    while rest_wh > 1e-7 and (joining or apart):
        if joining:
            stretch = joining.pop(0)
        else:
            sizes_wh = [min(size, rest_wh - 1e-7) for size, _ in apart]
            stretch = apart.pop(sizes_wh.index(max(sizes_wh)))[1]
        is_late = stretch.joins_after and not stretch.joins_before
        for offer in reversed(stretch.offers) if is_late else stretch.offers:
            had_wh, place = shares.get(offer, (0.0, is_late))
            more_wh = min(rest_wh, float((offers.to_w[offer] - offers.from_w[offer]) * hours[offer]) - had_wh)
            shares[offer] = (had_wh + more_wh, place)
            rest_wh -= more_wh
            if rest_wh <= 1e-7:
                break
    return shares


def _find_stretches(offers: _Offers, tied: list[int], power_w: Floats, running: bool) -> list[_Stretch]:
    is_on: list[bool] = [running, *(power_w > 0).tolist(), False]  # Shifted by one.
    stretches: list[_Stretch] = []
    previous = None
    for at, offer in sorted((int(offers.interval[offer]), offer) for offer in tied):
        if is_on[at + 1]:
            stretches.append(_Stretch([offer], joins_before=True))
            continue
        if previous != at - 1:
            stretches.append(_Stretch([], joins_before=is_on[at]))
        stretches[-1].offers.append(offer)
        stretches[-1].joins_after = is_on[at + 2]
        previous = at
    return stretches
