"""Joining meters, actuators and frequency response to the EMS, as far as its config asks for them."""

import logging
from typing import TYPE_CHECKING

from ..base.errors import InputError
from ..link.service import Service
from ..wire.messages import Phase
from ..wire.meters.mbus.grid_state import GridTelegram
from .control.config import Scope
from .control.limits import Order
from .devices.actuators.driver import SwitchingDriver
from .devices.actuators.load import SwitchedLoad
from .sources.frequency.response import FrequencyResponse, FrequencyResponseConfig
from .sources.grid_meter import GridMeter
from .sources.house_meter import HouseMeter

if TYPE_CHECKING:
    from .service import Ems

log = logging.getLogger(__name__)

GRID_METER = "grid meter"  # as a source of limits


class FieldDevices(Service):
    """Start it after all other devices have joined, since frequency response may name any of them."""

    def __init__(self, ems: "Ems") -> None:
        super().__init__()
        config, clock = ems.config, ems.clock
        self._ems = ems
        self.actuators = config.switching and SwitchingDriver(config.switching, clock, ems.controller.update)
        self.grid_meter = config.grid_meter and GridMeter(config.grid_meter, clock, self._obey)
        self.house_meter = config.house_meter and HouseMeter(config.house_meter, clock, ems.set_house_power)
        self.frequency_response: FrequencyResponse | None = None

    async def start(self) -> None:
        ems, config = self._ems, self._ems.config
        if self.actuators and config.switching:
            for name, rated_w in config.switching.loads_w.items():
                if any(device.id == name for device in ems.controller.devices):
                    raise InputError(f"switching.loads_w: there is another device named {name!r}")
                ems.controller.devices.append(SwitchedLoad(name, rated_w, self.actuators, ems.clock))
        if self.grid_meter:
            ems.restore_limit(GRID_METER)
        if config.frequency_response:
            self.frequency_response = self._respond_to_frequency(config.frequency_response)
        for part in (self.actuators, self.grid_meter, self.house_meter, self.frequency_response):
            if part:
                self.spawn(part.run())

    def _respond_to_frequency(self, config: FrequencyResponseConfig) -> FrequencyResponse:
        ems, actuators = self._ems, self.actuators
        devices = [device.id for device in ems.controller.devices]
        for load in config.loads:
            if load.device is not None and load.device not in devices:
                known = ", ".join(devices) or "none"
                raise InputError(f"frequency_response: there is no device {load.device!r}; this site has {known}")
            if load.actuator is not None and actuators:
                actuators.state(load.actuator)  # It refuses an unknown name.
        return FrequencyResponse(
            config, ems.clock, hold_device=ems.shed, hold_actuator=actuators and actuators.hold_off
        )

    def _obey(self, state: GridTelegram | None) -> None:
        """The telegram always carries Pmax and Pmin, for the whole house, but they bind only in yellow and red."""
        now = self._ems.clock.now()
        if state is None:
            order = None
        elif state.colour == "green":
            order = Order(phase=Phase.GREEN, received_at=now)
        else:
            if state.max_w < 0:
                log.warning(
                    "%s: Pmax is %g W; the house cannot promise feed-in, and takes 0 W", GRID_METER, state.max_w
                )
            max_w = max(0, state.max_w)
            min_w = min(state.min_w, max_w)
            order = Order(phase=Phase(state.colour), max_w=max_w, min_w=min_w, scope=Scope.SITE, received_at=now)
        self._ems.set_limit(GRID_METER, order)
