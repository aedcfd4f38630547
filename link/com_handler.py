"""The paper's ComHandler alone: either end of a tunnel as a local TCP port, for any existing program."""

import asyncio
import logging
from collections import deque
from typing import Literal, Self

from cryptography import x509
from pydantic import model_validator

from ..base.address import Address
from ..base.config import Seconds
from ..base.errors import InputError, RefusedError, SmgwkitError
from ..pki.identity import device_id_of
from ..wire.engine import Engine
from ..wire.tls.errors import Stage
from .administration.gwa_api import request_tunnel
from .clock import Clock
from .service import Service
from .tunnel.channel import Channel, LinkTimeout, dial
from .tunnel.credentials import describe
from .tunnel.ends import ClsEnd, ClsEndConfig, EmtEnd, EmtEndConfig
from .tunnel.listener import Listener, close_channels

log = logging.getLogger(__name__)

_TUNNEL_WAIT_S = 120.0


class ClsHandlerConfig(ClsEndConfig):
    version: Literal[1] = 1


class AempHandlerConfig(EmtEndConfig):
    version: Literal[1] = 1
    gateways: tuple[str, ...] = ()
    """The ids of the gateways that may connect. Leave it out for every gateway of the PKI."""
    gwa: Address | None = None
    """HKS4: this GWA is asked for a tunnel to each of `gateways` whenever there is none."""
    retry_seconds: Seconds = 5

    @model_validator(mode="after")
    def _knows_whom_to_ask_for(self) -> Self:
        if self.gwa and not self.gateways:
            raise ValueError("with `gwa`, list the ids of the `gateways` to ask for")
        return self


class ComHandler(Service):
    """With `listen`, a local client gets a tunnel. With `forward`, each tunnel is joined to a local server."""

    def __init__(
        self,
        config: ClsHandlerConfig | AempHandlerConfig,
        clock: Clock | None = None,
        *,
        listen: Address | None = None,
        forward: Address | None = None,
    ) -> None:
        super().__init__()
        if (listen is None) == (forward is None):
            raise InputError("give either a local address to listen on, or one to forward to")
        self.local: Listener | None = None
        self._config = config
        self._clock = clock or Clock()
        self._listen = listen
        self._forward = forward
        self._unclaimed: deque[Channel] = deque()
        self._arrived = asyncio.Event()
        self._latest: dict[str, Channel] = {}
        self._next_dial_s = 0.0
        if isinstance(config, ClsHandlerConfig):
            self.end = ClsEnd(config, self._take_tunnel, self._clock, keep_open=bool(forward) and config.hks == 3)
        else:
            self.end = EmtEnd(config, self._take_tunnel, self._clock, admit=self._admit)

    async def start(self) -> None:
        await self.add(self.end)
        if self._listen:
            local = Listener(
                "the local port", self._listen, Engine, self._serve, self._clock, limits=self._config.limits
            )
            self.local = await self.add(local)
        if isinstance(self._config, AempHandlerConfig):
            for gateway_id in self._config.gateways if self._config.gwa else ():
                self.spawn(self._keep_asking(self._config, gateway_id.upper()))

    def _admit(self, certificate: x509.Certificate) -> None:
        allowed = self._config.gateways if isinstance(self._config, AempHandlerConfig) else ()
        if allowed and device_id_of(certificate) not in [each.upper() for each in allowed]:
            raise RefusedError(f"{describe(certificate)} is not among `gateways`")

    async def _take_tunnel(self, tunnel: Channel) -> None:
        self._latest[device_id_of(tunnel.peer_certificate) or ""] = tunnel
        self.spawn(_log_failure(tunnel))
        if self._forward:
            await _join(await dial(self._forward, Engine(), self._clock), tunnel)
            return
        self._unclaimed.append(tunnel)
        self._arrived.set()
        await tunnel.wait_ended()
        if tunnel in self._unclaimed:
            self._unclaimed.remove(tunnel)

    async def _serve(self, local: Channel) -> None:
        if isinstance(self.end, ClsEnd) and self.end.config.hks == 3:
            await _join(await self._dial(self.end), local)
        elif tunnel := await self._claim(local):
            await _join(tunnel, local)

    async def _dial(self, end: ClsEnd) -> Channel:
        """However eagerly the local program reconnects, the gateway sees the random delay after a failure."""
        while (wait_s := self._next_dial_s - self._clock.monotonic_s()) > 0:
            await self._clock.sleep(wait_s)
        try:
            tunnel = await end.dial()
        except SmgwkitError:
            self._delay_next_dial(end)
            raise

        def delay_if_refused() -> None:
            # In TLS 1.3 the refusal of our certificate comes after our side of the handshake is complete.
            if _failure_of(tunnel) and tunnel.tls.progress.stage is not Stage.FINISHED:
                self._delay_next_dial(end)

        tunnel.on_close(delay_if_refused)
        self.spawn(_log_failure(tunnel))
        return tunnel

    def _delay_next_dial(self, end: ClsEnd) -> None:
        self._next_dial_s = self._clock.monotonic_s() + (delay_s := end.retry_delay_s())
        log.info("as the standard asks, the next tunnel is not tried for %.0f s", delay_s)

    async def _claim(self, local: Channel) -> Channel | None:
        while not self._unclaimed:
            self._arrived.clear()
            if not await self._clock.wait(self._arrived, _TUNNEL_WAIT_S):
                raise LinkTimeout(f"the gateway opened no tunnel within {_TUNNEL_WAIT_S:g} s")
            if local.closing:
                return None
        return self._unclaimed.pop()

    async def _keep_asking(self, config: AempHandlerConfig, gateway_id: str) -> None:
        assert config.gwa and isinstance(self.end, EmtEnd)
        while True:
            if (tunnel := self._latest.get(gateway_id)) and not tunnel.closing:
                await tunnel.wait_ended()
                continue
            try:
                await request_tunnel(config.gwa, self.end.credentials, self.end.trust, self._clock, gateway_id)
            except SmgwkitError as error:
                log.warning("no tunnel to %s: %s", gateway_id, error)
            await self._clock.sleep(config.retry_seconds)


def _failure_of(tunnel: Channel) -> str | None:
    if error := tunnel.error or tunnel.engine.error:
        return str(error)
    if tunnel.closed_by_peer and not tunnel.engine.peer_closed:
        return "; ".join(filter(None, ("the peer left without TLS's close_notify", tunnel.engine.explain_cut())))
    return None


async def _log_failure(tunnel: Channel) -> None:
    """It waits for the socket to go, since the peer's alert may cross our own close."""
    await tunnel.wait_closed()
    if failure := _failure_of(tunnel):
        log.warning("the tunnel with %s failed: %s", tunnel.peer, failure)


async def _join(own: Channel, other: Channel) -> None:
    """Relay until either ends. No listener looks after `own`, so it is closed here."""
    try:
        own.splice(other)
        await own.wait_closed()
    finally:
        await close_channels([own])
    for each in (own, other):
        if each.error and type(each.engine) is Engine:
            log.info("the local connection with %s ended its tunnel: %s", each.peer, each.error)
