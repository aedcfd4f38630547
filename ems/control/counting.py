"""The power that counts against a limit, as one reading. It is measured only if all that it rests on is."""

from collections.abc import Iterable, Sequence
from itertools import accumulate

from ...wire.obedience import is_within
from .config import Scope
from .device import ControlledDevice
from .house_load import HouseLoad
from .limits import Demand
from .reading import Reading

Devices = Sequence[ControlledDevice]


def count(devices: Devices, house: HouseLoad, scope: Scope, demand: Demand | None, now_s: float) -> Reading:
    """The one figure that the EMS's record and the aEMP both judge. It is never unknown, but may be estimated."""
    if scope is Scope.SITE:
        return _at_the_meter(devices, house, now_s)
    counted = _of_the_devices(devices, house, demand, now_s)
    if demand is None or demand.min_w is None or not _keeps(counted, None, demand.max_w, demand):
        return counted
    # Pmin always binds the house's meter, so that figure counts where the devices' would mislead.
    site = _at_the_meter(devices, house, now_s)
    if _keeps(counted, demand.min_w, None, demand) == _keeps(site, demand.min_w, None, demand):
        return counted
    return site if _keeps(site, None, demand.max_w, demand) else Reading.estimated(counted.known_w, now_s)


def _at_the_meter(devices: Devices, house: HouseLoad, now_s: float) -> Reading:
    if house.reading.is_measured:
        return house.reading
    most_w = house.most_base_w + sum(_most_w(device) for device in devices)
    least_w = house.least_base_w + sum(_least_w(device) for device in devices)
    return Reading.estimated(most_w, _oldest_s(devices, now_s), least_w=least_w)


def _of_the_devices(devices: Devices, house: HouseLoad, demand: Demand | None, now_s: float) -> Reading:
    """What the loads draw, less the surplus of the rest of the house."""
    loads, others = [each for each in devices if each.is_limited], [each for each in devices if not each.is_limited]
    drawn_w = sum(max(0.0, _most_w(each)) for each in loads)
    base_w = house.base_w if house.base.is_measured else house.most_base_w
    surplus_w = min(drawn_w, max(0.0, -base_w - sum(_most_w(each) for each in others)))
    most_surplus_w = max(0.0, -house.least_base_w - sum(_least_w(each) for each in others))
    at_s = _oldest_s(_proving_excess(loads, demand, most_surplus_w) or loads, now_s)
    if all(each.reading.is_measured for each in loads):
        if house.base.is_measured:
            return Reading.measured(drawn_w - surplus_w, min(at_s, house.base.at_s) if surplus_w else at_s)
        # A surplus that is not measured is left out where the limit is kept without it.
        needs_none = demand is None or is_within(drawn_w, None, demand.max_w, demand.tolerance_w)
        is_about_to_be_measured = surplus_w and house.reading.is_known
        if not most_surplus_w or (needs_none and not is_about_to_be_measured):
            return Reading.measured(drawn_w, at_s)
    least_w = sum(max(0.0, _least_w(each)) for each in loads) - most_surplus_w
    least_w = max(0.0, min(least_w, house.reading.or_else(least_w)))
    return Reading.estimated(drawn_w - surplus_w, at_s, least_w=least_w)


def _proving_excess(loads: Devices, demand: Demand | None, most_surplus_w: float) -> Devices:
    """The newest readings that are too much by themselves. An older one would date the excess before it began."""
    newest = sorted((each for each in loads if each.reading.is_measured), key=lambda each: -each.reading.at_s)
    sums_w = accumulate(max(0.0, each.reading.known_w) for each in newest)
    for used, sum_w in enumerate(sums_w, 1):
        if demand and not is_within(sum_w - most_surplus_w, None, demand.max_w, demand.tolerance_w):
            return newest[:used]
    return []


def _keeps(reading: Reading, min_w: float | None, max_w: float | None, demand: Demand) -> bool:
    return is_within(reading.known_w, min_w, max_w, demand.tolerance_w)


def _most_w(device: ControlledDevice) -> float:
    return reading.known_w if (reading := device.reading).is_measured else device.held_w


def _least_w(device: ControlledDevice) -> float:
    return reading.known_w if (reading := device.reading).is_measured else device.least_w


def _oldest_s(devices: Iterable[ControlledDevice], now_s: float) -> float:
    return min((device.reading.at_s for device in devices if device.reading.is_measured), default=now_s)
