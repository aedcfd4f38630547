"""amqtt inside the process. It has no port, so only the aEMP and its front can reach it."""

import asyncio
import socket

from amqtt.adapters import StreamReaderAdapter, StreamWriterAdapter
from amqtt.broker import Broker

from ...link.clock import Clock
from ...link.service import Service
from ...link.tunnel.channel import Channel
from ...wire.engine import Engine


class EmbeddedBroker(Service):
    embedded = True
    username: str | None = None
    password: str | None = None

    def __init__(self, clock: Clock) -> None:
        super().__init__()
        self._clock = clock
        self._clients: set[asyncio.Task[None]] = set()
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
        """Its clients have said goodbye by now. amqtt tidies up only after those that it sees leave."""
        if self._clients:
            await asyncio.wait(self._clients, timeout=1)
        await super().stop()

    async def dial(self) -> Channel:
        ours, brokers = socket.socketpair()
        reader, writer = await asyncio.open_connection(sock=brokers)
        client = self.spawn(self._serve(reader, writer))
        self._clients.add(client)
        client.add_done_callback(self._clients.discard)
        channel = Channel(Engine(), self._clock)
        await asyncio.get_running_loop().create_connection(lambda: channel, sock=ours)
        return channel

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        try:
            await self._broker.external_connected(StreamReaderAdapter(reader), _Writer(writer), "default")
        except (asyncio.IncompleteReadError, OSError):
            return  # The client left inside its CONNECT.
        finally:
            writer.close()


class _Writer(StreamWriterAdapter):
    def get_peer_info(self) -> tuple[str, int]:
        """amqtt turns a client without an address away."""
        return "aemp", 0
