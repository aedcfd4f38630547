"""What the simulated meters and actuators share: a TCP port, and faults asked for by name."""

import asyncio
from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from typing import Self

from ...base.address import Address
from ...base.choice import Choice
from ...base.errors import LinkError
from ...link.ports import free_address


class LineFault(Choice):
    SILENT = "silent"
    BAD_CHECKSUM = "bad-checksum"
    TORN = "torn"


class TcpDevice(ABC):
    """Listens inside `async with`, or while `run` runs. Its `address` is known from the start."""

    def __init__(self, address: Address | None = None) -> None:
        self.address = address or free_address()
        self.was_reached = False
        self._server: asyncio.Server | None = None
        self._clients: set[asyncio.StreamWriter] = set()

    @abstractmethod
    def respond(self, received: bytearray) -> bytes:
        """Remove the whole requests from `received`, and give the answer."""

    async def __aenter__(self) -> Self:
        try:
            self._server = await asyncio.start_server(self._serve, self.address.host, self.address.port)
        except OSError as error:
            raise LinkError(f"cannot listen on {self.address}: {error.strerror}") from error
        self.address = Address(self.address.host, self._server.sockets[0].getsockname()[1])
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._server:
            self._server.close()
        self.disconnect()

    async def run(self) -> None:
        async with self:
            await asyncio.Future[None]()

    def disconnect(self) -> None:
        for client in self._clients:
            client.close()

    def broadcast(self, data: bytes) -> None:
        for client in self._clients:
            if not client.is_closing():
                client.write(data)

    async def _serve(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._clients.add(writer)
        received = bytearray()
        try:
            with suppress(OSError, asyncio.CancelledError):
                while data := await reader.read(4096):
                    received += data
                    self.was_reached = True
                    writer.write(self.respond(received))
                    await writer.drain()
        finally:
            self._clients.discard(writer)
            writer.close()


class FaultyAnswers:
    """Spoils a device's answers on request."""

    _fault: LineFault | None = None
    _faults_left: int | None = None
    _on_spoiled: Callable[[], object] | None = None

    @property
    def is_silent(self) -> bool:
        return self._fault is LineFault.SILENT and self._faults_left != 0

    def fail(
        self, fault: LineFault | str, times: int | None = None, *, on_spoiled: Callable[[], object] | None = None
    ) -> None:
        """Spoil the next `times` answers that carry data, or all until `recover`."""
        self._fault, self._faults_left = LineFault(fault), times
        self._on_spoiled = on_spoiled

    def recover(self) -> None:
        self._fault = None

    def spoiled(self, answer: bytes, checksum_at: int) -> bytes:
        if self._fault is None or self._faults_left == 0:
            return answer
        if self._faults_left is not None:
            self._faults_left -= 1
        if self._on_spoiled:
            self._on_spoiled()
        if self._fault is LineFault.BAD_CHECKSUM:
            damaged = bytearray(answer)
            damaged[checksum_at] ^= 0x01
            return bytes(damaged)
        return answer[: len(answer) // 2] if self._fault is LineFault.TORN else b""
