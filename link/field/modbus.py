"""One Modbus device, over TCP or a serial line. This is the only module that touches pymodbus."""

import asyncio
import logging
import math
import struct
from collections.abc import AsyncGenerator, Mapping, Sequence
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import AfterValidator, Field, field_validator

from ...base.address import Address
from ...base.config import ConfigModel, Seconds
from ...base.errors import LinkError
from ...base.imports import require_extra
from ..clock import Clock
from .line import checked_connection, parse_connection

if TYPE_CHECKING:
    from pymodbus.client import ModbusBaseClient

_STRUCT_CODES = {"float32": ">f", "uint16": ">H", "int16": ">h", "uint32": ">I", "int32": ">i"}
_MAX_WORDS_READ = 125


class Register(ConfigModel):
    """Where a device keeps one number, and how."""

    address: int = Field(ge=0, le=65535, alias="register")
    """The first register, counted from 0."""
    table: Literal["input", "holding"] = "holding"
    format: Literal["float32", "uint16", "int16", "uint32", "int32"] = "float32"
    low_word_first: bool = False
    scale: float = 1
    """The value of one unit of the register. A negative scale turns the sign round."""

    @field_validator("scale")
    @classmethod
    def _is_not_zero(cls, scale: float) -> float:
        if scale == 0:
            raise ValueError("the scale cannot be 0")
        return scale

    @property
    def words(self) -> int:
        return struct.calcsize(_STRUCT_CODES[self.format]) // 2

    def decode(self, words: Sequence[int]) -> float:
        data = b"".join(word.to_bytes(2) for word in (words[::-1] if self.low_word_first else words))
        # Rounded, or a float32 of exactly a threshold could fall just below it.
        return round(struct.unpack(_STRUCT_CODES[self.format], data)[0] * self.scale, 4)

    def encode(self, value: float) -> list[int]:
        """A whole number is cut towards zero, so that a limit is never rounded up."""
        raw = value / self.scale + 0.0
        data = struct.pack(_STRUCT_CODES[self.format], raw if self.format == "float32" else int(round(raw, 6)))
        words = list(struct.unpack(f">{self.words}H", data))
        return words[::-1] if self.low_word_first else words

    def holds(self, value: float) -> bool:
        try:
            self.encode(value)
        except (struct.error, OverflowError):
            return False
        return True


class ModbusConfig(ConfigModel):
    connection: Annotated[str, AfterValidator(checked_connection)]
    """`host:port` for Modbus TCP, or a serial port for Modbus RTU."""
    unit: int = Field(1, ge=0, le=255)
    baud_rate: int = Field(9600, ge=300, le=921_600)
    parity: Literal["N", "E", "O"] = "N"
    timeout_seconds: Seconds = Field(default=1, gt=0, le=60)


class ModbusDevice:
    """Connects on first use, and afresh after any failure, which is always a LinkError."""

    def __init__(self, config: ModbusConfig, clock: Clock) -> None:
        require_extra("meters", "pymodbus")
        # Its own report of each failed attempt would come many times a second.
        logging.getLogger("pymodbus").setLevel(logging.CRITICAL)
        self._config = config
        self._clock = clock
        self._client: ModbusBaseClient | None = None

    async def read(self, table: Literal["input", "holding"], register: int, count: int) -> list[int]:
        async with self._connected() as client:
            read = client.read_input_registers if table == "input" else client.read_holding_registers
            answer = await read(register, count=count, device_id=self._config.unit)
        if answer.isError() or len(answer.registers) != count:
            raise LinkError(f"{self._config.connection} does not give {table} register {register}")
        return list(answer.registers)

    async def read_values(self, registers: Mapping[str, Register]) -> dict[str, float]:
        """Registers that follow each other are read in one request."""
        blocks: list[list[tuple[str, Register]]] = []
        for name, register in sorted(registers.items(), key=lambda item: (item[1].table, item[1].address)):
            last = blocks[-1][-1][1] if blocks else None
            follows = last and (last.table, last.address + last.words) == (register.table, register.address)
            if follows and 2 * len(blocks[-1]) + 2 <= _MAX_WORDS_READ:
                blocks[-1].append((name, register))
            else:
                blocks.append([(name, register)])
        values: dict[str, float] = {}
        for block in blocks:
            first = block[0][1]
            words = await self.read(first.table, first.address, sum(each.words for _, each in block))
            for name, each in block:
                values[name] = each.decode(words[each.address - first.address :][: each.words])
                if not math.isfinite(values[name]):
                    raise LinkError(f"{self._config.connection} gives no number for {name}")
        return values

    async def write_value(self, register: Register, value: float) -> None:
        async with self._connected() as client:
            answer = await client.write_registers(register.address, register.encode(value), device_id=self._config.unit)
        if answer.isError():
            raise LinkError(f"{self._config.connection} refuses to write register {register.address}")

    async def write_coil(self, coil: int, on: bool) -> None:
        async with self._connected() as client:
            answer = await client.write_coil(coil, on, device_id=self._config.unit)
        if answer.isError():
            raise LinkError(f"{self._config.connection} refuses to set coil {coil}")

    def close(self) -> None:
        if self._client:
            self._client.close()
        self._client = None

    @asynccontextmanager
    async def _connected(self) -> AsyncGenerator["ModbusBaseClient"]:
        from pymodbus.exceptions import ModbusException

        try:
            async with self._clock.timeout(self._config.timeout_seconds):
                if self._client is None:
                    self._client = self._new_client()
                    if not await self._client.connect():
                        raise ConnectionError("cannot connect")
                yield self._client
        except (ModbusException, OSError) as error:
            self.close()
            raise LinkError(f"{self._config.connection}: {str(error) or 'no answer'}") from error
        finally:
            # pymodbus waits with asyncio.wait_for, which in Python 3.11 drops a cancellation that meets the answer.
            if (task := asyncio.current_task()) and task.cancelling():
                raise asyncio.CancelledError

    def _new_client(self) -> "ModbusBaseClient":
        from pymodbus.client import AsyncModbusSerialClient, AsyncModbusTcpClient

        config, target = self._config, parse_connection(self._config.connection)
        never_s = 120  # pymodbus waits in real time; the timeout that counts is the one on our clock.
        if isinstance(target, Address):
            return AsyncModbusTcpClient(target.host, port=target.port, timeout=never_s, retries=0, reconnect_delay=0)
        return AsyncModbusSerialClient(
            target, baudrate=config.baud_rate, parity=config.parity, timeout=never_s, retries=0, reconnect_delay=0
        )
