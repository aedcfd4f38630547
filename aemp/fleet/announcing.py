"""What a site is told beside its present quota: what is to come, and what lies beneath."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

from ...wire.messages import MAX_ANNOUNCEMENTS, Announcement
from .models import moment
from .order import Order
from .site import Site
from .timeline import GREEN, Ruling


class _Stretch(NamedTuple):
    start_s: float
    end_s: float
    ruling: Ruling


def announcements(site: Site, now_s: float) -> tuple[tuple[Announcement, ...], tuple[Announcement, ...]]:
    """A grid state's `announced` and `beneath`. They share one packet, in which the first has the right of way."""
    if site.next_change_s is None and len(site.orders) < 2:
        return (), ()
    edges = pairwise([(now_s, site.ruling), *site.coming(now_s), (math.inf, GREEN)])
    timeline = [_Stretch(start_s, end_s, ruling) for (start_s, ruling), (end_s, _) in edges]
    coming = _coming(site, timeline)
    hidden = sorted((each for order in site.orders for each in _hidden(order, timeline)), key=lambda each: each.start_s)
    del hidden[MAX_ANNOUNCEMENTS - len(coming) :]
    return tuple(map(_announcement, coming)), tuple(map(_announcement, hidden))


def _coming(site: Site, timeline: list[_Stretch]) -> list[_Stretch]:
    """Where something else is in force than now."""
    present = site.ruling
    coming = [each for each in timeline if each.ruling != present]
    if site.in_doubt:  # What would follow a rise is not known.
        coming = [each for each in coming if not each.ruling.is_looser_than(present.max_w, present.min_w)]
    if len(coming) > MAX_ANNOUNCEMENTS:  # What does not fit is announced as its strictest.
        rest = coming[MAX_ANNOUNCEMENTS - 1 :]
        strictest = min([present, *(each.ruling for each in rest)], key=lambda ruling: ruling.allowed_w)
        coming[MAX_ANNOUNCEMENTS - 1 :] = [_Stretch(rest[0].start_s, math.inf, strictest)]
    return coming


def _hidden(order: Order, timeline: list[_Stretch]) -> Iterator[_Stretch]:
    """Where this order's limit is kept only because another one is no looser."""
    if order.max_w is None and order.min_w is None:
        return
    joined: _Stretch | None = None
    for start_s, end_s, ruling in timeline:
        start_s, end_s = max(start_s, order.binds_from_s), min(end_s, order.ordered_end_s or math.inf)
        # A message has whole microseconds, and its end must come after its start.
        if end_s - start_s < 1e-5 or ruling.order is order or ruling.is_looser_than(order.max_w, order.min_w):
            continue
        if joined and joined.end_s == start_s:
            start_s = joined.start_s
        elif joined:
            yield joined
        joined = _Stretch(start_s, end_s, Ruling(order, order.min_w))
    if joined:
        yield joined


def _announcement(stretch: _Stretch) -> Announcement:
    start_s, end_s, ruling = stretch
    order = ruling.order
    return Announcement(
        id=order.command if order else 0,
        start=moment(start_s),
        end=None if end_s == math.inf else moment(end_s),
        ordered_from=moment(order.ordered_start_s) if order and order.ordered_start_s < start_s else None,
        phase=ruling.phase,
        max_w=ruling.max_w,
        min_w=ruling.min_w,
    )
