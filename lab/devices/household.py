"""A heat pump, a battery, a PV system and an appliance on Modbus TCP. The registers are ours, and no vendor's."""

import math
import struct
from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Any, ClassVar, Self

from ...base.address import Address
from ...ems.planning.sun import sun_height
from ...link.clock import Clock, Timer
from .modbus import ModbusServer

SIMULATORS: dict[str, type["HouseholdSimulator"]] = {}

_SETPOINT, _ENABLE = 100, 102
_TICK_S = 60.0


@dataclass
class Surroundings:
    """What the devices of one house share. `clearness` is PV's yield with the sun overhead, as a share of its peak."""

    outdoor_c: float = 5
    clearness: float = 0.8
    house_w: Callable[[], float] = lambda: 0.0


class HouseholdSimulator(ModbusServer):
    """It takes the fields of its entry in the EMS's `devices`. A subclass with a `kind` is at once usable in a lab.

    Register 0 is its power and 2, 4, ... are its `readings`, each a float32. Register 100 takes a setpoint in W as
    an int32, which counts while register 102 is 1. `trace` lists each change of power as (time, W).
    """

    kind: ClassVar[str]
    readings: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        SIMULATORS[cls.kind] = cls

    def __init__(
        self, clock: Clock, device: Any, surroundings: Surroundings | None = None, *, address: Address | None = None
    ) -> None:
        super().__init__(address)
        self.device = device
        self.surroundings = surroundings or Surroundings()
        self.setpoint_w = 0.0
        self.is_steered = False
        self.is_connected = True
        """False while an actuator has cut its supply."""
        self.power_w = 0.0
        self.trace: list[tuple[datetime, float]] = [(clock.now(), 0.0)]
        self._clock = clock
        self._since_s = clock.monotonic_s()
        self._timer: Timer | None = None

    @classmethod
    def register_map(cls) -> dict[str, Any]:
        """For the `modbus` section of the EMS's config."""
        return {
            "read": {name: {"register": 2 * place} for place, name in enumerate(("power_w", *cls.readings))},
            "setpoint": {"register": _SETPOINT, "format": "int32"},
            "enable": {"register": _ENABLE, "format": "uint16"},
        }

    @abstractmethod
    def choose_w(self) -> float:
        """Its power from now on."""

    def pass_time(self, seconds: float) -> None:
        """Carry its state on at its present power."""

    def steady_for_s(self) -> float:
        return _TICK_S

    async def __aenter__(self) -> Self:
        await super().__aenter__()
        self.update()
        return self

    async def __aexit__(self, *_: object) -> None:
        if self._timer:
            self._timer.cancel()
        await super().__aexit__()

    def update(self) -> None:
        now_s = self._clock.monotonic_s()
        self.pass_time(now_s - self._since_s)
        self._since_s = now_s
        if (power_w := self.choose_w() if self.is_connected else 0.0) != self.power_w:
            self.power_w = power_w
            self.trace.append((self._clock.now(), power_w))
        if self._timer:
            self._timer.cancel()
        self._timer = self._clock.call_later(max(0.001, min(self.steady_for_s(), _TICK_S)), self.update)

    def registers(self) -> bytes:
        self.update()
        return b"".join(struct.pack(">f", getattr(self, name)) for name in ("power_w", *self.readings))

    def write_registers(self, first: int, data: bytes) -> bool:
        if (first, len(data)) not in ((_SETPOINT, 4), (_ENABLE, 2)):
            return False
        if not self.is_silent:
            if first == _SETPOINT:
                self.setpoint_w = int.from_bytes(data, signed=True)
            else:
                self.is_steered = any(data)
            self.update()
        return True


class HeatPumpSimulator(HouseholdSimulator):
    """Left to itself it is a two-point thermostat at `min_c`; behind an actuator, at `max_c`."""

    kind = "heat_pump"
    readings = ("indoor_c", "outdoor_c")

    def __init__(self, clock: Clock, device: Any, *args: Any, **options: Any) -> None:
        super().__init__(clock, device, *args, **options)
        self.indoor_c: float = device.indoor_c
        self.thermostat_c: float = device.min_c
        self.temperatures: list[tuple[datetime, float]] = [(clock.now(), self.indoor_c)]

    @property
    def outdoor_c(self) -> float:
        return self.surroundings.outdoor_c

    def choose_w(self) -> float:
        if self.is_steered:
            return min(self.setpoint_w, self.device.max_w) if self.setpoint_w >= self.device.min_w else 0
        return self.device.max_w if self.indoor_c < self.thermostat_c + (0.5 if self.power_w else 0) else 0

    def pass_time(self, seconds: float) -> None:
        device = self.device
        cop = max(1, device.cop + device.cop_per_k * (self.outdoor_c - 7))
        final_c = self.outdoor_c + self.power_w * cop / device.heat_loss_w_per_k
        time_constant_s = device.heat_capacity_kwh_per_k * 3.6e6 / device.heat_loss_w_per_k
        self.indoor_c = final_c + (self.indoor_c - final_c) * math.exp(-seconds / time_constant_s)
        if abs(self.indoor_c - self.temperatures[-1][1]) > 0.01:
            self.temperatures.append((self._clock.now(), self.indoor_c))


class BatterySimulator(HouseholdSimulator):
    """Left to itself it brings the house's power to zero."""

    kind = "battery"
    readings = ("stored_kwh",)

    def __init__(self, clock: Clock, device: Any, *args: Any, **options: Any) -> None:
        super().__init__(clock, device, *args, **options)
        self.stored_kwh: float = device.stored_kwh

    def choose_w(self) -> float:
        wanted_w = self.setpoint_w if self.is_steered else self.power_w - self.surroundings.house_w()
        lowest_w = -self.device.max_discharge_w if self.stored_kwh > 1e-5 else 0
        highest_w = self.device.max_charge_w if self.stored_kwh < self.device.capacity_kwh - 1e-5 else 0
        return round(min(max(wanted_w, lowest_w), highest_w))

    def pass_time(self, seconds: float) -> None:
        self.stored_kwh = min(max(0, self.stored_kwh + self._kwh_per_s * seconds), self.device.capacity_kwh)

    def steady_for_s(self) -> float:
        edge_kwh = self.device.capacity_kwh if self.power_w > 0 else 0
        return (edge_kwh - self.stored_kwh) / self._kwh_per_s if self.power_w else math.inf

    @property
    def _kwh_per_s(self) -> float:
        return self.power_w * self.device.efficiency ** (1 if self.power_w > 0 else -1) / 3.6e6


class PvSimulator(HouseholdSimulator):
    kind = "pv"

    @property
    def available_w(self) -> float:
        return round(self.device.peak_w * self.surroundings.clearness * sun_height(self._clock.now()))

    def choose_w(self) -> float:
        return max(-self.available_w, min(0, self.setpoint_w)) if self.is_steered else -self.available_w


@dataclass
class ApplianceRun:
    started_at: datetime
    ended_at: datetime | None = None
    paused_s: float = 0


class ApplianceSimulator(HouseholdSimulator):
    """Once loaded it runs its programme whenever it is not held at 0 W. `runs` has what happened."""

    kind = "appliance"

    def __init__(self, clock: Clock, device: Any, *args: Any, **options: Any) -> None:
        super().__init__(clock, device, *args, **options)
        self.runs: list[ApplianceRun] = []
        self._done_s: float | None = None
        self._is_running = False

    def load(self) -> None:
        self.update()
        self._done_s = 0
        self.update()

    def choose_w(self) -> float:
        step = self._step()
        self._is_running = step is not None and (not self.is_steered or self.setpoint_w > 0)
        if self._is_running and (not self.runs or self.runs[-1].ended_at):
            self.runs.append(ApplianceRun(self._clock.now()))
        return step[1] if step and self._is_running else 0

    def pass_time(self, seconds: float) -> None:
        if self._done_s is None or not self.runs or self.runs[-1].ended_at:
            return
        if self._is_running:
            self._done_s += seconds
        else:
            self.runs[-1].paused_s += seconds
        self._is_running &= self.is_connected
        if self._step() is None:
            self._done_s, self.runs[-1].ended_at = None, self._clock.now()

    def steady_for_s(self) -> float:
        return step[0] if (step := self._step()) and self._is_running else math.inf

    def _step(self) -> tuple[float, float] | None:
        """The seconds left of the present step, and its power."""
        programme: Sequence[Any] = self.device.programme if self._done_s is not None else ()
        left_s = -(self._done_s or 0)
        for step in programme:
            if (left_s := left_s + 60 * step.minutes) > 1e-4:
                return left_s, step.power_w
        return None
