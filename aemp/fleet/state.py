"""The state of all sites: their orders, and what they have answered. No I/O; times are seconds since the epoch."""

import heapq
import random
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from itertools import islice
from typing import Any

from ...base.config_faults import suggest
from ...base.errors import InputError
from ...wire.flexibility import FlexibilityTotals
from ...wire.messages import Announcement, Flexibility, GridState, Phase, Status
from .config import SiteConfig, Terms
from .models import PhaseRequest, moment
from .timeline import Order, changes_after, finished, in_force, outlook

MAX_ORDERS_A_SITE = 200  # Each makes at most two announcements.
_MAX_ANNOUNCEMENTS = 500
REMEMBERED_ORDERS = 16
_MAX_AHEAD_S = 366 * 86_400


class NotFoundError(InputError):
    """No such site, group or command."""


@dataclass(slots=True, eq=False)
class Site:
    name: str
    config: SiteConfig
    # The id of its present state.
    revision: int
    orders: list[Order] = field(default_factory=list[Order])
    # Ended orders, for judging readings that come late.
    past: list[Order] = field(default_factory=list[Order])
    current: Order | None = None
    next_change_s: float | None = None
    connected: bool = False
    acknowledged: bool = False
    power_w: float | None = None
    power_at_s: float | None = None
    obeys: bool | None = None
    flexibility: Flexibility | None = None


@dataclass(frozen=True)
class Command:
    id: int
    phase: Phase
    target: str
    issuer: str
    issued_s: float
    start_s: float
    end_s: float | None
    request_id: str | None


class Fleet:
    """Each order whose record has changed is put into `unsaved`."""

    def __init__(self, terms: Terms, now_s: float, last_command: int = 0, last_revision: int = 0) -> None:
        self.sites: dict[str, Site] = {}
        self.totals = FlexibilityTotals()
        self.unsaved: set[Order] = set()
        # What trades add to a site's quota at a time.
        self.shift_w: Callable[[str, float], float] = lambda _site, _at_s: 0
        self.revision = last_revision
        self._terms = terms
        self._last_command = last_command
        self._changes: list[tuple[float, str]] = []
        self._revise(now_s)

    def enrol(self, configs: Mapping[str, SiteConfig], now_s: float) -> None:
        for name in self.sites.keys() - configs.keys():
            for order in self.sites.pop(name).orders:
                order.ended_s = now_s
                self.unsaved.add(order)
            self.totals.remove(name)
        revision = self._revise(now_s)
        for name, config in configs.items():
            self.sites.setdefault(name, Site(name, config, revision)).config = config
            self.totals.place(name, config.transformer, config.substation)

    def restore(self, orders: Iterable[Order], now_s: float) -> None:
        """Take stored orders, in the sequence of their commands."""
        for order in orders:
            if site := self.sites.get(order.site):
                order.revision = site.revision
                (site.orders if order.ended_s is None else site.past).append(order)
            elif order.ended_s is None:
                order.ended_s = now_s
                self.unsaved.add(order)
        for site in self.sites.values():
            self._settle(site, site.revision, now_s)

    def site(self, name: str) -> Site:
        if name not in self.sites:
            raise _not_found("site", name, self.sites)
        return self.sites[name]

    def group(self, transformer: str | None = None, substation: str | None = None) -> list[Site]:
        sites = list(self.sites.values())
        for kind, name in (("substation", substation), ("transformer", transformer)):
            if name is not None:
                known = {each for site in sites if (each := getattr(site.config, kind))}
                if name not in known:
                    raise _not_found(kind, name, known)
                sites = [site for site in sites if getattr(site.config, kind) == name]
        return sites

    def contractual_w(self, site: Site, phase: Phase) -> float:
        if phase is Phase.RED:
            return self._terms.red_w if site.config.red_w is None else site.config.red_w
        return self._terms.yellow_w if site.config.yellow_w is None else site.config.yellow_w

    def issue(self, request: PhaseRequest, issuer: str, now_s: float) -> tuple[Command, list[Site]]:
        """Give the order to all of its sites, or to none."""
        target, sites = self._resolve(request)
        start_s = max(now_s, request.start.timestamp()) if request.start else now_s
        end_s = request.end.timestamp() if request.end else None
        if end_s is not None and end_s <= now_s:
            raise InputError(f"the end, {request.end}, has passed")
        if (end_s or start_s) > now_s + _MAX_AHEAD_S:
            raise InputError("a command begins and ends within a year, or has no end")
        command = Command(
            self._last_command + 1, request.phase, target, issuer, now_s, start_s, end_s, request.request_id
        )
        orders = [self._order(command, request, site) for site in sites]
        if command.phase is not Phase.RED:
            leaving = [order for site, order in zip(sites, orders, strict=True) if _is_red(site, start_s)]
            span_s = None if end_s is None else (end_s - start_s) / 2
            for order, wait_s in self._take_turns(leaving, command.id, span_s):
                order.start_s = _later(start_s, wait_s)
        elif end_s is not None:
            for order, wait_s in self._take_turns(orders, command.id):
                order.end_s = _later(end_s, wait_s)
        self._last_command, revision = command.id, self._revise(now_s)
        for site, order in zip(sites, orders, strict=True):
            order.revision = revision
            if site.next_change_s is None and order.end_s is None and order.start_s <= now_s:
                self._replace(site, order, now_s)
            else:
                site.orders.append(order)
                self._settle(site, revision, now_s)
        self.unsaved.update(orders)
        return command, sites

    def cancel(self, command: int, now_s: float) -> list[Site]:
        orders = [order for site in self.sites.values() for order in site.orders if order.command == command]
        red = [order for order in orders if order.phase is Phase.RED and order.start_s <= now_s]
        waits_s = dict(self._take_turns(red, command))
        revision = self._revise(now_s)
        for order in orders:
            end_s = _later(now_s, waits_s.get(order, 0))
            order.end_s = end_s if order.end_s is None else min(order.end_s, end_s)
            self._settle(self.sites[order.site], revision, now_s)
        self.unsaved.update(orders)
        return [self.sites[order.site] for order in orders]

    @property
    def next_change_s(self) -> float | None:
        return self._changes[0][0] if self._changes else None

    def advance(self, now_s: float) -> list[Site]:
        """Let announced orders begin and end. Return the sites whose state has changed."""
        due: dict[Site, None] = {}
        while self._changes and self._changes[0][0] <= now_s:
            at_s, name = heapq.heappop(self._changes)
            if (site := self.sites.get(name)) and site.next_change_s == at_s:
                due[site] = None
        self.renumber(due, now_s)
        return list(due)

    def renumber(self, sites: Iterable[Site], now_s: float) -> None:
        revision = None
        for site in sites:
            revision = revision or self._revise(now_s)
            self._settle(site, revision, now_s)

    def state(self, site: Site, now_s: float) -> GridState:
        coming = outlook(site.orders, now_s) if site.next_change_s else ()
        announced = tuple(
            Announcement(id=order.command if order else 0, start=moment(start), end=moment(end), **_quota(order))
            for start, end, order in islice(coming, _MAX_ANNOUNCEMENTS)
        )
        command = site.current.command if site.current else None
        return GridState(
            id=site.revision, command=command, sent_at=moment(now_s), announced=announced, **_quota(site.current)
        )

    def mark_sent(self, site: Site, now_s: float) -> None:
        for order in site.orders:
            if order.sent_s is None:
                order.sent_s = now_s
                self.unsaved.add(order)

    def acknowledge(self, site: Site, revision: int, now_s: float) -> None:
        if revision > site.revision:
            return
        site.acknowledged |= revision == site.revision
        for order in (*site.past, *site.orders):
            if order.acknowledged_s is None and order.sent_s is not None and order.revision <= revision:
                order.acknowledged_s = now_s
                self.unsaved.add(order)

    def observe(self, site: Site, status: Status, now_s: float) -> tuple[Phase | None, float | None]:
        """Judge a reading. Return the phase and the quota of its time, as far as they are still known."""
        at_s = min(status.at.timestamp(), now_s)
        order = in_force(sorted((*site.past, *site.orders), key=lambda each: each.command), at_s)
        verdict = self._judge(order, status, at_s)
        if site.power_at_s is None or at_s >= site.power_at_s:
            site.power_w, site.power_at_s = status.power_w, at_s
            site.obeys = verdict if order is site.current else None
        if order is None:
            forgotten = len(site.past) == REMEMBERED_ORDERS and at_s < site.past[0].start_s
            return None if forgotten else Phase.GREEN, None
        return order.phase, order.max_w

    def report_flexibility(self, site: Site, report: Flexibility) -> None:
        site.flexibility = report
        self.set_connected(site, site.connected)

    def set_connected(self, site: Site, connected: bool) -> None:
        """A site that cannot be reached offers nothing."""
        site.connected = connected
        report = site.flexibility if connected else None
        self.totals.update(site.name, *((report.reducible_w, report.increasable_w) if report else (0, 0)))

    def _judge(self, order: Order | None, status: Status, at_s: float) -> bool | None:
        if status.power_w is None:
            return None
        if order is None:
            return True
        tolerance_w = self._terms.tolerance_w
        within = (order.min_w is None or status.power_w >= order.min_w - tolerance_w) and (
            order.max_w is None or status.power_w <= order.max_w + self.shift_w(order.site, at_s) + tolerance_w
        )
        if order.sent_s is None or at_s < order.sent_s:
            return None
        if within and (order.obeyed_s is None or at_s < order.obeyed_s):
            order.obeyed_s = at_s
            self.unsaved.add(order)
        elif not within and at_s < max(order.start_s, order.sent_s) + self._terms.obey_within_seconds:
            return None
        elif not within and (order.violated_s is None or at_s < order.violated_s):
            order.violated_s = at_s
            self.unsaved.add(order)
        return within

    def _resolve(self, request: PhaseRequest) -> tuple[str, list[Site]]:
        if request.all or request.transformer is not None or request.substation is not None:
            sites = self.group(request.transformer, request.substation)
            kind = "transformer" if request.transformer else "substation"
            target = "all sites" if request.all else f"{kind} {request.transformer or request.substation}"
        else:
            sites = [self.site(name) for name in dict.fromkeys(request.sites or request.quotas_w)]
            target = ", ".join(site.name for site in sites) if len(sites) <= 3 else f"{len(sites)} sites"
        if not sites:
            raise InputError("no site is enrolled")
        if request.quotas_w and (outside := request.quotas_w.keys() - {site.name for site in sites}):
            raise InputError(f"quotas_w names {min(outside)!r}, which is not among the command's sites")
        return target, sites

    def _order(self, command: Command, request: PhaseRequest, site: Site) -> Order:
        max_w = request.quotas_w.get(site.name, request.max_w)
        if max_w is None and command.phase is not Phase.GREEN:
            max_w = self.contractual_w(site, command.phase)
        if request.min_w is not None and max_w is not None and request.min_w > max_w:
            raise InputError(f"min_w is above the quota of site {site.name}, {max_w:g} W")
        # A plain command for now is never refused for the sake of those for later.
        if len(site.orders) >= MAX_ORDERS_A_SITE and (command.end_s or command.start_s > command.issued_s):
            raise InputError(f"site {site.name} has {len(site.orders)} open commands; cancel some first")
        start_s = command.start_s
        return Order(command.id, site.name, command.phase, max_w, request.min_w, start_s, start_s, command.end_s)

    def _take_turns(self, orders: list[Order], seed: int, max_span_s: float | None = None) -> list[tuple[Order, float]]:
        """Even steps, in another sequence each time, so that no site is always the last."""
        span_s = min(self._terms.release_seconds, max_span_s or self._terms.release_seconds)
        shuffled = random.Random(seed).sample(orders, len(orders))
        return [(order, round(span_s * place / len(orders), 3)) for place, order in enumerate(shuffled)]

    def _revise(self, now_s: float) -> int:
        """Ids follow the time, so that they go on rising even when the database is lost."""
        self.revision = max(self.revision + 1, int(now_s * 1000))
        return self.revision

    def _replace(self, site: Site, order: Order, now_s: float) -> None:
        """`_settle` in short, for what must be fastest: an order from now on, at a site with nothing to come."""
        for old in site.orders:
            old.ended_s = now_s
            self.unsaved.add(old)
        site.past += site.orders
        del site.past[:-REMEMBERED_ORDERS]
        site.orders, site.current, site.obeys = [order], order, None
        site.revision, site.acknowledged = order.revision, False

    def _settle(self, site: Site, revision: int, now_s: float) -> None:
        for order in finished(site.orders, now_s):
            order.ended_s = now_s if order.end_s is None else min(now_s, order.end_s)
            site.orders.remove(order)
            site.past.append(order)
            self.unsaved.add(order)
        del site.past[:-REMEMBERED_ORDERS]
        current = in_force(site.orders, now_s)
        if current is not site.current:
            site.current, site.obeys = current, None
        site.revision, site.acknowledged = revision, False
        next_s = next(iter(changes_after(site.orders, now_s)), None)
        if next_s is not None and next_s != site.next_change_s:
            heapq.heappush(self._changes, (next_s, site.name))
        site.next_change_s = next_s


def _later(at_s: float, wait_s: float) -> float:
    """In whole microseconds, as in a message, where two times that differ must still differ."""
    return round(at_s + wait_s, 6)


def _is_red(site: Site, at_s: float) -> bool:
    order = in_force(site.orders, at_s)
    return order is not None and order.phase is Phase.RED


def _quota(order: Order | None) -> dict[str, Any]:
    return {"phase": order.phase, "max_w": order.max_w, "min_w": order.min_w} if order else {"phase": Phase.GREEN}


def _not_found(kind: str, name: str, known: Iterable[str]) -> NotFoundError:
    meant = suggest(name[:100], list(known))
    return NotFoundError(f"there is no {kind} {name[:100]!r}" + (f"; did you mean {meant!r}?" if meant else ""))
