"""The simulators of one site beside its wallbox, and what their own meters have seen."""

from bisect import bisect_right
from collections.abc import Iterable
from datetime import datetime, timedelta
from itertools import groupby
from typing import NamedTuple, TypeVar

from ..base.errors import InputError
from ..link.clock import Clock
from ..link.service import Service
from .devices.actuators import ActuatorGateway
from .devices.car import SimulatedWallbox
from .devices.frequency_meter import FrequencyMeter
from .devices.household import SIMULATORS, HeatPumpSimulator, HouseholdSimulator, Surroundings
from .devices.meters import GridStateMeter, IecMeter, MbusMeter
from .layout.equipment import actuator_numbers
from .layout.plans import SitePlan

T = TypeVar("T")
Trace = list[tuple[datetime, float]]


class _Count(NamedTuple):
    at: datetime
    import_wh: float
    export_wh: float
    power_w: float


class Equipment(Service):
    def __init__(self, plan: SitePlan, wallbox: SimulatedWallbox, clock: Clock) -> None:
        super().__init__()
        spec, addresses = plan.spec, plan.addresses
        self._plan, self._wallbox, self._clock = plan, wallbox, clock
        self._started = clock.now(), clock.monotonic_s()
        self.surroundings = Surroundings(house_w=self._house_w)
        self.devices = {
            each.id: SIMULATORS[each.kind](
                clock, each.example(), self.surroundings, address=addresses[f"device/{each.id}"]
            )
            for each in spec.devices
        }
        self.meters = {
            each.id: (MbusMeter if each.protocol == "M-Bus" else IecMeter)(
                clock, f"{10_000_001 + place}", import_wh=each.import_wh, address=addresses[f"meter/{each.id}"]
            )
            for place, each in enumerate(spec.meters)
        }
        self.grid_meter = GridStateMeter(address=addresses["grid-meter"]) if spec.grid_meter else None
        self.frequency_meter = spec.frequency_response and FrequencyMeter(clock, address=addresses["frequency"])
        self.actuators = self._wire_actuators()
        self._own_w = {each.id: each.power_w for each in spec.meters}
        self._counts: dict[str, list[_Count]] = {name: [] for name in self.meters}
        self._let_power_flow()

    async def start(self) -> None:
        others = (self.grid_meter, self.frequency_meter, self.actuators)
        for simulator in (*self.devices.values(), *self.meters.values(), *others):
            if simulator:
                await self.cleanup.enter_async_context(simulator)

    def device(self, name: str) -> HouseholdSimulator:
        return self._find("device", name, self.devices)

    def meter(self, name: str) -> MbusMeter | IecMeter:
        return self._find("meter", name, self.meters)

    def was_reached(self, name: str | None) -> bool:
        """Whether an EMS has spoken to this device, or else to any."""
        reached = {"wallbox": bool(self._wallbox.commands)}
        reached |= {each: device.was_reached for each, device in self.devices.items()}
        reached |= dict.fromkeys(actuator_numbers(self._plan), bool(self.actuators and self.actuators.was_reached))
        has_relays = bool(self.frequency_meter and self.frequency_meter.was_reached)
        reached |= {load.id: has_relays for load in self._plan.spec.relay_loads}
        return any(reached.values()) if name is None else self._find("device", name, reached)

    def set_meter_power(self, name: str, power_w: float) -> None:
        self.meter(name)
        self._own_w[name] = power_w
        self._let_power_flow()

    def exchange_meter(self, name: str, serial: str) -> None:
        self.meter(name).exchange(serial)
        self._let_power_flow()

    def counted_wh(self, name: str, moment: datetime) -> list[tuple[float, float]]:
        """What the meter's import and export registers held then. At the moment of an exchange there are two."""
        counts = self._counts[name]
        earlier = [each for each in counts if each.at < moment][-1:]
        found: list[tuple[float, float]] = []
        for count in (*earlier, *(each for each in counts if each.at == moment)):
            energy_wh = count.power_w * (moment - count.at).total_seconds() / 3600
            found.append((count.import_wh + max(0, energy_wh), count.export_wh + max(0, -energy_wh)))
        return found

    def traces(self) -> dict[str, Trace]:
        """Each change of power, of the wallbox, the devices and the loads behind relays."""
        started_at, started_s = self._started
        traces = {"wallbox": [(started_at, 0.0), *self._wallbox.trace]}
        traces |= {name: device.trace for name, device in self.devices.items()}
        switchings = self.frequency_meter.switchings if self.frequency_meter else []
        for coil, load in enumerate(self._plan.spec.relay_loads):
            changes = [(started_s, True), *((at_s, on) for at_s, which, on in switchings if which == coil)]
            traces[load.id] = [
                (started_at + timedelta(seconds=at_s - started_s), (load.power_w or 0) * on) for at_s, on in changes
            ]
        return traces

    def trace(self, since: datetime, name: str | None = None) -> Trace:
        """Of one device, or of the whole house at its meter. Of several changes at one instant the last counts."""
        traces = self.traces()
        chosen = traces.values() if name is None else [self._find("device", name, traces)]
        return _summed((_since(trace, since) for trace in chosen), self._plan.spec.load_w if name is None else 0)

    def _house_w(self) -> float:
        return self._plan.spec.load_w + sum(trace[-1][1] for trace in self.traces().values())

    def _find(self, what: str, name: str, known: dict[str, T]) -> T:
        if name not in known:
            raise InputError(f"{self._plan.name} has no {what} {name!r}; it has: {', '.join(known) or 'none'}")
        return known[name]

    def _let_power_flow(self) -> None:
        for spec in self._plan.spec.meters:
            meter = self.meters[spec.id]
            meter.power_w = self._own_w[spec.id] + sum(self.meters[name].power_w for name in spec.feeds)
            self._counts[spec.id].append(_Count(self._clock.now(), meter.import_wh, meter.export_wh, meter.power_w))

    def _wire_actuators(self) -> ActuatorGateway | None:
        switched = {number: self.devices[name] for name, number in actuator_numbers(self._plan).items()}
        if not switched:
            return None

        def follow(number: int, on: bool) -> None:
            switched[number].update()
            switched[number].is_connected = on
            switched[number].update()

        for device in switched.values():
            if isinstance(device, HeatPumpSimulator):
                device.thermostat_c = device.device.max_c
        loads_w = {number: device.device.rated_w() for number, device in switched.items()}
        radio = ActuatorGateway(self._clock, loads_w, address=self._plan.addresses["actuators"])
        radio.on_switch = follow
        return radio


def _since(trace: Trace, start: datetime) -> Trace:
    """It begins with the power that held at `start`."""
    later = bisect_right(trace, start, key=lambda change: change[0])
    return [(start, trace[later - 1][1] if later else 0), *trace[later:]]


def _summed(traces: Iterable[Trace], load_w: float) -> Trace:
    changes = sorted(
        ((at, place, power_w) for place, trace in enumerate(traces) for at, power_w in trace), key=lambda each: each[0]
    )
    powers_w: dict[int, float] = {}
    total: Trace = []
    for at, together in groupby(changes, key=lambda each: each[0]):
        powers_w |= {place: power_w for _, place, power_w in together}
        total.append((at, load_w + sum(powers_w.values())))
    return total
