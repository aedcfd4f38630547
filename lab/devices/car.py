"""A car, and the part that every simulated wallbox has: a socket with a meter that records what flows."""

from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal, NamedTuple

from ...base.offsets import with_offset
from ...link.clock import Clock, Timer
from ...link.service import Service

_MIN_PILOT_A = 6


@dataclass
class Car:
    capacity_kwh: float = 100
    stored_kwh: float = 0
    phases: Literal[1, 2, 3] = 3
    max_a: float = 16
    draw_share: float = 1
    """The part of the offered current that it takes. Real cars stay a few percent below 1."""
    efficiency: float = 1

    @property
    def is_full(self) -> bool:
        return self.stored_kwh >= self.capacity_kwh - 1e-6

    def draws_a(self, offered_a: float) -> float:
        return 0 if self.is_full or offered_a < _MIN_PILOT_A else min(offered_a, self.max_a) * self.draw_share


class PowerSample(NamedTuple):
    """The power from `at` until the next sample."""

    at: datetime
    power_w: float


class LoggedCommand(NamedTuple):
    at: datetime
    text: str


class Demand(NamedTuple):
    """A time in which a car was plugged in and had room in its battery."""

    start: datetime
    end: datetime | None


class SimulatedWallbox(Service):
    """`trace` holds every change of power, and `commands` all that the box was sent."""

    def __init__(self, clock: Clock, volts: float) -> None:
        super().__init__()
        self.car: Car | None = None
        self.volts = volts
        self.trace = [PowerSample(clock.now(), 0.0)]
        self.commands: list[LoggedCommand] = []
        self.demands: list[Demand] = []
        # When it first took a command that starts, limits or stops a charge.
        self.steered_at: datetime | None = None
        self._clock = clock
        self._offered_a = 0.0
        self._supply_phases: int = 3
        self._power_w = 0.0
        self._energy_kwh = 0.0
        self._metered_s: float | None = None
        self._full: Timer | None = None
        self.cleanup.callback(lambda: self._full and self._full.cancel())

    @property
    def power_w(self) -> float:
        return self._power_w

    @property
    def energy_kwh(self) -> float:
        """All that the box has delivered."""
        self._meter()
        return self._energy_kwh

    def power_at(self, moment: datetime) -> float:
        return next((sample.power_w for sample in reversed(self.trace) if sample.at <= moment), 0.0)

    def spans(
        self, start: datetime | None = None, end: datetime | None = None
    ) -> list[tuple[datetime, datetime, float]]:
        """The trace as (start, end, power_w), cut to the given times."""
        start, end = with_offset(start or self.trace[0].at), with_offset(end or self._clock.now())
        ends = [*(sample.at for sample in self.trace[1:]), end]
        cut = [(max(at, start), min(until, end), power) for (at, power), until in zip(self.trace, ends, strict=True)]
        return [span for span in cut if span[0] < span[1]]

    def peak_w(self, start: datetime | None = None, end: datetime | None = None) -> float:
        return max((power_w for _, _, power_w in self.spans(start, end)), default=0.0)

    def energy_between_kwh(self, start: datetime, end: datetime) -> float:
        return sum((until - at) / timedelta(hours=1) * power_w for at, until, power_w in self.spans(start, end)) / 1000

    def plug_in(self, car: Car | None = None) -> Car:
        if self.car:
            self.unplug()
        self.car = car = car or Car()
        self._plugged()
        self._flow()
        return car

    def unplug(self) -> None:
        if self.car:
            self._meter()
            self.car = None
            self._unplugged()
            self._flow()

    def _plugged(self) -> None: ...

    def _unplugged(self) -> None: ...

    def _flow_changed(self) -> None: ...

    def _note_steering(self) -> None:
        self.steered_at = self.steered_at or self._clock.now()

    def _note_demand(self) -> None:
        is_open = bool(self.demands) and self.demands[-1].end is None
        if self.car and not self.car.is_full:
            self.demands += [] if is_open else [Demand(self._clock.now(), None)]
        elif is_open:
            self.demands[-1] = Demand(self.demands[-1].start, self._clock.now())

    def _currents_a(self) -> list[float]:
        phases = min(self._supply_phases, self.car.phases) if self.car else 0
        return [self._power_w / self.volts / phases if index < phases else 0 for index in range(3)]

    def _offer(self, current_a: float) -> None:
        self._offered_a = current_a
        self._flow()

    def _flow(self) -> None:
        self._meter()
        self._note_demand()
        car = self.car
        power_w = car.draws_a(self._offered_a) * min(self._supply_phases, car.phases) * self.volts if car else 0.0
        if power_w != self._power_w:
            self._power_w = power_w
            self.trace.append(PowerSample(self._clock.now(), power_w))
        if self._full:
            self._full.cancel()
        if car and power_w:
            left_s = (car.capacity_kwh - car.stored_kwh) / car.efficiency * 3.6e6 / power_w
            self._full = self._clock.call_later(left_s, self._flow)
        self._flow_changed()

    def _meter(self) -> None:
        now_s = self._clock.monotonic_s()
        if self._metered_s is not None:
            energy_kwh = self._power_w * (now_s - self._metered_s) / 3.6e6
            self._energy_kwh += energy_kwh
            if self.car:
                self.car.stored_kwh += energy_kwh * self.car.efficiency
        self._metered_s = now_s
