"""Turning the loop's decisions into commands that never ease someone else's.

Each has an end, so it only interrupts the others, and the aEMP goes on keeping them. The loop lets go by cancelling.
"""

import logging
from collections.abc import Collection
from datetime import datetime, timedelta
from functools import cache
from pathlib import Path
from typing import NamedTuple

from ..base.errors import StorageError
from ..base.files import write_atomically
from ..wire.messages import Phase
from ..wire.states import ceiling_w
from .aemp_api import AempApi, Begun, Site, TurnedDownError
from .control_state import ControlState
from .traffic_light import Decision

log = logging.getLogger(__name__)

# Far off, since a loop that stops must lift nothing. The aEMP takes up to a year.
_LASTS = timedelta(days=300)
_ATTEMPTS = 3
# A restored database can bring back commands that were cancelled long ago.
_REMEMBERED_COMMANDS = 2000
_severity = list(Phase).index


class _Terms(NamedTuple):
    """What the sites of one command share. They can trade, so they must be under the same limits of others."""

    phase: Phase
    min_w: float | None
    is_capped: bool
    limited_by: frozenset[int]


class Steering:
    def __init__(self, api: AempApi, names: Collection[str], state_file: Path | None) -> None:
        self._api = api
        self._names = names
        self._state_file = state_file
        self._state = ControlState.read(state_file)

    def look(self, now: datetime) -> list[Site]:
        return self._api.sites(self._names, now)

    def limit_w(self, site: Site) -> float | None:
        """The limit in force, where one of the loop's commands has a part in it."""
        return site.max_w if self._own(site) else None

    def last_decision(self, sites: list[Site]) -> Decision:
        """As far as the loop's own commands show it."""
        latest = {site.name: own[-1] for site in sites if (own := self._own(site))}
        phase = max((each.phase for each in latest.values()), key=_severity, default=Phase.GREEN)
        quotas_w = {name: each.max_w for name, each in latest.items() if each.max_w is not None}
        return Decision(phase, quotas_w, "in force at the start")

    def send(self, decision: Decision, sites: list[Site], now: datetime) -> None:
        for _ in range(_ATTEMPTS - 1):
            try:
                return self._send(decision, sites, now)
            except TurnedDownError:
                sites = self.look(now)
        return self._send(decision, sites, now)

    def _send(self, decision: Decision, sites: list[Site], now: datetime) -> None:
        # Any command would hide the limit that a site in doubt may hold, and that the aEMP has lost.
        steerable = [site for site in sites if not site.in_doubt]
        self._drop_ceilings(steerable, now)
        wanted: dict[_Terms, dict[str, float]] = {}
        for site in steerable:
            if target := self._target(decision, site):
                wanted.setdefault(target[0], {})[site.name] = target[1]
        own = {each.command for site in sites for each in self._own(site)}
        kept = set[int]()
        for terms in sorted(wanted, key=lambda terms: -_severity(terms.phase)):
            number = self._in_place(terms, wanted[terms], steerable, now)
            kept.add(number or self._issue(terms, wanted[terms], own, decision, now))
        if any(site.in_doubt and site.name in self._state.ceilings for site in sites):
            return  # One of the loop's commands may be all that keeps that limit.
        if decision.quotas_w and any(site.in_doubt for site in sites):
            # Such a site has got no successor, so a cancellation would release it when it returns.
            kept |= {each.command for site in sites for each in self._own(site) if site.in_doubt or each.learnt}
        for number in sorted(own - kept):
            self._api.cancel(number)
            log.info("command %d is withdrawn: %s", number, decision.reason)

    def _own(self, site: Site) -> list[Begun]:
        return [each for each in site.begun if self._state.is_own(site.name, each)]

    def _others(self, site: Site) -> list[Begun]:
        return [each for each in site.begun if not self._state.is_own(site.name, each)]

    def _target(self, decision: Decision, site: Site) -> tuple[_Terms, float] | None:
        """Within all that it would interrupt. What is hidden counts too, since what hides it can go at any time."""
        quota_w, others = decision.quotas_w.get(site.name), self._others(site)
        if ceiling := self._state.ceilings.get(site.name):
            others.append(Begun(command=ceiling.command, phase=ceiling.phase, max_w=ceiling.max_w))
        elif quota_w is None or (others and _stands_within(others[-1], quota_w)):
            return None
        max_w = min([ceiling_w(quota_w), *(ceiling_w(each.max_w) for each in others)])
        min_w = max((min(each.min_w, max_w) for each in others if each.min_w is not None), default=None)
        phase = max([decision.phase, *(each.phase for each in others)], key=_severity)
        limited_by = frozenset(each.command for each in others if each.max_w is not None)
        return _Terms(phase, min_w, max_w != quota_w, limited_by), max_w

    def _in_place(self, terms: _Terms, quotas_w: dict[str, float], sites: list[Site], now: datetime) -> int | None:
        """The command that already gives these quotas, to these sites only."""
        if any(ceiling_w(site.max_w) > quotas_w[site.name] for site in sites if site.name in quotas_w):
            return None
        given: dict[int, dict[str, object]] = {}
        for site in sites:
            for each in self._own(site):
                is_alike = (each.phase, each.min_w) == (terms.phase, terms.min_w)
                lasts = each.end is None or each.end - now > _LASTS / 2
                given.setdefault(each.command, {})[site.name] = each.max_w if is_alike and lasts else None
        return max((number for number, each in given.items() if each == quotas_w), default=None)

    def _issue(self, terms: _Terms, quotas_w: dict[str, float], own: set[int], why: Decision, now: datetime) -> int:
        end, ends = now.replace(microsecond=0) + _LASTS, self._state.ends
        request = {"phase": terms.phase, "quotas_w": quotas_w, "min_w": terms.min_w, "end": end.isoformat()}
        self._state.unanswered = [*self._state.unanswered[-_REMEMBERED_COMMANDS:], end]
        self._store()
        number = self._api.issue(dict(request), may_ease=own)
        self._state.unanswered.pop()
        ends[number] = end
        for old in set(list(ends)[:-_REMEMBERED_COMMANDS]) - own:
            del ends[old]
        self._store()
        log.info("%s for %d sites: %s", terms.phase, len(quotas_w), why.reason)
        if not why.guarantees_fit:
            log.warning("the guaranteed minimums alone can overload this feeder; it needs reinforcing")
        return number

    def _drop_ceilings(self, sites: list[Site], now: datetime) -> None:
        ceilings, look_up = self._state.ceilings, cache(self._api.command)
        for site in sites:
            if ceiling := ceilings.get(site.name):
                is_replaced = not self._own(site) or any(
                    each.end is None and each.command > ceiling.command and not each.learnt
                    for each in self._others(site)
                )
                command = look_up(ceiling.command)  # That the aEMP has lost it lifts nothing.
                if is_replaced or (command and command.is_over_at(now)) or (ceiling.end and ceiling.end <= now):
                    del ceilings[site.name]
                    self._store()

    def _store(self) -> None:
        try:
            if self._state_file:
                write_atomically(self._state_file, self._state.model_dump_json())
        except StorageError as error:
            log.warning("%s; after a restart, the limits in force will count as set by hand", error)


def _stands_within(newest: Begun, quota_w: float) -> bool:
    """Then the loop has nothing to add. A learnt command may be in an interruption that is not known."""
    return newest.end is None and not newest.learnt and ceiling_w(newest.max_w) <= quota_w
