"""Every config that holds a time refuses a bare number, which pydantic would take for seconds."""

from datetime import time

import pytest
from pydantic import ValidationError

from smgwkit.aemp.prices.config import PricesConfig
from smgwkit.ems.devices.wallboxes.config import UsualCharge
from smgwkit.grid.traffic_light import ExpectedPeak

TIMES_OF_DAY = [
    pytest.param(lambda value: UsualCharge(energy_kwh=20, departure=value).departure, id="departure"),
    pytest.param(lambda value: PricesConfig(daily_at=value).daily_at, id="daily_at"),
]


@pytest.mark.parametrize("read", TIMES_OF_DAY)
@pytest.mark.parametrize("value", ["7:30", "07:30", "07:30:00", time(7, 30)])
def test_a_time_of_day_is_read_in_each_spelling(read, value):
    assert read(value) == time(7, 30)


@pytest.mark.parametrize("read", TIMES_OF_DAY)
@pytest.mark.parametrize("value", [7, 7.3, 730, "07:30Z", "07:30+05:00", "24:30"])
def test_a_number_or_an_offset_is_no_time_of_day(read, value):
    with pytest.raises(ValidationError, match="is no time of day"):
        read(value)


def test_hours_alone_are_no_expected_peak():
    with pytest.raises(ValidationError, match="is no ISO 8601 time"):
        ExpectedPeak(start=17, end=19)
