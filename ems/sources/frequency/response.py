"""Local frequency response: read the grid frequency over Modbus, and shed loads. It needs no tunnel."""

import asyncio
import logging
from collections.abc import Callable
from typing import Literal, Self

from pydantic import Field, model_validator

from ....base.config import ConfigModel, Seconds
from ....base.errors import InputError, LinkError
from ....link.clock import Clock
from ....link.field.modbus import ModbusConfig, ModbusDevice, Register
from .shedding import FrequencyController

_log = logging.getLogger(__name__)
_PLAUSIBLE_HZ = (45.0, 55.0)  # A meter that is starting up reads 0, which must not shed the house.
_RETRY_S = 0.5
_RELAY_REFRESH_S = 60.0

HoldOff = Callable[[str, bool], None]
"""Takes a load's name, and whether it must stay off. It must not wait."""


class FrequencyMeterConfig(ModbusConfig, Register):
    address: int = Field(0, ge=0, le=65535, alias="register")
    """The frequency's first register, counted from 0."""
    table: Literal["input", "holding"] = "input"
    scale: float = Field(1, gt=0)
    """Hertz for each unit of the register, such as 0.01."""
    interval_seconds: Seconds = Field(default=0.05, ge=0.005, le=5)


class SheddableLoad(ConfigModel):
    group: Literal["I", "II", "III", "IV", "V"]
    device: str | None = None
    """One of the EMS's own devices."""
    actuator: str | None = None
    """A radio actuator's name."""
    coil: int | None = Field(None, ge=0, le=65535)
    """A coil of the Modbus relays, which is set while the load may run."""

    @model_validator(mode="after")
    def _one_switch(self) -> Self:
        if [self.device, self.actuator, self.coil].count(None) != 2:
            raise ValueError("a load needs exactly one of device, actuator and coil")
        return self


class FrequencyResponseConfig(ConfigModel):
    meter: FrequencyMeterConfig
    loads: tuple[SheddableLoad, ...] = Field(min_length=1)
    relays: ModbusConfig | None = None
    seed: int | None = None
    """For repeatable runs only: houses with one seed switch back on together."""

    @model_validator(mode="after")
    def _switches_exist_once(self) -> Self:
        if self.relays is None and any(load.coil is not None for load in self.loads):
            raise ValueError("a load with a coil needs `relays`")
        if self.relays and self.relays.connection == self.meter.connection and self.relays.connection.startswith("/"):
            raise ValueError("the relays need a serial port of their own, or they would hold up the readings")
        if len({(load.device, load.actuator, load.coil) for load in self.loads}) < len(self.loads):
            raise ValueError("a load is listed twice")
        return self


class FrequencyResponse:
    def __init__(
        self,
        config: FrequencyResponseConfig,
        clock: Clock,
        *,
        hold_device: HoldOff | None = None,
        hold_actuator: HoldOff | None = None,
    ) -> None:
        if hold_actuator is None and any(load.actuator for load in config.loads):
            raise InputError("frequency response names an actuator, and no actuators are configured")
        if hold_device is None and any(load.device for load in config.loads):
            raise InputError("frequency response names a device, and there are no devices to switch")
        self.controller = FrequencyController(seed=config.seed)
        self.frequency_hz: float | None = None
        self._config = config
        self._clock = clock
        self._hold_device, self._hold_actuator = hold_device, hold_actuator
        self._meter = ModbusDevice(config.meter, clock)
        self._relays = ModbusDevice(config.relays, clock) if config.relays else None
        self._coils: dict[int, bool] = {}
        self._coils_changed = asyncio.Event()
        self._fault: str | None = None

    async def run(self) -> None:
        for group in self.controller.groups:  # An earlier run may have ended with loads off.
            self._switch(group.name, True)
        async with asyncio.TaskGroup() as tasks:
            tasks.create_task(self._watch())
            if self._relays:
                tasks.create_task(self._drive_relays(self._relays))

    async def _watch(self) -> None:
        try:
            while True:
                started_s = self._clock.monotonic_s()
                self.frequency_hz = await self._read_hz()
                switches = self.controller.step(self._clock.monotonic_s(), self.frequency_hz)
                for switch in switches:
                    self._switch(switch.group, switch.on)
                for switch in switches:
                    _log.info(
                        "load group %s %s at %s Hz", switch.group, "on" if switch.on else "off", self.frequency_hz
                    )
                interval_s = max(self._config.meter.interval_seconds, _RETRY_S if self.frequency_hz is None else 0)
                await self._clock.sleep(max(0, started_s + interval_s - self._clock.monotonic_s()))
        finally:
            self._meter.close()

    async def _read_hz(self) -> float | None:
        meter = self._config.meter
        try:
            words = await self._meter.read(meter.table, meter.address, meter.words)
        except LinkError as error:
            return self._missed(str(error))
        frequency_hz = meter.decode(words)
        if not _PLAUSIBLE_HZ[0] <= frequency_hz <= _PLAUSIBLE_HZ[1]:
            return self._missed(f"{frequency_hz:g} Hz cannot be right; check register, format and scale")
        self._fault = None
        return frequency_hz

    def _missed(self, cause: str) -> None:
        if self._fault is None:
            _log.warning("no grid frequency, so no load is shed: %s", cause)
        self._fault = cause

    def _switch(self, group: str, on: bool) -> None:
        for load in self._config.loads:
            if load.group != group:
                continue
            if load.device and self._hold_device:
                self._hold_device(load.device, not on)
            elif load.actuator and self._hold_actuator:
                self._hold_actuator(load.actuator, not on)
            elif load.coil is not None:
                self._coils[load.coil] = on
                self._coils_changed.set()

    async def _drive_relays(self, relays: ModbusDevice) -> None:
        written: dict[int, bool] = {}
        was_failing = False
        try:
            while True:
                self._coils_changed.clear()
                fault = None
                for coil in [coil for coil, on in self._coils.items() if written.get(coil) != on]:
                    on = self._coils[coil]
                    written.pop(coil, None)
                    try:
                        await relays.write_coil(coil, on)
                        written[coil] = on
                    except LinkError as error:
                        fault = error
                if fault and not was_failing:
                    _log.warning("the relays do not switch; still trying: %s", fault)
                was_failing = fault is not None
                if not await self._clock.wait(self._coils_changed, _RETRY_S if fault else _RELAY_REFRESH_S):
                    written.clear()  # Relays that lost power have forgotten.
        finally:
            relays.close()
