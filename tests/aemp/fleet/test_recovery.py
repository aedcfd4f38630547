"""A lost or restored database lifts no limit: the aEMP learns what the sites hold, and asks the operator."""

import pytest

from smgwkit.aemp.fleet.models import Recovery
from smgwkit.aemp.fleet.views import recovery_view
from smgwkit.base.errors import InputError
from smgwkit.wire.messages import Announcement
from support.fleet_stage import START_S, at

A = {"sites": ["a"]}


def test_a_plain_restart_asks_nothing_and_learns_nothing(stage):
    red = stage.order("red", **A)
    stage.talk()
    stage.cancel(red)
    stage.restart()
    assert recovery_view(stage.fleet) == Recovery()
    stage.talk()
    assert (stage.kept_w("a"), recovery_view(stage.fleet)) == (None, Recovery())


def test_after_a_restore_no_site_gets_a_state_until_it_has_said_what_it_holds(stage):
    red = stage.lose(**A)
    since = at(stage.now_s)
    stage.restart(down_s=10)
    assert stage.withheld() == list("abcd")
    stage.talk("a", "b")
    stage.restart()
    assert stage.withheld() == ["c", "d"]
    expected = Recovery(needed=True, since=since, learnt_commands=[red], sites_in_doubt=["c", "d"])
    assert recovery_view(stage.fleet) == expected


@pytest.mark.parametrize("unnoticed", [False, True])
def test_a_lost_command_comes_back_as_one_under_its_old_id(stage, unnoticed):
    red = stage.lose(min_w=200, unnoticed=unnoticed)
    sent_at, learnt_at = stage.held["a"].sent_at, at(stage.now_s)
    stage.talk("a", "b")
    stage.restart(down_s=10)
    stage.talk()
    assert stage.courses() == [[(0, 1000)]] * 4
    command = stage.command(red)
    assert (command.learnt, command.phase, command.open_sites, command.end) == (True, "red", 4, None)
    assert (command.issuer, command.target) == ("sites", "the sites that held it")
    assert (command.issued_at, command.start, stage.view().min_w) == (learnt_at, sent_at, 200)
    delivery = stage.delivery(red)
    assert (delivery.sent_at, delivery.delivered_at) == (at(START_S + 110),) * 2
    assert recovery_view(stage.fleet).learnt_commands == [red]


def test_a_loss_that_one_site_reveals_puts_those_in_doubt_that_have_not_answered(stage):
    stage.lose(sites=["a", "c"], unnoticed=True)
    del stage.held["b"]
    stage.talk("b")
    assert stage.withheld() == []
    stage.talk("a")
    assert stage.withheld() == ["c", "d"]


@pytest.mark.parametrize("times_s", [(), (500,)])
def test_a_lost_green_is_noticed_by_its_id_which_is_not_used_again(stage, times_s):
    stage.order("yellow")
    stage.talk()
    green = stage.lose("green", *times_s, unnoticed=True)
    stage.talk("a")
    assert (stage.course(), stage.doubted()) == ([(0, 6000)], ["b", "c", "d"])
    assert stage.order("red") > green


def test_ids_go_on_from_the_unix_time_after_a_loss(stage):
    stage.lose()
    assert stage.order("red") == stage.now_s + 1
    stage.fleet.suspect_loss(stage.now_s)
    assert stage.order("red") == stage.now_s + 2


def test_a_lost_announcement_comes_back_with_its_times(stage):
    yellow = stage.lose("yellow", 110, 210)
    stage.talk()
    assert stage.course() == [(0, None), (100, 6000), (200, None)]
    times = (at(stage.now_s + 100), at(stage.now_s + 200))
    assert (stage.command(yellow).start, stage.command(yellow).end) == times
    assert (stage.delivery(yellow).start, stage.delivery(yellow).end) == times
    stage.order("green")
    assert stage.course() == [(0, None), (100, 6000), (200, None)]


def test_a_limit_around_a_lost_interruption_is_learnt_as_one_command(stage):
    backup = stage.backup()
    yellow = stage.order("yellow")
    red = stage.order("red", 110, 210, **A)
    stage.order("red", 110, 210, sites=["b"])
    stage.talk()
    stage.restore(backup)
    stage.talk()
    assert stage.course("a") == stage.course("b") == [(0, 6000), (100, 1000), (200, 6000)]
    assert recovery_view(stage.fleet).learnt_commands == [yellow, red, red + 1]


def test_a_limit_that_the_database_still_has_is_not_learnt(stage):
    stage.order("yellow", end_s=1000, min_w=100)
    stage.order("red", 100, 200)
    stage.talk()
    stage.wait(5)
    stage.lose(sites=["d"])
    stage.talk("a", "b", "c")
    assert recovery_view(stage.fleet).learnt_commands == []


def test_a_limit_that_outlasts_the_known_end_of_its_command_is_learnt(stage):
    yellow = stage.order("yellow", end_s=100)
    stage.restart(down_s=10)
    stage.claim("a", "yellow", 6000, command=yellow, id=int(stage.now_s - 5) * 1000)
    assert {max_w for _, max_w in stage.course()} == {6000}


def test_a_command_after_the_loss_goes_out_and_replaces_what_the_site_holds(stage):
    stage.lose()
    stage.order("yellow", **A)
    assert stage.withheld() == ["b", "c", "d"]
    stage.talk("a")
    assert (stage.kept_w("a"), recovery_view(stage.fleet).learnt_commands) == (6000, [])


def test_a_command_with_an_end_only_interrupts_what_the_site_holds(stage):
    stage.lose("yellow")
    stage.order("red", end_s=100, **A)
    stage.order("red", 20, 30, max_w=0, **A)
    assert stage.course() == [(0, 1000), (20, 0), (30, 1000)]
    stage.talk("a")
    assert stage.course() == [(0, 1000), (20, 0), (30, 1000), (100, 6000)]


def test_a_site_in_doubt_is_told_of_no_end_of_its_minimum(stage):
    stage.lose()
    stage.order("yellow", end_s=100, min_w=500, **A)
    stage.order("red", 20, 30, **A)
    assert stage.course() == [(0, 6000)]


@pytest.mark.parametrize(("end_s", "stays_in_doubt"), [(None, False), (100, True)])
def test_acknowledging_a_new_standing_command_ends_the_doubt(stage, end_s, stays_in_doubt):
    stage.lose()
    stage.order("yellow", end_s=end_s, **A)
    stage.acknowledge("a", stage.send("a").id - 1)
    assert stage.view().in_doubt
    stage.acknowledge("a", stage.send("a").id)
    assert stage.view().in_doubt is stays_in_doubt


def test_acknowledging_a_command_from_the_backup_ends_no_doubt(stage):
    stage.order("yellow")
    stage.lose()
    stage.acknowledge("a", stage.send("a").id)
    assert stage.view().in_doubt


def test_a_state_names_the_held_one_until_it_is_acknowledged(stage):
    stage.lose()
    held = stage.held["a"]
    assert len(stage.fleet.learn(stage.fleet.sites["a"], held, stage.now_s)) == 1
    assert stage.send("a").replaces == held.id
    stage.acknowledge("a", stage.send("a").id)
    assert stage.send("a").replaces is None
    assert stage.fleet.learn(stage.fleet.sites["a"], held, stage.now_s) == []


@pytest.mark.parametrize("restarts", [False, True])
def test_a_learnt_command_can_be_cancelled_also_for_the_sites_that_answer_later(stage, restarts):
    yellow = stage.lose("yellow")
    stage.talk("a")
    stage.cancel(yellow)
    if restarts:
        stage.restart()
    stage.talk()
    assert (stage.limits_w(), recovery_view(stage.fleet)) == ([None] * 4, Recovery())
    with pytest.raises(InputError):
        stage.cancel(yellow)


def test_confirming_keeps_what_was_learnt_and_sends_the_others_what_the_database_has(stage):
    stage.order("yellow", sites=["b"])
    stage.lose()
    stage.talk("a")
    stage.place("d", None)
    before = stage.send("b").id
    assert sorted(site.name for site in stage.fleet.confirm(stage.now_s)) == ["b", "c", "d"]
    assert stage.send("b").id > before
    stage.restart()
    stage.place("d", "t3")
    stage.place("e", "t3")
    assert (stage.limits_w(), recovery_view(stage.fleet)) == ([1000, 6000, None, None, None], Recovery())


def test_a_limit_that_is_learnt_after_the_confirmation_asks_the_operator_again(stage):
    red = stage.lose()
    stage.fleet.confirm(stage.now_s)
    stage.wait(10)
    stage.talk("a")
    assert recovery_view(stage.fleet) == Recovery(needed=True, since=at(stage.now_s), learnt_commands=[red])


def test_a_newcomer_is_doubted_for_as_long_as_any_site_is(stage):
    stage.lose("green")
    stage.talk("a", "b", "c")
    stage.place("e", "t1")
    assert stage.withheld() == ["d", "e"]
    stage.talk()
    stage.place("f", "t1")
    assert stage.withheld() == []


def test_the_doubt_outlasts_a_loss_of_the_sites_file_together_with_the_database(stage):
    stage.order("red")
    stage.talk()
    stage.places = {}
    stage.restore()
    assert recovery_view(stage.fleet).needed
    stage.place("a", "t1")
    assert stage.withheld() == ["a"]


def test_a_second_loss_ends_no_doubt_that_the_first_has_left(stage):
    stage.lose()
    stage.order("yellow", end_s=100, **A)
    stage.acknowledge("a", stage.send("a").id)
    stage.fleet.suspect_loss(stage.now_s)
    stage.wait(100)
    assert "a" in stage.withheld()


def test_a_learnt_command_still_holds_when_the_clock_is_set_back(stage):
    stage.lose()
    stage.talk()
    stage.restart(down_s=-5)
    assert stage.courses() == [[(0, 1000)]] * 4


def test_a_green_that_was_cancelled_before_it_began_lifts_no_lost_limit(stage):
    stage.lose()
    stage.cancel(stage.order("green", 50))
    stage.wait(100)
    stage.talk()
    assert stage.limits_w() == [1000] * 4


def test_a_learnt_limit_convicts_by_no_reading_from_before_it_was_learnt(stage):
    red = stage.lose("red", 300)
    stage.wait(400)
    stage.talk()
    stage.report("a", 11_000, ago_s=200)
    assert stage.delivery(red).violated_at is None


def test_confirming_an_empty_roster_ends_the_doubt_about_newcomers(stage):
    stage.places = {}
    stage.restore()
    stage.fleet.confirm(stage.now_s)
    stage.restart()
    stage.place("a", "t1")
    assert stage.withheld() == []


def test_sites_in_doubt_that_are_off_the_roster_cast_no_doubt_on_newcomers(stage):
    stage.lose()
    stage.talk("a", "b")
    for name, place in [("c", None), ("d", None), ("c", "t2"), ("d", "t3")]:
        stage.place(name, place)
    stage.talk("c")
    stage.place("e", "t1")
    assert stage.withheld() == ["d"]


def test_a_new_command_replaces_the_lost_limit_in_force_and_leaves_a_lost_announcement(stage):
    stage.restore()
    stage.order("green", **A)
    later = Announcement(id=9, phase="yellow", max_w=6000, start=at(stage.now_s + 50))
    stage.claim("a", "red", 0, announced=[later])
    assert stage.course() == [(0, None), (50, 6000)]


def test_a_restore_on_a_machine_whose_clock_is_behind_lifts_no_limit(stage):
    stage.order("yellow")
    backup = stage.backup()
    stage.wait(10)
    stage.order("red")
    stage.talk()
    stage.now_s -= 3600
    stage.restore(backup)
    stage.talk()
    assert [stage.kept_w(name) for name in "abcd"] == [1000] * 4
