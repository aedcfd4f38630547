"""Accepting channels, within stated limits."""

import asyncio
import logging
from collections.abc import Awaitable, Callable

from pydantic import Field

from ..base.address import Address
from ..base.config import ConfigModel, Seconds
from ..base.errors import LinkError, SmgwkitError
from ..wire.engine import Engine
from .channel import OPEN_TIMEOUT_S, Channel, LinkTimeout
from .clock import Clock
from .rate import TokenBucket
from .service import Service

log = logging.getLogger(__name__)

_MAX_TRACKED_HOSTS = 10_000
_GOODBYE_S = 1.0


class ListenerLimits(ConfigModel):
    max_connections: int = Field(default=20_000, ge=1)
    max_unfinished_handshakes: int = Field(default=512, ge=1)
    handshake_timeout_seconds: Seconds = Field(default=int(OPEN_TIMEOUT_S), gt=0)
    # For each source host, with bursts of five times as many.
    max_connections_per_second: float = Field(default=200, gt=0)


class Listener(Service):
    """Runs `handle` for each channel whose handshake succeeds, and closes the channel when that returns."""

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
        self._unfinished: dict[Channel, None] = {}
        self._rates: dict[str, TokenBucket] = {}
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

    def _admit(self, transport: asyncio.Transport) -> None:
        channel = Channel(self._make_engine(), self._clock)
        transport.set_protocol(channel)
        channel.connection_made(transport)
        if excess := self._excess(channel.peer.host):
            channel.abort()
            self._refuse(channel, LinkError(excess))
            return
        if len(self._unfinished) >= self._limits.max_unfinished_handshakes:
            # Making room, silent peers first, keeps idle connections from locking honest peers out.
            victim = next((each for each in self._unfinished if not each.received_bytes), next(iter(self._unfinished)))
            del self._unfinished[victim]
            victim.abort(LinkError(f"more than {self._limits.max_unfinished_handshakes} handshakes are unfinished"))
        self.channels.add(channel)
        self._unfinished[channel] = None
        self.spawn(self._serve(channel))

    def _excess(self, host: str) -> str | None:
        if len(self.channels) >= self._limits.max_connections:
            return f"the limit of {self._limits.max_connections} connections is reached"
        rate = self._limits.max_connections_per_second
        if host not in self._rates:
            if len(self._rates) >= _MAX_TRACKED_HOSTS:
                self._rates.clear()
            self._rates[host] = TokenBucket(rate, 5 * rate)
        if not self._rates[host].take(self._clock.monotonic_s()):
            return f"this host opens more than {rate:g} connections a second"
        return None

    async def _serve(self, channel: Channel) -> None:
        try:
            if await self._finish_handshake(channel):
                await self._handle(channel)
        except SmgwkitError as error:
            log.warning("%s: connection from %s ended: %s", self.name, channel.peer, error)
        except Exception:  # One connection's bug must not end the others.
            log.exception("%s: connection from %s failed", self.name, channel.peer)
        finally:
            channel.close()
        await channel.wait_closed()
        self.channels.discard(channel)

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
        return True

    def _refuse(self, channel: Channel, error: SmgwkitError) -> None:
        if not self._refusal_reports.take(self._clock.monotonic_s()):
            self._unreported += 1
            return
        if self._unreported:
            log.warning("%s refused %d more connections than it logged", self.name, self._unreported)
            self._unreported = 0
        self._on_refusal(channel, error)

    def _log_refusal(self, channel: Channel, error: SmgwkitError) -> None:
        log.warning("%s refused %s: %s", self.name, channel.peer, error)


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
