"""The house's base load, the power that counts against a limit, and which readings are evidence."""

from datetime import timedelta

import pytest

from smgwkit.ems.control.config import Scope
from smgwkit.ems.control.reading import Reading
from smgwkit.ems.control.witness import Witness
from support.control import Device, Site, battery, car, moment, pv, watts

UNKNOWN = Reading()


def estimate(power_w, at_s, least_w):
    return Reading.estimated(power_w, at_s, least_w=least_w)


def metered(house_w, *devices, **house):
    site = Site(*devices, **house)
    site.now_s = 5
    if house_w is not None:
        site.meter(house_w).sharing.house.follow(devices, 5)
    return site


@pytest.mark.parametrize(
    ("devices", "house_w", "base"),
    [
        (lambda: [car("a", 4000), pv(-1000)], 3500, watts(500, 5)),
        (lambda: [car("a", 4000), pv(-1000)], 2500, Reading.estimated(-500, 5)),
        (lambda: [car("a", reading=watts(4000, 5))], 3500, watts(-500, 5)),
        (lambda: [car("a", reading=Reading.estimated(4000, 0))], 2500, Reading.estimated(-1500, 5)),
        (lambda: [pv(0, reading=Reading.estimated(-1000, 0))], 2500, watts(3500, 5)),
        (lambda: [car("a", 4000), car("b", reading=UNKNOWN)], 9000, Reading.estimated(5000, 5)),
        (lambda: [car("a", 4000), pv(0, reading=UNKNOWN)], 2500, Reading.estimated(0, 5)),
        (lambda: [car("a", 4000, is_steady=False)], 1000, Reading.estimated(300, 5)),
        (lambda: [car("a", 4000, is_steady=False)], 9000, Reading.estimated(5000, 5)),
        (lambda: [car("a", 4000, is_steady=False, given_w=6000), car("b")], 9000, Reading.estimated(3000, 5)),
    ],
)
def test_the_base_load_is_measured_only_while_all_devices_are_known_and_steady(devices, house_w, base):
    assert metered(house_w, *devices(), base_load_w=300).sharing.house.base == base


def test_a_house_reading_from_before_a_car_started_shows_no_surplus():
    site = Site(one := car("a", 11_000, is_steady=False), base_load_w=300)
    site.shares(20)
    one.is_steady = True
    site.sharing.house.take(watts(300, 10), [one])
    assert site.sharing.house.base == Reading.estimated(300, 10)


def test_a_house_reading_that_is_repeated_is_not_set_against_newer_readings_of_the_devices():
    site = metered(300, one := car("a"))
    one.reading = watts(11_000, 5)
    assert site.meter(300).sharing.base_w == 300


def test_a_generator_that_answers_again_is_not_counted_twice():
    site = metered(1000, roof := pv(0, reading=UNKNOWN), one := car("a", reading=UNKNOWN))
    roof.reading, one.reading = watts(-2000), watts(700)
    site.shares()
    site.shares()
    assert site.sharing.house.base == Reading.estimated(3000, 5)


@pytest.mark.parametrize(("house_w", "shares_w"), [(3000, [7000, 7000]), (-3000, [11_000, 9500])])
@pytest.mark.parametrize("goes", ["stale", "unknown"])
def test_a_lost_meter_takes_its_surplus_with_it_and_leaves_its_load(house_w, shares_w, goes):
    site = metered(house_w, Device("a"), base_load_w=500, connection_max_w=10_000)
    [before_w] = site.shares(119)
    if goes == "unknown":
        site.sharing.house.take(UNKNOWN, site.sharing.devices)
        assert site.sharing.base_w == 500
    assert [before_w, *site.shares(1)] == shares_w
    assert (site.sharing.base_w, site.sharing.house_w) == (500, None)


@pytest.mark.parametrize(
    ("devices", "house_w", "max_w", "counted"),
    [
        (list, None, 0, watts(0, 5)),
        (lambda: [car("a", reading=watts(4000, 3)), car("b", reading=watts(900, 2))], None, 0, watts(4900, 3)),
        (lambda: [car("a", 4000), car("b", reading=UNKNOWN)], None, 0, estimate(15_000, 0, 4000)),
        (lambda: [car("a", reading=Reading.estimated(900, 1))], None, 0, estimate(900, 5, 0)),
        (lambda: [car("a", 4000, pending_w=9000), battery(reading=UNKNOWN)], None, 0, estimate(9000, 0, 4000)),
        (lambda: [car("a", 4000), pv(-1500)], None, 3900, watts(4000)),
        (lambda: [car("a", 4000), pv(-1500)], None, None, watts(4000)),
        (lambda: [car("a", 4000), pv(-1500)], None, 3899, estimate(2800, 0, 2500)),
        (lambda: [car("a", 4000), pv(0, reading=UNKNOWN)], None, 0, estimate(4000, 0, 0)),
        (lambda: [car("a", 4000), pv(0, reading=UNKNOWN)], 4300, 4000, watts(4000)),
        (lambda: [car("a", reading=watts(4000, 7))], 1000, 0, watts(1000, 5)),
        (lambda: [car("a", reading=watts(4000, 7))], -1000, 0, watts(0, 5)),
        (lambda: [car("a", reading=watts(4000, 7))], 6000, 0, watts(4000, 7)),
        (lambda: [car("a", 4000), pv(-1500)], 2800, 0, watts(2800)),
        (lambda: [car("a", 4000, is_steady=False), pv(-1500)], 1000, 4000, estimate(2800, 0, 1000)),
        (lambda: [car("a", 4000), car("b", reading=UNKNOWN)], -500, 0, estimate(15_000, 0, 0)),
    ],
)
def test_the_devices_power_is_measured_only_if_all_that_it_rests_on_is(devices, house_w, max_w, counted):
    assert metered(house_w, *devices(), base_load_w=300).limit(max_w, "green").count() == counted


def test_what_a_battery_delivers_does_not_offset_a_load():
    assert metered(None, car("a", 4000), battery(-900)).count() == watts(4000)


def test_a_surplus_that_was_there_when_the_meter_fell_silent_may_still_be():
    site = metered(1000, car("a", 4000)).limit(0)
    site.shares(120)
    assert (site.count(), site.count(Scope.SITE)) == (estimate(4000, 0, 1000), estimate(4000, 0, 1000))


def test_the_power_at_the_meter_is_the_meters_own_or_an_estimate():
    devices = car("a", 4000), battery(reading=UNKNOWN)
    assert metered(700, *devices).count(Scope.SITE) == Reading.measured(700, 5, 120)
    assert metered(None, *devices, base_load_w=300).count(Scope.SITE) == estimate(9300, 0, -1000)
    assert metered(None, base_load_w=300).count(Scope.SITE) == estimate(300, 5, 0)


@pytest.mark.parametrize(
    ("car_w", "house_w", "quota", "counted"),
    [
        (2000, 2500, {"min_w": 2000}, ("measured", 2000, 0)),
        (1500, 2000, {"min_w": 2000}, ("measured", 2000, 5)),
        (1500, 1700, {"min_w": 2000}, ("measured", 1500, 0)),
        (0, -3000, {"min_w": -2000}, ("measured", -3000, 5)),
        (1500, None, {"min_w": 1700}, ("estimated", 1800, 0)),
        (1500, 5000, {"min_w": 2000, "max_w": 4000}, ("estimated", 1500, 5)),
        (1500, 5000, {"min_w": 2000, "max_w": 1000}, ("measured", 1500, 0)),
    ],
)
def test_pmin_is_judged_at_the_meter_where_the_devices_figure_would_mislead(car_w, house_w, quota, counted):
    reading = metered(house_w, car("a", car_w), base_load_w=300).limit(**quota).count()
    assert (reading.quality, reading.power_w, reading.at_s) == counted


def test_a_house_without_a_meter_or_devices_only_guesses_that_it_keeps_a_pmin():
    assert metered(None, base_load_w=300).limit(min_w=300).count() == estimate(300, 5, 0)


def test_evidence_is_from_after_the_reaction_time_and_later_than_the_last():
    site = Site(one := car("a"), car("b", reading=watts(0, 200)))
    witness = Witness(site.sharing, "test", Scope.DEVICES)
    assert witness.latest is None and witness.counts(watts(0, -50))
    witness.begin(100, 102)
    assert [device.asked_in_s for device in site.sharing.devices] == [[7], []]
    assert witness.take(watts(0, 108), moment(110), 110) is None
    assert witness.take(watts(5, 109), moment(110), 110) == witness.latest == (watts(5, 109), moment(109))
    assert witness.take(watts(6, 109), moment(111), 111) is None
    one.has_followed = False
    assert witness.take(watts(6, 112), moment(112), 112) is None

    one.reading = watts(0, 109)
    witness.ask(100, 109)
    witness.ask(110, 115)
    witness.ask(118, 115)
    assert one.asked_in_s == [7, 0.002, 0, 3]


def test_a_guess_proves_nothing_and_takes_no_readings_place():
    site = Site(car("a", 4000), pv(-1500)).limit(1000)
    site.shares()
    witness = Witness(site.sharing, "test", Scope.DEVICES)
    assert witness.guess(moment(9), 9) == (Reading.estimated(2500, 9), moment(9) - timedelta(microseconds=1))
    assert witness.latest is None
    assert Witness(Site(base_load_w=300).sharing, "test", Scope.SITE).count(7) == estimate(300, 7, 0)
    assert Witness(Site().sharing, "test", Scope.DEVICES).guess(moment(9), 9).reading == Reading.estimated(0, 9)


@pytest.mark.parametrize("is_steady", [False, True])
def test_a_base_load_from_before_a_restart_counts_until_a_reading_can_replace_it(is_steady):
    charging = car("a", 6000, given_w=6000, is_steady=False)
    site = Site(charging).limit(9000, scope=Scope.SITE)
    site.sharing.house.recall(3000)
    assert site.shares(1) == [6000]
    charging.is_steady = is_steady
    site.sharing.house.take(Reading.measured(7000, 0, 120), [charging])
    assert site.shares() == [6000]
    charging.is_steady = True
    site.now_s += 10
    assert site.meter(7000).shares() == [6000]
    charging.reading = watts(6000, site.now_s)
    site.now_s += 10
    assert site.meter(7000).shares() == [8000]


@pytest.mark.parametrize(
    ("newest_w", "newer_w", "house_w", "at_s"),
    [(6101, 0, None, 4), (6100, 1, None, 3), (6100, -5, None, 2), (3000, 2000, None, 2), (6101, 500, 6101, 2)],
)
def test_an_excess_is_dated_by_the_oldest_reading_that_is_needed_to_show_it(newest_w, newer_w, house_w, at_s):
    readings = {"old": watts(500, 2), "newest": watts(newest_w, 4), "newer": watts(newer_w, 3)}
    site = metered(house_w, *(Device(name, reading=each) for name, each in readings.items()))
    assert site.limit(6000).count().at_s == at_s
