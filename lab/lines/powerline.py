"""A lab link that passes TCP connections through the powerline model, on the injected clock."""

import asyncio
import random
from collections.abc import Callable
from contextlib import suppress
from functools import partial

from ...base.address import Address
from ...base.errors import LinkError
from ...grid.powerline.transport import Medium, PowerlineSettings, Stream
from ...link.clock import Clock, Timer
from ...link.service import Service
from ...link.tunnel.channel import Channel, dial
from ...link.tunnel.listener import Listener, close_channels
from ...wire.engine import Engine

_QUEUE_BYTES = 4096


class PowerlineLink(Service):
    """One site's share of the cable. Whoever connects to it is the slave's end, and its target is the master's."""

    def __init__(self, settings: PowerlineSettings, clock: Clock, rng: random.Random | None = None) -> None:
        super().__init__()
        self.medium = Medium(settings, rng or random.Random())
        self._clock = clock
        self._sinks: dict[Stream, Callable[[bytes | None], None]] = {}
        self._timer: Timer | None = None

    async def relay(self, target: Address, *, listen: Address | None = None, priority: int = 0) -> Address:
        """Return an address to dial in place of `target`. All relays of one link share its rate."""
        carry = partial(self._carry, target, priority)
        listener = Listener("powerline link", listen or Address("127.0.0.1", 0), Engine, carry, self._clock)
        return (await self.add(listener)).address

    async def stop(self) -> None:
        await super().stop()
        if self._timer:
            self._timer.cancel()

    async def _carry(self, target: Address, priority: int, slave: Channel) -> None:
        # The report's drivers end TCP at both ends of the cable, so opening costs one exchange and no header travels.
        for uplink in (True, False):
            await self._transfer(Stream(uplink, priority), b"\0")
        master = await dial(target, Engine(), self._clock)
        pumps = [
            asyncio.create_task(self._pump(slave, master, Stream(uplink=True, priority=priority))),
            asyncio.create_task(self._pump(master, slave, Stream(uplink=False, priority=priority))),
        ]
        try:
            await asyncio.wait(pumps, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for pump in pumps:
                pump.cancel()
            await close_channels([master])

    async def _pump(self, source: Channel, target: Channel, stream: Stream) -> None:
        """Carry one direction until its source has ended and all of its bytes have arrived."""
        moved = asyncio.Event()

        def deliver(data: bytes | None) -> None:
            if data is None:
                for channel in (source, target):
                    channel.abort(LinkError("a powerline fragment was lost too often"))
            else:
                target.write(data)
            moved.set()

        async def wait_for_room(max_waiting_bytes: int) -> None:
            while len(stream.waiting) > max_waiting_bytes:
                moved.clear()
                await moved.wait()

        self._sinks[stream] = deliver
        try:
            with suppress(LinkError):
                while data := await source.read(_QUEUE_BYTES):
                    self._send(stream, data)
                    await wait_for_room(_QUEUE_BYTES)
                    if not target.closing:
                        await target.drain()
            await wait_for_room(0)
        finally:
            self._forget(stream)

    async def _transfer(self, stream: Stream, data: bytes) -> None:
        arrived = asyncio.Queue[bytes | None]()
        self._sinks[stream] = arrived.put_nowait
        try:
            self._send(stream, data)
            if await arrived.get() is None:
                raise LinkError("a powerline fragment was lost too often")
        finally:
            self._forget(stream)

    def _send(self, stream: Stream, data: bytes) -> None:
        self.medium.send(stream, data, self._clock.monotonic_s())
        self._advance()

    def _forget(self, stream: Stream) -> None:
        del self._sinks[stream]
        self.medium.drop(stream)

    def _advance(self) -> None:
        now_s = self._clock.monotonic_s()
        for delivery in self.medium.advance(now_s):
            self._sinks[delivery.stream](delivery.data)
        if self._timer:
            self._timer.cancel()
        due_s = self.medium.next_due_s()
        self._timer = None if due_s is None else self._clock.call_later(due_s - now_s, self._advance)
