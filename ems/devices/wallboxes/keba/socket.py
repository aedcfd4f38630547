"""The one UDP socket of all KEBA boxes: each answers to port 7090, not to the port that asked."""

import asyncio
import errno
import logging
import socket
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .....base.address import Address
from .....base.errors import LinkError, ProtocolError
from .....link.clock import Clock
from .....link.rate import TokenBucket
from .....link.service import Service
from .....wire.devices.keba import Receipt, Report, parse_reply

log = logging.getLogger(__name__)

MAX_DATAGRAMS_PER_SECOND = 100


@dataclass(frozen=True)
class _Box:
    address: Address
    serial: str | None
    receive: Callable[[Receipt | Report], object]


class KebaSocket(Service, asyncio.DatagramProtocol):
    def __init__(self, address: Address, clock: Clock) -> None:
        super().__init__()
        self.address = address
        self._clock = clock
        self._boxes: list[_Box] = []
        self._rates: dict[Address | None, TokenBucket] = {}
        self._complaints = TokenBucket(per_second=1 / 60, burst=5)
        self._transport: asyncio.DatagramTransport | None = None

    async def start(self) -> None:
        try:
            self._transport, _ = await asyncio.get_running_loop().create_datagram_endpoint(
                lambda: self, local_addr=(self.address.host, self.address.port), family=socket.AF_INET
            )
        except OSError as error:
            cause = error.strerror
            if error.errno == errno.EADDRINUSE:
                cause = "it is taken. KEBA boxes answer only to this port, so one program on a host can control them"
            raise LinkError(f"cannot listen for wallboxes on UDP {self.address}: {cause}") from error

    async def stop(self) -> None:
        if self._transport:
            self._transport.abort()
            self._transport = None
            await asyncio.sleep(0)  # The socket is closed on the loop's next turn.
        await super().stop()

    def register(self, address: Address, serial: str | None, receive: Callable[[Receipt | Report], object]) -> None:
        self._boxes.append(_Box(address, serial, receive))

    def send(self, address: Address, command: str) -> None:
        if self._transport:
            self._transport.sendto(command.encode(), (address.host, address.port))

    def datagram_received(self, data: bytes, addr: tuple[str | Any, int]) -> None:
        box = self._by_sender(Address(addr[0], addr[1]))
        sender = box.address if box else None  # All strangers share one allowance.
        if sender not in self._rates:
            self._rates[sender] = TokenBucket(MAX_DATAGRAMS_PER_SECOND, burst=MAX_DATAGRAMS_PER_SECOND)
        if not self._rates[sender].take(self._clock.monotonic_s()):
            return
        try:
            reply = parse_reply(data)
        except ProtocolError as error:
            if box and self._complaints.take(self._clock.monotonic_s()):
                log.warning("the wallbox at %s: %s", box.address, error)
            return
        if box is None and isinstance(reply, Report) and (serial := reply.text("Serial")):
            box = next((each for each in self._boxes if each.serial == serial), None)
        if box:
            box.receive(reply)

    def _by_sender(self, sender: Address) -> _Box | None:
        on_host = [box for box in self._boxes if box.address.host == sender.host]
        if len(on_host) == 1:
            return on_host[0]
        return next((box for box in on_host if box.address == sender), None)
