"""Who gets what under a quota."""

import math

import pytest

from smgwkit.ems.control.reading import Reading
from smgwkit.ems.planning.live import Leeway
from smgwkit.wire.messages import Announcement
from support.control import Device, Plain, Site, battery, car, moment, pump, pv, washer, watts

UNKNOWN = Reading()


def test_devices_are_told_whether_a_limit_holds_and_when_the_next_begins():
    site = Site(one := car("a"))
    assert (site.sharing.budget_w, site.sharing.releasing, site.sharing.in_force.phase) == (math.inf, False, "green")
    site.shares()
    assert (one.applied, one.cut_s) == ((11_000, False), None)
    site.limit(6000, announced=(Announcement(id=1, phase="red", start=moment(50.26)),)).shares(20)
    assert (one.applied, one.given_w, one.cut_s, site.sharing.budget_w) == ((6000, True), 6000, 50.3, 6000)


def test_a_rise_waits_until_the_others_have_really_come_down():
    site = Site(first := car("a", 6000), car("b")).limit(6000)
    assert site.shares() == [6000, 0]
    first.offers = Leeway()
    assert site.shares(1) == [0, 0]
    first.reading, first.pending_w = watts(0), 6000
    assert site.shares(1) == [0, 0]
    first.pending_w = 1500
    assert site.shares(1) == [0, 4500]
    first.pending_w = 3000
    assert site.shares(1) == [0, 4500]  # It waits, but is not cut.
    first.pending_w = 0
    assert site.shares(1) == [0, 6000]


def test_the_first_share_after_a_restart_waits_too():
    assert Site(car("a", 6000, offers=Leeway()), car("b")).limit(6000).shares() == [0, 0]
    site = Site(car("a", 6000, offers=Leeway()), Device("b", reading=UNKNOWN)).limit(6000)
    assert (site.shares(), site.shares(5)) == ([None, None], [0, 0])


def test_two_that_rise_do_not_both_take_the_same_room():
    site = Site(car("a", 6000, offers=Leeway()), car("b", full_w=6000), car("c", full_w=6000))
    assert sum(site.limit(12_000).shares()) <= 6000


@pytest.mark.parametrize("other", [battery(-3000, -3000, is_steered=False), pump(is_reachable=False)])
def test_a_device_out_of_hand_that_draws_nothing_neither_takes_nor_lends(other):
    assert Site(Device("a", given_w=11_000), other, base_load_w=9000).limit(5000).shares()[0] == 5000


def test_a_discharging_battery_leaves_no_room_under_a_quota_for_devices():
    site = Site(car("a", 6000, offers=Leeway()), Device("b"), battery(-3000, -3000), base_load_w=9000).limit(8000)
    assert site.shares() == [0, 2000, -3000]


@pytest.mark.parametrize(
    ("fields", "shares_w"),
    [
        ({"reading": UNKNOWN, "is_reachable": False}, [4000, 0]),
        ({"reading": watts(9000), "is_reachable": False}, [6000, 0]),
        ({"reading": UNKNOWN}, [4000, 11_000]),
        ({"reading": watts(9000), "is_steered": False, "offers": Leeway(5000, 5000, 5000)}, [6000, 5000]),
        ({"is_steered": False, "offers": Leeway(5000, 5000, 5000)}, [10_000, 5000]),
    ],
)
def test_a_running_car_is_cut_for_what_a_device_out_of_hand_may_draw(fields, shares_w):
    site = Site(car("a", 11_000), car("b", **fields))
    site.shares()
    assert site.limit(15_000).shares(1) == shares_w


def test_a_device_out_of_reach_keeps_its_wish_in_green():
    assert Site(car("a", reading=UNKNOWN, is_reachable=False)).shares() == [11_000]


def test_a_device_that_stays_above_its_share_is_made_room_for():
    site = Site(car("a", 11_000), late := car("b", 4201)).limit(15_000)
    assert (site.shares(), site.stands_for_s()) == ([11_000, 4000], 30)
    assert (site.shares(29.5), site.shares(0.5)) == ([11_000, 4000], [10_799, 4000])
    site.sharing.devices[0].reading = watts(10_799)
    assert site.shares(1) == [10_799, 4000]
    late.reading = watts(4000)
    site.limit(15_000, source="again").shares(1)
    late.reading = watts(4200)
    assert (site.shares(1), site.shares(40)) == ([11_000, 4000], [11_000, 4000])


def test_after_a_start_the_devices_keep_what_they_have_until_all_have_answered():
    site = Site(car("a", 4000), late := car("b", reading=UNKNOWN), pv(0)).limit(15_000)
    assert (site.shares(100), site.stands_for_s()) == ([None, None, -10_000], 5)
    late.reading = watts(11_000)
    assert site.shares(1)[:2] == [4000, 11_000]
    late.reading = UNKNOWN
    assert site.limit(15_000).shares(1)[:2] == [4000, 11_000]


@pytest.mark.parametrize(
    ("happens", "share_w"),
    [
        pytest.param(lambda site: site.shares(4.5), None, id="nothing"),
        pytest.param(lambda site: site.shares(5), 0, id="its time is up"),
        pytest.param(lambda site: site.limit(7000), 0, id="a new limit"),
        pytest.param(lambda site: site.sharing.shed.add("a"), 0, id="shedding"),
        pytest.param(lambda site: setattr(site.sharing.devices[0], "reading", watts(6002)), 0, id="too much"),
    ],
)
def test_the_wait_for_answers_ends(happens, share_w):
    site = Site(car("a", 6001), car("b", reading=UNKNOWN)).limit(6000)
    assert site.shares() == [None, None]
    happens(site)
    assert site.shares()[0] == share_w


@pytest.mark.parametrize(("limit_w", "share_w"), [(0, 0), (0.5, None), (None, 11_000)])
def test_red_and_green_wait_for_no_answer(limit_w, share_w):
    assert Site(car("a", reading=UNKNOWN)).limit(limit_w, "green").shares() == [share_w]


def test_only_a_far_more_urgent_car_takes_over():
    site = Site(first := car("a", urgent=-5), second := car("b")).limit(6000)
    assert site.shares() == [0, 6000]
    first.urgent = 900
    assert site.shares(1) == [0, 6000]
    first.urgent = 901
    assert site.shares(1) == [6000, 0]
    second.urgent = 1500
    assert site.shares(1) == [6000, 0]


def test_two_running_cars_keep_their_order_and_an_idle_one_loses_its_place():
    site = Site(first := car("a"), second := car("b", urgent=5)).limit(16_000)
    assert site.shares() == [5000, 11_000]
    first.urgent = 500
    assert site.shares(1) == [5000, 11_000]
    second.offers = Leeway()
    assert site.shares(1) == [11_000, 0]
    second.offers, second.urgent = None, 600
    assert site.shares(1) == [11_000, 5000]


def test_the_most_urgent_of_three_goes_to_the_front():
    site = Site(car("a"), car("b"), last := car("c")).limit(16_000)
    assert site.shares() == [11_000, 5000, 0]
    last.urgent = 1000
    assert site.shares(1) == [5000, 0, 11_000]


@pytest.mark.parametrize(
    ("limit_w", "first", "second", "shares_w"),
    [
        (11_500, {}, {}, [7500, 4000]),
        (11_499, {}, {}, [11_000, 0]),
        (11_001, {}, {"given_w": 4000}, [7001, 4000]),
        (11_000, {}, {"given_w": 4000}, [11_000, 0]),
        (12_000, {"keeps_w": math.inf}, {}, [11_000, 0]),
        (12_000, {"keeps_w": 8001}, {}, [11_000, 0]),
        (12_000, {"reading": UNKNOWN}, {}, [11_000, 0]),
        (12_000, {}, {"urgent": -math.inf}, [11_000, 0]),
        (12_000, {}, {"offers": Leeway(0, 0, 0, least_running_w=4000)}, [11_000, 0]),
        (12_000, {}, {"offers": Leeway(0, 4000, 4000, least_running_w=4000)}, [8000, 4000]),
        (12_000, {"useful_w": 7000}, {}, [7000, 5000]),
        (20_000, {"useful_w": 7000}, {}, [9000, 11_000]),
        (6000, {"useful_w": 5000}, {}, [6000, 0]),
    ],
)
def test_the_rest_of_a_quota_is_put_to_use(limit_w, first, second, shares_w):
    site = Site(car("a", **{"given_w": 11_000} | first), car("b", **second)).limit(limit_w)
    site.shares()
    assert site.shares(5) == shares_w


@pytest.mark.parametrize(("takes_w", "shares_w"), [(3000, [8000, 4000]), (2999, [11_000, 0])])
def test_no_room_is_made_for_a_car_that_would_take_less_than_the_others_give_up(takes_w, shares_w):
    class Slow(Device):
        top_w = takes_w

    assert Site(car("a", given_w=11_000), Slow("b", least_running_w=4000)).limit(12_000).shares() == shares_w


def test_the_least_urgent_car_is_the_first_to_make_room_for_one_more():
    cars = [car("a"), car("b", full_w=5000), car("c")]
    assert Site(*cars).limit(17_000).shares() == [9000, 4000, 4000]
    cars = [car("a"), car("b"), car("c")]
    assert Site(*cars).limit(23_000).shares() == [11_000, 8000, 4000]


def test_a_shed_device_gets_nothing_unless_it_is_left_to_itself():
    site = Site(car("a"), pump(is_steered=False), car("b"))
    site.sharing.shed |= {"a", "pump"}
    assert site.shares() == [0, 3000, 11_000]


def test_power_returns_gradually_with_the_surplus_on_top():
    site = Site(Device("a"), pv(-500), limits={"release_seconds": 100}).limit(2000)
    assert (site.shares()[0], site.sharing.releasing) == (2500, False)
    assert (site.limit(None, "green").shares(3)[0], site.sharing.releasing, site.stands_for_s()) == (2500, True, 10)
    assert site.shares(10)[0] == 3600


@pytest.mark.parametrize(
    ("phase", "scope", "house", "share_w"),
    [
        ("yellow", "site", {}, 2500),
        ("yellow", "site", {"connection_max_w": 2400}, 1900),
        ("red", "site", {}, 1000),
        ("yellow", "devices", {}, 1500),
        ("red", "site", {"base_load_w": 2000}, 0),
    ],
)
def test_only_a_yellow_pmax_at_the_meter_gives_way_to_a_need(phase, scope, house, share_w):
    site = Site(pump(needed_w=2500), Device("b"), **{"base_load_w": 500} | house).limit(1500, phase, scope=scope)
    assert site.shares() == [share_w, 0]
    assert site.sharing.budget_w == (1500 if scope == "devices" else max(0, 1500 - site.sharing.base_w))


def test_a_need_is_met_only_from_what_the_others_leave():
    site = Site(pump(needed_w=2500, given_w=3000), car("b", 1000, is_reachable=False), connection_max_w=3000)
    assert site.limit(0, "yellow", scope="site").shares() == [2000, 0]


def test_a_decision_stands_until_the_next_thing_that_is_known_to_change():
    site = Site(device := Plain("a"), washer())
    assert (site.shares(10), site.stands_for_s()) == ([11_000, 1500], math.inf)
    assert site.meter(0).stands_for_s() == 120
    device.reading = Reading.measured(0, 10, 90)
    assert site.stands_for_s() == 90
    device.changes_at = moment(80)
    assert site.stands_for_s() == 70
    assert site.limit(announced=(Announcement(id=1, phase="red", start=moment(60)),)).stands_for_s() == 50
    device.reading = Reading.measured(0, 0, 10)
    assert site.stands_for_s() == 50


def test_the_devices_power_is_shown_only_if_all_are_measured():
    site = Site(one := car("a", 5000), pv(-700))
    assert (site.sharing.devices_w, site.sharing.house_w, site.meter(9).sharing.house_w) == (4300, None, 9)
    one.reading = Reading.estimated(5000, 0)
    assert site.sharing.devices_w is None
