"""What a wallbox's readings show about its car, and which current gives that car which power."""

import math

from pydantic import BaseModel

from ...planning.ratings import MIN_CURRENT_A, NOMINAL_VOLTS
from .config import WallboxConfig
from .interface import Setpoint, WallboxState

MIN_FLOW_W = 500
_POWER_TOLERANCE = 0.02
# Cars stay a few percent below what they are offered.
_HEADROOM = 1.05
# A car that leaves its offer unused for the first time is full or asleep, and gives way to others for the second.
_IDLE_S, _DECLINES_S = 120.0, 3600.0
# Well below the least offer, which is 6 A on one phase. Such a car only trickles, and would hold 4.1 kW for it.
_TRICKLE_W = 1000
# A car that takes less than this of the least offer wastes the rest, since it may take all of it at any time.
_SLOW_SHARE = 0.75


class _Session(BaseModel):
    """What a car has shown, for as long as its box proves that it is still the same one."""

    marks: frozenset[str]
    phases: int | None
    max_w: float | None


class CarMemory(BaseModel):
    session: _Session | None = None
    car_phases: int | None = None
    car_max_w: float | None = None
    volts: float = NOMINAL_VOLTS


class PluggedCar:
    """Until it has shown otherwise, a car is taken to use all that the box can give."""

    def __init__(self, config: WallboxConfig, memory: CarMemory) -> None:
        self._config = config
        self._memory = memory
        self.has_charged = False
        """It has run steadily, so `top_w` is more than a guess."""
        self._idle_since_s: float | None = None
        self._declines_until_s = -math.inf

    @property
    def phases(self) -> int:
        return min(self._memory.car_phases or 3, self._config.phases)

    @property
    def fewest_phases(self) -> int:
        return 1 if self._config.switches_phases else self.phases

    @property
    def full_w(self) -> float:
        return self.power_w(self._config.max_a)

    @property
    def top_w(self) -> float:
        """What it takes at full current."""
        return min(self._memory.car_max_w or math.inf, self.full_w)

    @property
    def least_w(self) -> float:
        return self.power_w(MIN_CURRENT_A, self.fewest_phases)

    @property
    def useful_w(self) -> float:
        return max(self.top_w * _HEADROOM, self.power_w(MIN_CURRENT_A))

    @property
    def is_slow(self) -> bool:
        return _TRICKLE_W < self.top_w < self._slow_w

    @property
    def _slow_w(self) -> float:
        return _SLOW_SHARE * self.power_w(MIN_CURRENT_A)

    def declines(self, now_s: float) -> bool:
        return now_s < self._declines_until_s

    def watch_use(self, power_w: float | None, now_s: float, *, is_offered: bool) -> None:
        if power_w is not None and power_w > (self._slow_w if self.is_slow else _TRICKLE_W):
            self.give_another_try()
        elif power_w is None or not is_offered:
            self._idle_since_s = None
        elif self._idle_since_s is None:
            self._idle_since_s = now_s
        elif now_s >= self._idle_since_s + _IDLE_S:
            self._declines_until_s = now_s + _DECLINES_S

    def give_another_try(self) -> None:
        self._idle_since_s, self._declines_until_s = None, -math.inf

    def power_w(self, current_a: float, phases: int = 3) -> float:
        return current_a * min(phases, self.phases) * self._memory.volts

    def current_for(self, power_w: float) -> tuple[float, int]:
        """The next lower power that the box can give, zero included, as amperes and phases."""
        config = self._config
        for phases in (self.phases, self.fewest_phases):
            current_a = min(config.max_a, math.floor(power_w / phases / self._memory.volts * 1000 + 1e-3) / 1000)
            if current_a >= MIN_CURRENT_A:
                return current_a, 1 if phases < self.phases else config.phases
        return 0, config.phases

    def doubt(self) -> None:
        """Another car may have come. A current meant for one phase would be three times the power on three."""
        self._memory.car_phases = self._memory.car_max_w = None
        self.has_charged = False

    def forget(self) -> None:
        self.doubt()
        self._memory.session = None

    def recognise(self, marks: frozenset[str]) -> bool:
        """End the doubt if the session goes on, or note what this one has shown. Say whether anything has changed."""
        memory, known = self._memory, self._memory.session
        is_same = known is not None and bool(known.marks & marks)
        if known and is_same and not self.has_charged:
            memory.car_phases, memory.car_max_w, self.has_charged = known.phases, known.max_w, True
            return True
        if marks and self.has_charged:
            marks = known.marks if known and is_same else marks
            memory.session = _Session(marks=marks, phases=memory.car_phases, max_w=memory.car_max_w)
        return memory.session != known

    def learn(self, state: WallboxState, setpoint: Setpoint, *, is_steady: bool) -> bool:
        """Take a reading, and say whether it showed anything new."""
        memory, power_w = self._memory, state.reading.or_else(0)
        if not (setpoint.current_a and power_w > MIN_FLOW_W):
            return False
        before = (self.phases, memory.car_max_w, memory.volts)
        if memory.car_phases and state.active_phases > memory.car_phases:
            self.forget()
        # Amperes are what the box limits, so a high voltage needs fewer of them to keep a limit in watts.
        if state.volts < 1.15 * NOMINAL_VOLTS and not -1 <= memory.volts - max(state.volts, NOMINAL_VOLTS) <= 3:
            memory.volts = max(state.volts, NOMINAL_VOLTS)
        self.has_charged |= is_steady and state.confirmed
        if is_steady and state.confirmed and setpoint.phases == self._config.phases:
            if 0 < state.active_phases < self.phases and not self._config.switches_phases:
                memory.car_phases = state.active_phases
            elif state.active_phases in (0, self.phases):
                self._learn_top_power(power_w, setpoint.current_a)
        return (self.phases, memory.car_max_w, memory.volts) != before

    def _learn_top_power(self, power_w: float, offered_a: float) -> None:
        holds_back = offered_a >= self._config.max_a or power_w < 0.85 * self.power_w(offered_a)
        takes_less = holds_back and power_w < self.top_w * (1 - _POWER_TOLERANCE)
        if takes_less or power_w > self.top_w * (1 + _POWER_TOLERANCE):
            self._memory.car_max_w = min(power_w, self.full_w)
