"""Which command and which grace a reading falls under: interruptions, cancellations, late readings and clocks."""

import pytest

from smgwkit.aemp.fleet.site import REMEMBERED_ORDERS
from support.fleet_stage import START_S, at

A = {"sites": ["a"]}
T0 = START_S + 100


def test_a_limit_that_returns_after_an_interruption_has_a_grace_of_its_own(stage):
    yellow = stage.deliver("yellow")
    stage.read(10, 0)
    stage.deliver("green", None, 100)
    assert [stage.read(50, 11_000), stage.read(109, 11_000)] == [True, None]
    assert stage.delivery(yellow).state == "obeyed"
    assert stage.read(1, 11_000) is False


def test_a_late_reading_from_before_an_interruption_does_not_end_the_new_grace(stage):
    yellow = stage.deliver("yellow")
    stage.deliver("green", 100, 200)
    stage.read(210, 11_000)
    stage.report("a", 0, ago_s=200)
    assert stage.delivery(yellow).state == "obeyed"
    stage.report("a", 9000, ago_s=140)
    assert stage.delivery(yellow).violated_w == 9000


@pytest.mark.parametrize("start_s", [None, 50])
def test_a_cancelled_interruption_counts_from_when_the_site_hears_of_it(stage, start_s):
    yellow = stage.deliver("yellow")
    green = stage.deliver("green", start_s, 1000)
    stage.wait(10)
    stage.cancel(green)
    assert stage.read(200, 11_000) is None
    stage.talk("a")
    assert (stage.read(59, 11_000), stage.delivery(yellow).state) == (None, "acknowledged")
    assert stage.read(1, 11_000) is False


def test_an_interruption_whose_cancellation_never_arrives_counts_until_its_own_end(stage):
    stage.deliver("yellow")
    stage.cancel(stage.deliver("green", None, 100))
    assert [stage.read(159, 11_000), stage.read(1, 11_000)] == [None, False]


def test_a_cancelled_announcement_excuses_nothing_before_its_start(stage):
    stage.deliver("yellow")
    stage.cancel(stage.deliver("green", 100, 1000))
    assert [stage.read(99, 11_000), stage.read(1, 11_000)] == [False, None]


def test_a_cancellation_that_arrives_in_time_gives_no_new_grace(stage):
    stage.deliver("yellow")
    stage.cancel(stage.deliver("green", 100, 1000))
    stage.wait(100)
    stage.talk("a")
    assert stage.read(1, 11_000) is False


def test_two_cancellations_that_have_not_arrived_excuse_from_the_earlier_start(stage):
    stage.deliver("yellow")
    for green in [stage.deliver("green", 100, 400), stage.deliver("green", 500, 600)]:
        stage.cancel(green)
    assert stage.read(300, 11_000) is None
    stage.talk("a")
    assert stage.read(60, 11_000) is False


def test_a_cancellation_that_has_arrived_does_not_lengthen_the_excuse_of_the_next(stage):
    stage.deliver("yellow")
    first, second = stage.deliver("green", None, 400), stage.deliver("green", 500, 600)
    stage.cancel(first)
    stage.talk("a")
    stage.cancel(second)
    assert stage.read(100, 11_000) is False


@pytest.mark.parametrize(("max_w", "obeys"), [(3000, None), (9000, False)])
def test_a_cancelled_rival_excuses_only_the_looser_command_that_it_had_hidden(stage, max_w, obeys):
    rival = stage.deliver("yellow", 10, max_w=max_w)
    stage.deliver("yellow")
    stage.wait(20)
    stage.cancel(rival)
    assert stage.read(100, 11_000) is obeys


def test_a_late_reading_is_judged_by_the_command_of_its_own_time(stage):
    red = stage.deliver()
    stage.wait(100)
    stage.deliver("green")
    stage.read(10, 9000)
    assert stage.report("a", 11_000, ago_s=10) == ("green", None)
    assert stage.report("a", None, ago_s=110) == ("red", 1000)
    assert stage.report("a", 11_000, ago_s=13) == ("red", 1000)
    assert (stage.delivery(red).state, stage.view().power_w, stage.view().obeys) == ("violated", 9000, True)


@pytest.mark.parametrize("end_s", [None, 5])
def test_a_reading_from_before_the_remembered_commands_has_no_phase(stage, end_s):
    def order():
        stage.order("yellow", end_s=end_s, **A)
        stage.wait(10)

    for _ in range(REMEMBERED_ORDERS - 1):
        order()
    assert stage.report("a", 0, ago_s=stage.now_s - T0 + 1) == ("green", None)
    for _ in range(3):
        order()
    assert stage.report("a", 0, ago_s=stage.now_s - T0 - 1) == (None, None)
    assert stage.report("a", 0, ago_s=stage.now_s - T0 - 21) == ("yellow", 6000)
    assert stage.report("a", 0, ago_s=stage.now_s - T0 - 27) == (("green", None) if end_s else ("yellow", 6000))


def test_a_reading_of_a_site_in_doubt_has_no_phase(stage):
    stage.restore()
    assert (stage.report("a", 0), stage.fleet.sites["a"].obeys) == ((None, None), None)


@pytest.mark.parametrize("ahead_s", [-3600, -3, 3, 3600])
def test_the_times_of_a_site_whose_clock_is_off_are_taken_by_ours(stage, ahead_s):
    red = stage.order("red", **A)
    state = stage.send("a")
    stage.acknowledge("a", state.id, at=at(T0 + ahead_s))
    stage.wait(100)
    stage.report("a", 0, ago_s=90 - ahead_s)
    assert (stage.delivery(red).acknowledged_at, stage.delivery(red).obeyed_at) == (at(T0), at(T0 + 10))
    yellow = stage.order("yellow", **A)
    state = stage.send("a")
    stage.wait(50)
    stage.acknowledge("a", state.id, at=at(T0 + 120 + ahead_s), received_at=at(T0 + 110 + ahead_s))
    assert (stage.delivery(yellow).delivered_at, stage.delivery(yellow).acknowledged_at) == (at(T0 + 110), at(T0 + 120))


@pytest.mark.parametrize(
    ("known_s", "answered_s", "skew_s"),
    [
        (0, -52, 0),
        (0, -53, -53),
        (0, 2, 0),
        (0, 3, 3),
        (10, -2, 0),
        (10, -3, 10),
        (-10, -7, 0),
        (-10, -8, -10),
        (900, -20, 0),
    ],
)
def test_a_clock_counts_as_off_only_if_a_slow_link_cannot_explain_the_answer(stage, known_s, answered_s, skew_s):
    stage.order("red", **A)
    state, site = stage.send("a"), stage.fleet.sites["a"]
    site.skew_s = known_s
    stage.wait(50)
    stage.acknowledge("a", state.id, at=at(stage.now_s + answered_s))
    assert site.skew_s == skew_s


@pytest.mark.parametrize(("ago_s", "taken_ago_s"), [(2, 2), (-2, 0), (3, 903)])
def test_a_reading_from_now_shows_that_the_sites_clock_has_been_set(stage, ago_s, taken_ago_s):
    stage.acknowledge("a", stage.send("a").id, at=at(stage.now_s + 900))
    stage.report("a", 0, ago_s)
    assert stage.view().power_at == at(stage.now_s - taken_ago_s)


def test_a_reading_from_the_moment_of_the_oldest_remembered_command_has_its_phase(stage):
    for _ in range(REMEMBERED_ORDERS):
        stage.cancel(stage.order("yellow", **A))
    assert stage.report("a", 0) == ("green", None)


def test_a_site_that_waits_for_its_turn_must_keep_a_cancelled_red(stage):
    red = stage.order("red")
    stage.talk()
    stage.wait(100)
    stage.cancel(red)
    for name in "abcd":
        stage.report(name, 11_000)
    assert stage.command(red).counts["violated"] == 3


def test_the_grace_after_an_interruption_also_ends_once_the_site_has_come_down(stage):
    stage.deliver("yellow")
    stage.read(10, 0)
    stage.deliver("green", None, 100)
    assert [stage.read(110, 0), stage.read(1, 11_000)] == [True, False]


def test_a_start_that_was_noticed_two_seconds_late_is_the_same_start_after_a_restart(stage):
    stage.deliver("red", 10)
    stage.now_s += 12
    assert stage.read(0, 0) is True
    stage.restart()
    assert stage.read(1, 11_000) is False


def test_a_start_that_was_noticed_two_seconds_late_keeps_the_readings_from_between(stage):
    stage.deliver("red", 10)
    stage.now_s += 12
    stage.wait(0)
    stage.report("a", 300, ago_s=1)
    stage.read(1, 0)
    assert stage.fleet.sites["a"].current.watch.came_down == (T0 + 11, 300)
