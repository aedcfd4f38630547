"""A household device of any kind, as the controller and the planner see it."""

import logging
import math
from collections.abc import Callable
from dataclasses import replace
from datetime import datetime

from pydantic import ValidationError

from ....base.errors import InputError, RefusedError
from ....link.clock import Clock
from ...control.device import ControlledDevice
from ...control.reading import Quality, Reading
from ...loop.controller import Controller
from ...planning import Device, DevicePlan
from ...planning.live import Leeway, Live, Role
from ...records.store import Store
from ..actuators.driver import SwitchingDriver
from ..actuators.load import SwitchedLoad
from .config import POWER, DeviceConfig
from .modbus_driver import ModbusDriver
from .wishes import Job, Wishes

log = logging.getLogger(__name__)

_DEADBAND_W = 20
# A device may draw far more than its rating, as with a backup heater, but it cannot deliver much more.
_OVERLOAD, _NOISE_W, _MOST_W = 1.5, 200, 1e6
_ADVICE = "check register, format and scale"
_NEEDED, _WANTED, _STORING = 1e12, 1, -1e12  # As urgencies. A car's is seconds of delay.


class HouseholdDevice(ControlledDevice):
    def __init__(
        self,
        config: DeviceConfig,
        actuators: SwitchingDriver | None,
        controller: Controller,
        replan: Callable[[], object],
        store: Store,
        clock: Clock,
    ) -> None:
        self.id, self.config, self.kind = config.id, config, config.device_class
        self.role = self.kind.role
        self.plan: DevicePlan | None = None
        self.setpoint_w = 0.0
        self.fault: str | None = None
        self.now_possible = Leeway()
        self.driver = config.modbus and ModbusDriver(config.modbus, clock, self._take_news)
        self._controller = controller
        self._replan = replan
        self._store = store
        self._clock = clock
        self._example = config.example()
        self._switch: SwitchedLoad | None = None
        if config.actuator and actuators:
            self._switch = SwitchedLoad(config.actuator, self.full_w, actuators, clock)
        stored = store.get(f"device/{self.id}", Wishes)
        self._wishes = stored or Wishes(configured=config.takes_part, takes_part=config.takes_part)
        if self._wishes.configured != config.takes_part:  # An edit of the config is the newer choice.
            self._wishes.configured = self._wishes.takes_part = config.takes_part
            self._save()
        self._state: Device | None = None
        self._planned_as: Device | None = None
        self._asked_as: Device | None = None
        self._last_measured_w = 0.0
        self._refresh_state()

    @property
    def takes_part(self) -> bool:
        return self._wishes.takes_part

    @property
    def job(self) -> Job | None:
        return self._wishes.job

    @property
    def runs_once(self) -> bool:
        return self.kind.window_fields is not None

    def choose(self, *, takes_part: bool) -> None:
        log.info("%s: %s", self.id, "takes part" if takes_part else "does not take part")
        self._wishes.takes_part = takes_part
        self._wishes_changed()

    def request_run(self, latest_end: datetime, earliest_start: datetime | None = None) -> None:
        if not self.runs_once:
            raise InputError(f"{self.id} runs all the time, and takes no request")
        self._refuse_while_running()
        self._wishes.job = Job.asked_for(earliest_start, latest_end, self._example.duration(), self._clock.now())
        log.info("%s: a run is requested by %s", self.id, latest_end)
        self._wishes_changed()

    def cancel_run(self) -> None:
        self._refuse_while_running()
        self._wishes.job = None
        self._wishes_changed()

    def value_of(self, name: str) -> float | None:
        return getattr(self._state, name, None)

    @property
    def full_w(self) -> float:
        return self._example.rated_w()

    @property
    def reading(self) -> Reading:
        if self.driver and self.config.modbus and POWER in self.config.modbus.read:
            return self.driver.power if self.fault is None else self.driver.power.lost()
        reading = self._switch.reading if self._switch else Reading()
        # An actuator reports only now and then, so of a closed switch the programme knows more.
        if self.runs_once and reading.is_known:
            return replace(reading, quality=Quality.ESTIMATED, power_w=self.setpoint_w)
        return reading

    @property
    def most_w(self) -> float:
        """A backup heater can take it far above its rating."""
        rated_w = self._switch.most_w if self._switch else super().most_w
        return max(rated_w, self._last_measured_w)

    @property
    def pending_w(self) -> float:
        if not self.is_limited:
            return -math.inf
        return self._switch.pending_w if self._switch else self.driver.pending_w if self.driver else -math.inf

    @property
    def is_reachable(self) -> bool:
        return self.fault is None and (self._switch is None or self._switch.is_reachable)

    @property
    def is_steered(self) -> bool:
        return self.takes_part

    @property
    def is_confirmed(self) -> bool:
        return all(each.is_confirmed for each in (self.driver, self._switch) if each)

    @property
    def awaits_cut(self) -> bool:
        return self.driver is not None and self.is_reachable and not self.driver.is_confirmed

    @property
    def is_steady(self) -> bool:
        return not self.is_reachable or all(each.is_steady for each in (self.driver, self._switch) if each)

    @property
    def has_followed(self) -> bool:
        return self.driver is None or self.driver.has_followed

    @property
    def possible_w(self) -> float:
        return max(self.now_possible.highest_w, self.reading.or_else(0), 0) if self.is_limited else 0

    @property
    def reducible_w(self) -> float:
        return max(0.0, self.reading.or_else(-math.inf) - self.now_possible.lowest_w) if self._is_flexible else 0

    @property
    def increasable_w(self) -> float:
        return max(0.0, self.now_possible.highest_w - self.reading.or_else(math.inf)) if self._is_flexible else 0

    def urgency(self, now: datetime) -> float:
        return _NEEDED if self.now_possible.needed_w else _STORING if self.role is Role.STORAGE else _WANTED

    def measure_in(self, delay_s: float) -> None:
        if self.driver:
            self.driver.measure_in(delay_s)
        if self._switch and self.is_limited:
            self._switch.measure_in(delay_s)

    def wanted_w(self, now: datetime) -> float:
        return self.now_possible.wanted_w

    def leeway(self, now: datetime) -> Leeway:
        if (job := self.job) and job.started_at and now >= job.started_at + self._example.duration():
            log.info("%s: the run has ended", self.id)
            self._wishes.job = None
            self._remember_wishes()
        leeway = self._state.leeway(self._live(now)) if self._state and self.is_reachable else Leeway()
        if self._switch and not self.runs_once:
            wanted_w, highest_w, needed_w = (
                self.full_w if each > 0 else 0 for each in (leeway.wanted_w, leeway.highest_w, leeway.needed_w)
            )
            leeway = Leeway(0, wanted_w, highest_w, needed_w, self.full_w, leeway.until)
        if not self.takes_part:
            leeway = Leeway(leeway.wanted_w, leeway.wanted_w, leeway.wanted_w, until=leeway.until)
        self.now_possible = leeway
        return leeway

    def fit_w(self, available_w: float) -> float:
        leeway = self.now_possible
        return min(available_w, leeway.highest_w) if available_w >= leeway.least_running_w else 0

    def apply(self, power_w: float, *, limited: bool) -> None:
        if (job := self.job) and job.started_at is None and power_w > 0:
            log.info("%s: the run starts", self.id)
            job.started_at = self._clock.now()
            self._remember_wishes()
            self.now_possible = replace(self.now_possible, until=job.started_at)
        if power_w == 0 or abs(power_w - self.setpoint_w) > _DEADBAND_W or (self.runs_once and not self.setpoint_w):
            self.setpoint_w = power_w
            if self.runs_once and power_w:
                self.measure_in(1)
        # Between its runs it stays live, so that it can be loaded, and a programme that takes longer is not cut.
        is_free = self.runs_once and job is None and self.id not in self._controller.shed
        command_w = self.full_w if self.runs_once and (is_free or power_w > 0) else self.setpoint_w
        if self._switch:
            self._switch.apply(command_w, limited=limited)
        elif self.driver and (self.driver.measured_s > -math.inf or limited):
            self.driver.set(round(command_w), steered=self.takes_part and not is_free)

    def next_change(self, now: datetime) -> datetime | None:
        moments = (self.plan and self.plan.next_change(now), self.now_possible.until)
        return min((each for each in moments if each and each >= now), default=None)

    def for_planner(self, now: datetime) -> Device | None:
        self._asked_as = self._state.for_plan(self._live(now)) if self._state and self.is_reachable else None
        return self._asked_as

    def adopt(self, plan: DevicePlan | None) -> None:
        if self._asked_as is None:  # The wishes have changed meanwhile, and another plan will follow.
            return
        if plan and plan.problems and not (self.plan and self.plan.problems):
            log.warning("%s: as things stand, %s", self.id, "; ".join(plan.problems))
        self.plan, self._planned_as = plan, self._asked_as

    @property
    def _is_flexible(self) -> bool:
        return self.takes_part and self.is_reachable and self.role is not Role.HOUSEHOLD

    def _live(self, now: datetime) -> Live:
        controller, planned_w = self._controller, None
        if self.takes_part and self.plan and self._planned_as:
            planned_w = self._planned_as.planned_w(self.plan, now)
        elif self.takes_part and self.runs_once and self._planned_as is None:
            planned_w = 0  # A start cannot be taken back, so it waits for its plan.
        # A battery neither serves a load nor stores a surplus that may not be there.
        rest_w = controller.base_w + sum(each.reading.or_else(0) for each in controller.devices if each is not self)
        poll_s = self.config.modbus.poll_seconds if self.config.modbus else 0
        setpoint_w = self.driver.setpoint_when_measured_w if self.driver else None
        if setpoint_w is None:
            setpoint_w = -self.full_w if self.role is Role.GENERATOR else self.setpoint_w
        return Live(now, self.reading.or_else(0), setpoint_w, planned_w, rest_w, poll_s)

    def _refresh_state(self) -> None:
        """The state is None while it is unknown, and between the runs of a device that runs once."""
        driver, job, self._state = self.driver, self.job, None
        fault = driver.fault if driver else None
        if (driver is None or driver.readings) and (job or not self.runs_once):
            readings = {name: value for name, value in (driver.readings if driver else {}).items() if name != POWER}
            try:
                self._state = self.config.with_state(readings, self._wishes.as_fields(self.kind.window_fields))
            except ValidationError:
                fault = f"the readings of {', '.join(readings)} cannot be right; {_ADVICE}"
        if driver and not self.least_w * _OVERLOAD - _NOISE_W <= driver.readings.get(POWER, 0) <= _MOST_W:
            self._state, fault = None, f"a power of {driver.readings[POWER]:g} W cannot be right; {_ADVICE}"
        if (fault is None) != (self.fault is None):
            log.log(logging.WARNING if fault else logging.INFO, "%s: %s", self.id, fault or "it answers again")
        self.fault = fault
        if driver and fault is None:
            self._last_measured_w = driver.readings.get(POWER, 0)

    def _take_news(self) -> None:
        was_known = self._state is not None
        self._refresh_state()
        if was_known != (self._state is not None):
            self._replan()
        self._controller.update()

    def _refuse_while_running(self) -> None:
        if self.job and self.job.started_at:
            raise RefusedError(f"{self.id} is running, and a run is never broken off")

    def _wishes_changed(self) -> None:
        self._remember_wishes()
        self._controller.update()

    def _remember_wishes(self) -> None:
        self.plan = self._planned_as = self._asked_as = None
        self._refresh_state()
        self._save()
        self._replan()

    def _save(self) -> None:
        self._store.put(f"device/{self.id}", self._wishes)
