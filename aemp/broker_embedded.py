"""amqtt inside the process. It has no port, so only the front and the aEMP can reach it."""

import asyncio
from collections.abc import Callable
from typing import Any

from amqtt.adapters import ReaderAdapter, WriterAdapter
from amqtt.broker import Broker

from ..link.channel import Channel
from ..link.clock import Clock
from ..link.service import Service
from ..wire.engine import Engine
from ..wire.mqtt import DISCONNECT

# How many turns of the event loop amqtt may need to pass a message that it has read from one task to the next.
_HANDOVER_TURNS = 8


class EmbeddedBroker(Service):
    embedded = True
    username: str | None = None
    password: str | None = None

    def __init__(self, clock: Clock) -> None:
        super().__init__()
        self._clock = clock
        self._clients: dict[asyncio.Task[None], Channel] = {}
        self._broker = Broker(
            {
                "listeners": {"default": {"type": "external"}},
                "plugins": {"amqtt.plugins.authentication.AnonymousAuthPlugin": {"allow_anonymous": True}},
            }
        )

    async def start(self) -> None:
        await self._broker.start()
        self.cleanup.push_async_callback(self._broker.shutdown)

    async def stop(self) -> None:
        for channel in list(self._clients.values()):
            channel.abort()
        if self._clients:
            await asyncio.wait(self._clients, timeout=1)
        await super().stop()

    async def dial(self, client_id: str) -> Channel:
        def has_backlog() -> bool:
            session, _ = self._broker.sessions.get(client_id, (None, None))
            return session is not None and not session.delivered_message_queue.empty()

        channel = Channel(Engine(), self._clock)
        reader = _Reader(has_backlog)
        channel.connection_made(_Transport(channel, reader))
        task = self.spawn(self._serve(channel, reader, client_id))
        self._clients[task] = channel
        task.add_done_callback(self._clients.pop)
        return channel

    async def _serve(self, channel: Channel, reader: "_Reader", client_id: str) -> None:
        try:
            await self._broker.external_connected(reader, _Writer(channel), "default")
        except asyncio.IncompleteReadError:
            pass  # The client left inside its CONNECT.
        finally:
            channel.abort()
            # amqtt would look for ended sessions only once in a real second.
            await self._broker._cleanup_session(client_id)  # pyright: ignore[reportPrivateUsage]


class _Reader(ReaderAdapter):
    def __init__(self, has_backlog: Callable[[], bool]) -> None:
        self.buffer = bytearray()
        self._has_backlog = has_backlog
        self._ended = False
        self._changed = asyncio.Event()

    def feed(self, data: bytes) -> None:
        self.buffer += data
        self._changed.set()

    def feed_eof(self) -> None:
        self._ended = True
        self._changed.set()

    async def read(self, n: int = -1) -> bytes:
        while len(self.buffer) < n and not self._ended:
            self._changed.clear()
            await self._changed.wait()
        if len(self.buffer) < n or self.buffer == bytearray(DISCONNECT):
            await self._finish_deliveries()
        if len(self.buffer) < n:
            raise asyncio.IncompleteReadError(bytes(self.buffer), n)
        data = bytes(self.buffer[:n])
        del self.buffer[:n]
        return data

    async def _finish_deliveries(self) -> None:
        """amqtt drops the messages that it has not passed on yet when their sender leaves."""
        quiet_turns = 0
        while quiet_turns < _HANDOVER_TURNS:
            await asyncio.sleep(0)
            quiet_turns = 0 if self._has_backlog() else quiet_turns + 1


class _Writer(WriterAdapter):
    def __init__(self, channel: Channel) -> None:
        self._channel = channel

    def write(self, data: bytes) -> None:
        if data and not self._channel.closing:
            self._channel.data_received(bytes(data))

    async def drain(self) -> None: ...

    def get_peer_info(self) -> tuple[str, int]:
        return "front", 0

    def get_ssl_info(self) -> None: ...

    async def close(self) -> None:
        self._channel.abort()


class _Transport(asyncio.Transport):
    """The calls that a channel makes."""

    def __init__(self, channel: Channel, reader: _Reader) -> None:
        super().__init__()
        self._channel = channel
        self._reader = reader
        self._closing = False

    def write(self, data: Any) -> None:
        self._reader.feed(data)

    def is_closing(self) -> bool:
        return self._closing

    def close(self) -> None:
        if not self._closing:
            self._closing = True
            self._reader.feed_eof()
            asyncio.get_running_loop().call_soon(self._channel.connection_lost, None)

    def abort(self) -> None:
        self.close()

    def get_write_buffer_size(self) -> int:
        return len(self._reader.buffer)

    def set_write_buffer_limits(self, high: int | None = None, low: int | None = None) -> None: ...

    def pause_reading(self) -> None: ...

    def resume_reading(self) -> None: ...
