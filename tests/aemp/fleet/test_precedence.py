"""Which of several commands holds at a site, and how sites leave red. Yellow is 6000 W, and red 1000 W."""

import pytest

from smgwkit.aemp.fleet.timeline import take_turns
from smgwkit.base.errors import InputError
from support.fleet_stage import START_S, at

A = {"sites": ["a"]}
TURNS_S = (0, 30, 60, 90)


def test_a_cut_reaches_every_site_at_once(stage):
    stage.order("yellow")
    assert stage.courses() == [[(0, 6000)]] * 4
    stage.order("red")
    assert stage.courses() == [[(0, 1000)]] * 4


def test_a_state_names_its_command_its_run_and_the_terms_of_the_verdict(stage):
    number = stage.order("yellow", min_w=500)
    later = stage.order("red", 100, 200, min_w=300, **A)
    state = stage.send("a")
    assert (state.command, state.phase, state.max_w, state.min_w) == (number, "yellow", 6000, 500)
    assert (state.sent_at, state.run, state.replaces) == (at(stage.now_s), stage.fleet.run, None)
    assert (state.grace_seconds, state.tolerance_w) == (60, 100)
    (red,) = state.announced
    assert (red.id, red.phase, red.max_w, red.min_w) == (later, "red", 1000, 300)
    assert (red.start, red.end) == (at(stage.now_s + 100), at(stage.now_s + 200))


def test_the_id_of_a_state_is_the_time_in_milliseconds_and_rises_with_each_change(stage):
    stage.order("red", end_s=50, **A)
    assert stage.send("a").id == stage.now_s * 1000
    stage.order("yellow", 10, 20, **A)
    assert stage.send("a").id == stage.now_s * 1000 + 1
    stage.wait(10)
    assert stage.send("a").id == stage.now_s * 1000


def test_the_passing_of_time_gives_a_new_state_only_to_the_sites_that_it_changes(stage):
    stage.order("yellow", 10, sites=["a", "b", "c"])
    stage.order("red", sites=["b"])
    stage.talk()
    assert stage.fleet.advance(stage.now_s + 9) == []
    changed = stage.fleet.advance(stage.now_s + 10)
    assert [site.name for site in changed] == ["a", "c"]
    assert changed[0].revision == changed[1].revision
    assert [stage.view(name).acknowledged for name in "abcd"] == [False, True, False, True]
    assert stage.fleet.next_change_s is None


def test_a_command_with_an_end_interrupts_a_standing_one(stage):
    stage.order("yellow")
    stage.order("green", 100, 200)
    assert stage.course() == [(0, 6000), (100, None), (200, 6000)]
    for limit_w in (None, 6000):
        stage.wait(100)
        assert stage.limit_w("a") == limit_w


@pytest.mark.parametrize("start_s", [None, 50])
def test_a_cancellation_does_not_bring_back_what_was_replaced(stage, start_s):
    yellow = stage.order("yellow", **A)
    stricter = stage.order("yellow", start_s, max_w=3000, **A)
    stage.wait(50)
    assert stage.delivery(yellow).ended_at == at(START_S + 100 + (start_s or 0))
    stage.cancel(stricter)
    assert stage.course() == [(0, None)]


def test_a_command_that_is_cancelled_before_it_begins_replaces_nothing(stage):
    stage.order("red")
    stage.cancel(stage.order("green", 50))
    assert stage.course() == [(0, 1000)]
    stage.wait(500)
    stage.place("e", "t1")
    assert stage.limits_w() == [1000] * 5


def test_green_for_now_leaves_an_announced_red_standing(stage):
    stage.order("red", 600, 1200, **A)
    stage.order("green")
    assert stage.course() == [(0, None), (600, 1000), (1200, None)]


def test_an_old_announcement_never_loosens_a_newer_command(stage):
    stage.order("yellow", 600, 1200)
    stage.order("red")
    assert stage.course() == [(0, 1000)]


def test_only_what_is_in_force_or_to_come_can_be_cancelled(stage):
    ended, cancelled = stage.order("yellow", end_s=10), stage.order("yellow", 500)
    stage.cancel(cancelled)
    stage.wait(10)
    for number in (ended, cancelled, 99):
        with pytest.raises(InputError, match="neither in force"):
            stage.cancel(number)


def test_of_two_commands_side_by_side_the_stricter_holds_with_the_higher_minimum(stage):
    stage.order("yellow", 10, 20, max_w=3000, min_w=100, **A)
    stage.order("red", 20, 30, **A)
    stage.order("yellow", min_w=2000, **A)
    told = [(each.max_w, each.min_w) for each in stage.send("a").announced]
    assert told == [(3000, 2000), (1000, 1000)]


def test_at_the_same_quota_red_outranks_yellow_and_then_the_newer_command_is_named(stage):
    red = stage.order("red", 10, 20, **A)
    stage.order("yellow", 30, 40, max_w=1000, **A)
    newest = stage.order("yellow", max_w=1000, **A)
    assert [(each.id, each.phase) for each in stage.send("a").announced] == [(red, "red")]
    stage.wait(30)
    assert stage.send("a").command == newest


def test_announcements_that_do_not_fit_are_told_as_their_strictest(stage, monkeypatch):
    monkeypatch.setattr("smgwkit.aemp.fleet.announcing.MAX_ANNOUNCEMENTS", 3)
    for step, max_w in enumerate([500, 5000, 4000], 1):
        stage.order("yellow", 100 * step, 100 * step + 50, max_w=max_w, **A)
    first = [(0, None), (100, 500), (150, None), (200, 5000), (250, None)]
    assert stage.course() == [*first, (300, 4000), (350, None)]
    stage.order("yellow", 400, 450, max_w=4500, **A)
    assert stage.course() == [*first, (300, 4000)]
    stage.order("yellow", 500, 550, max_w=3000, **A)
    assert stage.course() == [*first, (300, 3000)]


@pytest.mark.parametrize("how", ["green", "cancel", "end"])
def test_sites_leave_red_in_even_steps(stage, how):
    red = stage.order("red", end_s=10 if how == "end" else None)
    stage.wait(10)
    if how == "green":
        stage.order("green")
    elif how == "cancel":
        stage.cancel(red)
    assert stage.courses() == [[(0, None)], *([(0, 1000), (turn_s, None)] for turn_s in TURNS_S[1:])]
    stage.wait(30)
    assert stage.limits_w().count(None) == 2
    stage.wait(100)
    assert stage.limits_w() == [None] * 4
    assert sorted(each.ended_at for each in stage.command(red).deliveries) == [at(START_S + 110 + s) for s in TURNS_S]


@pytest.mark.parametrize("how", ["green", "cancel", "end"])
def test_the_turns_are_drawn_by_the_id_of_the_command(stage, how):
    def turns():
        red = stage.order("red", end_s=10 if how == "end" else None)
        if how != "end":
            stage.cancel(red) if how == "cancel" else stage.order("green")
        drawn = tuple(stage.course(name)[-1][0] for name in "abcd")
        stage.wait(200)
        return drawn

    empty = stage.backup()
    first = [turns() for _ in range(3)]
    stage.restore(empty, unnoticed=True)
    assert [turns() for _ in range(3)] == first
    assert len(set(first)) > 1


def test_turns_are_whole_milliseconds_after_the_start(stage):
    stage.fleet.terms = stage.terms.model_copy(update={"release_seconds": 1})
    stage.order("red", substation="north")
    stage.now_s += 0.000_001
    green = stage.order("green", substation="north")
    assert sorted(each.start.microsecond for each in stage.command(green).deliveries) == [1, 333_001, 667_001]


def test_only_sites_in_red_take_turns(stage):
    stage.order("yellow")
    stage.order("red", transformer="t1")
    stage.order("green")
    assert stage.courses() == [[(0, None)]] * 3 + [[(0, 1000), (60, None)]]


@pytest.mark.parametrize("is_cancelled", [False, True])
def test_the_end_of_yellow_is_not_staggered(stage, is_cancelled):
    yellow = stage.order("yellow", end_s=10)
    stage.cancel(yellow) if is_cancelled else stage.wait(10)
    assert stage.courses() == [[(0, None)]] * 4


def test_red_until_a_time_and_yellow_from_then_leave_no_gap(stage):
    stage.order("red", end_s=100)
    stage.order("yellow", 100)
    assert stage.courses() == [[(0, 1000), (100 + turn_s, 6000)] for turn_s in TURNS_S]


def test_yellow_after_a_cancelled_red_leaves_no_gap(stage):
    stage.cancel(stage.order("red"))
    stage.order("yellow")
    for course in stage.courses():
        assert [max_w for _, max_w in course] in ([6000], [1000, 6000])
        assert course[-1][0] <= 90


def test_a_yellow_below_red_waits_for_no_turn(stage):
    stage.order("red")
    stage.order("yellow", max_w=500)
    assert stage.courses() == [[(0, 500)]] * 4


def test_a_yellow_as_high_as_red_waits_for_its_turn_and_its_minimum_does_not(stage):
    stage.order("red", min_w=100)
    stage.order("yellow", max_w=1000, min_w=200)
    views = [stage.view(name) for name in "abcd"]
    assert sorted((view.phase, view.min_w) for view in views) == [("red", 200)] * 3 + [("yellow", 200)]


def test_a_new_red_holds_at_once_among_sites_that_wait_for_their_turn(stage):
    stage.cancel(stage.order("red"))
    stage.order("red", max_w=4200)
    assert stage.courses() == [[(0, 4200)]] * 4


def test_an_announced_green_is_staggered_for_the_sites_that_will_be_red_by_then(stage):
    stage.order("red", 100)
    stage.order("green", 200)
    assert stage.courses() == [[(0, None), (100, 1000), (200 + turn_s, None)] for turn_s in TURNS_S]


def test_a_short_interruption_of_red_is_staggered_over_its_first_half(stage):
    stage.order("red")
    stage.order("green", 100, 180)
    assert stage.courses() == [[(0, 1000), (100 + turn_s, None), (180, 1000)] for turn_s in (0, 10, 20, 30)]


def test_cancelling_a_red_that_is_still_to_come_holds_nobody_back(stage):
    red = stage.order("red", 10, 500)
    stage.cancel(red)
    assert stage.courses() == [[(0, None)]] * 4
    assert {(each.end, each.ended_at) for each in stage.command(red).deliveries} == {(at(stage.now_s),) * 2}


def test_cancelling_a_red_that_has_ended_delays_no_turn(stage):
    red = stage.order("red", end_s=10)
    stage.wait(20)
    before = {name: stage.course(name)[-1][0] for name in "abcd"}
    stage.cancel(red)
    assert all(stage.course(name)[-1][0] <= turn_s for name, turn_s in before.items())


def test_a_site_keeps_its_turn_when_the_green_that_it_waits_for_is_cancelled(stage):
    stage.order("red")
    green = stage.order("green")
    before = stage.courses()
    stage.cancel(green)
    assert stage.courses() == before


@pytest.mark.parametrize("down_s", [0, 40, 200])
@pytest.mark.parametrize("end_s", [None, 1000])
def test_a_site_keeps_its_turn_over_a_restart(stage, down_s, end_s):
    stage.order("red")
    stage.wait(10)
    stage.order("yellow", end_s=end_s)
    stage.restart(down_s)
    assert sorted(stage.limits_w()) == sorted(1000 if down_s < turn_s else 6000 for turn_s in TURNS_S)


def test_a_command_for_now_still_holds_when_the_clock_is_set_back(stage):
    red = stage.order("red")
    stage.order("yellow", 50, **A)
    stage.restart(down_s=-3600)
    assert stage.course() == [(0, 1000), (3650, 6000)]
    assert stage.delivery(red).start == at(stage.now_s)


def test_a_command_that_ends_while_the_aemp_is_down_has_ended_at_its_own_end(stage):
    yellow = stage.order("yellow", end_s=50)
    stage.restart(down_s=500)
    assert stage.delivery(yellow).ended_at == at(START_S + 150)


def test_a_site_keeps_its_turn_when_another_interruption_takes_the_place_of_the_first(stage):
    stage.order("red")
    first = stage.order("green", end_s=1000)
    stage.order("green", end_s=1000)
    stage.cancel(first)
    assert [(0, 1000), (90, None), (1000, 1000)] in stage.courses()
    stage.wait(30)
    assert stage.limits_w().count(None) == 2


def test_a_site_keeps_its_turn_after_the_end_of_red_over_a_restart(stage):
    stage.order("red", end_s=10)
    stage.restart(down_s=50)
    assert stage.limits_w().count(None) == 2


def test_a_site_that_has_left_red_is_not_put_back_to_wait_for_its_turn(stage):
    stage.order("red")
    stage.wait(10)
    stage.order("green")
    stage.cancel(stage.order("yellow", end_s=50, max_w=500))
    assert [stage.report(name, 0) for name in "abcd"] == [("green", None)] * 4
    stage.restart()
    assert stage.limits_w() == [None] * 4


def test_only_what_is_still_to_come_is_announced_and_green_has_no_command(stage):
    stage.order("yellow", end_s=300)
    stage.wait(50)
    stage.order("red", end_s=100, **A)
    told = [(each.id, each.start) for each in stage.send("a").announced]
    assert told == [(1, at(stage.now_s + 100)), (0, at(stage.now_s + 250))]


@pytest.mark.parametrize("others", ["ab", "cd", "ac", "bd"])
def test_cancelling_red_just_before_its_end_delays_no_turn(stage, others):
    red = stage.order("red", end_s=1)
    stage.order("red", sites=list(others))
    before = {name: stage.course(name)[-1][0] for name in "abcd"}
    stage.cancel(red)
    assert all(stage.course(name)[-1][0] <= turn_s for name, turn_s in before.items())


def test_a_turn_is_no_finer_than_a_message_can_say():
    assert take_turns(["a"], 0.000_001_4, 120, seed=1) == [("a", 0.000_001)]
