"""HKS4: asking the GWA for each site's tunnel, again before it expires, and again when it is lost."""

import asyncio
import logging
from collections.abc import Awaitable, Callable
from datetime import datetime

from ...base.errors import SmgwkitError
from ...link.clock import Clock, Timer
from ...link.rate import backed_off_s
from ...link.service import Service
from ..fleet.state import Fleet
from ..front.roster import Roster
from .exchange import Exchange

log = logging.getLogger(__name__)

_REQUESTS_AT_ONCE = 64
_FIRST_RETRY_S, _LONGEST_RETRY_S = 2.0, 300.0
# A tunnel in which MQTT has not begun by then is replaced, and one that lasts less does not count as a success.
_SETTLED_S = 120.0


class TunnelKeeper(Service):
    """`request` takes a gateway's id, and returns when that tunnel will expire."""

    def __init__(
        self,
        request: Callable[[str], Awaitable[datetime]],
        renew_before_s: float,
        roster: Roster,
        fleet: Fleet,
        exchange: Exchange,
        clock: Clock,
    ) -> None:
        super().__init__()
        self._request = request
        self._renew_before_s = renew_before_s
        self._roster = roster
        self._fleet = fleet
        self._exchange = exchange
        self._clock = clock
        self._timers: dict[str, Timer] = {}
        self._asking: set[str] = set()
        self._retry_s: dict[str, float] = {}
        self._turns = asyncio.Semaphore(_REQUESTS_AT_ONCE)
        self._stopping = False

    async def start(self) -> None:
        self._exchange.when("disconnected", self._lost)
        self._roster.on_change.append(self._ask_for_new_sites)
        self._ask_for_new_sites()

    async def stop(self) -> None:
        self._stopping = True
        for timer in self._timers.values():
            timer.cancel()
        await super().stop()

    def _is_ours(self, name: str) -> bool:
        return not self._stopping and name in self._roster.sites and self._roster.sites[name].hks4

    def _ask_for_new_sites(self) -> None:
        # A site that comes back must not wait for the renewal of a tunnel that was closed when it left.
        for name in [name for name in self._timers if not self._is_ours(name)]:
            self._timers.pop(name).cancel()
        for name in self._roster.sites:
            if name not in self._timers:
                self._ask(name)

    def _lost(self, name: str) -> None:
        if self._is_ours(name) and name not in self._asking:
            self._retry(name)

    def _retry(self, name: str) -> float:
        wait_s = self._retry_s.get(name, _FIRST_RETRY_S)
        self._retry_s[name] = backed_off_s(wait_s, _LONGEST_RETRY_S)
        self._after(name, wait_s, lambda: self._ask(name))
        return wait_s

    def _after(self, name: str, wait_s: float, action: Callable[[], object]) -> None:
        if name in self._timers:
            self._timers[name].cancel()
        self._timers[name] = self._clock.call_later(wait_s, action)

    def _ask(self, name: str) -> None:
        self._timers.pop(name, None)
        if self._is_ours(name) and name not in self._asking:
            self._asking.add(name)
            self.spawn(self._open(name, self._roster.gateway_ids[name]))

    async def _open(self, name: str, gateway_id: str) -> None:
        try:
            async with self._turns:
                expires_at = await self._request(gateway_id)
        except SmgwkitError as error:
            self._exchange.warn(name, f"no HKS4 tunnel: {error}; asking again in {self._retry(name):g} s")
            return
        finally:
            self._asking.discard(name)
        life_s = max(_FIRST_RETRY_S, (expires_at - self._clock.now()).total_seconds())
        renew_s = max(life_s - self._renew_before_s, life_s / 2)
        check_s = min(_SETTLED_S, renew_s)
        self._after(name, check_s, lambda: self._check(name, renew_s - check_s))

    def _check(self, name: str, renew_s: float) -> None:
        if (site := self._fleet.sites.get(name)) and site.connected:
            self._retry_s.pop(name, None)
            self._after(name, renew_s, lambda: self._ask(name))
        else:
            self._ask(name)
