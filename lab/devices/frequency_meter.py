"""A Modbus TCP frequency meter with relay outputs."""

import struct

from ...base.address import Address
from ...link.clock import Clock
from .modbus import ModbusServer

COILS = 16


class FrequencyMeter(ModbusServer):
    """Set `frequency_hz`. Registers 0 and 1 hold it as a float32, and register 2 in hundredths.

    `coils` are 16 relays, and `switchings` lists each change as (monotonic time, coil, on).
    """

    def __init__(self, clock: Clock, frequency_hz: float = 50.0, *, address: Address | None = None) -> None:
        super().__init__(address)
        self.frequency_hz = frequency_hz
        self.readings = 0
        self.coils = [True] * COILS
        self.switchings: list[tuple[float, int, bool]] = []
        self._clock = clock

    def registers(self) -> bytes:
        self.readings += 1
        return struct.pack(">fH", self.frequency_hz, round(self.frequency_hz * 100))

    def write_coil(self, coil: int, on: bool) -> bool:
        if coil < COILS and self.coils[coil] != on:
            self.coils[coil] = on
            self.switchings.append((self._clock.monotonic_s(), coil, on))
        return coil < COILS
