"""The server's side of Modbus TCP, for simulated devices."""

import struct
from abc import abstractmethod

from .tcp_device import FaultyAnswers, TcpDevice

_READ_HOLDING, _READ_INPUT, _WRITE_COIL, _WRITE_REGISTERS = 3, 4, 5, 16
_ILLEGAL_FUNCTION, _ILLEGAL_ADDRESS = 1, 2


class ModbusServer(TcpDevice, FaultyAnswers):
    """It answers every unit, and its input and holding registers are the same."""

    @abstractmethod
    def registers(self) -> bytes:
        """All that can be read, from register 0."""

    def write_coil(self, coil: int, on: bool) -> bool:
        """Say whether there is such a coil."""
        return False

    def write_registers(self, first: int, data: bytes) -> bool:
        """Say whether these registers can be written."""
        return False

    def respond(self, received: bytearray) -> bytes:
        answers = b""
        while len(received) >= 8 and len(received) >= (end := 6 + max(2, int.from_bytes(received[4:6]))):
            request = bytes(received[:end])
            del received[:end]
            body = request[6:7] + self._execute(request[7], request[8:])
            # Modbus TCP has no checksum; a spoiled transaction number is the nearest thing.
            answers += self.spoiled(request[:4] + len(body).to_bytes(2) + body, checksum_at=0)
        return answers

    def _execute(self, function: int, arguments: bytes) -> bytes:
        if function not in (_READ_HOLDING, _READ_INPUT, _WRITE_COIL, _WRITE_REGISTERS) or len(arguments) < 4:
            return bytes([function | 0x80, _ILLEGAL_FUNCTION])
        first, amount = struct.unpack_from(">HH", arguments)
        if function == _WRITE_COIL:
            if self.write_coil(first, bool(amount)):
                return bytes([function]) + arguments[:4]
        elif function == _WRITE_REGISTERS:
            if len(arguments) == 5 + 2 * amount and self.write_registers(first, arguments[5:]):
                return bytes([function]) + arguments[:4]
        elif 2 * (first + amount) <= len(registers := self.registers()):
            return bytes([function, 2 * amount]) + registers[2 * first : 2 * (first + amount)]
        return bytes([function | 0x80, _ILLEGAL_ADDRESS])
