"""Times of day by Berlin's clocks, and the limits that come back every day."""

import re
from collections.abc import Iterable
from datetime import UTC, date, datetime, time, timedelta
from typing import Annotated, Literal

from pydantic import BeforeValidator

from ...base import times
from ...base.config import ConfigModel
from ...base.times import BERLIN
from ..planning import Limit
from ..planning.spans import Watts

DAY = timedelta(days=1)


def parse_time_of_day(value: object) -> time:
    """The edge of a window may also be a bare hour, or 24:00."""
    text = str(value).strip()
    text = f"{text}:00" if text.isdecimal() else text
    return times.parse_time_of_day("0:00" if text == "24:00" else text)


TimeOfDay = Annotated[time, BeforeValidator(parse_time_of_day)]


def on(day: date, time_of_day: time) -> datetime:
    return datetime.combine(day, time_of_day, BERLIN).astimezone(UTC)


def window(day: date, start: time, end: time) -> tuple[datetime, datetime]:
    """From `start` on this day to the next `end`."""
    return on(day, start), on(day if end > start else day + DAY, end)


def days_between(start: datetime, end: datetime) -> list[date]:
    first, last = start.astimezone(BERLIN).date(), end.astimezone(BERLIN).date()
    return [first + DAY * index for index in range((last - first).days + 1)]


class DailyLimit(ConfigModel):
    start: TimeOfDay
    end: TimeOfDay
    max_w: Watts | None = None
    min_w: Watts | None = None
    max_feed_in_w: Watts | None = None
    scope: Literal["devices", "site"] = "devices"
    binding: bool = True

    @classmethod
    def from_text(cls, text: object) -> object:
        """Read `17:00-20:00=4200`. What is no text passes unchanged."""
        if not isinstance(text, str):
            return text
        if not (match := re.fullmatch(r"([0-9:]+)-([0-9:]+)=([0-9]{1,9})", text.replace(" ", ""))):
            raise ValueError(f"{text[:40]!r} is no daily limit, such as 17:00-20:00=4200")
        return cls(start=parse_time_of_day(match[1]), end=parse_time_of_day(match[2]), max_w=int(match[3]))


def limits_between(daily: Iterable[DailyLimit], start: datetime, end: datetime) -> list[Limit]:
    return [
        Limit(start=begin, end=finish, **limit.model_dump(exclude={"start", "end"}))
        for limit in daily
        for begin, finish in (window(day, limit.start, limit.end) for day in days_between(start - DAY, end))
        if begin < finish and begin < end and finish > start
    ]
