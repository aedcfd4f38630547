"""Accepting channels, within stated limits."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from pydantic import Field

from ...base.address import Address
from ...base.config import ConfigModel, Seconds
from ...base.errors import LinkError, SmgwkitError
from ...wire.engine import Engine
from ..clock import Clock
from ..rate import HostRates, TokenBucket, of_busiest_host
from ..service import Service
from .channel import OPEN_TIMEOUT_S, Channel, LinkTimeout

log = logging.getLogger(__name__)

_GOODBYE_S = 1.0


class ListenerLimits(ConfigModel):
    max_connections: int = Field(default=20_000, ge=1)
    max_unfinished_handshakes: int = Field(default=512, ge=1)
    handshake_timeout_seconds: Seconds = Field(default=int(OPEN_TIMEOUT_S), gt=0)
    # For each source host, with bursts of five times as many.
    max_connections_per_second: float = Field(default=200, gt=0)


class Listener(Service):
    """Runs `handle` for each channel whose handshake succeeds, and closes the channel when that returns.

    With `lets_strangers_in`, a handshake proves nothing, so a channel may have to make room until `keep` is called.
    """

    def __init__(
        self,
        name: str,
        address: Address,
        make_engine: Callable[[], Engine],
        handle: Callable[[Channel], Awaitable[object]],
        clock: Clock,
        *,
        limits: ListenerLimits | None = None,
        on_refusal: Callable[[Channel, SmgwkitError], object] | None = None,
        lets_strangers_in: bool = False,
    ) -> None:
        super().__init__()
        self.name = name
        self.address = address
        self.channels: set[Channel] = set()
        self._make_engine = make_engine
        self._handle = handle
        self._clock = clock
        self._limits = limits or ListenerLimits()
        self._on_refusal = on_refusal or self._log_refusal
        self._lets_strangers_in = lets_strangers_in
        self._unfinished: dict[Channel, str] = {}  # With the source host.
        self._strangers: dict[Channel, str] = {}
        self._rates = HostRates(self._limits.max_connections_per_second)
        self._refusal_reports = TokenBucket(per_second=5, burst=100)
        self._unreported = 0
        self._server: asyncio.Server | None = None

    async def start(self) -> None:
        try:
            self._server = await asyncio.get_running_loop().create_server(
                lambda: _Doorstep(self._admit), self.address.host, self.address.port, backlog=1024
            )
        except OSError as error:
            raise LinkError(f"{self.name} cannot listen on {self.address}: {error.strerror}") from error
        self.address = Address(self.address.host, self._server.sockets[0].getsockname()[1])

    async def stop(self) -> None:
        if self._server:
            self._server.close()
        channels = list(self.channels)
        await close_channels(channels)
        await super().stop()

    def keep(self, channel: Channel) -> None:
        self._strangers.pop(channel, None)

    def _admit(self, transport: asyncio.Transport) -> None:
        channel = Channel(self._make_engine(), self._clock)
        transport.set_protocol(channel)
        channel.connection_made(transport)
        if excess := self._excess(channel.peer.host):
            channel.abort()
            self._refuse(channel, LinkError(excess))
            return
        if len(self._unfinished) >= self._limits.max_unfinished_handshakes:
            error = LinkError(f"more than {self._limits.max_unfinished_handshakes} handshakes are unfinished")
            victim = _most_dispensable(self._unfinished)
            if self._is_making_headway(victim, channel.peer.host):
                channel.abort()
                self._refuse(channel, error)
                return
            self._drop(victim, error)
        elif len(self.channels) >= self._limits.max_connections:
            error = LinkError(f"the limit of {self._limits.max_connections} connections is reached")
            self._drop(_most_dispensable(self._strangers), error)
        self.channels.add(channel)
        self._unfinished[channel] = self._strangers[channel] = channel.peer.host
        self.spawn(self._serve(channel))

    def _excess(self, host: str) -> str | None:
        if len(self.channels) >= self._limits.max_connections and not self._strangers:
            return f"the limit of {self._limits.max_connections} connections is reached"
        if not self._rates.take(host, self._clock.monotonic_s()):
            return f"this host opens more than {self._limits.max_connections_per_second:g} connections a second"
        return None

    def _is_making_headway(self, channel: Channel, rival_host: str) -> bool:
        """A begun handshake goes before a new one. Otherwise, when a whole fleet dials at once, none would finish."""
        is_young = self._clock.monotonic_s() - channel.opened_s < self._limits.handshake_timeout_seconds / 3
        hosts = list(self._unfinished.values())
        has_its_share = hosts.count(channel.peer.host) <= hosts.count(rival_host) + 1
        return channel.received_bytes > 0 and is_young and has_its_share

    def _drop(self, victim: Channel, error: LinkError) -> None:
        self._unfinished.pop(victim, None)
        self._forget(victim)
        victim.abort(error)

    def _forget(self, channel: Channel) -> None:
        self._strangers.pop(channel, None)
        self.channels.discard(channel)

    async def _serve(self, channel: Channel) -> None:
        try:
            if await self._finish_handshake(channel):
                await self._handle(channel)
        except SmgwkitError as error:
            if self._may_log():
                log.warning("%s: connection from %s ended: %s", self.name, channel.peer, error)
        except Exception:  # One connection's bug must not end the others.
            log.exception("%s: connection from %s failed", self.name, channel.peer)
        finally:
            channel.close()
        await channel.wait_closed()
        self._forget(channel)

    async def _finish_handshake(self, channel: Channel) -> bool:
        timeout_s = self._limits.handshake_timeout_seconds
        timer = self._clock.call_later(
            timeout_s, lambda: channel.abort(LinkTimeout(f"the handshake took more than {timeout_s:g} s"))
        )
        try:
            await channel.wait_established()
        except SmgwkitError as error:
            # A bare connect and close is a port probe, and a close of our own is no refusal.
            if channel.error or (channel.received_bytes and channel.closed_by_peer):
                self._refuse(channel, error)
            return False
        finally:
            timer.cancel()
            self._unfinished.pop(channel, None)
        if not self._lets_strangers_in:
            self.keep(channel)
        return True

    def _refuse(self, channel: Channel, error: SmgwkitError) -> None:
        if self._may_log():
            self._on_refusal(channel, error)

    def _may_log(self) -> bool:
        if not self._refusal_reports.take(self._clock.monotonic_s()):
            self._unreported += 1
            return False
        if self._unreported:
            log.warning("%s refused %d more connections than it logged", self.name, self._unreported)
            self._unreported = 0
        return True

    def _log_refusal(self, channel: Channel, error: SmgwkitError) -> None:
        log.warning("%s refused %s: %s", self.name, channel.peer, error)


def _most_dispensable(among: dict[Channel, str]) -> Channel:
    """The busiest host's oldest, silent ones first, so that idle connections cannot lock honest peers out."""
    crowd = of_busiest_host(among)
    return next((each for each in crowd if not each.received_bytes), crowd[0])


class _Doorstep(asyncio.Protocol):
    """Holds a new connection until the listener has given it a channel."""

    def __init__(self, admit: Callable[[asyncio.Transport], None]) -> None:
        self._admit = admit

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._admit(transport)  # pyright: ignore[reportArgumentType]


async def close_channels(channels: list[Channel]) -> None:
    """Close in good order as a program stops. It waits in real time, since a simulated clock may stand still."""
    for channel in channels:
        channel.close()
    try:
        async with asyncio.timeout(_GOODBYE_S):
            for channel in channels:
                await channel.wait_closed()
    except TimeoutError:
        pass
    finally:
        for channel in channels:
            channel.abort()
