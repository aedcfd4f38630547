"""Times as operators type them."""

from datetime import UTC, datetime, timedelta

from ...base.config import parse_seconds
from ...base.errors import InputError
from ...base.times import BERLIN


def parse_moment(text: str, now: datetime) -> datetime:
    """Read ISO 8601, which without an offset is German local time, or a span from now such as `+90min`."""
    text = text.strip()
    try:
        if text.startswith("+"):
            return now + timedelta(seconds=parse_seconds(text[1:]))
        moment = datetime.fromisoformat(text)
        if moment.tzinfo:
            return moment.astimezone(UTC)
        earlier, later = (moment.replace(tzinfo=BERLIN, fold=fold).astimezone(UTC) for fold in (0, 1))
    except (ValueError, OverflowError):
        raise InputError(
            f"{text[:40]!r} is no time; write 2026-01-31T17:00, with an offset or not, or +90min"
        ) from None
    if earlier != later:
        fault = "comes twice" if earlier < later else "does not exist"
        raise InputError(f"{text} {fault} in Germany, since the clocks change; choose another time, or add an offset")
    return earlier
