"""One connection, whatever runs on it: plain TCP, TLS, or TLS inside SOCKS frames."""

import asyncio
import os
import socket
import sys
from collections.abc import Callable
from contextlib import suppress
from typing import cast

from cryptography import x509

from ...base.address import Address
from ...base.errors import LinkError, SmgwkitError
from ...wire.engine import Engine
from ...wire.socks.engines import SocksEngine
from ...wire.tls.engine import TlsEngine
from ..clock import Clock, Timer
from .trace import Tap
from .turns import Share

BUFFER_BYTES = 65_536
OPEN_TIMEOUT_S = 30.0
# REQ.TA.TLS.Close.80 allows 20 s after our own close, and REQ.TA.SOCKSTLS.ClosingHandshake.20 5 s after the peer's.
_CLOSE_TIMEOUT_S = 4.0


class LinkTimeout(LinkError):
    """The peer did not answer in time."""


class Channel(asyncio.Protocol):
    """Read it with `read`, or have it push with `consume` or `splice`. A slow reader slows the sender."""

    def __init__(self, engine: Engine, clock: Clock) -> None:
        self.engine = engine
        self.peer = Address("unknown", 0)
        self.error: SmgwkitError | None = None
        self.closing = False
        self.closed_by_peer = False
        self.received_bytes = 0
        self.share: Share | None = None
        self.opened_s = self.last_received_s = clock.monotonic_s()
        self._clock = clock
        self._transport: asyncio.Transport | None = None
        self._buffer = bytearray()
        self._held: memoryview | None = None  # While it waits for its turn: the rest of a large read.
        self._sink: Callable[[bytes], object] = self._store
        self._partner: Channel | None = None
        self._reading_paused = self._writing_paused = self._gone = False
        self._waiters: list[asyncio.Future[None]] = []
        self._close_callbacks: list[Callable[[], object]] = []
        self._close_timer: Timer | None = None
        self._tap = Tap.of(engine, clock)

    @property
    def tls(self) -> TlsEngine:
        engine = self.engine.tls if isinstance(self.engine, SocksEngine) else self.engine
        assert isinstance(engine, TlsEngine), "this channel is plain TCP"
        return engine

    @property
    def peer_certificate(self) -> x509.Certificate:
        return self.tls.peer_chain[0]

    @property
    def socket(self) -> "socket.socket | None":
        is_open = self._transport and not self._transport.is_closing()
        return self._transport.get_extra_info("socket") if self._transport and is_open else None

    @property
    def local(self) -> Address:
        name = self._transport.get_extra_info("sockname") if self._transport else None
        return Address(*name[:2]) if name else Address("unknown", 0)

    @property
    def unread_bytes(self) -> int:
        return len(self._buffer)

    @property
    def unsent_bytes(self) -> int:
        return self._transport.get_write_buffer_size() if self._transport else 0

    async def wait_established(self) -> None:
        await self._wait_until(lambda: self.engine.established or self.closing)
        if not self.engine.established:
            raise self.error or self._cut("the peer closed the connection before the handshake was complete")

    async def read(self, max_bytes: int = BUFFER_BYTES) -> bytes:
        """Some bytes, or none after an orderly close. Raises what broke the channel, once its data is read."""
        await self._wait_until(lambda: self._buffer or self.closing)
        if not self._buffer and self.error:
            raise self.error
        return self.read_waiting(max_bytes)

    def read_waiting(self, max_bytes: int = BUFFER_BYTES) -> bytes:
        """The bytes that have come already, which may be none."""
        data = bytes(self._buffer[:max_bytes])
        del self._buffer[:max_bytes]
        if len(self._buffer) < BUFFER_BYTES:
            self.resume_reading()
        return data

    async def read_exactly(self, count: int) -> bytes:
        data = bytearray()
        while len(data) < count:
            if not (more := await self.read(count - len(data))):
                raise LinkError(f"the peer closed the connection after {len(data)} of {count} bytes")
            data += more
        return bytes(data)

    def write(self, data: bytes) -> None:
        """Send without waiting; follow it with `drain`. After a close the data is dropped."""
        if data and not self.closing and (transport := self._transport) and not transport.is_closing():
            output = self.engine.send(data)
            if self._tap:
                self._tap.sent(output)
            transport.write(output)

    async def drain(self) -> None:
        await self._wait_until(lambda: not self._writing_paused or self.closing)
        if self.closing:
            raise self.error or LinkError("the connection is closed")

    def consume(self, sink: Callable[[bytes], object]) -> None:
        """Hand all data to `sink` as it comes, instead of keeping it for `read`."""
        self._sink, waiting = sink, bytes(self._buffer)
        self._buffer.clear()
        self.resume_reading()
        if waiting:
            sink(waiting)

    def splice(self, other: "Channel") -> None:
        """Relay both ways, with back-pressure, until either side ends."""
        self._partner, other._partner = other, self
        for source, target in ((self, other), (other, self)):
            source.consume(target.write)
            if target._writing_paused:
                source.pause_reading()
        self.on_close(other.close)
        other.on_close(self.close)

    async def wait_ended(self) -> None:
        """Return when no more data will come. `error` then says what broke, if anything did."""
        if not self.closing:
            ended = asyncio.Event()
            self.on_close(ended.set)
            await ended.wait()

    def on_close(self, callback: Callable[[], object]) -> None:
        """Call back once, when no more data will come."""
        if self.closing:
            callback()
        else:
            self._close_callbacks.append(callback)

    def close(self, error: SmgwkitError | None = None) -> None:
        """Send what is written, say goodbye in the protocol's way, and give the peer a moment to answer."""
        if self.closing:
            return
        self.error = error
        self.engine.close()
        self.flush()
        self._end()
        if self._transport:
            self._abort_when_stuck(self._undelivered_bytes())
            if self.engine.closes_in_kind and self.engine.established and not (self.closed_by_peer or self.error):
                self.resume_reading()
            else:
                self._transport.close()

    def abort(self, error: SmgwkitError | None = None) -> None:
        """Drop the connection at once."""
        if not self.closing:
            self.error = self.error or error
        if self._transport:
            self._transport.abort()
        self._end()

    async def wait_closed(self) -> None:
        """Return when the socket is gone."""
        await self._wait_until(lambda: self._gone)

    def flush(self) -> None:
        """Send what the engine has to say by itself."""
        if (output := self.engine.take_output()) and self._transport and not self._transport.is_closing():
            if self._tap:
                self._tap.sent(output)
            self._transport.write(output)

    def pause_reading(self) -> None:
        if not self._reading_paused and not self.closing and self._transport:
            self._reading_paused = True
            self._transport.pause_reading()

    def resume_reading(self) -> None:
        if self._reading_paused and self._transport and not self._transport.is_closing():
            self._reading_paused = False
            if self._held is None:
                self._transport.resume_reading()

    def keep_alive(self) -> None:
        """Have the kernel probe a silent connection."""
        if sock := self.socket:
            sock.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)

    def connection_made(self, transport: asyncio.BaseTransport) -> None:
        self._transport = cast(asyncio.Transport, transport)
        self._transport.set_write_buffer_limits(BUFFER_BYTES)
        if peer := transport.get_extra_info("peername"):
            self.peer = Address(*peer[:2])
        if self._tap:
            self._tap.connected(self.local, self.peer)
        if self.closing:
            self._transport.abort()
        self.flush()

    def data_received(self, data: bytes) -> None:
        if (share := self.share) and len(data) >= share.piece_bytes and self._transport:
            data, self._held = data[: share.piece_bytes], memoryview(data)[share.piece_bytes :]
            self._transport.pause_reading()
            share.turns.join(self._take_turn)
        self._receive(data)

    def eof_received(self) -> bool:
        self._peer_ended(None)
        return True

    def connection_lost(self, exc: Exception | None) -> None:
        held, self._held = self._held, None
        if held and not self.closing:
            self._receive(bytes(held))
        if not self.closing:
            self.closed_by_peer = True
            self.error = self._cut(f"the connection broke: {_reason(exc)}") if exc else None
        if self._close_timer:
            self._close_timer.cancel()
        self._transport = self._partner = self._close_timer = None
        self._sink = len  # Bound methods would keep both ends alive until the garbage collector comes.
        self._gone = True
        self._end()

    def pause_writing(self) -> None:
        self._writing_paused = True
        if self._partner:
            self._partner.pause_reading()

    def resume_writing(self) -> None:
        self._writing_paused = False
        if self._partner:
            self._partner.resume_reading()
        self._wake()

    def _receive(self, data: bytes) -> None:
        engine = self.engine
        if self._tap:
            self._tap.received(data)
        plain = engine.receive(data)
        self.received_bytes += len(data)
        self.last_received_s = self._clock.monotonic_s()
        self.flush()
        if self._tap:
            self._tap.announce()
        if plain and not self.closing:
            self._sink(plain)
        if engine.error or engine.peer_closed:
            self._peer_ended(engine.error)
        if self._waiters:
            self._wake()

    def _cut(self, what: str) -> LinkError:
        hint = self.engine.explain_cut() if self.closed_by_peer else ""
        return LinkError(f"{what}; {hint}" if hint else what)

    def _take_turn(self) -> None:
        if (held := self._held) and (share := self.share):
            self._held = held[share.piece_bytes :]
            share.turns.join(self._take_turn)
            self._receive(bytes(held[: share.piece_bytes]))
            return
        self._held = None
        if not self._reading_paused and self._transport and not self._transport.is_closing():
            self._transport.resume_reading()

    def _store(self, data: bytes) -> None:
        self._buffer += data
        if len(self._buffer) >= BUFFER_BYTES:
            self.pause_reading()

    def _peer_ended(self, error: SmgwkitError | None) -> None:
        if not self.closing:
            self.closed_by_peer = error is None
            self.close(error)
        elif self._transport:
            self._transport.close()

    def _abort_when_stuck(self, undelivered_bytes: int) -> None:
        """A slow peer gets as long as it keeps taking data."""

        def review() -> None:
            if 0 < (left_bytes := self._undelivered_bytes()) < undelivered_bytes:
                self._abort_when_stuck(left_bytes)
            else:
                self.abort()

        self._close_timer = self._clock.call_later(_CLOSE_TIMEOUT_S, review)

    def _undelivered_bytes(self) -> int:
        """The kernel holds megabytes, and a slow peer's progress shows there long before it shows in our buffer."""
        sock = self._transport.get_extra_info("socket") if self._transport else None
        return self.unsent_bytes + (_kernel_queue_bytes(sock.fileno()) if sock else 0)

    def _end(self) -> None:
        self.closing = True
        if self._tap:
            self._tap.ended(self.closed_by_peer, self.error)
        callbacks, self._close_callbacks = self._close_callbacks, []
        for callback in callbacks:
            callback()
        self._wake()

    def _wake(self) -> None:
        waiters, self._waiters = self._waiters, []
        for waiter in waiters:
            if not waiter.done():
                waiter.set_result(None)

    async def _wait_until(self, condition: Callable[[], object]) -> None:
        while not condition():
            waiter: asyncio.Future[None] = asyncio.get_running_loop().create_future()
            self._waiters.append(waiter)
            try:
                await waiter
            finally:
                if waiter in self._waiters:
                    self._waiters.remove(waiter)


async def dial(address: Address, engine: Engine, clock: Clock, timeout_s: float = OPEN_TIMEOUT_S) -> Channel:
    """Connect and finish the engine's handshake. Pass a bare `Engine()` for plain TCP."""
    channel = Channel(engine, clock)
    try:
        async with clock.timeout(timeout_s):
            await asyncio.get_running_loop().create_connection(lambda: channel, address.host, address.port)
            await channel.wait_established()
    except TimeoutError:
        channel.abort()
        raise LinkTimeout(f"{address} did not complete a connection within {timeout_s:g} s") from None
    except OSError as error:
        raise LinkError(f"cannot connect to {address}: {_reason(error)}") from error
    except asyncio.CancelledError:
        channel.abort()
        raise
    return channel


def _kernel_queue_bytes(descriptor: int) -> int:
    if sys.platform == "linux":
        import fcntl
        import termios

        with suppress(OSError, ValueError):
            return int.from_bytes(fcntl.ioctl(descriptor, termios.TIOCOUTQ, bytes(4)), sys.byteorder)
    return 0


def _reason(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno and error.errno > 0:
        return os.strerror(error.errno).lower()
    return str(error)
