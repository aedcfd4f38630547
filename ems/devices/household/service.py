"""Joins the configured household devices to the EMS."""

from collections.abc import Callable, Sequence

from ....base.errors import InputError
from ....link.clock import Clock
from ....link.service import Service
from ...loop.controller import Controller
from ...records.store import Store
from ..actuators.driver import SwitchingDriver
from .config import DeviceConfig
from .device import HouseholdDevice


class Household(Service):
    def __init__(
        self,
        configs: Sequence[DeviceConfig],
        replan_s: float,
        actuators: SwitchingDriver | None,
        controller: Controller,
        replan: Callable[[], object],
        store: Store,
        clock: Clock,
    ) -> None:
        super().__init__()
        self.devices = {each.id: HouseholdDevice(each, actuators, controller, replan, store, clock) for each in configs}
        self._replan_s = replan_s
        self._controller = controller
        self._replan = replan
        self._clock = clock

    async def start(self) -> None:
        self._controller.devices += self.devices.values()
        for device in self.devices.values():
            if device.driver:
                self.spawn(device.driver.run())
        if self.devices:
            self.spawn(self._keep_plan_current())

    def device(self, name: str) -> HouseholdDevice:
        if name not in self.devices:
            raise InputError(f"there is no such device; this site has: {', '.join(self.devices) or 'none'}")
        return self.devices[name]

    async def _keep_plan_current(self) -> None:
        """Temperatures, charge and sunshine drift away from what the plan assumed."""
        while True:
            await self._clock.sleep(self._replan_s)
            self._replan()
