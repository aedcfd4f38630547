"""One site's orders, and which of them is in force at what time. Times are seconds since the epoch."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import pairwise

from ...wire.messages import Phase

_STRICTNESS = {Phase.GREEN: 0, Phase.YELLOW: 1, Phase.RED: 2}


@dataclass(slots=True, eq=False)
class Order:
    """One command at one site."""

    command: int
    site: str
    phase: Phase
    max_w: float | None
    min_w: float | None
    ordered_start_s: float
    # Later than ordered where the site waits for its turn to leave red.
    start_s: float
    end_s: float | None
    # The first id of the site's state that holds this order.
    revision: int = 0
    sent_s: float | None = None
    acknowledged_s: float | None = None
    obeyed_s: float | None = None
    violated_s: float | None = None
    ended_s: float | None = None

    def covers(self, at_s: float) -> bool:
        ends = (self.end_s, self.ended_s)
        return self.start_s <= at_s and all(end_s is None or at_s < end_s for end_s in ends)

    def beats(self, other: "Order") -> bool:
        """The order that begins later wins, except that an old announcement never loosens a newer command."""
        if (self.ordered_start_s, self.command) < (other.ordered_start_s, other.command):
            return not other.beats(self)
        return self.command > other.command or self._strictness > other._strictness

    @property
    def _strictness(self) -> tuple[int, float]:
        return _STRICTNESS[self.phase], -math.inf if self.max_w is None else -self.max_w


def in_force(orders: Iterable[Order], at_s: float) -> Order | None:
    """Of orders in the sequence of their commands. None means green."""
    winner = None
    for order in orders:
        if order.covers(at_s) and (winner is None or order.beats(winner)):
            winner = order
    return winner


def changes_after(orders: list[Order], now_s: float) -> list[float]:
    return sorted({at_s for order in orders for at_s in (order.start_s, order.end_s) if at_s and at_s > now_s})


def outlook(orders: list[Order], now_s: float) -> Iterator[tuple[float, float | None, Order | None]]:
    """The coming spans in which something else is in force than now: start, end and order."""
    present = latest = in_force(orders, now_s)
    turns: list[tuple[float, Order | None]] = []
    for at_s in changes_after(orders, now_s):
        if (order := in_force(orders, at_s)) is not latest:
            turns.append((at_s, order))
            latest = order
    for (start_s, order), (end_s, _) in pairwise([*turns, (math.inf, None)]):
        if order is not present:
            yield start_s, None if end_s == math.inf else end_s, order


def finished(orders: list[Order], now_s: float) -> list[Order]:
    """The orders that can never be in force again."""
    standing = [order for order in orders if order.end_s is None and order.start_s <= now_s]
    return [
        order
        for order in orders
        if (order.end_s is not None and order.end_s <= now_s)
        or (order.ordered_start_s <= now_s and any(each is not order and each.beats(order) for each in standing))
    ]
