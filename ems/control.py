"""Shares the allowed power among the devices. It never waits, so a lower limit is on its way when a call returns."""

import math
from collections.abc import Callable
from datetime import datetime

from ..link.clock import Clock, Timer
from .config import HouseConfig, Scope
from .device import ControlledDevice
from .limits import GradualRelease, InForce, Limits

HOUSE_READING_LASTS_S = 120.0
# The time of day can be set, and a timer would not notice.
_LONGEST_WAIT_S = 900.0


class Controller:
    """`listeners` are called after each update, when the devices have their commands."""

    def __init__(self, limits: Limits, house: HouseConfig, clock: Clock) -> None:
        self.devices: list[ControlledDevice] = []
        self.listeners: list[Callable[[], object]] = []
        self.in_force = InForce()
        self.budget_w = math.inf
        self.releasing = False
        self.shed: set[str] = set()
        self.house_w: float | None = None
        self._limits = limits
        self._house = house
        self._clock = clock
        self._release = GradualRelease(limits.release_s)
        self._given_w: dict[str, float] = {}
        self._measured_base_w: float | None = None
        self._house_expires_s = math.inf
        self._timer: Timer | None = None
        self._running = False

    def start(self) -> None:
        self._running = True
        self.update()

    def stop(self) -> None:
        self._running = False
        if self._timer:
            self._timer.cancel()

    @property
    def base_w(self) -> float:
        """The house without the controlled devices. It is negative where PV gives a surplus."""
        return self._house.base_load_w if self._measured_base_w is None else self._measured_base_w

    @property
    def devices_w(self) -> float | None:
        powers_w = [device.power_w for device in self.devices]
        return None if None in powers_w else sum(power_w or 0 for power_w in powers_w)

    def counted_w(self, scope: Scope) -> float | None:
        """The measured power that counts against a limit."""
        if (devices_w := self.devices_w) is None:
            return None
        return devices_w + self.base_w if scope is Scope.SITE else max(0.0, devices_w + min(0.0, self.base_w))

    def set_house_power(self, power_w: float | None) -> None:
        self.house_w = power_w
        self._house_expires_s = math.inf if power_w is None else self._clock.monotonic_s() + HOUSE_READING_LASTS_S
        devices_w = self.devices_w
        if power_w is None:
            self._measured_base_w = None
        elif devices_w is None:
            self._measured_base_w = max(0.0, power_w - sum(device.power_w or 0 for device in self.devices))
        elif all(device.is_steady for device in self.devices):
            self._measured_base_w = power_w - devices_w
        else:  # The two meters disagree while a device changes, so only a load that no device explains is believed.
            most_w = sum(max(device.held_w, self._given_w.get(device.id, 0)) for device in self.devices)
            self._measured_base_w = max(self.base_w, power_w - most_w)
        self.update()

    def update(self) -> None:
        if not self._running:
            return
        now, now_s = self._clock.now(), self._clock.monotonic_s()
        if now_s + 1e-6 >= self._house_expires_s:
            self.house_w, self._measured_base_w, self._house_expires_s = None, None, math.inf
        self.in_force = self._limits.at(now)
        self.budget_w = self._find_budget_w(now_s)
        self._share_out(now)
        self._wake_at_next_change(now, now_s)
        for listener in self.listeners:
            listener()

    def _find_budget_w(self, now_s: float) -> float:
        base_w = self.base_w
        surplus_w = max(0.0, -base_w)
        budgets_w = [
            demand.max_w - base_w if demand.scope is Scope.SITE else demand.max_w + surplus_w
            for demand in self.in_force.demands
            if demand.max_w is not None
        ]
        cap_w = self._release.cap_w(self.in_force.max_w, sum(device.full_w for device in self.devices), now_s)
        self.releasing = cap_w is not None
        if cap_w is not None:
            budgets_w.append(cap_w + surplus_w)
        if self._house.connection_max_w is not None:
            budgets_w.append(self._house.connection_max_w - base_w)
        return max(0.0, min(budgets_w, default=math.inf))

    def _share_out(self, now: datetime) -> None:
        limited = self.in_force.max_w is not None
        # What a device out of reach may be drawing is lost to the others.
        left_w = self.budget_w - sum(device.held_w for device in self.devices if not device.is_reachable)
        shares_w: dict[str, float] = {}
        for device in sorted(self.devices, key=lambda device: -device.urgency(now)):
            wanted_w = 0 if device.id in self.shed else device.wanted_w(now)
            if not device.is_reachable and self.budget_w < math.inf:
                wanted_w = 0
            shares_w[device.id] = device.fit_w(max(0.0, min(wanted_w, left_w))) if wanted_w > 0 else wanted_w
            left_w -= max(0.0, shares_w[device.id])
        for device in self.devices:
            share_w, before_w = shares_w[device.id], self._given_w.get(device.id)
            if before_w is not None and share_w > max(before_w, 0):
                # A rise waits until the others have really come down.
                others_w = sum(max(each.held_w, shares_w[each.id]) for each in self.devices if each is not device)
                share_w = device.fit_w(max(0.0, before_w, min(share_w, self.budget_w - others_w)))
            self._given_w[device.id] = share_w
            device.apply(share_w, limited=limited)

    def _wake_at_next_change(self, now: datetime, now_s: float) -> None:
        moments = [self._limits.next_change(now), *(device.next_change(now) for device in self.devices)]
        waits_s = [(moment - now).total_seconds() for moment in moments if moment]
        waits_s += [(self._release.next_step_s or math.inf) - now_s, self._house_expires_s - now_s]
        if self._timer:
            self._timer.cancel()
        self._timer = self._clock.call_later(min(_LONGEST_WAIT_S, *waits_s), self.update)
