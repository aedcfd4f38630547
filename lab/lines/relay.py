"""A relay in one leg of a tunnel. It sees only encrypted bytes, and passes them on unless an impairment says no."""

import asyncio
import socket
import struct
from contextlib import suppress

from ...base.errors import SmgwkitError
from ...link.clock import Clock
from ...link.service import Service
from ...link.tunnel.channel import Channel, dial
from ...link.tunnel.listener import Listener, close_channels
from ...wire.engine import Engine
from ..layout.plans import Detour


class Flow:
    """One direction of one relayed connection."""

    def __init__(self, source: Channel, target: Channel, *, from_client: bool) -> None:
        self.source = source
        self.target = target
        self.from_client = from_client
        self.passed_bytes = 0

    def reset(self) -> None:
        for channel in (self.source, self.target):
            if sock := channel.socket:
                sock.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))  # RST, not FIN
            channel.abort()


class Impairment:
    """What a fault does to a link. This one does nothing."""

    def admits(self) -> bool:
        """Whether a new connection gets through."""
        return True

    async def carry(self, flow: Flow, pieces: list[bytes]) -> list[bytes]:
        """Take as long as the link would, and return the pieces to send, each on its own."""
        return pieces


class Relay(Service):
    def __init__(self, detour: Detour, clock: Clock, *, carries_socks: bool) -> None:
        super().__init__()
        self.detour = detour
        self.carries_socks = carries_socks
        self.impairments: list[Impairment] = []
        self.connections: set[Flow] = set()
        self._clock = clock

    async def start(self) -> None:
        await self.add(Listener(f"the {self.detour.leg} link", self.detour.listen, Engine, self._serve, self._clock))

    async def _serve(self, client: Channel) -> None:
        try:
            if not all(impairment.admits() for impairment in list(self.impairments)):
                raise ConnectionRefusedError
            server = await dial(self.detour.target, Engine(), self._clock)
        except (SmgwkitError, ConnectionRefusedError):
            Flow(client, client, from_client=True).reset()
            return
        flows = Flow(client, server, from_client=True), Flow(server, client, from_client=False)
        self.connections.add(flows[0])
        pumps = [self.spawn(self._pump(flow)) for flow in flows]
        try:
            await asyncio.wait(pumps)
        finally:
            self.connections.discard(flows[0])
            await close_channels([server])

    async def _pump(self, flow: Flow) -> None:
        with suppress(SmgwkitError):
            while data := await flow.source.read():
                for number, piece in enumerate(await self._impaired(flow, [data])):
                    if number:  # Two turns of the loop let the receiver see each piece alone.
                        await asyncio.sleep(0)
                        await asyncio.sleep(0)
                    flow.target.write(piece)
                    flow.passed_bytes += len(piece)
                    await flow.target.drain()
        await self._impaired(flow, [])  # A stalled link does not pass a close on either.
        flow.target.close()

    async def _impaired(self, flow: Flow, pieces: list[bytes]) -> list[bytes]:
        for impairment in list(self.impairments):
            pieces = await impairment.carry(flow, pieces)
        return pieces
