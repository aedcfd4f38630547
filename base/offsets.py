"""Times that callers pass. It stands apart from `times`, so that the PKI's commands start without pydantic."""

from datetime import datetime

from .errors import InputError


def with_offset(moment: datetime, what: str = "time") -> datetime:
    """Without an offset, Python would take the machine's own time zone."""
    if moment.utcoffset() is None:
        raise InputError(f"the {what} {moment.isoformat()} needs an offset: add its UTC offset, such as +00:00")
    return moment
