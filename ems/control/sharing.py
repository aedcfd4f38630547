"""Shares the allowed power among the devices. It has no I/O and no clock; `now_s` is monotonic time."""

import math
from datetime import datetime

from ..planning.live import Leeway
from .balance import Balance, Ceiling
from .config import HouseConfig, Scope
from .counting import count
from .device import ControlledDevice
from .house_load import HouseLoad
from .limits import Demand, GradualRelease, InForce, Limits
from .reading import SLACK_S, Reading
from .turns import Serving, in_turn

# After a start, the devices have this long to answer before the others are cut for their silence.
ROLL_CALL_S = 5.0
# A device that stays this far above its share for this long is not following, and the others make room.
OVERDRAWN_W, OVERDRAWN_S = 200, 30.0


class Sharing:
    def __init__(self, limits: Limits, house: HouseConfig) -> None:
        self.devices: list[ControlledDevice] = []
        self.in_force = InForce()
        self.budget_w = math.inf
        self.releasing = False
        self.shed: set[str] = set()
        self.house = HouseLoad(house.base_load_w)
        self._limits = limits
        self._config = house
        self._release = GradualRelease(limits.release_s)
        self._queue: list[ControlledDevice] = []
        self._roll_call_ends_s = math.inf
        self._overdrawn_from_s: dict[str, float] = {}

    @property
    def base_w(self) -> float:
        """The house without the controlled devices. It is negative where PV gives a surplus."""
        return self.house.base_w

    @property
    def house_w(self) -> float | None:
        return self.house.reading.power_w

    @property
    def devices_w(self) -> float | None:
        """None unless all are measured."""
        readings = [device.reading for device in self.devices]
        return sum(each.known_w for each in readings) if all(each.is_measured for each in readings) else None

    def count(self, scope: Scope, demand: Demand | None, now_s: float) -> Reading:
        return count(self.devices, self.house, scope, demand, now_s)

    def decide(self, now: datetime, now_s: float) -> None:
        """Give every device its share of what is in force now."""
        before, self.in_force = self.in_force, self._limits.at(now)
        if self._roll_call_ends_s == math.inf:
            self._roll_call_ends_s = now_s + ROLL_CALL_S
        elif self.in_force != before:  # A new limit waits for nobody.
            self._roll_call_ends_s = -math.inf
        self.house.follow(self.devices, now_s)
        self._share_out(now, now_s)

    def stands_for_s(self, now: datetime, now_s: float) -> float:
        """How long the last decision holds if no news comes."""
        moments = [self._limits.next_change(now), *(device.next_change(now) for device in self.devices)]
        moments_s = [self._release.next_step_s, self._roll_call_ends_s, *self._overdrawn_from_s.values()]
        moments_s += [each.reading.stale_s for each in (self.house, *self.devices)]
        waits_s = [(moment - now).total_seconds() for moment in moments if moment]
        return min(waits_s + [each - now_s for each in moments_s if each is not None and each > now_s])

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
        should_w = must_w = self._config.connection_max_w or math.inf
        for demand in self.in_force.demands:
            if demand.scope is Scope.SITE and demand.max_w is not None:
                should_w = min(should_w, demand.max_w)
                must_w = must_w if demand.is_advisory else min(must_w, demand.max_w)
        return Ceiling(should_w, must_w)

    def _site_floor_w(self) -> float:
        feed_in_w = self._config.feed_in_max_w
        floors_w = (self.in_force.min_w, None if feed_in_w is None else -feed_in_w)
        return max((each for each in floors_w if each is not None), default=-math.inf)

    @property
    def _limited_devices(self) -> list[ControlledDevice]:
        return [device for device in self.devices if device.is_limited]

    def _share_out(self, now: datetime, now_s: float) -> None:
        leeways = {device.id: device.leeway(now) for device in self.devices}
        leeways |= {device.id: Leeway() for device in self.devices if device.id in self.shed and device.is_steered}
        balance, ceiling = Balance(self.devices, leeways, self.house), self._site_ceiling()
        shares_w = balance.shares_w
        budget = self._find_budget(balance.admit_household(ceiling), balance.backup_w, now_s)
        self.budget_w = budget.should_w
        shares_w |= self._serve(leeways, budget, now, now_s)
        balance.hold_floor(self._site_floor_w(), budget.should_w)
        self._hold_back_rises(shares_w, leeways, budget)
        balance.hold_ceiling(ceiling)
        cut = self._limits.next_cut(now)
        cut_s = None if cut is None else round(now_s + (cut - now).total_seconds(), 1)
        is_calling_roll = self._is_calling_roll(now_s)
        for device in self.devices:
            if not (is_calling_roll and device.is_limited):
                device.given_w = shares_w[device.id]
                device.expect_cut(cut_s)
                device.apply(shares_w[device.id], limited=self.in_force.max_w is not None)
        self._note_overdrawn(now_s)

    def _is_calling_roll(self, now_s: float) -> bool:
        """Until all have answered, the devices keep what they had before the restart, unless that is too much."""
        readings = [device.reading for device in self._limited_devices]
        is_calling = (
            now_s + SLACK_S < self._roll_call_ends_s
            and not all(each.is_known for each in readings)
            and 0 < self.budget_w < math.inf
            and sum(max(0.0, each.or_else(0)) for each in readings) <= self.budget_w + 1
            and not self.shed
        )
        if not is_calling:
            self._roll_call_ends_s = -math.inf
        return is_calling

    def _serve(self, leeways: dict[str, Leeway], budget: Ceiling, now: datetime, now_s: float) -> dict[str, float]:
        devices = self._limited_devices
        free_w = {device.id: leeways[device.id].wanted_w for device in devices if not device.is_steered}
        reserved_w = {
            device.id: max(0.0, device.held_w, free_w.get(device.id, 0))
            for device in devices
            if not (device.is_steered and device.is_reachable and device.reading.is_known)
        }
        steered = [device for device in dict.fromkeys((*self._queue, *devices)) if device.is_steered]
        served = [device for device in steered if _running_w(device) > 0]
        if any(device.given_w is None for device in served):  # After a restart, what they draw shows their order.
            served.sort(key=_running_w, reverse=True)
        self._queue = in_turn(served, [device for device in steered if device not in served], now)
        shares_w = Serving(leeways, reserved_w, budget).serve(self._queue, now)
        if overdrawn_w := {each.id: each.held_w for each in steered if self._is_overdrawn(each, now_s)}:
            # The others make room for what it takes, but it is still told what it is due.
            due_w = {name: shares_w[name] for name in overdrawn_w}
            shares_w = Serving(leeways, overdrawn_w | reserved_w, budget).serve(self._queue, now)
            shares_w |= {name: min(each_w, shares_w[name]) for name, each_w in due_w.items()}
        return free_w | shares_w

    def _is_overdrawn(self, device: ControlledDevice, now_s: float) -> bool:
        return now_s + SLACK_S >= self._overdrawn_from_s.get(device.id, math.inf)

    def _hold_back_rises(self, shares_w: dict[str, float], leeways: dict[str, Leeway], budget: Ceiling) -> None:
        """A rise waits until the others have really come down."""
        devices = self._limited_devices
        for device in devices:
            share_w, before_w = shares_w[device.id], _running_w(device)
            if share_w > before_w and device.is_steered:
                others_w = sum(max(0.0, each.held_w, shares_w[each.id]) for each in devices if each is not device)
                room_w = budget.for_need(leeways[device.id]) - others_w
                shares_w[device.id] = device.fit_w(max(before_w, min(share_w, room_w)))

    def _note_overdrawn(self, now_s: float) -> None:
        self._overdrawn_from_s = {
            device.id: self._overdrawn_from_s.get(device.id, now_s + OVERDRAWN_S)
            for device in self._limited_devices
            if device.held_w > _running_w(device) + OVERDRAWN_W
        }


def _running_w(device: ControlledDevice) -> float:
    """Its share so far, which after a restart is what it is seen to draw."""
    return max(0.0, device.reading.or_else(0) if device.given_w is None else device.given_w)
