"""Which limit holds at which time."""

import math
from datetime import timedelta

import pytest

from smgwkit.base.errors import InputError
from smgwkit.ems.control.config import LimitsConfig, Scope
from smgwkit.ems.control.limits import Demand, GradualRelease, InForce, Limits, Order
from smgwkit.ems.planning import Limit
from smgwkit.ems.planning.kinds.heat_pump import HeatPump
from smgwkit.wire.messages import Announcement, Phase
from support.control import START, moment


def limits(config=None, **orders):
    made = Limits(LimitsConfig(**config or {}), 1)
    for source, fields in orders.items():
        made.set(source, Order(**{"phase": "green", "received_at": START} | fields))
    return made


def announced(number, start_s, end_s=None, phase="yellow", **quota):
    return Announcement(id=number, phase=phase, start=moment(start_s), end=end_s and moment(end_s), **quota)


def test_sources_combine_to_the_strictest():
    both = limits(a={"phase": "red", "max_w": 8000, "min_w": 100}, b={"phase": "yellow", "max_w": 0}, c={"min_w": 300})
    in_force = both.at(START)
    assert (in_force.phase, in_force.max_w, in_force.min_w) == ("red", 0, 300)
    assert (in_force.of("b").max_w, in_force.of("c").max_w, in_force.of("d")) == (0, None, None)
    both.set("b", None)
    both.set("never there", None)
    assert both.at(START).max_w == 8000
    assert (InForce().phase, InForce().max_w, InForce().min_w) == ("green", None, None)


@pytest.mark.parametrize(
    ("config", "order", "max_w"),
    [
        ({}, {}, None),
        ({"green_w": 9000}, {}, 9000),
        ({}, {"phase": "yellow"}, 6000),
        ({}, {"phase": "red"}, 0),
        ({}, {"phase": "red", "min_w": 10}, None),
        ({"section_14a": {}}, {}, None),
        ({"section_14a": {}}, {"phase": "yellow"}, 4200),
        ({"section_14a": {}}, {"max_w": 0}, 0),
        ({"section_14a": {"raise_to_minimum": True}}, {"max_w": 0}, 4200),
        ({"section_14a": {"batteries": 1}}, {"phase": "red"}, 7560),
        ({"section_14a": {"heat_pumps_w": [15_000]}}, {"phase": "red"}, 9360),
        ({"section_14a": {"cooling_w": [15_000]}}, {"phase": "red"}, 9360),
    ],
)
def test_the_quota_of_a_phase(config, order, max_w):
    assert limits(config, a=order).at(START).max_w == max_w


def test_section_14a_counts_the_households_devices_and_releases_gradually():
    pump = HeatPump(id="p", max_w=6000, heat_loss_w_per_k=200, heat_capacity_kwh_per_k=8, indoor_c=20, outdoor_c=5)
    assert Limits(LimitsConfig(section_14a={}), 1, [pump]).minimum_w == 7560
    assert limits().minimum_w is None
    configs = ({}, {"release_seconds": 50}, {"section_14a": {}}, {"section_14a": {}, "release_seconds": 0})
    assert [limits(each).release_s for each in configs] == [0, 50, 300, 0]


@pytest.mark.parametrize("bad", [{"max_w": -0.5}, {"max_w": math.inf}, {"max_w": math.nan}, {"min_w": -math.inf}])
def test_a_senseless_limit_leaves_the_previous_one(bad):
    standing = limits(a={"max_w": 5000})
    with pytest.raises(InputError, match="previous limit stands"):
        standing.set("a", Order(phase="red", received_at=START, **bad))
    assert standing.at(START).max_w == 5000


def test_a_demand_is_the_newest_running_announcement_with_the_terms_of_its_order():
    later = (announced(7, 10, 40, max_w=7), announced(5, 20, 30, max_w=5), announced(6, 20, 25, "red", min_w=6))
    order = {"id": 1, "command": 2, "scope": "site", "announced": later, "grace_seconds": 0, "tolerance_w": 3}
    made = limits(a=order, b={})
    assert [made.demand_of("a", moment(at_s)).id for at_s in (9, 10, 20, 25, 30, 40)] == [1, 7, 6, 5, 7, 1]
    assert made.demand_of("a", START) == Demand("a", 1, Phase.GREEN, None, None, Scope.SITE, 2, None, 0, 3)
    assert made.demand_of("a", moment(20)) == Demand("a", 6, Phase.RED, None, 6, Scope.SITE, 6, moment(25), 0, 3)
    assert (made.demand_of("b", START).grace_seconds, made.demand_of("b", START).tolerance_w) == (60, 100)
    assert [made.demand_of("a", moment(at_s)).is_limit for at_s in (0, 10, 20)] == [False, True, True]
    assert [made.next_change(moment(at_s)) for at_s in (0, 10, 40)] == [moment(10), moment(20), None]


@pytest.mark.parametrize(
    ("stricter", "looser"),
    [
        ({"phase": "yellow", "max_w": 1000}, {"phase": "red", "max_w": 2000}),
        ({"phase": "yellow"}, {"phase": "green"}),
        ({"phase": "red", "max_w": 1000}, {"phase": "yellow", "max_w": 1000, "min_w": 500}),
        ({"phase": "yellow", "min_w": 2000}, {"phase": "yellow", "min_w": 1000}),
        ({"phase": "red", "max_w": 1000, "min_w": -500}, {"phase": "red", "max_w": 1000}),
    ],
)
def test_the_strictest_of_an_order_and_its_announcements_holds_while_the_clock_is_not_set(stricter, looser):
    made = limits(
        a={"id": 1, "announced": (announced(2, 10, 20, **stricter), announced(3, 30, **looser))} | looser,
        b={"id": 1, "announced": (announced(2, 10, 20, **looser),)} | stricter,
    )
    assert [demand.id for demand in made.at(START.replace(year=1970)).demands] == [2, 1]


def test_a_limit_is_due_once_it_has_begun_and_been_received():
    later = (announced(1, 10, 100), announced(2, 30, 60, "red"), announced(3, 5, 50))
    made = limits(a={"received_at": moment(20), "announced": later})
    due = [made.due_at("a", moment(at_s)) for at_s in (25, 30, 55, 70, 200)]
    assert due == [moment(at_s) for at_s in (20, 30, 30, 60, 100)]


def test_an_adjuster_moves_only_its_own_source():
    made = limits(a={"max_w": 5000}, b={"max_w": 9000})
    made.adjusters["a"] = lambda demand: demand.max_w + 1000
    assert [demand.max_w for demand in made.at(START).demands] == [6000, 9000]


@pytest.mark.parametrize(
    ("order", "now_s", "cut_s"),
    [
        ({}, 0, None),
        ({"announced": (announced(1, 10, 20, "green"), announced(2, 30), announced(3, 50, phase="red"))}, 0, 30),
        ({"max_w": 6000, "announced": (announced(1, 10, max_w=6000), announced(2, 20, max_w=7000))}, 0, None),
        ({"max_w": 100, "announced": (announced(1, 10, 20),)}, 15, 20),
        ({"announced": (announced(1, 0, phase="red"), announced(2, 10, 20))}, 15, 20),
        ({"announced": (announced(1, 0, 18, "red"), announced(2, 10, 20))}, 15, None),
    ],
)
def test_the_next_cut_is_the_first_time_that_less_is_allowed(order, now_s, cut_s):
    assert limits(a=order, b={}).next_cut(moment(now_s)) == (cut_s and moment(cut_s))


def test_the_planner_gets_each_span_of_each_source():
    later = (announced(1, 10, 20, min_w=0.5), announced(2, 20, 30, min_w=0), announced(3, 30, 40, min_w=-70))
    assert limits(a={"max_w": 900, "min_w": 50, "scope": "site", "announced": later}).for_planner(START) == [
        Limit(start=START, end=moment(10), max_w=900, scope="site"),
        Limit(start=START, end=moment(10), min_w=50),
        Limit(start=moment(10), end=moment(20), min_w=0.5),
        Limit(start=moment(20), end=moment(30), max_feed_in_w=0),
        Limit(start=moment(30), end=moment(40), max_feed_in_w=70),
        Limit(start=moment(40), max_w=900, scope="site"),
        Limit(start=moment(40), end=moment(40) + timedelta(minutes=30), min_w=50),
    ]
    assert limits(a={"max_w": 9}).for_planner(START) == [Limit(start=START, max_w=9, scope="devices")]


def test_power_returns_in_tenths_and_a_cut_is_at_once():
    release = GradualRelease(100)
    assert (release.cap_w(None, 1000, 0), release.cap_w(700, 1000, 0), release.next_step_s) == (None, None, None)
    caps_w = [release.cap_w(None, 1000, at_s) for at_s in (5, 14.5, 15, 25, 35)]
    assert (caps_w, release.next_step_s) == ([700, 700, 800, 900, None], None)
    assert [release.cap_w(*step) for step in ((0, 1000, 40), (100.5, 1000, 41), (100.5, 1000, 51))] == [None, 0, 100]
    assert (release.next_step_s, release.cap_w(50, 1000, 52), release.next_step_s) == (61, None, None)
    at_once = GradualRelease(0)
    assert [at_once.cap_w(limit_w, 1000, 0) for limit_w in (0, None)] == [None, None]
