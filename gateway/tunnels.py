"""The open tunnels: admitting them by priority, relaying, and ending them as their profiles say."""

from collections import Counter
from collections.abc import Callable
from datetime import datetime

from ..base.errors import RefusedError
from ..link.administration.management import TunnelGrant
from ..link.clock import Clock
from ..link.service import Service
from ..link.tunnel.channel import Channel
from ..link.tunnel.listener import close_channels
from ..link.tunnel.turns import Share, Turns
from ..profiles.models.connections import HanScenario, TunnelProfiles
from .keys import Keys
from .lifetime import Lifetime
from .logbook import Logbook
from .profile_store import ProfileStore

# How much bulk data a leg relays before it gives way. Smaller pieces cost more CPU a byte.
_PIECE_BYTES = 256_000  # One full read of uvloop, which would go on to make up to 32 in a row.
_OUTRANKED_PIECE_BYTES = 16_384


class Tunnel:
    def __init__(self, profiles: TunnelProfiles, han: Channel, wan: Channel, clock: Clock) -> None:
        self.profiles = profiles
        self.han = han
        self.wan = wan
        self.opened_at = clock.now()
        self.lifetime = Lifetime((han, wan), profiles.profiles, clock, self.close)
        self.closed_at: datetime | None = None
        self._reason: str | None = None

    def close(self, reason: str) -> None:
        self._reason = self._reason or reason
        self.han.close()
        self.wan.close()

    @property
    def priority(self) -> int:
        return self.profiles.proxy.priority

    @property
    def failed(self) -> bool:
        return bool(self.han.error or self.wan.error)

    @property
    def end_reason(self) -> str:
        for peer, channel in (("CLS", self.han), ("EMT", self.wan)):
            if channel.error:
                return f"on the leg to the {peer}: {channel.error}"
        peer, channel = ("EMT", self.wan) if self.wan.closed_by_peer else ("CLS", self.han)
        manner = "" if channel.engine.peer_closed else " without TLS's close_notify, so data may be cut short"
        return self._reason or f"the {peer} closed it{manner}"

    def describe(self) -> TunnelGrant:
        proxy = self.profiles.proxy
        return TunnelGrant(
            proxy_id=proxy.id,
            scenario=proxy.scenario,
            cls_id=proxy.cls_id,
            emt_id=proxy.emt_id,
            opened_at=self.opened_at,
            expires_at=self.lifetime.expires_at,
        )


def ends_of(profiles: TunnelProfiles) -> object:
    """All that decides who talks to whom. A tunnel does not outlive a change to it."""
    proxy, han, wan = profiles.proxy, profiles.han, profiles.wan
    names = proxy.scenario, proxy.cls_id, proxy.emt_id, profiles.consumer_id, profiles.wan_sni
    return names, han.certificate, han.peers, wan.tls_certificate, wan.peers


class TunnelTable(Service):
    def __init__(self, store: ProfileStore, keys: Keys, logbook: Logbook, clock: Clock, max_tunnels: int) -> None:
        super().__init__()
        # Each is called when a tunnel has opened, and again when it has closed.
        self.observers: list[Callable[[Tunnel], object]] = []
        self._store = store
        self._keys = keys
        self._logbook = logbook
        self._clock = clock
        self._max_tunnels = max_tunnels
        self._open: dict[Tunnel, None] = {}
        self._priorities: Counter[int] = Counter()
        self._top_priority = 0
        self._turns = Turns()
        self._stopping = False
        store.on_change(self._follow_profiles)

    async def stop(self) -> None:
        await self.close_all()
        await super().stop()

    async def close_all(self) -> None:
        """Close both legs of each tunnel in good order, and admit no more."""
        self._stopping = True
        tunnels = self.all()
        for tunnel in tunnels:
            tunnel.close("the gateway stops")
        await close_channels([leg for tunnel in tunnels for leg in (tunnel.han, tunnel.wan)])

    def all(self, proxy_id: str | None = None) -> list[Tunnel]:
        return [tunnel for tunnel in self._open if proxy_id in (None, tunnel.profiles.proxy.id)]

    def check_allowed(self, profiles: TunnelProfiles) -> TunnelProfiles:
        """Return the profiles now in force for this tunnel. Ask before dialling, and again after."""
        if self._stopping:
            raise RefusedError("the gateway stops")
        self._keys.require_commissioned()
        current = self._in_force(profiles)
        if current is None:
            raise RefusedError(f"the proxy profile {profiles.proxy.id} is not in force")
        weakest = self._to_displace()
        renews = weakest and current.proxy.scenario is not HanScenario.HKS3 and self.all(current.proxy.id)
        if weakest and not renews and weakest.priority >= current.proxy.priority:
            raise RefusedError(f"all {self._max_tunnels} tunnels are taken, by none of a lower priority")
        return current

    def relay(self, profiles: TunnelProfiles, han: Channel, wan: Channel) -> Tunnel:
        """Start relaying, for profiles that `check_allowed` has just returned."""
        if weakest := self._to_displace():
            weakest.close(f"{profiles.proxy.id} has a higher priority and took its place")
        tunnel = Tunnel(profiles, han, wan, self._clock)
        self._open[tunnel] = None
        self._priorities[tunnel.priority] += 1
        self._give_share(tunnel)
        self._review_shares()
        self._record(tunnel, "opened")
        han.splice(wan)
        han.on_close(lambda: self._remove(tunnel))
        return tunnel

    def _give_share(self, tunnel: Tunnel) -> None:
        piece_bytes = _OUTRANKED_PIECE_BYTES if tunnel.priority < self._top_priority else _PIECE_BYTES
        tunnel.han.share = tunnel.wan.share = Share(self._turns, piece_bytes)

    def _review_shares(self) -> None:
        if (top_priority := max(+self._priorities, default=0)) != self._top_priority:
            self._top_priority = top_priority
            for tunnel in self._open:
                self._give_share(tunnel)

    def _to_displace(self) -> Tunnel | None:
        if len(self._open) < self._max_tunnels:
            return None
        return min(self._open, key=lambda tunnel: tunnel.priority)

    def _in_force(self, profiles: TunnelProfiles) -> TunnelProfiles | None:
        current = self._store.tunnels.get(profiles.proxy.id)
        same_ends = current is profiles or (current is not None and ends_of(current) == ends_of(profiles))
        return current if current and same_ends and current.is_active_at(self._clock.now()) else None

    def _follow_profiles(self) -> None:
        for tunnel in self.all():
            if current := self._in_force(tunnel.profiles):
                self._priorities[tunnel.priority] -= 1
                tunnel.profiles = current
                self._priorities[tunnel.priority] += 1
                self._give_share(tunnel)
                tunnel.lifetime.follow(current.profiles)
            else:
                tunnel.close("its profiles were changed or deleted")
        self._review_shares()

    def _remove(self, tunnel: Tunnel) -> None:
        del self._open[tunnel]
        self._priorities[tunnel.priority] -= 1
        self._review_shares()
        tunnel.closed_at = self._clock.now()
        self._record(tunnel, f"closed: {tunnel.end_reason}")

    def _record(self, tunnel: Tunnel, what: str) -> None:
        proxy, level = tunnel.profiles.proxy, "W" if tunnel.failed else "I"
        message = f"{proxy.scenario} tunnel {proxy.id} between {proxy.cls_id} and {proxy.emt_id} {what}"
        self._logbook.system("tunnel", message, level, subject=proxy.id)
        self._logbook.consumer(
            tunnel.profiles.consumer_id, "tunnel", message, level, subject=proxy.cls_id, destination=proxy.emt_id
        )
        for observer in self.observers:
            observer(tunnel)
