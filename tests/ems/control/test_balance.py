"""Pmax and Pmin at the house's meter."""

import pytest

from smgwkit.ems.control.reading import Reading
from smgwkit.ems.planning.live import Leeway
from support.control import Device, Site, battery, pump, pv, washer

SILENT = {"reading": Reading(), "is_reachable": False}
RUNNING = Leeway(900, 900, 900)


def under_pmax(max_w, *devices, phase="red", base_w=500):
    site = Site(*devices, base_load_w=base_w).limit(max_w, phase, scope="site")
    site.shares()
    return site.shares(5)


def over_pmin(min_w, *devices, max_w=None, base_w=500):
    return Site(*devices, base_load_w=base_w).limit(max_w, min_w=min_w).shares()


@pytest.mark.parametrize(
    ("max_w", "others", "shares_w"),
    [
        (2500, list, [1500]),
        (2499, list, [0]),
        (1500, lambda: [pv(-1000)], [1500, -10_000]),
        (2499, lambda: [pv(-1000, **SILENT)], [0, -10_000]),
        (3999, lambda: [washer("second")], [1500, 0]),
        (4000, lambda: [washer("second")], [1500, 1500]),
        (3399, lambda: [washer("running", offers=RUNNING)], [0, 900]),
        (4499, lambda: [washer("silent", offers=Leeway(), **SILENT)], [0, 0]),
        (3499, lambda: [pump(1000, 0, is_steered=False)], [0, 0]),
        (3500, lambda: [pump(1000, 0, is_steered=False)], [1500, 0]),
        (2500, lambda: [pump(0, 0, is_steered=False)], [1500, 0]),
        (3499, lambda: [battery(1000, is_steered=False, offers=Leeway())], [0, 0]),
        (2499, lambda: [battery(-1000, is_steered=False, offers=Leeway())], [0, 0]),
        (0, lambda: [battery()], [1500, -2000]),
        (3000, lambda: [Device("load")], [1500, 1000]),
    ],
)
def test_an_appliance_starts_only_if_its_highest_step_fits(max_w, others, shares_w):
    assert under_pmax(max_w, washer(), *others()) == shares_w


def test_an_appliance_waits_until_the_others_have_made_room():
    assert under_pmax(3000, washer(), pump(1002)) == [0, 1000]
    assert under_pmax(3000, washer(), pump(1001)) == [1500, 1000]


@pytest.mark.parametrize(("phase", "share_w"), [("yellow", 1500), ("red", 0)])
def test_only_red_holds_back_an_appliance_at_its_last_start(phase, share_w):
    assert under_pmax(100, washer(needed_w=1500), phase=phase) == [share_w]
    assert under_pmax(100, washer(), phase=phase) == [0]


def test_a_running_appliance_is_not_broken_off_and_counts_once():
    assert under_pmax(0, washer(offers=RUNNING)) == [900]
    assert under_pmax(3000, washer(offers=RUNNING), Device("load")) == [900, 1600]


@pytest.mark.parametrize(
    ("fields", "base_w", "share_w"),
    [
        ({}, 2500, -1500),
        ({}, 9000, -3000),
        ({"wanted_w": 5000}, 400, 600),
        ({"is_steered": False}, 2500, 0),
        ({"is_reachable": False}, 2500, 0),
    ],
)
def test_a_battery_supplies_what_is_too_much(fields, base_w, share_w):
    assert under_pmax(1000, battery(**fields), base_w=base_w) == [share_w]


def test_a_battery_lends_its_power_to_a_load_and_a_silent_one_counts_as_charging():
    assert under_pmax(1000, Device("load"), battery()) == [3500, -3000]
    assert under_pmax(6000, washer(), battery(offers=Leeway(), **SILENT)) == [0, 0]


def test_a_battery_serves_the_house_and_never_the_grid():
    assert Site(battery(wanted_w=-3000), base_load_w=700).shares() == [-700]
    assert Site(battery(wanted_w=-300), base_load_w=700).shares() == [-300]
    assert Site(battery(wanted_w=-3000), pv(-2000), base_load_w=700).shares() == [0, -10_000]
    assert Site(battery(-3000, -3000, is_steered=False)).shares() == [-3000]
    assert over_pmin(200, battery(wanted_w=-3000), base_w=700) == [-500]
    assert over_pmin(-900, battery(wanted_w=-3000), base_w=700) == [-700]


@pytest.mark.parametrize(
    ("min_w", "max_w", "shares_w"),
    [
        (-8000, None, [0, 0, -8500]),
        (-5000, None, [2500, 0, -8000]),
        (-2000, None, [5000, 1000, -8500]),
        (0, None, [5000, 2500, -8000]),
        (2000, None, [5000, 3000, -6500]),
        (9000, None, [5000, 3000, 0]),
    ],
)
def test_under_a_pmin_the_house_stores_then_consumes_and_then_curtails(min_w, max_w, shares_w):
    assert over_pmin(min_w, battery(), pump(wanted_w=0, least_w=1000), pv(-8000), max_w=max_w) == shares_w


def test_a_pmin_raises_nobody_past_a_quota_or_past_a_fixed_wish():
    assert over_pmin(9000, battery(), pump(wanted_w=1000), max_w=4000) == [3000, 1000]
    assert over_pmin(9000, battery(wanted_w=1000), pump(wanted_w=0), max_w=6000) == [5000, 1000]
    assert over_pmin(9000, Device("a", offers=Leeway(0, 0, 0)), battery(is_steered=False, offers=Leeway())) == [0, 0]


@pytest.mark.parametrize(
    ("other", "max_w", "shares_w"),
    [
        (lambda: pump(offers=Leeway()), 4000, [4000, 0]),
        (lambda: pump(wanted_w=0), 0, [0, 0]),
        (lambda: pump(offers=Leeway(0, 0, 2000)), None, [5000, 2000]),
        (lambda: pump(is_reachable=False), 20_000, [5000, 0]),
    ],
)
def test_a_pmin_raises_a_device_only_as_far_as_it_offers(other, max_w, shares_w):
    assert over_pmin(9000, battery(), other(), max_w=max_w) == shares_w


@pytest.mark.parametrize(
    ("fields", "stored_w"), [({}, 500), ({"reading": Reading()}, 1500), (SILENT | {"offers": Leeway()}, 1500)]
)
def test_only_what_a_device_is_seen_to_draw_helps_towards_a_pmin(fields, stored_w):
    assert over_pmin(2000, battery(), pump(1000, given_w=3000, **fields))[0] == stored_w


def test_a_battery_that_is_told_to_stop_discharging_is_taken_on_trust():
    assert over_pmin(0, pv(-9000), battery(-1000, offers=Leeway())) == [-500, 0]


def test_a_feed_in_limit_is_shared_by_size_and_the_stricter_of_two_holds():
    site = Site(pv(-100), pv(-100, "garage", 5000), base_load_w=500, feed_in_max_w=2500)
    assert site.shares() == [-2000, -1000]
    assert site.limit(min_w=-1000).shares() == [-1000, -500]


def test_a_silent_generator_may_be_delivering_all_but_nothing_is_bought_for_it():
    roof, garage = pv(-100), pv(0, "garage", 5000, **SILENT)
    assert over_pmin(-6000, roof, garage, battery()) == [-1500, -5000, 0]
    assert over_pmin(-6000, pv(-100), pv(-2000, "garage", 5000, is_steered=False)) == [-4500, -5000]


@pytest.mark.parametrize(
    ("fields", "cap_w"),
    [
        ({}, -3500),
        ({"given_w": 2998}, -3500),
        ({"given_w": 2999}, -1500),
        ({"given_w": 3000, "is_steady": False}, -3500),
        ({"is_steered": False}, -1500),
    ],
)
def test_a_new_share_is_taken_on_trust_and_then_the_meter_counts(fields, cap_w):
    assert over_pmin(0, pv(-9000), pump(1000, **fields))[0] == cap_w
