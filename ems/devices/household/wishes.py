"""What the household wants of one device. It survives a restart."""

from datetime import UTC, datetime, timedelta
from typing import Self

from pydantic import BaseModel

from ....base.errors import InputError
from ....base.offsets import with_offset

MAX_RUN_AHEAD = timedelta(days=7)


class Job(BaseModel):
    """One run of a device that runs once."""

    earliest_start: datetime
    latest_end: datetime
    started_at: datetime | None = None

    @classmethod
    def asked_for(cls, start: datetime | None, end: datetime, duration: timedelta, now: datetime) -> Self:
        start, end = max(now, with_offset(start or now)).astimezone(UTC), with_offset(end).astimezone(UTC)
        if end - start < duration or end > now + MAX_RUN_AHEAD:
            minutes, days = duration.total_seconds() / 60, MAX_RUN_AHEAD.days
            raise InputError(f"the end must leave {minutes:g} minutes for the run, and lie within {days} days")
        return cls(earliest_start=start, latest_end=end)


class Wishes(BaseModel):
    configured: bool
    """What the config said of taking part, so that an edit of it is noticed."""
    takes_part: bool
    job: Job | None = None

    def as_fields(self, window_fields: tuple[str, str] | None) -> dict[str, object]:
        """For the planner's model of the device."""
        fields: dict[str, object] = {"takes_part": self.takes_part}
        if (job := self.job) and window_fields:
            start, end = window_fields
            fields |= {start: job.earliest_start, end: job.latest_end, "started_at": job.started_at}
        return fields
