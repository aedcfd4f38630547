"""The moments at which an evaluation profile wants readings. Days and tariffs follow local time; all else is UTC."""

from bisect import bisect_right
from collections.abc import Iterable, Mapping
from datetime import UTC, date, datetime, time, timedelta
from zoneinfo import ZoneInfo

from ...base.times import next_multiple
from ...profiles.models.common import Profile
from ...profiles.models.metering import EvaluationProfile, MeterProfile, Weekday

UNASSIGNED_TARIFF = 63
_DAY_S = 86_400
_TICK = timedelta(microseconds=1)
_WEEKDAYS = tuple(Weekday)


def is_multiple(moment: datetime, period_s: float) -> bool:
    return next_multiple(moment - _TICK, period_s) == moment


def covers(profile: Profile, moment: datetime) -> bool:
    """Like `is_active_at`, and true at the very end too, when a closing reading is taken."""
    return profile.is_active_at(moment) or (moment == profile.valid_until and profile.is_active_at(moment - _TICK))


def first_covered(profile: Profile, after: datetime, moments: Iterable[datetime | None]) -> datetime | None:
    """The first of `moments`, and of the profile's own start and end, that is to come and that it covers."""
    candidates = (*moments, profile.valid_from, profile.valid_until)
    return min((each for each in candidates if each and each > after and covers(profile, each)), default=None)


class Timetable:
    def __init__(self, profile: EvaluationProfile, meters: Mapping[str, MeterProfile]) -> None:
        self.profile = profile
        self.meters = {channel.meter: meters[channel.meter] for channel in profile.channels if channel.meter in meters}
        self._zone = ZoneInfo(profile.time_zone)
        self._switches: dict[date, list[tuple[datetime, int]]] = {}

    def next_after(self, after: datetime) -> datetime | None:
        profile = self.profile
        moments = [self._next_registration(after), profile.dispatch and profile.dispatch.next_after(after)]
        if profile.taf in (1, 2, 6, 7):
            moments += [edge for meter in self.meters.values() for edge in (meter.valid_from, meter.valid_until)]
        if profile.taf in (1, 2, 6):
            moments.append(self._next_day_start(after))
        if profile.taf == 2:
            # Days beyond tomorrow are looked at from the next start of a day.
            today = self._day_of(after)
            moments += [at for day in (today, today + timedelta(days=1)) for at, _ in self._switches_on(day)]
        if profile.thresholds:
            moments += [next_multiple(after, meter.interval_seconds) for meter in self.meters.values()]
        return first_covered(profile, after, moments)

    def is_registration(self, moment: datetime) -> bool:
        return self._next_registration(moment - _TICK) == moment

    def is_dispatch(self, moment: datetime) -> bool:
        dispatch = self.profile.dispatch
        return dispatch is not None and dispatch.next_after(moment - _TICK) == moment

    def is_meter_edge(self, moment: datetime) -> bool:
        return any(moment in (meter.valid_from, meter.valid_until) for meter in self.meters.values())

    def is_day_start(self, moment: datetime) -> bool:
        return self._next_day_start(moment - _TICK) == moment

    def is_period_end(self, moment: datetime) -> bool:
        """Billing periods are whole calendar months, counted from the month of `valid_from`, or from January."""
        profile, day = self.profile, self._day_of(moment)
        if moment == profile.valid_until:
            return True
        first = self._day_of(profile.valid_from) if profile.valid_from else date(2000, 1, 1)
        months = 12 * (day.year - first.year) + day.month - first.month
        return day.day == 1 and months % (profile.billing_period_months or 1) == 0 and self.is_day_start(moment)

    def day_start(self, day: date) -> datetime:
        return self._first_time(day, self.profile.day_start)

    def tariff_at(self, moment: datetime) -> int:
        """The register that counts from `moment` on: that of the last switch, however long ago."""
        today = self._day_of(moment)
        for days_ago in range(373 if self.profile.switches else 0):
            passed = [tariff for at, tariff in self._switches_on(today - timedelta(days=days_ago)) if at <= moment]
            if passed:
                return passed[-1]
        return UNASSIGNED_TARIFF

    def _next_registration(self, after: datetime) -> datetime | None:
        period_s = self.profile.registration_period_seconds
        if period_s is None and self.profile.taf in (1, 2):
            period_s = max([900.0, *(meter.interval_seconds for meter in self.meters.values())])
        if period_s is None or self.profile.taf == 6:
            return None
        return self._next_day_start(after) if period_s == _DAY_S else next_multiple(after, period_s)

    def _next_day_start(self, after: datetime) -> datetime:
        today = self._day_of(after)
        start = self.day_start(today)
        return start if start > after else self.day_start(today + timedelta(days=1))

    def _switches_on(self, day: date) -> list[tuple[datetime, int]]:
        if day not in self._switches:
            if len(self._switches) > 1000:
                self._switches.clear()
            self._switches[day] = [
                (self._first_time(day, switch.at), switch.tariff)
                for switch in sorted(self.profile.switches, key=lambda switch: switch.at)
                if _WEEKDAYS[day.weekday()] in switch.days and day.month in switch.months
            ]
        return self._switches[day]

    def _first_time(self, day: date, at: time) -> datetime:
        """When the local clock first shows this time or a later one: 02:30 is 03:00 on the day that skips it."""
        local = datetime.combine(day, at, self._zone)
        moment, earliest = local.astimezone(UTC), local.replace(fold=1).astimezone(UTC)
        if earliest >= moment:
            return moment
        seconds = range(int((moment - earliest).total_seconds()) + 1)
        new_offset = moment.astimezone(self._zone).utcoffset()

        def has_changed(second: int) -> bool:
            return (earliest + timedelta(seconds=second)).astimezone(self._zone).utcoffset() == new_offset

        return earliest + timedelta(seconds=bisect_right(seconds, False, key=has_changed))

    def _day_of(self, moment: datetime) -> date:
        return moment.astimezone(self._zone).date()
