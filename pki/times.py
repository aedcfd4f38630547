"""Times as certificates hold them: UTC, in whole seconds."""

from datetime import UTC, datetime

from ..base.errors import InputError
from ..base.offsets import with_offset


def utc(moment: datetime | None) -> datetime:
    """The given time in UTC, or the real time for None."""
    if moment is None:
        return datetime.now(UTC).replace(microsecond=0)
    if not 1951 <= with_offset(moment).year <= 9000:
        raise InputError(f"the time {moment.isoformat()} must lie between the years 1951 and 9000")
    return moment.astimezone(UTC).replace(microsecond=0)


def parse_time(text: str) -> datetime:
    """Read ISO 8601 with an offset. A date alone means midnight UTC."""
    try:
        moment = datetime.fromisoformat(text.strip().upper())
    except ValueError:
        raise InputError(f"{text!r} is not a time; write it as 2026-01-31T12:00:00+01:00 or 2026-01-31") from None
    return utc(moment.replace(tzinfo=UTC) if len(text.strip()) <= len("2026-01-31") else moment)
