"""When something happens: an HKS5 tunnel's start, or the dispatch of measured values."""

from datetime import UTC, datetime, timedelta
from zoneinfo import ZoneInfo

from pydantic import Field

from ...base.choice import Choice
from ...base.config import DescribedModel, Seconds
from ...base.times import TimeOfDay, TimeZone, next_multiple


class Schedule(DescribedModel):
    times: tuple[TimeOfDay, ...] = ()
    """Times of day, in `time_zone`."""
    every_seconds: Seconds | None = Field(default=None, ge=1)
    """An interval, counted from 1970-01-01T00:00Z, so that 15min falls on the quarter-hours."""
    time_zone: TimeZone = "Europe/Berlin"

    def next_after(self, now: datetime) -> datetime | None:
        """The first due moment after `now`, in UTC.

        A time that the change to summer time skips comes an hour later, and one that occurs twice counts once.
        """
        zone = ZoneInfo(self.time_zone)
        today = now.astimezone(zone).date()
        days = [today + timedelta(days=offset) for offset in (-1, 0, 1)]
        moments = [datetime.combine(day, at, zone).astimezone(UTC) for day in days for at in self.times]
        if self.every_seconds:
            moments.append(next_multiple(now, self.every_seconds))
        return min((moment for moment in moments if moment > now), default=None)


class GatewayEvent(Choice):
    STARTED = "started"
    WAKE_UP = "wake-up"
    PROFILES_CHANGED = "profiles-changed"
    METER_FAULT = "meter-fault"
    THRESHOLD_CROSSED = "threshold-crossed"


class StartEvent(Schedule):
    """When the gateway opens an HKS5 tunnel. Any one of the triggers is enough."""

    always: bool = False
    """Open when the profile becomes active, and again whenever the tunnel ends."""
    on_activation: bool = False
    """Open once, when the profile becomes active."""
    events: tuple[GatewayEvent, ...] = ()

    @property
    def has_trigger(self) -> bool:
        return bool(self.always or self.on_activation or self.times or self.every_seconds or self.events)
