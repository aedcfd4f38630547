"""A price for a span of time, and what is asked of a list of them."""

from collections.abc import Iterable, Sequence
from datetime import UTC, datetime
from itertools import pairwise
from typing import Annotated, Self

from pydantic import AfterValidator, AwareDatetime, BaseModel, ConfigDict, Field, model_validator

from ..numbers import NOT_BOOLEAN

MAX_EUR_PER_KWH = 1000


def _to_utc(moment: datetime) -> datetime:
    if not 1970 <= moment.year <= 2200:
        raise ValueError("the year must lie between 1970 and 2200")
    return moment.astimezone(UTC)


# Python subtracts and compares two times of one zone by the wall clock, which is wrong across a clock change.
UtcTime = Annotated[AwareDatetime, AfterValidator(_to_utc)]
EurPerKwh = Annotated[float, Field(ge=-MAX_EUR_PER_KWH, le=MAX_EUR_PER_KWH, allow_inf_nan=False), NOT_BOOLEAN]


class Span(BaseModel):
    """From `start` up to, but not including, `end`. Both are kept in UTC."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    start: UtcTime
    end: UtcTime

    @model_validator(mode="after")
    def _runs_forward(self) -> Self:
        if self.end <= self.start:
            raise ValueError("end must come after start")
        return self

    @property
    def hours(self) -> float:
        return (self.end - self.start).total_seconds() / 3600


class PriceSlot(Span):
    eur_per_kwh: EurPerKwh


def find_gaps(slots: Sequence[PriceSlot]) -> list[Span]:
    """The times without a price between the first and the last of the ordered slots."""
    return [Span(start=left.end, end=right.start) for left, right in pairwise(slots) if left.end < right.start]


def slots_between(slots: Iterable[PriceSlot], start: datetime, end: datetime) -> list[PriceSlot]:
    """The slots that overlap the span, uncut."""
    return [slot for slot in slots if slot.end > start and slot.start < end]


def mean_eur_per_kwh(slots: Sequence[PriceSlot]) -> float:
    """The mean of at least one slot, weighted by time."""
    return sum(slot.eur_per_kwh * slot.hours for slot in slots) / sum(slot.hours for slot in slots)
