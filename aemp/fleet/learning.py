"""Taking back from a site the limits that the database has lost. A site's word only ever tightens."""

import math

from ...wire.messages import GridState, Phase
from ...wire.states import Span, ordered_from_s, spans_beneath, spans_of
from .commands import Command
from .memory import Memory
from .order import Order, Reinstatement
from .site import Site
from .timeline import Ruling, changes_after, following


def lost_spans(site: Site, state: GridState, bound: int, now_s: float) -> list[Span]:
    """The limits in a held state that do not follow from the orders from before `bound`, when it was sent."""
    if any(order.is_learnt and order.bound == bound for order in (*site.past, *site.orders)):
        return []
    earlier = [order for order in site.orders if order.bound <= bound]
    ended = [order for order in site.past if (order.ended_s or 0) >= state.sent_at.timestamp()]
    known = {(order.command, order.phase, order.max_w) for order in (*earlier, *ended)}
    spans = [span for span in spans_of(state, now_s) if not _follows_from(earlier, span)]
    spans += [span for span in spans_beneath(state, now_s) if (span.command, span.phase, span.max_w) not in known]
    limits = (span for span in spans if span.max_w is not None or span.min_w is not None)
    lost = (span for span in limits if not _was_lifted_since(span, site, bound, now_s))
    return sorted(lost, key=lambda span: span.start_s)


def _follows_from(orders: list[Order], span: Span) -> bool:
    end_s = span.end_s or math.inf
    times_s = [span.start_s, *(at_s for at_s in changes_after(orders, span.start_s) if at_s < end_s)]
    same = next((order for order in orders if order.command == span.command), None)
    rulings = (following(Ruling(same), orders, at_s) for at_s in times_s)
    return all(ruling.order is same and not ruling.is_looser_than(span.max_w, span.min_w) for ruling in rulings)


def was_replaced_since(order: Order, site: Site, bound: int, now_s: float) -> bool:
    return any(each.sequence > bound and each.has_replaced(order, now_s) for each in (*site.past, *site.orders))


def _was_lifted_since(span: Span, site: Site, bound: int, now_s: float) -> bool:
    return any(
        order.was_cancelled_since(bound) or was_replaced_since(order, site, bound, now_s)
        for order in (*site.past, *site.orders)
        if (order.command, order.phase) == (span.command, span.phase) and order.bound <= bound
    )


class LearntCommands:
    """Sites that hold the same lost command get it back as one, under its old id where that is free."""

    def __init__(self, memory: Memory, commands: list[Command]) -> None:
        self.by_id = {command.id: command for command in commands}
        self._memory = memory
        self._renumbered: dict[tuple[int | None, Phase], list[Command]] = {}

    def find(self, span: Span, site: Site, now_s: float) -> Command:
        taken = {order.command for order in (*site.past, *site.orders)}
        old_id, old = span.command, self.by_id.get(span.command or 0)
        renumbered = self._renumbered.setdefault((old_id, span.phase), [])
        for command in (old, *renumbered):
            if command and command.phase is span.phase and command.id not in taken:
                return command
        if old_id is not None and old is None and old_id in self._memory.lost_ids:
            return self._add(old_id, span, now_s)
        self._memory.last_command += 1
        renumbered.append(self._add(self._memory.last_command, span, now_s))
        return renumbered[-1]

    def _add(self, number: int, span: Span, now_s: float) -> Command:
        command = Command(number, span.phase, "the sites that held it", "sites", now_s, span.start_s, span.end_s)
        return self.by_id.setdefault(number, command)


def learnt_orders(
    site: Site, spans: list[Span], state: GridState, bound: int, now_s: float
) -> list[tuple[Span, Order]]:
    """The spans of one command that touch are one order again."""
    learnt: list[tuple[Span, Order]] = []
    for span in spans:
        order = _learnt_order(site, span, state, bound, now_s)
        for place, (known, earlier) in enumerate(learnt):
            if known[2:] == span[2:] and known.end_s == span.start_s:
                earlier.ordered_end_s, earlier.end_s, earlier.stands = span.end_s, span.end_s, order.stands
                learnt[place] = (known._replace(end_s=span.end_s), earlier)
                break
        else:
            learnt.append((span, order))
    return learnt


def _learnt_order(site: Site, span: Span, state: GridState, bound: int, now_s: float) -> Order:
    """Every command that was given after `bound` overrides it, and it overrides none."""
    ordered_s = ordered_from_s(state, span)
    is_running = ordered_s <= now_s
    sent_s = min(state.sent_at.timestamp(), now_s)
    # It counts as begun before each later command, which could otherwise not replace it.
    start_s = min(sent_s, bound / 1000) if is_running else ordered_s
    return Order(
        command=0,  # Until `LearntCommands` has found it.
        site=site.name,
        phase=span.phase,
        max_w=span.max_w,
        min_w=span.min_w,
        ordered_start_s=start_s,
        ordered_end_s=span.end_s,
        start_s=span.start_s,
        end_s=span.end_s,
        stands=span.end_s is None,
        is_immediate=is_running,
        sequence=0,
        bound=bound,
        revision=min(state.id, site.revision),
        joined_s=now_s,
        sent_s=sent_s,
        delivered_s=sent_s,
    )


def other_parts(site: Site, order: Order) -> list[Order]:
    """A command that a looser one interrupts is learnt in parts, which are cancelled together."""

    def origin(each: Order) -> tuple[object, ...]:
        return each.is_learnt, each.bound, each.ordered_start_s, each.phase, each.max_w, each.min_w

    return [each for each in site.orders if order.is_learnt and each is not order and origin(each) == origin(order)]


def close_gap(site: Site, cancelled: Order, revision: int, now_s: float) -> list[Order]:
    """Without a learnt interruption, the part that would have resumed at its end holds from its start."""
    beneath = [
        each
        for each in site.orders
        if cancelled.is_learnt and each.is_learnt and each.ordered_start_s < each.start_s == cancelled.end_s
    ]
    for each in beneath:
        each.start_s = max(now_s, cancelled.start_s, each.ordered_start_s)
        each.reinstatement = Reinstatement(revision, each.start_s, cancelled.end_s, is_awaited=True)
    return beneath
