"""Taking back from a site the limits that the database has lost. A site's word only ever tightens."""

import math

from ...wire.messages import GridState, Phase
from ...wire.states import Span, spans_of
from .commands import Command
from .memory import Memory
from .order import Order
from .site import Site
from .timeline import Ruling, changes_after, following


def lost_orders(site: Site, state: GridState, bound: int, now_s: float) -> list[Order]:
    """What a held state has and the orders from before `bound`, when it was sent, have not. Each has its old id."""
    if any(order.is_learnt and order.bound == bound for order in (*site.past, *site.orders)):
        return []
    earlier = [order for order in site.orders if order.bound <= bound]
    listed = [_listed_order(site, state, place, bound, now_s) for place in range(len(state.commands))]
    lost = _lost_among(listed, site, earlier, state.sent_at.timestamp(), now_s)
    # The timeline is all that a state without the list has, and the floor for one with it.
    told, listed_ids = [*earlier, *lost], {order.command for order in listed}
    for span in spans_of(state, now_s):
        order = _order_of_span(site, span, state, bound, now_s)
        if order.is_limit and not _follows_from(told, span, is_listed=span.command in listed_ids):
            lost.append(order)
    return [order for order in lost if not _was_lifted_since(order, site, bound, now_s)]


def _lost_among(listed: list[Order], site: Site, earlier: list[Order], sent_s: float, now_s: float) -> list[Order]:
    """An order is lost too where the database has it beneath one that the site no longer has."""
    listed_ids = {order.command for order in listed}
    gone = [order for order in earlier if order.command not in listed_ids and not order.is_over_at(now_s)]
    kept = [order for order in earlier if not any(each.overrides(order) for each in gone)]
    kept += [order for order in site.past if (order.ended_s or 0) >= sent_s]
    known = {(order.command, order.phase, order.max_w) for order in kept}
    lost = [
        each for each in listed if (each.command, each.phase, each.max_w) not in known and not each.is_over_at(now_s)
    ]
    return [new for new in lost if new.is_limit or any(old.is_limit and new.overrides(old) for old in lost)]


def _follows_from(orders: list[Order], span: Span, *, is_listed: bool) -> bool:
    """A span whose command is not listed must also be that command's, or it might only lie beneath another."""
    end_s = span.end_s or math.inf
    times_s = [span.start_s, *(at_s for at_s in changes_after(orders, span.start_s) if at_s < end_s)]
    same = next((order for order in reversed(orders) if order.command == span.command), None)
    rulings = (following(Ruling(same), orders, at_s) for at_s in times_s)
    return all(
        (is_listed or ruling.order is same) and not ruling.is_looser_than(span.max_w, span.min_w) for ruling in rulings
    )


def was_replaced_since(order: Order, site: Site, bound: int, now_s: float) -> bool:
    return any(each.sequence > bound and each.has_replaced(order, now_s) for each in (*site.past, *site.orders))


def _was_lifted_since(lost: Order, site: Site, bound: int, now_s: float) -> bool:
    return any(
        order.was_cancelled_since(bound) or was_replaced_since(order, site, bound, now_s)
        for order in (*site.past, *site.orders)
        if (order.command, order.phase) == (lost.command, lost.phase) and order.bound <= bound
    )


class LearntCommands:
    """Sites that hold the same lost command get it back as one, under its old id where that is free."""

    def __init__(self, memory: Memory, commands: list[Command]) -> None:
        self.by_id = {command.id: command for command in commands}
        self._memory = memory
        self._renumbered: dict[tuple[int, Phase], list[Command]] = {}

    def find(self, lost: Order, site: Site, now_s: float) -> Command:
        taken = {order.command for order in (*site.past, *site.orders)}
        old_id, old = lost.command, self.by_id.get(lost.command)
        renumbered = self._renumbered.setdefault((old_id, lost.phase), [])
        for command in (old, *renumbered):
            if command and command.phase is lost.phase and command.id not in taken:
                return command
        if old is None and old_id in self._memory.lost_ids:
            return self._add(old_id, lost, now_s)
        self._memory.last_command += 1
        renumbered.append(self._add(self._memory.last_command, lost, now_s))
        return renumbered[-1]

    def _add(self, number: int, lost: Order, now_s: float) -> Command:
        times_s = (now_s, lost.ordered_start_s, lost.ordered_end_s)
        return self.by_id.setdefault(number, Command(number, lost.phase, "the sites that held it", "sites", *times_s))


def _listed_order(site: Site, state: GridState, place: int, bound: int, now_s: float) -> Order:
    each = state.commands[place]
    span = Span(each.start.timestamp(), each.end and each.end.timestamp(), each.id, each.phase, each.max_w, each.min_w)
    order = _learnt_order(site, span, state, bound, now_s, has_begun=span.start_s * 1000 < state.id + 1)
    order.start_s = each.delayed_start.timestamp() if each.delayed_start else order.start_s
    order.end_s = each.delayed_end.timestamp() if each.delayed_end and each.end else order.end_s
    order.layer = None if each.beside else place
    return order


def _order_of_span(site: Site, span: Span, state: GridState, bound: int, now_s: float) -> Order:
    return _learnt_order(site, span, state, bound, now_s, has_begun=span.start_s <= now_s)


def _learnt_order(site: Site, span: Span, state: GridState, bound: int, now_s: float, *, has_begun: bool) -> Order:
    """Every command that was given after `bound` overrides it, and it overrides none of the database's."""
    sent_s = min(state.sent_at.timestamp(), now_s)
    # It counts as begun before each later command, which could otherwise not replace it.
    start_s = min(span.start_s, sent_s, bound / 1000) if has_begun else span.start_s
    return Order(
        command=span.command or 0,
        site=site.name,
        phase=span.phase,
        max_w=span.max_w,
        min_w=span.min_w,
        ordered_start_s=start_s,
        ordered_end_s=span.end_s,
        start_s=min(span.start_s, now_s) if has_begun else span.start_s,
        end_s=span.end_s,
        stands=span.end_s is None,
        is_immediate=has_begun,
        sequence=0,
        bound=bound,
        revision=min(state.id, site.revision),
        joined_s=now_s,
        sent_s=sent_s,
        delivered_s=sent_s,
    )
