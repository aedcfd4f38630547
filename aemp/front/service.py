"""The tunnel front: it ends gateways' tunnels, and carries all their messages over one connection to the broker."""

from collections import Counter
from typing import Protocol

from ...base.errors import LinkError, RefusedError, SmgwkitError
from ...link.clock import Clock
from ...link.service import Service
from ...link.tunnel.channel import Channel
from ...link.tunnel.ends import EmtEnd, EmtEndConfig
from ...wire.messages import topic
from ..broker.bus import Bus
from .config import FrontLimits
from .roster import Roster
from .site_link import Account, Link

_TUNNEL_COST_PACKETS = 5


class Watcher(Protocol):
    """Who is told about the front's sites."""

    def connected(self, site: str) -> None: ...

    def subscribed(self, site: str) -> None: ...

    def prefers(self, site: str, *, pieces: bool) -> None: ...

    def disconnected(self, site: str) -> None: ...


class Front(Service):
    """Its owner hands it the messages that `bus` brings for sites, and calls `repeat_readings` after a break."""

    def __init__(
        self,
        tunnel: EmtEndConfig,
        limits: FrontLimits,
        roster: Roster,
        bus: Bus,
        watcher: Watcher,
        clock: Clock,
        *,
        confirm_readings: bool = True,
    ) -> None:
        super().__init__()
        self.end = EmtEnd(tunnel, self._serve, clock, admit=roster.site_of)
        self.counts = Counter[str]()
        self._limits = limits
        self._bus = bus
        self._watcher = watcher
        self._clock = clock
        self._confirm_readings = confirm_readings
        self._roster = roster
        self._accounts: dict[str, Account] = {}
        self._connected: set[str] = set()
        self.taking_pieces: set[str] = set()
        roster.on_change.append(self._close_strangers)

    async def start(self) -> None:
        if self._bus.broker.embedded:
            await self._bus.subscribe(topic("+", "down", "#"))
        await self.add(self.end)
        self.spawn(self._sweep())

    def connected_sites(self) -> list[str]:
        return list(self._connected)

    def deliver(self, site: str, name: str, payload: bytes) -> None:
        """Take a message on a topic below `sites/<site>/down`."""
        if account := self._accounts.get(site):
            account.deliver(name, payload)

    def settle(self, site: str, receipt: str, *, is_done: bool) -> None:
        """Acknowledge a reading that the aEMP is done with, or else pass it over."""
        for link in list(self._accounts[site].links) if site in self._accounts else ():
            link.settle(receipt, is_done=is_done)

    def repeat_readings(self) -> None:
        for link in self._links():
            link.repeat()

    async def _serve(self, channel: Channel) -> None:
        name, limits = self._roster.site_of(channel.peer_certificate), self._limits
        if name not in self._accounts:
            self._accounts[name] = Account(name, limits, self._clock, self.counts, self._subscribed)
        account = self._accounts[name]
        if not account.packets.take(self._clock.monotonic_s(), _TUNNEL_COST_PACKETS):
            account.warn("throttled", "opens a tunnel while past its rate limit; closing it")
            return
        if len(account.links) >= limits.max_tunnels:
            account.links.pop(0).channel.close(LinkError(f"has more than {limits.max_tunnels} tunnels"))
        link = Link(account, channel, self._bus, self._clock)
        account.links.append(link)
        try:
            if await link.open(lambda: self._listen_for(name), confirm_readings=self._confirm_readings):
                self._report_presence(account)
                await link.run()
        except SmgwkitError as error:
            channel.close(error)
        finally:
            if link in account.links:
                account.links.remove(link)
            link.end()
            self._report_preference(name, pieces=account.takes_pieces)
            self._report_presence(account)
        if channel.error:
            account.warn("broken", f"tunnel closed: {channel.error}")

    async def _listen_for(self, site: str) -> None:
        """On a shared broker each front takes only its own sites' messages."""
        if not self._bus.broker.embedded:
            await self._bus.subscribe(topic(site, "down", "#"))

    def _subscribed(self, site: str) -> None:
        self._report_preference(site, pieces=self._accounts[site].takes_pieces)
        self._watcher.subscribed(site)

    def _report_preference(self, site: str, *, pieces: bool) -> None:
        if pieces != (site in self.taking_pieces):
            (self.taking_pieces.add if pieces else self.taking_pieces.remove)(site)
            self._watcher.prefers(site, pieces=pieces)

    def _report_presence(self, account: Account) -> None:
        connected = any(link.guard for link in account.links)
        if connected and account.name not in self._connected:
            self._connected.add(account.name)
            self._watcher.connected(account.name)
        elif not connected and account.name in self._connected:
            self._connected.remove(account.name)
            self._watcher.disconnected(account.name)

    def _links(self) -> list[Link]:
        return [link for account in self._accounts.values() for link in account.links]

    async def _sweep(self) -> None:
        while True:
            await self._clock.sleep(self._limits.sweep_seconds)
            now_s = self._clock.monotonic_s()
            # A short break is bridged. After a long one, sites must learn that no command can reach them.
            cut_off = self._bus.down_for_s > self._limits.broker_timeout_seconds
            for name, account in self._accounts.items():
                if not account.links:
                    self._bus.unsubscribe(topic(name, "down", "#"))
                for link in list(account.links):
                    if cut_off:
                        link.channel.close(LinkError("the broker cannot be reached"))
                    else:
                        link.sweep(now_s)

    def _close_strangers(self) -> None:
        for name, account in self._accounts.items():
            for link in list(account.links):
                try:
                    if self._roster.site_of(link.channel.peer_certificate) != name:
                        raise RefusedError("its gateway now belongs to another site")
                except RefusedError as refusal:
                    link.channel.close(refusal)
