"""The wire to a meter or an actuator gateway: a TCP converter or a serial port, behind one small interface."""

import asyncio
import os
import re
from collections.abc import AsyncGenerator
from contextlib import asynccontextmanager
from dataclasses import dataclass
from typing import Protocol

from ...base.address import Address
from ...base.errors import InputError, LinkError
from ...base.imports import require_extra
from ..clock import Clock

_CONNECT_TIMEOUT_S = 10


class SilenceError(LinkError):
    """The line is there, and the device did not answer."""


@dataclass(frozen=True)
class SerialFormat:
    baud_rate: int
    data_bits: int
    parity: str


class Line(Protocol):
    async def send(self, data: bytes) -> None: ...

    async def receive(self) -> bytes:
        """The next bytes, or none once the line has closed."""
        ...

    async def change_speed(self, baud_rate: int) -> None: ...

    @property
    def is_serial(self) -> bool: ...


def parse_connection(text: str) -> Address | str:
    """A converter's `host:port`, or a serial port's path. Raise ValueError, as pydantic expects, for anything else."""
    text = text.strip()
    if re.fullmatch(r"(serial://)?/[^\0]+", text):
        return text.removeprefix("serial://")
    try:
        return Address.parse(text.removeprefix("tcp://"))
    except ValueError:
        raise ValueError(f"{text!r} is neither host:port nor a serial port such as /dev/ttyUSB0") from None


def checked_connection(text: str) -> str:
    """For config fields."""
    return str(parse_connection(text))


async def receive_within(line: Line, clock: Clock, timeout_s: float) -> bytes:
    """The next bytes, or none if the device says nothing for that long."""
    try:
        async with clock.timeout(timeout_s):
            return await line.receive()
    except TimeoutError:
        return b""


@asynccontextmanager
async def open_line(connection: str, serial_format: SerialFormat, clock: Clock) -> AsyncGenerator[Line]:
    try:
        target = parse_connection(connection)
    except ValueError as error:
        raise InputError(str(error)) from None
    try:
        if isinstance(target, Address):
            async with clock.timeout(_CONNECT_TIMEOUT_S):
                line = _TcpLine(*await asyncio.open_connection(target.host, target.port))
        else:
            line = _SerialLine(target, serial_format, clock)
    except OSError as error:
        raise LinkError(f"cannot open {target}: {_cause(error)}") from error
    try:
        yield line
    except OSError as error:
        raise LinkError(f"the line to {target} broke: {_cause(error)}") from error
    finally:
        line.close()


def _cause(error: OSError) -> str:
    return os.strerror(error.errno) if error.errno and error.errno > 0 else str(error) or "timed out"


class _TcpLine:
    is_serial = False

    def __init__(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        self._reader, self._writer = reader, writer

    async def send(self, data: bytes) -> None:
        self._writer.write(data)
        await self._writer.drain()

    async def receive(self) -> bytes:
        return await self._reader.read(4096)

    async def change_speed(self, baud_rate: int) -> None:
        """A converter's speed is set in the converter."""

    def close(self) -> None:
        self._writer.close()


class _SerialLine:
    is_serial = True

    def __init__(self, path: str, serial_format: SerialFormat, clock: Clock) -> None:
        require_extra("meters", "serial")
        import termios

        import serial

        self._clock = clock
        self._settings_errors = (termios.error, ValueError)
        try:
            self._port = serial.Serial(
                path, serial_format.baud_rate, serial_format.data_bits, serial_format.parity, timeout=0, exclusive=True
            )
        except self._settings_errors as error:
            raise LinkError(f"{path} does not take {serial_format.baud_rate} baud: {error}") from error

    async def send(self, data: bytes) -> None:
        self._port.write(data)

    async def receive(self) -> bytes:
        loop, readable = asyncio.get_running_loop(), asyncio.Event()
        descriptor = self._port.fileno()
        loop.add_reader(descriptor, readable.set)
        try:
            while not (data := self._port.read(4096)):
                readable.clear()
                await readable.wait()
        finally:
            loop.remove_reader(descriptor)
        return data

    async def change_speed(self, baud_rate: int) -> None:
        try:
            await self._clock.in_thread(self._port.flush)  # What was sent must leave at the old speed.
            self._port.baudrate = baud_rate
        except self._settings_errors as error:
            raise LinkError(f"{self._port.port} does not take {baud_rate} baud: {error}") from error

    def close(self) -> None:
        self._port.close()
