"""What a site is told beside its present quota: what is to come, and the commands from which that follows."""

from datetime import datetime
from itertools import pairwise

from ...wire.messages import Announcement, OpenCommand
from .models import moment
from .order import Order
from .requests import MAX_ORDERS_A_SITE
from .site import Site
from .timeline import GREEN

# A site hands its state back in one MQTT packet of 64 KiB, into which these two keep it.
MAX_ANNOUNCEMENTS = 2 * MAX_ORDERS_A_SITE + 1
MAX_LISTED_COMMANDS = 90


def announcements(site: Site, now_s: float) -> tuple[Announcement, ...]:
    """The coming spans in which something else is in force than now."""
    present = site.ruling
    spans = [
        (start_s, end_s, ruling)
        for (start_s, ruling), (end_s, _) in pairwise([*site.coming(now_s), (None, GREEN)])
        if ruling != present
    ]
    if site.in_doubt:  # What would follow a rise is not known.
        spans = [span for span in spans if not span[2].is_looser_than(present.max_w, present.min_w)]
    if len(spans) > MAX_ANNOUNCEMENTS:  # What does not fit is announced as its strictest.
        rest = spans[MAX_ANNOUNCEMENTS - 1 :]
        strictest = min([present, *(ruling for _, _, ruling in rest)], key=lambda ruling: ruling.allowed_w)
        spans[MAX_ANNOUNCEMENTS - 1 :] = [(rest[0][0], None, strictest)]
    return tuple(
        Announcement(
            id=ruling.order.command if ruling.order else 0,
            start=moment(start_s),
            end=moment(end_s),
            phase=ruling.phase,
            max_w=ruling.max_w,
            min_w=ruling.min_w,
        )
        for start_s, end_s, ruling in spans
        if start_s is not None
    )


def open_commands(site: Site, now_s: float) -> tuple[OpenCommand, ...]:
    """None are listed where the announcements say it all, or where they are too many."""
    if not 1 < len(site.orders) <= MAX_LISTED_COMMANDS:
        return ()
    orders = sorted(site.orders, key=lambda order: (order.sequence, order.bound, order.layer or 0))
    orders = [order for order in orders if not order.is_over_at(now_s) and _has_length(order)]
    orders = [new for new in orders if new.is_limit or any(old.is_limit and new.overrides(old) for old in orders)]
    layered: list[Order] = []
    for new in orders:
        if all(new.overrides(old) == (new.ordered_start_s >= old.ordered_start_s) for old in layered):
            layered.append(new)
    return tuple(_listed(order, beside=order not in layered) for order in orders) if len(orders) > 1 else ()


def _has_length(order: Order) -> bool:
    """In a message's whole microseconds."""
    return order.ordered_end_s is None or moment(order.ordered_start_s) < moment(order.ordered_end_s)


def _listed(order: Order, *, beside: bool) -> OpenCommand:
    return OpenCommand(
        id=order.command,
        phase=order.phase,
        max_w=order.max_w,
        min_w=order.min_w,
        start=moment(order.ordered_start_s),
        end=moment(order.ordered_end_s),
        delayed_start=_if_other(order.start_s, order.ordered_start_s),
        delayed_end=_if_other(order.end_s, order.ordered_end_s),
        beside=beside,
    )


def _if_other(turn_s: float | None, ordered_s: float | None) -> datetime | None:
    return None if turn_s == ordered_s else moment(turn_s)
