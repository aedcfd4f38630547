"""Joins frequency response to the devices and actuators that its config names."""

from typing import Protocol

from ....base.errors import InputError
from ....link.clock import Clock
from ...loop.controller import Controller
from .response import FrequencyResponse, FrequencyResponseConfig


class Switches(Protocol):
    def state(self, name: str, /) -> object:
        """It refuses an unknown name."""

    def hold_off(self, name: str, is_held: bool, /) -> None: ...


def respond_to_frequency(
    config: FrequencyResponseConfig, controller: Controller, actuators: Switches | None, clock: Clock
) -> FrequencyResponse:
    """Call it after all devices have joined, since the config may name any of them."""
    devices = [device.id for device in controller.devices]
    for load in config.loads:
        if load.device is not None and load.device not in devices:
            known = ", ".join(devices) or "none"
            raise InputError(f"frequency_response: there is no device {load.device!r}; this site has {known}")
        if load.actuator is not None and actuators:
            actuators.state(load.actuator)
    hold_actuator = actuators.hold_off if actuators else None
    return FrequencyResponse(config, clock, hold_device=controller.set_shed, hold_actuator=hold_actuator)
