"""Where spans of commands touch, and readings fall on the very second of a change."""

import pytest

from smgwkit.aemp.fleet.views import recovery_view
from support.fleet_stage import at

A = {"sites": ["a"]}


def lose_the_database(stage):
    stage.talk()
    stage.restore()
    stage.talk()


def limits_w(stage, *waits_s):
    seen = []
    for wait_s in waits_s:
        stage.wait(wait_s)
        seen.append(stage.limit_w("a"))
    return seen


def test_a_learnt_command_is_whole_beneath_an_equal_one_and_keeps_its_end(stage):
    yellow = stage.order("yellow", end_s=2000, **A)
    end = at(stage.now_s + 2000)
    equal = stage.order("yellow", 200, 400, **A)
    lose_the_database(stage)
    assert (recovery_view(stage.fleet).learnt_commands, stage.command(yellow).end) == ([yellow, equal], end)


def test_a_learnt_command_that_begins_beneath_a_red_holds_from_its_own_start(stage):
    yellow = stage.order("yellow", 300, **A)
    start = at(stage.now_s + 300)
    red = stage.order("red", end_s=1000, **A)
    lose_the_database(stage)
    assert stage.delivery(yellow).start == start
    stage.cancel(red)
    assert limits_w(stage, 100, 300) == [None, 6000]


def test_cancelling_a_learnt_command_does_not_bring_forward_the_one_announced_for_its_end(stage):
    yellow = stage.order("yellow", end_s=500, **A)
    red = stage.order("red", 500, **A)
    lose_the_database(stage)
    stage.cancel(yellow)
    assert not stage.delivery(red).undelivered
    assert limits_w(stage, 0, 500) == [None, 1000]


@pytest.mark.parametrize(
    ("red_s", "yellow_s", "course"),
    [(None, None, [(0, 1000)]), (None, 300, [(0, 1000)]), (400, 400, [(0, None), (290, 1000)])],
)
def test_the_red_beneath_a_cancelled_learnt_yellow_holds_from_when_both_would_have(stage, red_s, yellow_s, course):
    stage.order("red", red_s, **A)
    yellow = stage.order("yellow", yellow_s, 1000, **A)
    lose_the_database(stage)
    stage.wait(100)
    stage.cancel(yellow)
    assert stage.course() == course


@pytest.mark.parametrize(("silence_s", "late_s"), [(300, 300), (5000, 990)])
def test_a_red_beneath_a_cancelled_learnt_yellow_is_due_when_the_site_hears_or_yellow_ends(stage, silence_s, late_s):
    red = stage.order("red", **A)
    yellow = stage.order("yellow", end_s=1000, **A)
    lose_the_database(stage)
    stage.cancel(yellow)
    stage.wait(200)
    stage.report("a", 5000, grid_id=stage.held["a"].id)
    assert (stage.delivery(red).state, stage.delivery(red).undelivered) == ("acknowledged", True)
    stage.wait(silence_s - 200)
    stage.talk()
    assert (stage.delivery(red).late_seconds, stage.delivery(red).undelivered) == (late_s, False)


@pytest.mark.parametrize(
    ("start_s", "max_w", "is_awaited"), [(499.5, 6000, True), (500, 6000, False), (100, 1000, False)]
)
def test_a_cancellation_is_awaited_only_where_it_cuts(stage, start_s, max_w, is_awaited):
    red, other = stage.order("red", end_s=500, **A), stage.order("yellow", start_s, 900, max_w=max_w, **A)
    stage.talk()
    stage.cancel(other)
    assert stage.delivery(red).undelivered == is_awaited


def test_a_cancellation_that_is_no_cut_still_starts_the_grace_when_it_arrives(stage):
    yellow, red = stage.order("yellow", **A), stage.order("yellow", end_s=5000, max_w=3000, **A)
    stage.talk()
    stage.cancel(red)
    stage.wait(10)
    stage.talk()
    stage.wait(100)
    stage.report("a", 11_000)
    assert stage.delivery(yellow).state == "violated"


@pytest.mark.parametrize(
    ("run", "place", "is_learnt"), [(None, "first", False), (None, "last", False), (7, "last", True)]
)
def test_a_held_state_without_a_run_is_known_by_its_id(stage, run, place, is_learnt):
    stage.restart(10)
    fleet = stage.fleet
    number = fleet._first_revision if place == "first" else fleet.memory.revision
    held = stage.send("a").model_copy(update={"run": run, "id": number, "max_w": 0})
    assert bool(fleet.learn(fleet.sites["a"], held, stage.now_s)) == is_learnt


def test_a_held_state_without_a_run_from_before_the_start_is_learnt(stage):
    held = stage.send("a").model_copy(update={"run": None, "max_w": 0})
    stage.restore()
    assert stage.fleet.learn(stage.fleet.sites["a"], held, stage.now_s)


def test_a_move_leaves_a_wider_command_beneath_the_sites_own_interruption(stage):
    stage.order("yellow", 5000, 6000, transformer="t1")
    stage.order("red")
    stage.order("green", end_s=1000, **A)
    stage.place("a", "t2")
    assert stage.limit_w("a") is None


def test_all_that_follows_a_command_that_comes_back_with_a_move_still_overrides_it(stage):
    stage.order("red")
    stage.order("yellow", end_s=1000, transformer="t1")
    stage.order("yellow", 2000, 2500, substation="north")
    stage.order("green", 3000, 4000, substation="north")
    stage.place("a", "t2")
    assert limits_w(stage, 0, 2200, 1000) == [1000, 6000, None]


def test_a_move_during_a_timed_wider_command_changes_nothing(stage):
    stage.order("yellow", end_s=1000)
    stage.place("a", "t2")
    assert limits_w(stage, 0, 1000) == [6000, None]


def test_a_late_reading_from_the_first_instant_of_a_command_belongs_to_it(stage):
    stage.wait(0.5)
    stage.order("red", **A)
    stage.wait(100)
    stage.order("yellow", **A)
    assert stage.report("a", 0, ago_s=100) == ("red", 1000)


def test_a_time_with_a_fraction_is_taken_as_it_is(stage):
    red = stage.order("red", **A)
    stage.talk()
    stage.wait(100.75)
    stage.order("green")
    stage.wait(3)
    stage.report("a", 11_000, ago_s=3.25, grid_id=stage.held["a"].id)
    assert stage.delivery(red).state == "violated"


@pytest.mark.parametrize(("phase", "answer"), [("red", ("red", 1000)), (None, ("green", None))])
def test_a_second_value_for_one_time_is_still_placed(stage, phase, answer):
    for _ in range(17):
        stage.cancel(stage.order("yellow", **A))
    if phase:
        stage.order(phase, **A)
    stage.wait(10)
    assert (stage.report("a", 0), stage.report("a", 1)) == (answer, answer)


@pytest.mark.parametrize(("ahead_s", "obeys"), [(2, True), (3, None)])
def test_a_reading_may_be_dated_two_seconds_ahead(stage, ahead_s, obeys):
    stage.order("yellow", **A)
    stage.talk()
    stage.fleet.judge.shift_w = lambda _site, at_s: 1000 * (at_s > 0)
    stage.report("a", 6500, ago_s=-ahead_s)
    assert stage.fleet.sites["a"].obeys is obeys


def test_of_two_readings_that_are_both_placed_now_the_later_is_shown(stage):
    stage.report("a", 100, ago_s=-1)
    stage.report("a", 200, ago_s=-2)
    assert stage.fleet.sites["a"].power_w == 200


def test_an_acknowledgement_ends_the_trouble_with_a_held_message(stage):
    stage.fleet.sites["a"].troubles["held"] = "malformed"
    stage.talk()
    assert stage.fleet.sites["a"].troubles == {}


def test_a_site_that_names_no_limit_has_bought_nothing_under_a_learnt_quota_of_nothing(stage):
    command = stage.order("yellow", max_w=0, **A)
    lose_the_database(stage)
    stage.fleet.judge.has_trades = True
    stage.wait(100)
    stage.report("a", 5000)
    assert stage.delivery(command).state == "violated"


@pytest.mark.parametrize("is_late", [True, False])
def test_a_clock_that_is_set_back_into_an_ended_red_convicts_nobody(stage, is_late):
    red = stage.order("red", **A)
    stage.talk()
    stage.wait(1000)
    stage.order("green")
    stage.talk()
    stage.now_s -= 499.5
    stage.report("a", 3000, **({"ago_s": 10, "grid_id": stage.held["a"].id} if is_late else {}))
    assert stage.delivery(red).state == "acknowledged"
