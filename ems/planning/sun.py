"""Where the sun stands, seen from the middle of Germany."""

import math
from datetime import UTC, datetime

_LATITUDE = math.radians(51)
_LONGITUDE_H = 10 / 15


def hour_angle(moment: datetime) -> float:
    """In radians from noon."""
    utc = moment.astimezone(UTC)
    return 2 * math.pi * (utc.hour + utc.minute / 60 + utc.second / 3600 + _LONGITUDE_H - 12) / 24


def sun_height(moment: datetime) -> float:
    """The sine of its elevation, and 0 at night."""
    declination = math.radians(-23.4) * math.cos(2 * math.pi * (moment.timetuple().tm_yday + 10) / 365)
    daily = math.cos(_LATITUDE) * math.cos(declination) * math.cos(hour_angle(moment))
    return max(0.0, math.sin(_LATITUDE) * math.sin(declination) + daily)
