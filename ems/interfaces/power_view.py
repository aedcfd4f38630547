"""A reading as the page, the JSON API and Home Assistant show it."""

from pydantic import BaseModel

from ..control.device import ControlledDevice
from ..control.reading import Quality, Reading


class PowerView(BaseModel):
    quality: Quality
    power_w: float | None
    """Null where it is unknown."""
    age_seconds: float | None
    """Of an unknown power, since the last reading. Null if there never was one."""
    most_w: float | None = None
    """Of a device whose power is unknown, what the EMS counts it as."""


def describe_reading(reading: Reading, now_s: float, most_w: float | None = None) -> PowerView:
    age_s = reading.age_s(now_s)
    age_s = None if age_s is None else round(age_s, 1)
    return PowerView(quality=reading.quality, power_w=reading.power_w, age_seconds=age_s, most_w=most_w)


def describe_power(device: ControlledDevice, now_s: float) -> PowerView:
    reading = device.reading
    return describe_reading(reading, now_s, None if reading.is_known else device.held_w)
