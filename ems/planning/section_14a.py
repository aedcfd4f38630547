"""The power that a grid operator must leave a household under section 14a EnWG (BK6-22-300, annex 1)."""

from collections.abc import Sequence

from ...base.errors import InputError
from .device import Device

_DEVICE_W = 4200
_LARGE_W = 11_000
_LARGE_SHARE = 0.4
_SIMULTANEITY = {2: 0.8, 3: 0.75, 4: 0.7, 5: 0.65, 6: 0.6, 7: 0.55, 8: 0.5}
_SIMULTANEITY_FROM_NINE = 0.45


def direct_minimum_power_w(connection_w: float, *, heats_or_cools: bool = False) -> float:
    """For one device that the operator controls directly. A heat pump's power includes its heater rod."""
    return _LARGE_SHARE * connection_w if heats_or_cools and connection_w > _LARGE_W else _DEVICE_W


def minimum_power_w(
    charge_points: int = 0, batteries: int = 0, heat_pumps_w: Sequence[float] = (), cooling_w: Sequence[float] = ()
) -> float:
    """For all devices behind an EMS together; 0 W if there is none.

    All heat pumps count as one device, and so does all cooling, once the group draws more than 4.2 kW.
    """
    if min(charge_points, batteries, *heat_pumps_w, *cooling_w) < 0:
        raise InputError("the number and the power of devices cannot be negative")
    groups_w = [total_w for total_w in (sum(heat_pumps_w), sum(cooling_w)) if total_w > _DEVICE_W]
    count = charge_points + batteries + len(groups_w)
    if count == 0:
        return 0.0
    base_w = direct_minimum_power_w(max(groups_w, default=0), heats_or_cools=True)
    return round(base_w + (count - 1) * _SIMULTANEITY.get(count, _SIMULTANEITY_FROM_NINE) * _DEVICE_W, 3)


def minimum_power_w_of(
    devices: Sequence[Device],
    charge_points: int,
    batteries: int,
    heat_pumps_w: Sequence[float],
    cooling_w: Sequence[float],
) -> float:
    """The same, with an EMS's devices added to their groups. A battery counts if it is rated above 4.2 kW."""

    def rated_w(group: str) -> list[float]:
        return [device.rated_w() for device in devices if device.section_14a == group]

    batteries += sum(each_w > _DEVICE_W for each_w in rated_w("battery"))
    return minimum_power_w(
        charge_points, batteries, [*heat_pumps_w, *rated_w("heat_pump")], [*cooling_w, *rated_w("cooling")]
    )
