"""Look up the prices of a span in a long file."""

from bisect import bisect_left, bisect_right
from collections.abc import Sequence
from datetime import datetime

from ...wire.prices.slots import PriceSlot, find_gaps


def overlapping(slots: Sequence[PriceSlot], start: datetime, end: datetime) -> Sequence[PriceSlot]:
    return slots[bisect_right(slots, start, key=lambda s: s.end) : bisect_left(slots, end, key=lambda s: s.start)]


def is_covered(slots: Sequence[PriceSlot], start: datetime, end: datetime) -> bool:
    found = overlapping(slots, start, end)
    return bool(found) and found[0].start <= start and found[-1].end >= end and not find_gaps(found)
