"""One Modbus device, over TCP or a serial line. This is the only module that touches pymodbus."""

import asyncio
import logging
from collections.abc import AsyncGenerator
from contextlib import asynccontextmanager
from typing import TYPE_CHECKING, Annotated, Literal

from pydantic import AfterValidator, Field

from ..base.address import Address
from ..base.config import ConfigModel, Seconds
from ..base.errors import LinkError
from ..base.imports import require_extra
from ..link.clock import Clock
from ..link.field_line import checked_connection, parse_connection

if TYPE_CHECKING:
    from pymodbus.client import ModbusBaseClient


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
