"""Times in which a device has left out readings, by the pace that it otherwise keeps."""

from bisect import bisect_left, bisect_right
from collections.abc import Iterator
from datetime import datetime, timedelta
from itertools import pairwise
from statistics import median_low
from typing import NamedTuple

from ..readings import time_of
from ..record import Reading

# A busy device is this much off its pace.
_JITTER = timedelta(seconds=2)
_PACE_READINGS = 5


class Gap(NamedTuple):
    before: Reading
    after: Reading
    pace: timedelta
    breaks_a_habit: bool
    """It had been repeating one value at that pace, left out several readings, and then took the pace up again."""

    @property
    def length(self) -> timedelta:
        return self.after.at - self.before.at


def gaps_in(readings: list[Reading], start: datetime, end: datetime) -> Iterator[Gap]:
    first = max(2, bisect_right(readings, start, key=time_of))
    for place in range(first, min(len(readings), bisect_left(readings, end, key=time_of) + 1)):
        before, after = readings[place - 1 : place + 1]
        if (length := after.at - before.at) <= _JITTER:
            continue
        earlier = readings[max(0, place - _PACE_READINGS) : place]
        pace = median_low(intervals := _intervals(earlier))
        if length > pace * 1.5 + _JITTER:
            # One that reports only changes, or that has slowed down for good, has left nothing out.
            repeats = len(earlier) == _PACE_READINGS and _is_steady(earlier)
            around = [*intervals, *(_intervals(readings[place : place + 2]) or [length])]
            yield Gap(before, after, pace, repeats and length > max(around) * 3 + _JITTER)


def _intervals(readings: list[Reading]) -> list[timedelta]:
    return [after.at - before.at for before, after in pairwise(readings)]


def _is_steady(readings: list[Reading]) -> bool:
    return any(before.power_w == after.power_w for before, after in pairwise(readings))
