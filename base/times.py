"""Times, times of day and time zones, as users write them. The parsers raise ValueError, as pydantic expects."""

import re
from datetime import UTC, datetime, time, timedelta
from typing import Annotated
from zoneinfo import ZoneInfo

from pydantic import AfterValidator, BeforeValidator, PlainSerializer, PlainValidator

BERLIN = ZoneInfo("Europe/Berlin")
_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


def next_multiple(after: datetime, period_s: float) -> datetime:
    """Periods count from 1970-01-01T00:00Z, so that 15 minutes fall on the quarter-hours. None is below 0.1 s."""
    step = max(timedelta(seconds=period_s), timedelta(milliseconds=100))
    return _EPOCH + ((after - _EPOCH) // step + 1) * step


def parse_instant(value: object) -> datetime:
    """Unlike pydantic, take no number for a time: `2026` would become a moment of 1970."""
    try:
        moment = value if isinstance(value, datetime) else datetime.fromisoformat(str(value).strip().upper())
    except ValueError:
        raise ValueError(f"{str(value)[:40]!r} is no ISO 8601 time such as 2026-01-01T00:00:00+01:00") from None
    if moment.tzinfo is None:
        raise ValueError(f"{value} needs a time and an offset from UTC, as in 2026-01-01T00:00:00+01:00")
    try:
        return moment.astimezone(UTC)
    except OverflowError:
        raise ValueError(f"{value} lies outside the years 1 to 9999") from None


def parse_time_of_day(value: object) -> time:
    """Unlike pydantic, take no number and no offset: `7` would become seven seconds past midnight."""
    if parts := re.fullmatch(r"([01]?[0-9]|2[0-3]):([0-5][0-9])(?::([0-5][0-9]))?", str(value).strip()):
        return time(int(parts[1]), int(parts[2]), int(parts[3] or 0))
    raise ValueError(f"{str(value)[:40]!r} is no time of day from 00:00 to 23:59:59")


def parse_time_zone(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise ValueError(f"{name[:60]!r} is no time zone such as Europe/Berlin or UTC") from None


Instant = Annotated[datetime, BeforeValidator(parse_instant)]
TimeOfDay = Annotated[
    time, PlainValidator(parse_time_of_day, json_schema_input_type=str), PlainSerializer(time.isoformat)
]
TimeZone = Annotated[str, AfterValidator(lambda name: parse_time_zone(name).key)]
