"""The operator's commands, and those among them that still bind whoever joins their group."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from itertools import combinations
from typing import Literal, NamedTuple

from ...wire.messages import Phase
from .config import SiteConfig, Terms, contractual_w
from .order import Order
from .site import Site
from .timeline import finished


class Group(NamedTuple):
    kind: Literal["all", "substation", "transformer"]
    name: str | None = None

    def has(self, site: SiteConfig) -> bool:
        return self.kind == "all" or getattr(site, self.kind) == self.name


@dataclass(eq=False)
class Command:
    id: int
    phase: Phase
    target: str
    issuer: str
    issued_s: float
    start_s: float
    end_s: float | None
    request_id: str | None = None
    # The fleet's revision at which it was given, or 0 if it was learnt from sites.
    sequence: int = 0
    group: Group | None = None
    max_w: float | None = None
    min_w: float | None = None
    quotas_w: Mapping[str, float] = field(default_factory=dict[str, float])
    # Format 1 kept no `max_w`, so a newcomer gets no more than any site of that command got.
    cap_w: float | None = None
    cancelled_s: float | None = None
    binds: bool = False
    # Those below its substation when it was given. One that is moved there later keeps its own commands.
    transformers: list[str] = field(default_factory=list[str])
    # Those above its transformer when it was given.
    substations: list[str] = field(default_factory=list[str])

    def knew_of(self, older: "Command") -> bool:
        """It did not, if one is for a substation and the other for a transformer that was moved there afterwards."""
        if not (self.group and older.group) or {self.group.kind, older.group.kind} != {"substation", "transformer"}:
            return True
        return older.group.name in (self.transformers if self.group.kind == "substation" else self.substations)

    def covers(self, group: Group) -> bool:
        return self.group in (Group("all"), group) or (group.kind == "transformer" and group.name in self.transformers)

    @property
    def ordered_end_s(self) -> float | None:
        return min((end_s for end_s in (self.end_s, self.cancelled_s) if end_s is not None), default=None)

    def orders_for(self, sites: Iterable[Site], terms: Terms) -> list[Order]:
        """Red waits for this loop, so it does for each site only what differs."""
        number, phase, quotas_w, max_w, alike = self.id, self.phase, self.quotas_w, self.max_w, self._alike()
        is_contractual = max_w is None and phase is not Phase.GREEN
        orders: list[Order] = []
        for site in sites:
            if is_contractual:
                max_w = contractual_w(terms, site.config, phase)
                max_w = max_w if self.cap_w is None else min(max_w, self.cap_w)
            orders.append(Order(number, site.name, phase, quotas_w.get(site.name, max_w), *alike))
        return orders

    def order(self) -> Order:
        """At no site, for comparing commands."""
        return Order(self.id, "", self.phase, None, *self._alike())

    def _alike(self) -> tuple[float | None, float, float | None, float, float | None, bool, bool, int, int, int]:
        """The fields of `Order` from `min_w` to `revision`."""
        start_s, end_s, sequence = self.start_s, self.ordered_end_s, self.sequence
        stands, is_immediate = self.end_s is None, start_s == self.issued_s
        return self.min_w, start_s, end_s, start_s, end_s, stands, is_immediate, sequence, sequence, sequence


class GroupCommands:
    """A cancelled command stays here for as long as it keeps a newcomer from an older one that it had replaced."""

    def __init__(self, commands: Iterable[Command]) -> None:
        # The oldest first.
        self.by_id = {command.id: command for command in commands}
        self.next_change_s: float | None = None

    def add(self, command: Command) -> None:
        command.binds = True
        self.by_id[command.id] = command

    def of(self, site: SiteConfig) -> list[Command]:
        return [command for command in self.by_id.values() if command.group and command.group.has(site)]

    def in_effect(self, site: SiteConfig, now_s: float) -> list[Command]:
        """What holds, or is still to come, at a site that has always been where this one is."""
        commands, apart = self.of(site), self.apart(site)
        together = [command for command in commands if command not in apart]
        over = _finished_ids(together, now_s) | _finished_ids(apart, now_s)
        return [command for command in commands if command.id not in over]

    def apart(self, site: SiteConfig) -> list[Command]:
        """Its substation's commands that came to bind its transformer by a move. They override none of the others."""
        apart: list[Command] = []
        for older, newer in combinations(self.of(site), 2):
            if not newer.knew_of(older):
                apart.append(newer if newer.group and newer.group.kind == "substation" else older)
        return apart

    def retire(self, now_s: float) -> list[Command]:
        """Drop and return those that have ended, or are replaced for their whole group."""
        orders = {command: command.order() for command in self.by_id.values()}
        for order in orders.values():
            order.follow_clock_back(now_s)
        standing = [(each, order) for each, order in orders.items() if order.stands]
        retired: list[Command] = []
        oldest_kept = math.inf
        for command, order in orders.items():
            group, end_s = command.group, command.ordered_end_s
            is_replaced = group is not None and any(
                newer.covers(group) and each.has_replaced(order, now_s) for newer, each in standing
            )
            is_over = end_s is not None and end_s <= now_s
            still_replaces = order.stands and command.start_s <= (end_s or now_s) and oldest_kept < command.sequence
            if is_replaced or (is_over and not still_replaces):
                command.binds = False
                retired.append(self.by_id.pop(command.id))
            else:
                oldest_kept = min(oldest_kept, command.sequence)
        times_s = (at_s for each in self.by_id.values() for at_s in (each.start_s, each.ordered_end_s))
        self.next_change_s = min((at_s for at_s in times_s if at_s is not None and at_s > now_s), default=None)
        return retired


def _finished_ids(commands: list[Command], now_s: float) -> set[int]:
    return {order.command for order in finished([command.order() for command in commands], now_s)}
