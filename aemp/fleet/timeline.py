"""Which of a site's orders is in force at what time. Times are seconds since the epoch.

`ordered_at` is what the operator's commands allow. The staggered release is laid over that in one place, `following`,
and can only keep a site in the red that it is already in.
"""

import random
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from ...wire.messages import Phase
from ...wire.states import ceiling_w
from .order import Order

T = TypeVar("T")


@dataclass(slots=True)
class Ruling:
    """No order means green. `min_w` is the highest of all that hold side by side."""

    order: Order | None = None
    min_w: float | None = None
    # Where the order is a red that is no longer ordered: when it is the site's turn to leave it.
    turn_s: float | None = field(default=None, compare=False)

    @property
    def phase(self) -> Phase:
        return self.order.phase if self.order else Phase.GREEN

    @property
    def max_w(self) -> float | None:
        return self.order.max_w if self.order else None

    @property
    def allowed_w(self) -> float:
        return ceiling_w(self.max_w)

    def is_looser_than(self, max_w: float | None, min_w: float | None) -> bool:
        lacks_minimum = min_w is not None and (self.min_w is None or self.min_w < min_w)
        return lacks_minimum or (max_w is not None and self.allowed_w > max_w)


GREEN = Ruling()


def ordered_at(orders: Sequence[Order], at_s: float) -> Ruling:
    """The strictest of the orders that no other overrides."""
    running = [order for order in orders if order.is_ordered_at(at_s)]
    rivals = [order for order in running if not any(other.overrides(order) for other in reversed(running))]
    if not rivals:
        return GREEN
    return _ruling(max(rivals, key=lambda order: order.strictness), [order.min_w for order in rivals])


def following(before: Ruling, orders: Sequence[Order], at_s: float) -> Ruling:
    """What is in force at `at_s` at a site that has had `before` until then."""
    ordered, red = ordered_at(orders, at_s), before.order
    if red is None or red.phase is not Phase.RED or ordered.phase is Phase.RED or ordered.allowed_w < red.allowed_w:
        return ordered
    turn_s = before.turn_s or _turn_s(red, orders, at_s)
    return _ruling(red, [red.min_w, ordered.min_w], turn_s) if at_s < turn_s else ordered


def _turn_s(red: Order, orders: Sequence[Order], at_s: float) -> float:
    """By the red's own end, or by what has taken its place."""
    over = finished(orders, at_s)
    turns_s = [order.start_s for order in orders if order.is_ordered_at(at_s) and order not in over]
    if red.end_s is not None and red.is_over_at(at_s):
        turns_s.append(red.end_s)
    return max(turns_s, default=at_s)


def changes_after(orders: Sequence[Order], now_s: float, *more_s: float | None) -> list[float]:
    times_s = {
        at_s
        for each in orders
        for at_s in (each.ordered_start_s, each.start_s, each.ordered_end_s, each.end_s, each.ended_s)
    }
    return sorted(at_s for at_s in times_s.union(more_s) if at_s is not None and at_s > now_s)


def course(orders: Sequence[Order], present: Ruling = GREEN, now_s: float = 0) -> Iterator[tuple[float, Ruling]]:
    """Each change after `now_s`. By default, the whole history of these orders."""
    for at_s in changes_after(orders, now_s, present.turn_s):
        if (ruling := following(present, orders, at_s)) != present:
            yield at_s, ruling
        present = ruling


def finished(orders: Sequence[Order], now_s: float) -> list[Order]:
    """The orders that will never be ordered again."""
    standing = [order for order in reversed(orders) if order.stands]
    return [each for each in orders if each.is_over_at(now_s) or any(new.has_replaced(each, now_s) for new in standing)]


def take_turns(waiting: Sequence[T], from_s: float, span_s: float, seed: int) -> list[tuple[T, float]]:
    """Even steps, in another sequence each time, so that no site is always the last.

    Times are whole microseconds, as in a message, where two times that differ must still differ.
    """
    shuffled = random.Random(seed).sample(waiting, len(waiting))
    waits_s = (round(span_s * place / len(waiting), 3) for place in range(len(waiting)))
    return [(each, round(from_s + wait_s, 6)) for each, wait_s in zip(shuffled, waits_s, strict=True)]


def _ruling(order: Order, minima_w: list[float | None], turn_s: float | None = None) -> Ruling:
    highest_w = max((min_w for min_w in minima_w if min_w is not None), default=None)
    return Ruling(order, None if highest_w is None else min(highest_w, order.allowed_w), turn_s)
