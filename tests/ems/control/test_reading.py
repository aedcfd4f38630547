import math

import pytest

from smgwkit.ems.control.reading import Reading
from smgwkit.ems.planning.live import Leeway, Role
from support.control import START, Device, Plain, watts


@pytest.mark.parametrize(("make", "quality"), [(Reading.measured, "measured"), (Reading.estimated, "estimated")])
def test_a_stale_reading_becomes_unknown_and_keeps_its_age(make, quality):
    reading = make(0, 100, 30).as_of(129.9)
    assert (reading.quality, reading.power_w, reading.or_else(7), reading.age_s(110)) == (quality, 0, 0, 10)
    assert (reading.is_known, reading.is_measured, reading.is_lost) == (True, quality == "measured", False)
    stale = reading.as_of(129.9999)
    assert (stale.quality, stale.power_w, stale.or_else(7), stale.age_s(140)) == ("unknown", None, 7, 40)
    assert (stale.is_known, stale.is_measured, stale.is_lost) == (False, False, True)


def test_a_reading_that_never_came_has_no_age():
    assert (Reading().age_s(5), Reading().is_lost, Reading().is_since(-1e9)) == (None, False, False)


def test_a_reading_of_the_very_moment_is_since_it():
    assert [watts(0, 10).is_since(moment_s) for moment_s in (9, 10.0001, 10.1)] == [True, True, False]


@pytest.mark.parametrize(
    ("role", "least_w", "most_w", "is_limited"),
    [
        (Role.LOAD, 0, 5000, True),
        (Role.STORAGE, -5000, 5000, True),
        (Role.HOUSEHOLD, 0, 5000, False),
        (Role.GENERATOR, -5000, 0, False),
    ],
)
def test_an_unknown_device_holds_the_most_that_it_may_draw_and_promises_nothing(role, least_w, most_w, is_limited):
    device = Plain("a", 5000, Reading(), role)
    assert (device.least_w, device.held_w, device.is_limited, device.power_w) == (least_w, most_w, is_limited, None)
    assert (device.reducible_w, device.increasable_w) == (0, 0)


def test_a_known_device_holds_its_power_or_what_is_still_on_its_way():
    assert [Device("a", reading=watts(900), pending_w=each_w).held_w for each_w in (0, 4000)] == [900, 4000]
    assert Plain("a", reading=watts(-900)).held_w == -900


def test_a_plain_device_can_be_given_less_and_is_taken_at_its_word():
    device = Plain("a", 5000, watts(900))
    assert (device.leeway(START), device.urgency(START)) == (Leeway(0, 5000, 5000), 0)
    assert (device.reducible_w, device.possible_w, device.increasable_w) == (900, 900, 0)
    assert device.useful_w == device.kept_w(START) == math.inf
    assert device.is_steered and device.is_reachable and device.is_confirmed and device.is_steady
    assert device.has_followed and not device.awaits_cut
