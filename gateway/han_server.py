"""HKS3: the CLS asks for a tunnel, by SOCKS or by TLS's server name indication."""

import asyncio
from collections import defaultdict
from collections.abc import Callable

from cryptography import x509

from ..base.address import Address, is_ip_address
from ..base.errors import RefusedError, SmgwkitError
from ..link.clock import Clock
from ..link.service import Service
from ..link.tunnel.channel import Channel, LinkTimeout
from ..link.tunnel.credentials import check_dates, describe
from ..link.tunnel.ends import deviations_of
from ..link.tunnel.listener import Listener
from ..profiles.dialect import Dialect
from ..profiles.models.connections import HanScenario, Opening, TunnelProfiles
from ..wire.engine import Engine
from ..wire.socks.engines import SocksServer
from ..wire.socks.frames import Deviations, Reply
from .config import GatewayConfig
from .dialler import DIAL_TIMEOUT_S, Dialler
from .keys import Keys
from .logbook import Logbook
from .profile_store import ProfileStore
from .tunnels import TunnelTable


class HanServer(Service):
    def __init__(
        self,
        config: GatewayConfig,
        dialect: Dialect,
        store: ProfileStore,
        keys: Keys,
        dialler: Dialler,
        tunnels: TunnelTable,
        logbook: Logbook,
        clock: Clock,
    ) -> None:
        super().__init__()
        self.listeners: dict[Opening, Listener] = {}
        # For the lab's faults: each may change how one SOCKS connection is answered.
        self.deviate: list[Callable[[Deviations], Deviations]] = []
        self.force_reply: list[Callable[[], Reply | None]] = []
        self._config = config
        self._dialect = dialect
        self._store = store
        self._keys = keys
        self._dialler = dialler
        self._tunnels = tunnels
        self._logbook = logbook
        self._clock = clock
        self._by_cls: dict[x509.Certificate, list[TunnelProfiles]] = {}
        self._index_profiles()
        store.on_change(self._index_profiles)

    async def start(self) -> None:
        ways = (
            (Opening.SOCKS, "HKS3", self._config.socks, self._socks_engine),
            (Opening.SNI, "SNI", self._config.sni, self._tls_engine),
        )
        for opening, feature, address, make_engine in ways:
            if address and self._dialect.offers(feature):
                self.listeners[opening] = await self.add(
                    Listener(
                        "the gateway",
                        address,
                        make_engine,
                        self._serve,
                        self._clock,
                        limits=self._config.limits,
                        on_refusal=self._log_refusal,
                    )
                )

    def _index_profiles(self) -> None:
        self._by_cls = defaultdict(list)
        for profiles in self._store.tunnels.values():
            if profiles.han.certificate:
                self._by_cls[profiles.han.certificate.leaf].append(profiles)

    def _tls_engine(self) -> Engine:
        return self._keys.han.server(self._check_cls)

    def _socks_engine(self) -> Engine:
        deviations = deviations_of(self._dialect.socks)
        for deviate in list(self.deviate):
            deviations = deviate(deviations)
        return SocksServer(self._keys.han.server(self._check_cls), deviations)

    def _check_cls(self, chain: list[x509.Certificate]) -> None:
        if chain[0] not in self._by_cls:
            raise RefusedError(f"{describe(chain[0])} is a stranger: no proxy profile's HAN profile names it")
        check_dates(chain[0], self._clock)

    async def _serve(self, han: Channel) -> None:
        for force_reply in list(self.force_reply):
            if reply := force_reply():
                self._reply(han, reply)
                return
        try:
            profiles = self._tunnels.check_allowed(self._find_profiles(han))
            wan = await self._dial_while_wanted(profiles, han)
            if wan is None:
                return
            try:
                profiles = self._tunnels.check_allowed(profiles)
            except RefusedError:
                wan.close()
                raise
        except SmgwkitError as error:
            if isinstance(error, RefusedError):  # The dialler has logged its own failures.
                self._log_refusal(han, error)
            self._reply(han, _reply_for(error))
            return
        han.keep_alive()
        self._reply(han, Reply.SUCCEEDED)
        self._tunnels.relay(profiles, han, wan)
        await han.wait_ended()

    async def _dial_while_wanted(self, profiles: TunnelProfiles, han: Channel) -> Channel | None:
        """Dial the EMT, but stop when the CLS has left. One that sent data and left gets a while for its delivery."""
        dialling = True

        def give_up() -> None:
            if dialling:
                scope.reschedule(0)

        def cls_left() -> None:
            if dialling and han.unread_bytes and han.closed_by_peer:
                self._clock.call_later(DIAL_TIMEOUT_S, give_up)
            else:
                give_up()

        try:
            async with asyncio.timeout(None) as scope:
                han.on_close(cls_left)
                try:
                    return await self._dialler.with_retries(
                        profiles.proxy, lambda: self._dialler.wan(profiles.wan, profiles.wan_sni)
                    )
                finally:
                    dialling = False
        except TimeoutError:
            return None

    def _find_profiles(self, han: Channel) -> TunnelProfiles:
        if isinstance(han.engine, SocksServer):
            opening, wanted = Opening.SOCKS, han.engine.destination or Address("", 0)
        else:
            server_name = han.tls.hello.server_name if han.tls.hello else None
            opening, wanted = Opening.SNI, Address((server_name or "").lower(), 0)
        own = self._by_cls.get(han.peer_certificate, [])
        usable = [each for each in own if each.proxy.scenario is HanScenario.HKS3 and each.proxy.opening is opening]
        named = [each for each in usable if _names(each, wanted)]
        if not named:
            known = ", ".join(each.proxy.local_server_name or str(each.wan.peers[0]) for each in usable) or "none"
            raise RefusedError(
                f"unknown destination {wanted.host!r}: no HKS3 proxy profile joins it to "
                f"{describe(han.peer_certificate)} by {opening.upper()}; its destinations are: {known}"
            )
        now = self._clock.now()
        return max(named, key=lambda each: (each.is_active_at(now), each.proxy.priority))

    def _reply(self, han: Channel, reply: Reply) -> None:
        if isinstance(han.engine, SocksServer):
            han.engine.reply(reply)
            han.flush()

    def _log_refusal(self, han: Channel, error: SmgwkitError) -> None:
        self._logbook.system("refusal", f"refused the CLS at {han.peer}: {error}", "W")


def _names(profiles: TunnelProfiles, wanted: Address) -> bool:
    """A name is matched to the local server name, and an IP address, with its port, to the EMT's addresses."""
    if wanted.host == profiles.proxy.local_server_name:
        return True
    return is_ip_address(wanted.host) and wanted in profiles.wan.peers


def _reply_for(error: SmgwkitError) -> Reply:
    if isinstance(error, RefusedError):
        return Reply.NOT_ALLOWED
    return Reply.HOST_UNREACHABLE if isinstance(error, LinkTimeout) else Reply.CONNECTION_REFUSED
