"""Shares the allowed power among the devices. It has no I/O and no clock; `now_s` is monotonic time."""

import math
from datetime import datetime

from ..planning.live import Leeway, Role
from .balance import Balance, Ceiling
from .config import HouseConfig, Scope
from .device import ControlledDevice
from .limits import GradualRelease, InForce, Limits

HOUSE_READING_LASTS_S = 120.0


class Sharing:
    def __init__(self, limits: Limits, house: HouseConfig) -> None:
        self.devices: list[ControlledDevice] = []
        self.in_force = InForce()
        self.budget_w = math.inf
        self.releasing = False
        self.shed: set[str] = set()
        self.house_w: float | None = None
        self._limits = limits
        self._house = house
        self._release = GradualRelease(limits.release_s)
        self._given_w: dict[str, float] = {}
        self._measured_base_w: float | None = None
        self._house_expires_s = math.inf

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
        if scope is Scope.SITE:
            return devices_w + self.base_w
        powers_w = [device.power_w or 0 for device in self._limited_devices]
        rest_w = self.base_w + devices_w - sum(powers_w)
        return max(0.0, sum(max(0.0, power_w) for power_w in powers_w) + min(0.0, rest_w))

    def take_house_power(self, power_w: float | None, now_s: float) -> None:
        self.house_w = power_w
        self._house_expires_s = math.inf if power_w is None else now_s + HOUSE_READING_LASTS_S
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

    def decide(self, now: datetime, now_s: float) -> None:
        """Give every device its share of what is in force now."""
        if now_s + 1e-6 >= self._house_expires_s:
            self.house_w, self._measured_base_w, self._house_expires_s = None, None, math.inf
        self.in_force = self._limits.at(now)
        self._share_out(now, now_s)

    def stands_for_s(self, now: datetime, now_s: float) -> float:
        """How long the last decision holds if no news comes."""
        moments = [self._limits.next_change(now), *(device.next_change(now) for device in self.devices)]
        waits_s = [(moment - now).total_seconds() for moment in moments if moment]
        return min(*waits_s, (self._release.next_step_s or math.inf) - now_s, self._house_expires_s - now_s)

    def _find_budget(self, rest_w: float, backup_w: float, now_s: float) -> Ceiling:
        """For the devices under a limit, beside the rest of the house and with what storage could supply."""
        surplus_w, ceiling = max(0.0, -rest_w), self._site_ceiling()
        quotas_w = [demand.max_w for demand in self.in_force.demands if demand.scope is Scope.DEVICES]
        full_w = sum(device.full_w for device in self._limited_devices)
        cap_w = self._release.cap_w(self.in_force.max_w, full_w, now_s)
        self.releasing = cap_w is not None
        quota_w = min((each for each in (*quotas_w, cap_w) if each is not None), default=math.inf) + surplus_w
        should_w, must_w = (min(quota_w, each - rest_w + backup_w) for each in (ceiling.should_w, ceiling.must_w))
        return Ceiling(max(0.0, should_w), max(0.0, must_w))

    def _site_ceiling(self) -> Ceiling:
        should_w = must_w = self._house.connection_max_w or math.inf
        for demand in self.in_force.demands:
            if demand.scope is Scope.SITE and demand.max_w is not None:
                should_w = min(should_w, demand.max_w)
                must_w = must_w if demand.is_advisory else min(must_w, demand.max_w)
        return Ceiling(should_w, must_w)

    def _site_floor_w(self) -> float:
        feed_in_w = self._house.feed_in_max_w
        floors_w = (self.in_force.min_w, None if feed_in_w is None else -feed_in_w)
        return max((each for each in floors_w if each is not None), default=-math.inf)

    @property
    def _limited_devices(self) -> list[ControlledDevice]:
        return [device for device in self.devices if device.role in (Role.LOAD, Role.STORAGE)]

    def _share_out(self, now: datetime, now_s: float) -> None:
        leeways = {device.id: device.leeway(now) for device in self.devices}
        leeways |= {device.id: Leeway() for device in self.devices if device.id in self.shed and device.is_steered}
        balance, ceiling = Balance(self.devices, leeways, self._given_w, self.base_w), self._site_ceiling()
        shares_w = balance.shares_w
        budget = self._find_budget(balance.admit_household(ceiling), balance.backup_w, now_s)
        self.budget_w = budget.should_w
        shares_w |= self._serve_by_urgency(leeways, budget, now)
        balance.hold_floor(self._site_floor_w(), budget.should_w)
        devices = self._limited_devices
        for device in devices:
            share_w, before_w = shares_w[device.id], self._given_w.get(device.id)
            if before_w is not None and share_w > max(before_w, 0) and device.is_steered:
                # A rise waits until the others have really come down.
                others_w = sum(max(0.0, each.held_w, shares_w[each.id]) for each in devices if each is not device)
                room_w = budget.for_need(leeways[device.id]) - others_w
                shares_w[device.id] = device.fit_w(max(0.0, before_w, min(share_w, room_w)))
        balance.hold_ceiling(ceiling)
        cut = self._limits.next_cut(now)
        cut_s = None if cut is None else round(now_s + (cut - now).total_seconds(), 1)
        for device in self.devices:
            self._given_w[device.id] = shares_w[device.id]
            device.expect_cut(cut_s)
            device.apply(shares_w[device.id], limited=self.in_force.max_w is not None)

    def _serve_by_urgency(self, leeways: dict[str, Leeway], budget: Ceiling, now: datetime) -> dict[str, float]:
        devices = self._limited_devices
        shares_w = {device.id: leeways[device.id].wanted_w for device in devices if not device.is_steered}
        # What a device out of reach or left to itself may be drawing is lost to the others.
        used_w = sum(
            max(0.0, device.held_w, shares_w.get(device.id, 0))
            for device in devices
            if not (device.is_reachable and device.is_steered)
        )
        for device in sorted((each for each in devices if each.is_steered), key=lambda each: -each.urgency(now)):
            leeway = leeways[device.id]
            wanted_w = 0 if not device.is_reachable and budget.should_w < math.inf else leeway.wanted_w
            room_w = max(0.0, budget.should_w - used_w, min(leeway.needed_w, budget.must_w - used_w))
            shares_w[device.id] = device.fit_w(min(wanted_w, room_w)) if wanted_w > 0 else wanted_w
            used_w += max(0.0, shares_w[device.id])
        return shares_w
