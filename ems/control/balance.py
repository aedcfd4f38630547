"""Keeps the power at the house's meter between Pmin and Pmax with the household's devices. It needs no plan."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from ..planning.live import Leeway, Role
from .device import ControlledDevice
from .house_load import HouseLoad


@dataclass(frozen=True)
class Ceiling:
    """What should hold, and the higher figure that must hold even against the household's needs."""

    should_w: float = math.inf
    must_w: float = math.inf

    def for_need(self, leeway: Leeway) -> float:
        return self.must_w if leeway.needed_w else self.should_w


class Balance:
    """One round of control. `shares_w` is each device's power, and is changed in place."""

    def __init__(self, devices: Sequence[ControlledDevice], leeways: Mapping[str, Leeway], house: HouseLoad) -> None:
        self.shares_w = {device.id: 0.0 for device in devices}
        self._devices = devices
        self._leeways = leeways
        self._base_w = house.base_w
        self._most_base_w = house.most_base_w
        self.backup_w = -sum(leeways[device.id].lowest_w for device in self._of(Role.STORAGE))
        """What storage could supply."""

    def admit_household(self, ceiling: Ceiling) -> float:
        """Let appliances start where there is room. Give the house's power without the devices under a limit."""
        rest_w = self._most_base_w
        for device in self._of(Role.GENERATOR):
            self.shares_w[device.id] = self._leeways[device.id].wanted_w
            rest_w += device.held_w
        appliances = self._of(Role.HOUSEHOLD)
        for device in appliances:
            self.shares_w[device.id] = self._leeways[device.id].lowest_w
            rest_w += self._most_w(device)
        unsteered_w = sum(max(0.0, each.held_w) for each in self._of(Role.LOAD, Role.STORAGE) if not each.is_steered)
        for device in appliances:
            leeway = self._leeways[device.id]
            fits = rest_w + unsteered_w + leeway.highest_w - self.backup_w <= ceiling.for_need(leeway)
            if leeway.wanted_w > leeway.lowest_w and fits:
                self.shares_w[device.id] = leeway.wanted_w
                rest_w += leeway.wanted_w
        return rest_w

    def hold_floor(self, floor_w: float, budget_w: float) -> None:
        """Discharge less, then store and consume more, and only then curtail."""
        shares_w, storage = self.shares_w, self._of(Role.STORAGE)
        for device in storage:  # It serves the house, never the grid.
            if shares_w[device.id] < 0 and device.is_steered:
                shares_w[device.id] = min(0.0, shares_w[device.id] + self._lacking_w(max(0.0, floor_w)))
        if floor_w == -math.inf:
            return
        loads = [*storage, *self._of(Role.LOAD)]
        for device in loads:
            share_w, leeway = shares_w[device.id], self._leeways[device.id]
            if leeway.highest_w > leeway.wanted_w and (lacking_w := self._lacking_w(floor_w)):
                left_w = budget_w - sum(max(0.0, shares_w[each.id]) for each in loads if each is not device)
                raised_w = min(max(share_w + lacking_w, leeway.least_running_w), leeway.highest_w, left_w)
                shares_w[device.id] = max(share_w, device.fit_w(max(0.0, raised_w)))
        generators = [each for each in self._of(Role.GENERATOR) if each.is_steered and each.is_reachable]
        others = [each for each in self._devices if each not in generators]
        others_w = sum(self._least_w(each) if each.reading.is_known else each.least_w for each in others)
        allowed_w = max(0.0, self._base_w + others_w - floor_w)
        for device in generators:  # Capped even under clouds, since the sun can come out between two readings.
            part_w = allowed_w * device.full_w / sum(each.full_w for each in generators)
            shares_w[device.id] = max(shares_w[device.id], -part_w)

    def hold_ceiling(self, ceiling: Ceiling) -> None:
        """Storage supplies what is too much, and an appliance starts only once the others have made room."""
        shares_w = self.shares_w
        for device in self._of(Role.STORAGE):
            if device.is_steered and device.is_reachable:
                room_w = ceiling.should_w - self._most_without_w(device)
                shares_w[device.id] = max(self._leeways[device.id].lowest_w, min(shares_w[device.id], room_w))
        for device in self._of(Role.HOUSEHOLD):
            leeway = self._leeways[device.id]
            if self._most_without_w(device) + shares_w[device.id] > ceiling.for_need(leeway) + 1:
                shares_w[device.id] = leeway.lowest_w

    def _of(self, *roles: Role) -> list[ControlledDevice]:
        return [device for device in self._devices if device.role in roles]

    def _most_w(self, device: ControlledDevice) -> float:
        share_w = self.shares_w[device.id]
        follows_at_once = device.role is Role.STORAGE and device.is_steered and device.reading.is_known
        return share_w if follows_at_once else max(share_w, device.held_w)

    def _most_without_w(self, device: ControlledDevice) -> float:
        return self._most_base_w + sum(self._most_w(each) for each in self._devices if each is not device)

    def _least_w(self, device: ControlledDevice) -> float:
        """A new share is taken on trust. Once it has had its time, the meter counts."""
        share_w = self.shares_w[device.id]
        if not device.is_reachable or not device.is_steered:
            return device.reading.or_else(0)  # Nothing is bought to take up power that may not be there.
        if share_w > 0 and device.is_steady and share_w <= (device.given_w or 0) + 1:
            return min(share_w, device.reading.or_else(0))
        return share_w

    def _lacking_w(self, floor_w: float) -> float:
        power_w = self._base_w
        for device in self._devices:
            share_w, leeway = self.shares_w[device.id], self._leeways[device.id]
            is_adjustable = device.is_steered and leeway.highest_w > leeway.wanted_w
            power_w += max(share_w, leeway.lowest_w) if is_adjustable else self._least_w(device)
        return max(0.0, floor_w - power_w)
