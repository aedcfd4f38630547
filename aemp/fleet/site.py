"""One site: its orders, the state that it is to have, and what it has last said."""

from collections.abc import Iterator
from dataclasses import dataclass, field
from datetime import datetime

from ...wire.messages import Flexibility, Phase
from .config import SiteConfig
from .order import Order
from .timeline import Ruling, changes_after, course, finished, following, ordered_at

REMEMBERED_ORDERS = 16


@dataclass(slots=True, eq=False)
class Site:
    name: str
    config: SiteConfig
    # The id of its present state.
    revision: int
    orders: list[Order] = field(default_factory=list[Order])
    # Ended orders, for judging readings that come late.
    past: list[Order] = field(default_factory=list[Order])
    ruling: Ruling = field(default_factory=Ruling)
    # Since when the ruling's order is in force. None after a restart.
    ruling_since_s: float | None = None
    next_change_s: float | None = None
    # The time for which the fleet will look at it again.
    scheduled_s: float | None = None
    # The fleet's revision at which it left the roster.
    left: int | None = None
    # It may hold a limit that the database has lost.
    in_doubt: bool = False
    # The id of the state that it has said it holds.
    held: int | None = None
    connected: bool = False
    acknowledged: bool = False
    # Since when, on this connection, it owes the acknowledgement of a state with an order that it was sent before.
    awaited_s: float | None = None
    # It has acknowledged some state of this run.
    has_answered: bool = False
    # Its latest reading's time by its own clock, and its power.
    latest_reading: tuple[datetime, float | None] | None = None
    # By how much its clock is ahead.
    skew_s: float = 0
    # For each kind of message, why the latest was refused.
    troubles: dict[str, str] = field(default_factory=dict[str, str])
    power_w: float | None = None
    estimated_w: float | None = None
    power_at_s: float | None = None
    obeys: bool | None = None
    flexibility: Flexibility | None = None

    @property
    def current(self) -> Order | None:
        return self.ruling.order

    def replace_orders(self, order: Order, now_s: float) -> list[Order]:
        """`settle` in short, for what must be fastest: an order from now on, at a site with nothing to come."""
        replaced, self.orders = self.orders, [order]
        for old in replaced:
            old.ended_s, old.last_revision = now_s, self.revision
        self.past += replaced
        del self.past[:-REMEMBERED_ORDERS]
        self.ruling, self.ruling_since_s, self.obeys = Ruling(order, order.min_w), now_s, None
        return replaced

    def settle(self, now_s: float) -> list[Order]:
        """Find what is in force, and put away what is over. Return the orders that have changed."""
        changed = [order for order in self.orders if order.follow_clock_back(now_s)]
        ruling = following(self.ruling, self.orders, now_s)
        if ruling.order is not self.current:
            self.ruling_since_s, self.obeys = now_s, None
        self.ruling = ruling
        for order in finished(self.orders, now_s):
            if order is not ruling.order:
                order.ended_s = now_s if order.end_s is None else min(now_s, order.end_s)
                order.last_revision = self.revision
                self.orders.remove(order)
                self.past.append(order)
            else:  # It only waits for the site's turn. That stays so, whatever is cancelled later.
                order.ordered_end_s, order.end_s = min(now_s, order.ordered_end_s or now_s), ruling.turn_s
            changed.append(order)
        del self.past[:-REMEMBERED_ORDERS]
        self.next_change_s = next(iter(changes_after(self.orders, now_s, ruling.turn_s)), None)
        return changed

    def resume(self, now_s: float) -> list[Order]:
        """`settle` after a restart, when a site that waits for its turn must not lose its place."""
        has_red = any(order.phase is Phase.RED for order in self.orders)
        if has_red and ordered_at(self.orders, now_s).phase is not Phase.RED:
            self.ruling = Ruling(self.history(now_s)[-1][1])
        changed = self.settle(now_s)
        self.ruling_since_s = None
        return changed

    def coming(self, now_s: float) -> Iterator[tuple[float, Ruling]]:
        return course(self.orders, self.ruling, now_s) if self.next_change_s else iter(())

    def history(self, at_s: float) -> list[tuple[float, Order | None]]:
        """What has been in force up to `at_s`, as far as it is remembered, each with its start."""
        spans: list[tuple[float, Order | None]] = [(0, None)]
        for start_s, ruling in course([*self.past, *self.orders]):
            if start_s > at_s:
                break
            if ruling.order is not spans[-1][1]:
                spans.append((start_s, ruling.order))
        return spans

    def in_force_at(self, at_s: float) -> tuple[float, Order | None]:
        if self.ruling_since_s is not None and at_s >= self.ruling_since_s:
            return self.ruling_since_s, self.current
        return self.history(at_s)[-1]
