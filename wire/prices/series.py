"""What every reader produces, and the steps from loose entries to ordered slots that they share."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from enum import StrEnum
from itertools import pairwise
from typing import NamedTuple

from ...base.errors import InputError, WrongValueError
from .slots import MAX_EUR_PER_KWH, PriceSlot, Span, find_gaps

MAX_SLOTS = 500_000
HOUR = timedelta(hours=1)


class NoPricesError(InputError):
    """The document is in order but holds no price, as before the auction's result is out."""


class Unit(StrEnum):
    EUR_PER_MWH = "EUR/MWh"
    EUR_PER_KWH = "EUR/kWh"
    CT_PER_KWH = "ct/kWh"

    def to_eur_per_kwh(self, price: float) -> float:
        return round(price / {"EUR/MWh": 1000, "EUR/kWh": 1, "ct/kWh": 100}[self.value], 12) + 0.0


class DateOrder(StrEnum):
    DAY_FIRST = "day-first"
    MONTH_FIRST = "month-first"


@dataclass(frozen=True)
class ReadOptions:
    """For what a file leaves open."""

    unit: Unit | None = None
    column: str | None = None
    sequence: int = 1
    date_order: DateOrder | None = None


@dataclass(frozen=True)
class PriceSeries:
    """Slots in order and without overlap. Retail prices include fees and VAT already."""

    slots: list[PriceSlot]
    format: str
    notes: list[str]
    is_retail: bool = False

    @property
    def gaps(self) -> list[Span]:
        return find_gaps(self.slots)


class Entry(NamedTuple):
    """A price as a file gives it, with times in UTC. `place` says where, for messages."""

    start: datetime
    end: datetime | None
    eur_per_kwh: float | None
    place: str


def find_unit(text: str) -> Unit | None:
    """The unit that a heading or a field names."""
    per = r"[\s_]*(?:/|per|pro|je)?[\s_]*"
    if foreign := re.search(rf"(?<![a-z])(chf|gbp|usd|pln|czk|dkk|nok|sek|huf|ron|bgn|£|\$){per}[mk]wh", text, re.I):
        raise InputError(f"the prices are in {foreign[0]}; only euros are read")
    # A euro sign that went through the wrong code page is still a euro sign.
    euro = "(?:euros?|eur|€|â\u201a¬|¤|\x80|\ufffd|\\?)"
    patterns = {
        Unit.CT_PER_KWH: f"(?:cents?|(?<![a-z])ct\\.?|¢|(?<![a-z])c){per}kwh",
        Unit.EUR_PER_MWH: f"{euro}{per}mwh",
        Unit.EUR_PER_KWH: f"{euro}{per}kwh",
    }
    return next((unit for unit, pattern in patterns.items() if re.search(pattern, text, re.I)), None)


def to_slots(entries: Sequence[Entry], notes: list[str]) -> list[PriceSlot]:
    """Order the entries, give them ends, drop repeats and refuse contradictions. No gap is filled."""
    if len(entries) > MAX_SLOTS:
        raise InputError(f"more than the limit of {MAX_SLOTS:,} prices")
    if all(entry.eur_per_kwh is None for entry in entries):
        raise NoPricesError("there is no price in it")
    for entry in entries:
        if not 1970 < entry.start.year <= (entry.end or entry.start).year < 2200:
            raise WrongValueError(
                f"{entry.place}: the year must lie between 1971 and 2199, and the end after the start"
            )
    ordered = sorted(entries, key=lambda entry: entry.start)
    lengths = _lengths(ordered) if any(entry.end is None for entry in ordered) else {}
    slots: list[PriceSlot] = []
    last_place, repeats = "", 0
    for start, end, price, place in ordered:
        if price is None:
            continue
        end = end or start + lengths[start]
        if end <= start:
            raise WrongValueError(f"{place}: the end does not come after the start")
        if not abs(price) <= MAX_EUR_PER_KWH:
            raise WrongValueError(f"{place}: {price:g} EUR/kWh cannot be a price; check the unit")
        if slots and start < slots[-1].end:
            if price != slots[-1].eur_per_kwh:
                raise WrongValueError(f"{last_place} and {place} give different prices for {start.isoformat()}")
            repeats += 1
            if end <= (start := slots[-1].end):
                continue
        slots.append(PriceSlot(start=start, end=end, eur_per_kwh=price))
        last_place = place
    if repeats:
        notes.append(f"{repeats} repeated price(s) were counted once.")
    if outside := sum(not slots[0].start <= entry.start < slots[-1].end for entry in ordered):
        notes.append(f"{outside} entries before the first price or after the last have no price.")
    return slots


def _lengths(ordered: Sequence[Entry]) -> dict[datetime, timedelta]:
    """A price lasts until the next one, but no longer than its neighbours do: the rest is a gap."""
    starts = list(dict.fromkeys(entry.start for entry in ordered))
    steps = [later - earlier for earlier, later in pairwise(starts)]
    if not steps or min(steps) > HOUR:
        raise InputError("cannot tell how long each price lasts; give prices at most an hour apart, or end times")
    length = min(*steps[:3], HOUR) if steps[:2] != [HOUR, HOUR] else HOUR
    lengths: dict[datetime, timedelta] = {}
    for index, step in enumerate(steps):
        if step < length or (step <= HOUR and steps[index : index + 3] == [step] * 3):
            length = step
        lengths[starts[index]] = length
    return lengths | {starts[-1]: length}
