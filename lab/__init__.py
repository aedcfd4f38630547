"""The components put together: a lab, scenarios, faults, checks and device simulators."""

from typing import TYPE_CHECKING

from ..base.imports import lazy_exports

if TYPE_CHECKING:
    from .background import AsyncLab, RunningLab
    from .devices.actuators import ActuatorGateway
    from .devices.car import Car
    from .devices.frequency_meter import FrequencyMeter
    from .devices.keba import KebaSimulator
    from .devices.meters import GridStateMeter, IecMeter, MbusMeter
    from .devices.ocpp import OcppSimulator
    from .laboratory import Lab
    from .spec.lab import LabSpec

__all__ = [
    "ActuatorGateway",
    "AsyncLab",
    "Car",
    "FrequencyMeter",
    "GridStateMeter",
    "IecMeter",
    "KebaSimulator",
    "Lab",
    "LabSpec",
    "MbusMeter",
    "OcppSimulator",
    "RunningLab",
]
__getattr__ = lazy_exports(
    __name__,
    {
        ".background": ["AsyncLab", "RunningLab"],
        ".devices.actuators": ["ActuatorGateway"],
        ".devices.car": ["Car"],
        ".devices.frequency_meter": ["FrequencyMeter"],
        ".devices.keba": ["KebaSimulator"],
        ".devices.meters": ["GridStateMeter", "IecMeter", "MbusMeter"],
        ".devices.ocpp": ["OcppSimulator"],
        ".laboratory": ["Lab"],
        ".spec.lab": ["LabSpec"],
    },
)
