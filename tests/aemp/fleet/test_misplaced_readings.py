"""A reading convicts a site only under the command that it really held then."""

import pytest

from smgwkit.aemp import AempConfig
from smgwkit.aemp.fleet.config import SiteConfig
from smgwkit.aemp.fleet.models import PhaseRequest, moment
from smgwkit.aemp.fleet.state import Fleet
from smgwkit.wire.messages import Acknowledgement, Status
from support.wiring import START

NOW_S = START.timestamp()


@pytest.fixture
def fleet():
    fleet = Fleet(AempConfig(broker={"urls": "mqtt://localhost"}), NOW_S, run=1)
    fleet.enrol({"a": SiteConfig(gateway_id="a")}, NOW_S)
    return fleet


def acknowledged(fleet, phase, at_s):
    _, (site,) = fleet.issue(PhaseRequest(phase=phase, all=True), "test", at_s)
    fleet.judge.mark_sent(site, at_s)
    fleet.acknowledge(site, Acknowledgement(id=site.revision, at=moment(at_s)), at_s)
    return site, site.current


def test_a_clock_that_is_set_back_does_not_put_a_reading_under_an_earlier_red(fleet):
    site, red = acknowledged(fleet, "red", NOW_S)
    acknowledged(fleet, "green", NOW_S + 1800)
    reading = Status(at=moment(NOW_S + 4000), power_w=11_040, grid_id=site.revision)
    fleet.judge.observe(site, reading, NOW_S + 400)
    assert red.violated is None


@pytest.mark.parametrize(("later_ms", "obeys"), [(0, False), (100_000, None), (600_000, False)])
def test_a_reading_under_a_state_that_the_database_has_lost_gives_no_verdict(fleet, later_ms, obeys):
    site, red = acknowledged(fleet, "red", NOW_S)
    fleet.suspect_loss(NOW_S + 600)
    reading = Status(
        at=moment(NOW_S + 300), power_w=11_040, grid_id=int(NOW_S * 1000) + later_ms if later_ms else site.revision
    )
    fleet.judge.observe(site, reading, NOW_S + 601)
    assert (site.obeys, red.violated is None) == (obeys, obeys is None)


def test_a_time_cut_to_whole_seconds_does_not_put_a_reading_back_into_red(stage):
    red = stage.order("red", sites=["a"])
    stage.talk()
    stage.wait(100.5)
    stage.order("green")
    stage.wait(3)
    stage.report("a", 11_000, ago_s=3.5, grid_id=stage.held["a"].id)
    assert stage.delivery(red).state == "acknowledged"
    stage.report("a", 11_000, ago_s=4.5, grid_id=stage.held["a"].id)
    assert stage.delivery(red).state == "violated"


def test_neither_a_second_value_for_one_time_nor_a_reading_from_the_future_proves_obedience(stage):
    red = stage.order("red")
    stage.talk()
    stage.wait(10)
    stage.report("a", 11_000)
    stage.report("a", 0)
    stage.report("b", 0, ago_s=-3600)
    assert [stage.delivery(red, name).state for name in "ab"] == ["acknowledged"] * 2


@pytest.mark.parametrize(
    ("phase", "limit_w", "state"),
    [("yellow", 9000, "acknowledged"), ("yellow", 6000, "violated"), ("red", 9000, "violated")],
)
def test_a_site_is_not_convicted_of_quota_that_it_may_have_bought_before_the_loss(stage, phase, limit_w, state):
    command = stage.order(phase, max_w=6000)
    stage.talk()
    stage.restore()
    stage.talk()
    stage.wait(100)
    stage.report("b", 8900, limit_w=limit_w)
    stage.fleet.judge.has_trades = True
    stage.report("a", 8900, limit_w=limit_w)
    assert [stage.delivery(command, name).state for name in "ab"] == [state, "violated"]


@pytest.mark.parametrize(("before_s", "state"), [(1.5, "obeyed"), (2.5, "violated")])
def test_a_reading_that_names_no_state_may_be_dated_a_little_before_the_rise_that_allowed_it(stage, before_s, state):
    red = stage.deliver()
    stage.read(10, 0)
    stage.wait(100.25)
    stage.deliver("green")
    stage.wait(0.1)
    stage.report("a", 11_000, ago_s=before_s + 0.1)
    assert stage.delivery(red).state == state


@pytest.mark.parametrize(
    ("start_s", "dated_s", "state"),
    [(1000, 900, "acknowledged"), (1000, 1100, "violated"), (1000, 1697, "violated"), (None, -100, "violated")],
)
def test_a_queued_reading_may_be_from_before_the_clock_was_set_back(stage, start_s, dated_s, state):
    red, ordered_s = stage.deliver("red", start_s), stage.now_s
    stage.wait(2000)
    stage.fleet.sites["a"].skew_s = -300
    stage.report("a", 11_000, ago_s=stage.now_s - ordered_s - dated_s, grid_id=stage.held["a"].id)
    assert stage.delivery(red).state == state


def test_a_live_reading_is_judged_by_its_corrected_time_alone(stage):
    red = stage.deliver("red", 1000)
    stage.wait(1200)
    stage.fleet.sites["a"].skew_s = -300
    stage.report("a", 11_000, ago_s=302, grid_id=stage.held["a"].id)
    assert stage.delivery(red).state == "violated"
