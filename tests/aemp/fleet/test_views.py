"""What operators see of sites and groups: no good news without a fresh proof."""

import pytest

from smgwkit.aemp.fleet.config import SiteConfig
from smgwkit.aemp.fleet.models import GroupView, SiteView
from smgwkit.aemp.fleet.views import group_views
from smgwkit.wire.messages import Flexibility
from support.fleet_stage import START_S, at

A = {"sites": ["a"]}
T0 = START_S + 100


def offer(stage, name, reducible_w, increasable_w=0, ago_s=0):
    report = Flexibility(at=at(stage.now_s - ago_s), reducible_w=reducible_w, increasable_w=increasable_w)
    stage.fleet.report_flexibility(stage.fleet.sites[name], report)


def groups(stage):
    return {view.name: view for view in group_views(stage.fleet, stage.now_s)}


def problem_after(stage, seconds):
    stage.wait(seconds)
    return stage.view().problem


def test_a_site_shows_its_contract_its_command_and_its_figures_with_their_times(stage):
    stage.connect("a")
    yellow = stage.order("yellow", end_s=500, max_w=5000, min_w=100)
    stage.talk()
    offer(stage, "a", 3000, 700)
    stage.wait(10)
    stage.report("a", 4000)
    assert stage.view() == SiteView(
        name="a",
        gateway_id="gateway of a",
        transformer="t1",
        substation="north",
        connected=True,
        yellow_w=6000,
        red_w=1000,
        phase="yellow",
        max_w=5000,
        min_w=100,
        command=yellow,
        acknowledged=True,
        next_change=at(T0 + 500),
        power_w=4000,
        power_at=at(T0 + 10),
        obeys=True,
        reducible_w=3000,
        increasable_w=700,
        flexibility_at=at(T0),
    )
    stage.wait(1)
    stage.report("a", None, estimated_w=11_000)
    view = stage.view()
    assert (view.power_w, view.estimated_w, view.obeys, view.stale) == (None, 11_000, None, False)


@pytest.mark.parametrize("end_s", [None, 500])
def test_a_new_command_is_neither_acknowledged_nor_obeyed(stage, end_s):
    stage.report("a", 0)
    stage.order("red", end_s=end_s)
    assert (stage.view().acknowledged, stage.view().obeys) == (False, None)


def test_an_announcement_leaves_the_verdict_on_the_present_command(stage):
    stage.report("a", 0)
    stage.order("red", 500)
    assert (stage.view().acknowledged, stage.view().obeys) == (False, True)


@pytest.mark.parametrize(
    ("phase", "power_w", "lasts_s", "then"),
    [("green", 0, 1800, None), ("red", 0, 300, None), ("red", 9000, 300, False)],
)
def test_age_takes_good_news_away_but_not_bad_news(stage, phase, power_w, lasts_s, then):
    stage.order(phase)
    stage.talk()
    stage.wait(60)
    assert not stage.view().stale
    stage.report("a", power_w)
    stage.wait(lasts_s)
    assert (stage.view().stale, stage.view().obeys) == (False, power_w == 0)
    stage.wait(1)
    assert (stage.view().stale, stage.view().obeys) == (True, then)


@pytest.mark.parametrize(
    ("power_w", "reducible_w", "later_s", "stale"),
    [(500, 601, 1, True), (500, 600, 1, False), (500, 601, 0, False), (-900, 100, 1, False), (-900, 101, 1, True)],
)
def test_a_reading_is_stale_once_the_site_can_shed_more_than_it_drew(stage, power_w, reducible_w, later_s, stale):
    stage.report("a", power_w)
    stage.wait(later_s)
    offer(stage, "a", reducible_w)
    assert stage.view().stale is stale


def test_the_time_of_a_flexibility_report_is_by_our_clock(stage):
    stage.acknowledge("a", stage.send("a").id, at=at(T0 + 900))
    offer(stage, "a", 0, ago_s=-900)
    assert stage.view().flexibility_at == at(T0)


def test_a_refusal_is_a_problem_while_the_site_is_connected_and_until_it_acknowledges(stage):
    site = stage.fleet.sites["a"]
    site.troubles["prices"] = "this does not hinder commands"
    stage.fleet.judge.refuse(site, "too\nold")
    assert stage.view().problem is None
    stage.connect("a")
    assert stage.view().problem.startswith("it refuses commands: too") and "\n" not in stage.view().problem
    stage.talk("a")
    assert stage.view().problem is None


def test_a_command_that_cannot_be_sent_is_a_problem_after_the_grace(stage):
    stage.connect("a")
    stage.order("red")
    assert problem_after(stage, 60) is None
    assert problem_after(stage, 1) == "command 1 could not be sent to it, although it is connected"


def test_a_command_that_is_not_acknowledged_is_a_problem_after_the_grace(stage):
    stage.connect("a")
    stage.order("red")
    stage.wait(100)
    stage.send("a")
    assert problem_after(stage, 60) is None
    stage.send("a")
    assert problem_after(stage, 1) == "it has not acknowledged command 1"
    stage.talk("a")
    assert problem_after(stage, 100) is None


def test_groups_are_listed_from_the_fleet_down(stage):
    places = {"a": ("t2", "north"), "b": ("T1", "north"), "c": (None, "East"), "d": ("t9", None), "e": (None, None)}
    configs = {name: SiteConfig(gateway_id=name, transformer=t, substation=s) for name, (t, s) in places.items()}
    stage.fleet.enrol(configs, stage.now_s)
    assert [(view.kind, view.name, view.substation, view.sites) for view in groups(stage).values()] == [
        ("fleet", "all sites", None, 5),
        ("transformer", "t9", None, 1),
        ("substation", "East", "East", 1),
        ("substation", "north", "north", 2),
        ("transformer", "T1", "north", 1),
        ("transformer", "t2", "north", 1),
    ]


def test_a_group_sums_what_is_fresh_and_connected_and_says_what_it_lacks(stage):
    for name in "efg":
        stage.place(name, "t1")
    stage.connect(*"abdefg")
    stage.order("red", substation="north")
    stage.talk()
    stage.wait(400)
    readings = {"a": (900, 10), "b": (500, 20), "c": (7000, 30), "d": (50, 0), "e": (300, 301), "f": (None, 0)}
    for name, (power_w, ago_s) in readings.items():
        stage.report(name, power_w, ago_s)
    for name, ago_s in {"a": 40, "b": 50, "c": 60}.items():
        offer(stage, name, 400, 30, ago_s)
    stage.fleet.judge.refuse(stage.fleet.sites["g"], "no")
    assert groups(stage)["north"] == GroupView(
        kind="substation",
        name="north",
        substation="north",
        sites=6,
        connected=5,
        troubled=1,
        obeying=2,
        violating=1,
        phases={"green": 0, "yellow": 0, "red": 6},
        power_w=1400,
        unmeasured=3,
        oldest_power_at=at(stage.now_s - 20),
        reducible_w=800,
        increasable_w=60,
        without_flexibility=3,
        oldest_flexibility_at=at(stage.now_s - 50),
    )
    assert [view.known_power_w for view in groups(stage).values()] == [1450, 1400, 1400, None, 50, 50]
    assert [view.reducible_w for view in groups(stage).values()] == [800, 800, 800, 0, 0, 0]


def test_a_site_takes_its_flexibility_along_when_it_moves_or_leaves(stage):
    stage.connect()
    offer(stage, "a", 400)
    stage.place("a", "t3")
    assert [view.reducible_w for view in groups(stage).values()] == [400, 0, 0, 0, 400, 400]
    stage.place("a", None)
    assert groups(stage)["all sites"].reducible_w == 0
    stage.place("a", "t3")
    assert not stage.view().connected


def test_a_site_in_doubt_is_in_no_phase_and_not_obeying(stage):
    stage.order("yellow")
    stage.talk()
    stage.restart()
    stage.connect()
    stage.report("a", 0)
    stage.talk("b")
    stage.fleet.suspect_loss(stage.now_s)
    view = groups(stage)["t1"]
    assert (view.phases, view.in_doubt, view.obeying) == ({"green": 0, "yellow": 1, "red": 0}, 1, 0)
    assert (stage.view().in_doubt, stage.view().obeys) == (True, None)


@pytest.mark.parametrize("is_sent", [True, False])
@pytest.mark.parametrize("how", ["cancelled", "ended"])
def test_a_limit_that_is_back_in_force_and_not_acknowledged_is_a_problem_after_the_grace(stage, how, is_sent):
    stage.connect("a")
    stage.order("red", **A)
    green = stage.order("green", end_s=500, **A)
    stage.talk("a")
    stage.cancel(green) if how == "cancelled" else stage.wait(500)
    for seconds, is_problem in ((60, False), (1, True)):
        if is_sent:
            stage.send("a")
        assert bool(problem_after(stage, seconds)) is is_problem
    unsent = "its grid state could not be sent to it, although it is connected"
    assert stage.view().problem == ("it has not acknowledged its grid state" if is_sent else unsent)
    stage.talk("a")
    assert problem_after(stage, 100) is None


def test_each_new_state_and_each_new_connection_has_the_whole_grace_for_its_acknowledgement(stage):
    stage.connect("a")
    stage.order("red", **A)
    stage.order("green", end_s=500, **A)
    stage.talk("a")
    stage.send("a")
    stage.wait(500)
    stage.send("a")
    assert problem_after(stage, 60) is None
    stage.fleet.set_connected(stage.fleet.sites["a"], False)
    stage.wait(500)
    stage.connect("a")
    stage.send("a")
    assert problem_after(stage, 60) is None
    stage.connect("a")
    assert problem_after(stage, 1) == "it has not acknowledged its grid state"


def test_a_silent_site_without_a_command_is_no_problem(stage):
    stage.restart()
    stage.connect("a")
    assert problem_after(stage, 100) is None


def test_a_connected_site_that_does_not_say_what_it_holds_is_in_doubt_and_then_a_problem(stage):
    stage.restart()
    stage.wait(100)
    stage.fleet.suspect_loss(stage.now_s)
    stage.connect("a")
    assert (stage.view().in_doubt, problem_after(stage, 60)) == (True, None)
    assert problem_after(stage, 1) == "it is in doubt and has not said what it holds, so it gets no grid state"
    stage.talk("a")
    assert (stage.view().in_doubt, stage.view().problem) == (False, None)
