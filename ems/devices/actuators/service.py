"""Joins the loads behind radio actuators to the controller."""

from ....base.errors import InputError
from ....link.clock import Clock
from ....link.service import Service
from ...loop.controller import Controller
from .driver import SwitchingConfig, SwitchingDriver
from .load import SwitchedLoad


class Actuators(Service):
    """Start it after the other devices have joined, so that it notices a name that is taken."""

    def __init__(self, config: SwitchingConfig, controller: Controller, clock: Clock) -> None:
        super().__init__()
        self.driver = SwitchingDriver(config, clock, controller.update)
        self._config = config
        self._controller = controller
        self._clock = clock

    async def start(self) -> None:
        devices = self._controller.devices
        for name, rated_w in self._config.loads_w.items():
            if any(device.id == name for device in devices):
                raise InputError(f"switching.loads_w: there is another device named {name!r}")
            devices.append(SwitchedLoad(name, rated_w, self.driver, self._clock))
        self.spawn(self.driver.run())
