"""The planner: from prices, limits and the household's wishes to the plan of least cost. No I/O, no clock."""

from .answer import DevicePlan, Plan, VehiclePlan, Violation
from .device import Device
from .kinds.vehicle import ChargingPeriod, Vehicle
from .planner import plan
from .request import PlanRequest
from .section_14a import direct_minimum_power_w, minimum_power_w
from .spans import Limit, PowerSpan

__all__ = [
    "ChargingPeriod",
    "Device",
    "DevicePlan",
    "Limit",
    "Plan",
    "PlanRequest",
    "PowerSpan",
    "Vehicle",
    "VehiclePlan",
    "Violation",
    "direct_minimum_power_w",
    "minimum_power_w",
    "plan",
]
