"""Minute-by-minute load of household appliances, from the load curves and counts of the thesis's table 5.2."""

from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.typing import NDArray

MINUTES = 1440
GROUPS = ("I", "II", "III")
UK_HOUSES = 27_000_000

# Assumed, for want of the time use survey: how likely a start is in each hour from 0 to 23.
_ALWAYS = (1,) * 24
_LAUNDRY = (1, 0, 0, 0, 0, 1, 2, 5, 9, 11, 11, 9, 7, 6, 6, 5, 5, 5, 6, 6, 5, 4, 2, 1)
_DRYING = _LAUNDRY[-1:] + _LAUNDRY[:-1]
_DISHES = (1, 0, 0, 0, 0, 0, 1, 3, 6, 6, 4, 3, 4, 7, 5, 3, 3, 6, 12, 13, 9, 6, 4, 2)
_COOKING = (0, 0, 0, 0, 0, 1, 2, 5, 6, 4, 4, 6, 9, 6, 3, 4, 10, 15, 13, 7, 3, 2, 1, 0)


@dataclass(frozen=True)
class Appliance:
    name: str
    group: str
    curve: tuple[tuple[int, int], ...]
    """Watts and minutes of each part of one cycle."""
    starts_a_day: float
    uk_count: int
    hours_of_use: tuple[int, ...]

    @property
    def cycle_minutes(self) -> int:
        return sum(minutes for _, minutes in self.curve)


_WASH = ((2150, 12), (210, 24), (450, 6))
APPLIANCES = (
    Appliance("fridge", "I", ((110, 12), (0, 24)), 25, 9_914_000, _ALWAYS),
    Appliance("upright freezer", "I", ((155, 12), (0, 12)), 28, 8_115_000, _ALWAYS),
    Appliance("chest freezer", "I", ((190, 12), (0, 12)), 24, 4_181_000, _ALWAYS),
    Appliance("fridge freezer", "I", ((190, 12), (0, 12)), 32, 18_220_000, _ALWAYS),
    Appliance("tumble dryer", "II", ((2500, 72),), 0.34, 11_860_000, _DRYING),
    Appliance("clothes washer", "II", _WASH, 1.02, 21_082_000, _LAUNDRY),
    Appliance("dish washer", "II", ((1800, 18), (220, 18), (1800, 6), (220, 12)), 1.11, 9_646_000, _DISHES),
    Appliance("washer-dryer", "II", (*_WASH, (2500, 72)), 0.44, 4_105_000, _LAUNDRY),
    Appliance("hob", "III", ((1050, 12), (525, 18), (220, 12)), 1.77, 12_079_000, _COOKING),
    Appliance("oven", "III", ((2100, 24), (700, 6), (1440, 6), (0, 6)), 0.50, 16_923_000, _COOKING),
)


def house_loads_w(houses: int, rng: np.random.Generator) -> NDArray[np.int64]:
    """One day by load group, house and minute. Houses own each appliance as often as the UK's do."""
    changes = np.zeros((len(GROUPS), houses, MINUTES + 1), dtype=np.int64)
    for appliance in APPLIANCES:
        count = int(houses * appliance.uk_count / UK_HOUSES + rng.random())
        owners, minutes = _starts(appliance, rng.permutation(houses)[:count], rng)
        before_w = 0
        for power_w, duration in (*appliance.curve, (0, 0)):
            np.add.at(
                changes[GROUPS.index(appliance.group)], (owners, np.clip(minutes, 0, MINUTES)), power_w - before_w
            )
            minutes, before_w = minutes + duration, power_w
    return changes.cumsum(axis=2)[:, :, :MINUTES]


def _starts(
    appliance: Appliance, owners: NDArray[np.int64], rng: np.random.Generator
) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """Who starts a cycle in which minute. It begins a day early, so that midnight finds cycles under way."""
    hazard = _summed_hazard(appliance)
    idle_from = np.zeros(len(owners), dtype=np.int64)
    all_owners, all_minutes = [owners[:0]], [idle_from[:0]]
    while len(owners):
        minutes = np.searchsorted(hazard, hazard[idle_from] + rng.exponential(size=len(owners)), side="right") - 1
        in_time = minutes < 2 * MINUTES
        owners, minutes = owners[in_time], minutes[in_time]
        all_owners.append(owners)
        all_minutes.append(minutes - MINUTES)
        idle_from = np.minimum(minutes + appliance.cycle_minutes, 2 * MINUTES)
    return np.concatenate(all_owners), np.concatenate(all_minutes)


@cache
def _summed_hazard(appliance: Appliance) -> NDArray[np.float64]:
    """A running appliance cannot start, so an idle one's chance is raised until the day's starts come out right."""
    hours = np.array(appliance.hours_of_use, dtype=np.float64)
    starts = np.interp((np.arange(MINUTES) + 0.5) / 60, np.arange(24) + 0.5, hours, period=24)
    starts *= appliance.starts_a_day / starts.sum()
    running = np.sum([np.roll(starts, age) for age in range(1, appliance.cycle_minutes)], axis=0)
    return np.concatenate([[0], np.tile(-np.log1p(-starts / (1 - running)), 2).cumsum()])
