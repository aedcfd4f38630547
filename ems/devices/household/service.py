"""Joins the configured household devices to the EMS."""

from typing import TYPE_CHECKING

from ....base.errors import InputError
from ....link.service import Service
from ..actuators.driver import SwitchingDriver
from .device import HouseholdDevice

if TYPE_CHECKING:
    from ...service import Ems


class Household(Service):
    def __init__(self, ems: "Ems", actuators: SwitchingDriver | None) -> None:
        super().__init__()
        self.devices = {each.id: HouseholdDevice(each, ems, actuators) for each in ems.config.devices}
        self._ems = ems

    async def start(self) -> None:
        self._ems.controller.devices += self.devices.values()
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
            await self._ems.clock.sleep(self._ems.config.house.replan_seconds)
            self._ems.replanner.replan()
