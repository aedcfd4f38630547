"""The state of all sites: commands come in, and each site's grid state comes out. Times are seconds since the epoch."""

import heapq
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field

from ...base.errors import InputError, RefusedError
from ...wire.flexibility import FlexibilityTotals
from ...wire.messages import Acknowledgement, Flexibility, GridState, Phase
from .announcing import announcements, open_commands
from .commands import Command, GroupCommands
from .config import SiteConfig, Terms
from .learning import LearntCommands, lost_orders, was_replaced_since
from .memory import Memory
from .models import PhaseRequest, moment
from .order import Order
from .requests import MAX_ORDERS_A_SITE, draft, members, not_found
from .site import Site
from .timeline import ordered_at, take_turns
from .verdicts import Judge


@dataclass
class Unsaved:
    commands: dict[int, Command] = field(default_factory=dict[int, Command])
    # The time and the command's id, since the fleet does not keep the commands for named sites.
    cancellations: list[tuple[float, int]] = field(default_factory=list[tuple[float, int]])
    orders: set[Order] = field(default_factory=set[Order])
    sites: set[Site] = field(default_factory=set[Site])

    def __bool__(self) -> bool:
        return bool(self.commands or self.cancellations or self.orders or self.sites)


class Fleet:
    """Methods that change grid states return the sites that have a new one. `run` differs with each start."""

    def __init__(
        self, terms: Terms, now_s: float, run: int, memory: Memory | None = None, commands: Sequence[Command] = ()
    ) -> None:
        self.sites: dict[str, Site] = {}
        # Sites that have left the roster keep their orders, since a missing file is no command.
        self.absent: dict[str, Site] = {}
        self.totals = FlexibilityTotals()
        self.unsaved = Unsaved()
        self.terms = terms
        self.run = run
        self.memory = memory or Memory()
        self.judge = Judge(terms, self.memory, lambda order: self.unsaved.orders.add(order))
        self._groups = GroupCommands(command for command in commands if command.binds)
        self._learnt = LearntCommands(self.memory, [command for command in commands if not command.sequence])
        # Sites that a group's next command may not relieve of its last one.
        self._moved: set[Site] = set()
        self._doubted: set[Site] = set()
        self._changes: list[tuple[float, str]] = []
        self._first_revision = self.memory.revise(now_s)

    def restore(self, sites: Iterable[Site], now_s: float) -> None:
        """Take the stored sites with their orders. `enrol` follows."""
        for site in sites:
            self.absent[site.name] = site
            self.unsaved.orders.update(site.resume(now_s))
            self._renumber(site, self.memory.revision)

    def enrol(self, configs: Mapping[str, SiteConfig], now_s: float) -> list[Site]:
        self.memory.revise(now_s)  # Leaves the one before `revision` free for what `_bind` keeps apart.
        revision, changed = self.memory.revise(now_s), list[Site]()
        for name in self.sites.keys() - configs.keys():
            self.absent[name] = site = self.sites.pop(name)
            site.connected, site.awaited_s = False, None
            self.totals.remove(name)
        for name, config in configs.items():
            site = self.sites.get(name) or self.absent.pop(name, None)
            before = site.config if site else None
            self.sites[name] = site = site or Site(name, config, revision, in_doubt=self.memory.doubts_newcomers)
            site.config = config
            if before is None or site.left is not None or _place(before) != _place(config):
                self._bind(site, before, revision, now_s)
                changed.append(site)
            self.totals.place(name, config.transformer, config.substation)
        for site in self.absent.values():
            if site.left is None:
                site.left = revision
                self.unsaved.sites.add(site)
        self._moved = {site for site in self.sites.values() if self._has_moved(site)}
        self._doubted = {site for site in self.sites.values() if site.in_doubt}
        self.memory.doubts_newcomers &= bool(self._doubted) or not self.sites
        return changed + self._retire(now_s)

    def site(self, name: str) -> Site:
        if name not in self.sites:
            raise not_found("site", name, self.sites)
        return self.sites[name]

    def group(self, transformer: str | None = None, substation: str | None = None) -> list[Site]:
        return members(self.sites, transformer, substation)

    def issue(self, request: PhaseRequest, issuer: str, now_s: float) -> tuple[Command, list[Site]]:
        """Give the order to all of its sites, or to none."""
        memory, span_s = self.memory, self.terms.release_seconds
        revision = memory.revise(now_s)
        command, sites, orders = draft(
            request, self.sites, self.terms, memory.last_command + 1, revision, issuer, now_s
        )
        memory.last_command, start_s, end_s = command.id, command.start_s, command.end_s
        if command.phase is not Phase.RED:
            leaving = [order for site, order in zip(sites, orders, strict=True) if _is_red(site, start_s)]
            span_s = span_s if end_s is None else min(span_s, (end_s - start_s) / 2)
            for order, turn_s in take_turns(leaving, start_s, span_s, command.id):
                order.start_s = turn_s
        elif end_s is not None:
            for order, turn_s in take_turns(orders, end_s, span_s, command.id):
                order.end_s = turn_s
        unsaved = self.unsaved.orders
        for site, order in zip(sites, orders, strict=True):
            if site.next_change_s is None and end_s is None and order.start_s <= now_s:
                unsaved.update(site.replace_orders(order, now_s))
                site.revision, site.acknowledged = revision, False
            else:
                site.orders.append(order)
                self._settle(site, revision, now_s)
        unsaved.update(orders)
        self.unsaved.commands[command.id] = command
        if command.group:
            self._groups.add(command)
            sites = sites + self._retire(now_s)
        return command, sites

    def cancel(self, number: int, now_s: float) -> list[Site]:
        everyone = (*self.sites.values(), *self.absent.values())
        held = [(site, order) for site in everyone for order in site.orders if order.command == number]
        command = self._groups.by_id.get(number) or self._learnt.by_id.get(number)
        if not held and not (command and command.binds and command.cancelled_s is None):
            raise InputError(f"command {number} is neither in force nor still to come")
        if command and command.cancelled_s is None:
            command.cancelled_s = now_s
        self.unsaved.cancellations.append((now_s, number))
        return self._withdraw(held, number, now_s) + self._retire(now_s)

    @property
    def next_change_s(self) -> float | None:
        times_s = (self._changes[0][0] if self._changes else None, self._groups.next_change_s)
        return min((at_s for at_s in times_s if at_s is not None), default=None)

    def advance(self, now_s: float) -> list[Site]:
        """Let announced orders begin and end."""
        changed, revision = list[Site](), None
        while self._changes and self._changes[0][0] <= now_s:
            at_s, name = heapq.heappop(self._changes)
            site = self.sites.get(name) or self.absent[name]
            if site.next_change_s == at_s:
                before = site.ruling
                self.unsaved.orders.update(site.settle(now_s))
                self._schedule(site)
                if site.ruling != before:
                    revision = revision or self.memory.revise(now_s)
                    site.revision, site.acknowledged = revision, False
                    changed.append(site)
        if self._groups.next_change_s is not None and self._groups.next_change_s <= now_s:
            changed += self._retire(now_s)
        return changed

    def state(self, site: Site, now_s: float) -> GridState:
        ruling = site.ruling
        return GridState(
            id=site.revision,
            command=ruling.order.command if ruling.order else None,
            sent_at=moment(now_s),
            phase=ruling.phase,
            max_w=ruling.max_w,
            min_w=ruling.min_w,
            announced=announcements(site, now_s),
            commands=open_commands(site, now_s),
            run=self.run,
            replaces=site.held,
            last_command=self.memory.last_command,
            grace_seconds=self.terms.obey_within_seconds,
            tolerance_w=self.terms.tolerance_w,
        )

    def withholds_state(self, site: Site) -> bool:
        """Whatever we sent might lift a lost limit, unless the operator has decided since."""
        return site.in_doubt and not (site.current and site.current.sequence > self.memory.doubted)

    def acknowledge(self, site: Site, answer: Acknowledgement, now_s: float) -> None:
        self.judge.acknowledge(site, answer, now_s)
        if site.acknowledged:
            site.held = None
            if site.current and site.current.stands and not self.withholds_state(site):
                self._trust(site)

    def suspect_loss(self, now_s: float) -> None:
        """Commands may have gone out that the database does not have."""
        self.memory.suspect_loss(now_s)
        for site in (*self.sites.values(), *self.absent.values()):
            site.in_doubt |= not site.has_answered
            self.unsaved.sites.add(site)
        self._doubted = {site for site in self.sites.values() if site.in_doubt}

    def learn(self, site: Site, state: GridState | None, now_s: float) -> list[Order]:
        """Take the site's word for what it holds, and return what was lost. The site has a new state after that."""
        known = set(site.orders)
        if state and state.id != site.held and not self._is_of_this_run(state) and not self.memory.remembers(state):
            if len(site.orders) > 3 * MAX_ORDERS_A_SITE:
                raise RefusedError(f"it has {len(site.orders)} open commands, so no more are learnt; cancel some")
            self._learn(site, state, now_s)
        site.held = state.id if state else None
        self._trust(site)
        self._settle(site, self.memory.revise(now_s), now_s)
        return [order for order in site.orders if order not in known]

    def confirm(self, now_s: float) -> list[Site]:
        """The operator takes the database as it now is."""
        doubted, revision = (
            [site for site in (*self.sites.values(), *self.absent.values()) if site.in_doubt],
            self.memory.revise(now_s),
        )
        for site in doubted:
            self._trust(site)
            self._settle(site, revision, now_s)
        self.memory.doubts_newcomers, self.memory.asked_s = False, None
        return doubted

    def report_flexibility(self, site: Site, report: Flexibility) -> None:
        site.flexibility = report
        self.set_connected(site, site.connected)

    def set_connected(self, site: Site, connected: bool) -> None:
        """A site that cannot be reached offers nothing."""
        site.connected = connected
        site.awaited_s = site.awaited_s if connected else None
        report = site.flexibility if connected else None
        self.totals.update(site.name, *((report.reducible_w, report.increasable_w) if report else (0, 0)))

    def _is_of_this_run(self, state: GridState) -> bool:
        """A site need not repeat `run`."""
        return state.run == self.run or (state.run is None and self._first_revision <= state.id <= self.memory.revision)

    def _learn(self, site: Site, state: GridState, now_s: float) -> None:
        memory, bound = self.memory, min(state.id, self._first_revision - 1)
        lost = lost_orders(site, state, bound, now_s)
        named_ids = (each.id for each in (*state.announced, *state.commands))
        highest_id = max((state.command or 0, state.last_command or 0, *named_ids))
        if (lost or highest_id > memory.last_command) and memory.doubted < bound:
            self.suspect_loss(now_s)
        memory.last_command = max(memory.last_command, min(highest_id, 2 * int(now_s)))  # No site can use ids up.
        for order in lost:
            if was_replaced_since(order, site, bound, now_s):
                continue
            command = self._learnt.find(order, site, now_s)
            if command.cancelled_s is None:
                order.command = command.id
                site.orders.append(order)
                self.unsaved.commands[command.id] = command
                self.unsaved.orders.add(order)
                memory.asked_s = memory.asked_s or now_s

    def _trust(self, site: Site) -> None:
        if site.in_doubt:
            site.in_doubt = False
            self.unsaved.sites.add(site)
            self._doubted.discard(site)
            self.memory.doubts_newcomers &= bool(self._doubted)

    def _bind(self, site: Site, before: SiteConfig | None, revision: int, now_s: float) -> None:
        """Give a site the commands of its groups that it lacks: as of now, or in their turn if it was only away."""
        in_effect, apart = self._groups.in_effect(site.config, now_s), self._groups.apart(site.config)
        has_moved, has_brought_back = before is not None and _place(before) != _place(site.config), False
        for command in self._groups.of(site.config):
            was_member = before is not None and command.group is not None and command.group.has(before)
            order = next((each for each in site.orders if each.command == command.id), None)
            was_missed = was_member and site.left is not None and command.sequence > site.left
            is_back = (
                was_member and has_moved and command in in_effect and self._was_displaced(site, command, order, now_s)
            )
            # What came after such a command must still override it.
            is_new = not was_member or is_back or (has_brought_back and order is not None)
            has_brought_back |= is_back
            if not (was_missed or (is_new and command in in_effect)):
                continue
            if order is None or order.is_over_at(now_s):
                order = self._add_order(site, command, revision, now_s)
            if not was_missed:
                order.bound = revision - 1 if command in apart else revision
            self.unsaved.orders.add(order)
        site.left = None
        self.unsaved.sites.add(site)
        self._settle(site, revision, now_s)

    def _was_displaced(self, site: Site, command: Command, order: Order | None, now_s: float) -> bool:
        """Whether a wider command has given way at this site to one for a group that the site has now left."""
        groups = [(each, self._groups.by_id.get(each.command)) for each in site.orders]
        if order is None or order.is_over_at(now_s):  # Unless the operator has replaced it for this very site.
            return not any(by is None and each.has_replaced(command.order(), now_s) for each, by in groups)
        return any(by and by.group and not by.group.has(site.config) and each.overrides(order) for each, by in groups)

    def _add_order(self, site: Site, command: Command, revision: int, now_s: float) -> Order:
        order = command.orders_for([site], self.terms)[0]
        order.revision, order.joined_s, order.start_s = revision, now_s, max(order.start_s, now_s)
        if order.min_w is not None:
            order.min_w = min(order.min_w, order.allowed_w)
        # A site has one record for each command, so an earlier stay in the group must not hide or overwrite this one.
        for orders in (site.past, site.orders):
            for earlier in [each for each in orders if each.command == command.id]:
                orders.remove(earlier)
                self.unsaved.orders.discard(earlier)
                order.violated = earlier.violated
        site.orders.append(order)
        return order

    def _has_moved(self, site: Site) -> bool:
        groups = ((order, command.group) for order in site.orders if (command := self._groups.by_id.get(order.command)))
        return any(order.bound != order.sequence or not (group and group.has(site.config)) for order, group in groups)

    def _retire(self, now_s: float) -> list[Site]:
        """A command that is replaced for its whole group also ends at the sites that the new one does not reach."""
        changed: list[Site] = []
        for command in self._groups.retire(now_s):
            self.unsaved.commands[command.id] = command
            held = [
                (site, order)
                for site in (*self._moved, *self.absent.values())
                for order in site.orders
                if order.command == command.id and not order.is_over_at(now_s)
            ]
            changed += self._withdraw(sorted(held, key=lambda pair: pair[0].name), command.id, now_s) if held else []
        return changed

    def _withdraw(self, held: list[tuple[Site, Order]], seed: int, now_s: float) -> list[Site]:
        red = [order for site, order in held if order.phase is Phase.RED and order is site.current]
        turns_s, revision = dict(take_turns(red, now_s, self.terms.release_seconds, seed)), self.memory.revise(now_s)
        for site, order in held:
            self.judge.await_cancellation(site, order, revision, now_s)
            turn_s = turns_s.get(order, now_s)
            order.ordered_end_s, order.end_s = now_s, turn_s if order.end_s is None else min(order.end_s, turn_s)
            order.cancelled_revision = revision
            self.unsaved.orders.add(order)
            self._settle(site, revision, now_s)
        return [site for site, _ in held]

    def _settle(self, site: Site, revision: int, now_s: float) -> None:
        self.unsaved.orders.update(site.settle(now_s))
        self._renumber(site, revision)

    def _renumber(self, site: Site, revision: int) -> None:
        site.revision, site.acknowledged = revision, False
        self._schedule(site)

    def _schedule(self, site: Site) -> None:
        if site.next_change_s is not None and site.next_change_s != site.scheduled_s:
            heapq.heappush(self._changes, (site.next_change_s, site.name))
        site.scheduled_s = site.next_change_s


def _place(site: SiteConfig) -> tuple[str | None, str | None]:
    return site.transformer, site.substation


def _is_red(site: Site, at_s: float) -> bool:
    return (ordered_at(site.orders, at_s) if site.next_change_s else site.ruling).phase is Phase.RED
