"""What one aEMP gets to see, and when. Nothing leaves the house that `share` does not name."""

import asyncio
import math
from collections.abc import Sequence
from datetime import datetime
from typing import Protocol

from ....link.clock import Clock
from ....link.service import Service
from ....wire.flexibility import ChangeFilter
from ....wire.messages import Flexibility, Status
from ...control.device import REACTION_S
from ...control.limits import Demand, Limits
from ...loop.controller import Controller
from .config import Shared
from .outbox import Outbox
from .uplink import Uplink

# After that the aEMP is told that there is no reading.
_LONGEST_WAIT_FOR_READING_S = 40.0
_NOISE_W, _NOISE_SHARE = 20, 0.05


class ChargeState(Protocol):
    departure: datetime | None

    @property
    def remaining_kwh(self) -> float: ...


class CarState(Protocol):
    """As much of a wallbox as an aEMP can get to see."""

    @property
    def plugged(self) -> bool: ...

    @property
    def running_charge(self) -> ChargeState | None: ...


class Reporter(Service):
    def __init__(
        self,
        uplink: Uplink,
        outbox: Outbox,
        controller: Controller,
        limits: Limits,
        cars: Sequence[CarState],
        clock: Clock,
    ) -> None:
        super().__init__()
        self._outbox = outbox
        self._uplink = uplink
        self._shared = frozenset(uplink.config.shared)
        self._controller = controller
        self._limits = limits
        self._cars = cars
        self._clock = clock
        self._demand: Demand | None = None
        self._is_due = asyncio.Event()
        self._is_fresh = asyncio.Event()
        self._fresh_from_s = -math.inf
        self._changes = ChangeFilter()

    async def start(self) -> None:
        await self.add(self._outbox)
        self._controller.listeners.append(self._observe)
        self._uplink.on_connect.append(self._connected)
        if self._shared - {Shared.FLEXIBILITY}:
            self.spawn(self._report())

    def report_soon(self) -> None:
        """See to it that the aEMP gets a reading from after now. One that is already due serves for that."""
        self._is_due.set()

    def _connected(self) -> None:
        self._changes.reset()
        self._report_flexibility()
        self._is_due.set()

    def _observe(self) -> None:
        demand = self._controller.in_force.of(self._uplink.name)
        if demand != self._demand:
            self._demand, self._fresh_from_s = demand, self._clock.monotonic_s() + REACTION_S
            self._is_fresh.clear()
            self._is_due.set()
            for device in self._controller.devices:
                device.measure_in(REACTION_S)
        if all(device.measured_s + 1e-3 >= self._fresh_from_s for device in self._controller.devices):
            self._is_fresh.set()
        self._report_flexibility()

    async def _report(self) -> None:
        config = self._uplink.config
        while True:
            is_limited = self._demand is not None and self._demand.is_limit
            await self._clock.wait(self._is_due, config.limited_status_seconds if is_limited else config.status_seconds)
            # A reading from before the devices could react would look like disobedience.
            is_fresh = await self._clock.wait(self._is_fresh, _LONGEST_WAIT_FOR_READING_S)
            if is_fresh and not self._is_fresh.is_set():
                continue
            self._is_due.clear()
            if now := self._uplink.stamp():
                self._outbox.put(self._status(now, is_fresh))

    def _status(self, now: datetime, is_fresh: bool) -> Status:
        controller, order = self._controller, self._limits.orders.get(self._uplink.name)
        shares_power = Shared.POWER in self._shared
        return Status(
            at=now,
            power_w=controller.counted_w(self._uplink.config.scope) if shares_power and is_fresh else None,
            grid_id=order.id if order else None,
            limit_w=controller.in_force.max_w if shares_power else None,
            details=self._details(),
        )

    def _details(self) -> dict[str, float | bool | str]:
        details: dict[str, float | bool | str] = {}
        if Shared.PLUGGED in self._shared:
            details["cars_plugged"] = sum(car.plugged for car in self._cars)
        if Shared.CHARGE in self._shared:
            charges = [car.running_charge for car in self._cars if car.running_charge]
            details["remaining_kwh"] = round(sum(charge.remaining_kwh for charge in charges), 2)
            if departures := [charge.departure for charge in charges if charge.departure]:
                details["departure"] = min(departures).isoformat()
        if Shared.HOUSE_POWER in self._shared and self._controller.house_w is not None:
            details["house_w"] = self._controller.house_w
        return details

    def _report_flexibility(self) -> None:
        if Shared.FLEXIBILITY not in self._shared or not self._uplink.connected:
            return
        devices = self._controller.devices
        reducible_w = sum(device.reducible_w for device in devices)
        increasable_w = sum(device.increasable_w for device in devices)
        # Any step away from zero passes the filter, so a meter's noise around zero must count as zero.
        noise_w = max(_NOISE_W, _NOISE_SHARE * (reducible_w + increasable_w))
        values_w = [round(each_w) if each_w > noise_w else 0 for each_w in (reducible_w, increasable_w)]
        if (now := self._uplink.stamp()) and self._changes.passes(*values_w):
            self._uplink.send(Flexibility(at=now, reducible_w=values_w[0], increasable_w=values_w[1]))
