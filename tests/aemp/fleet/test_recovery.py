"""A lost or restored database lifts no limit: the aEMP learns what the sites hold, and asks the operator."""

import pytest

from smgwkit.aemp.fleet.models import Recovery
from smgwkit.aemp.fleet.order import Order
from smgwkit.aemp.fleet.views import recovery_view
from smgwkit.base.errors import InputError, RefusedError
from smgwkit.wire.messages import Announcement
from support.fleet_stage import START_S, at

A = {"sites": ["a"]}


def withheld(stage):
    return [name for name, site in sorted(stage.fleet.sites.items()) if stage.fleet.withholds_state(site)]


def doubted(stage):
    return sorted(recovery_view(stage.fleet).sites_in_doubt)


def lose(stage, phase="red", *times_s, unnoticed=False, **terms):
    """Go back to a backup from before this command, which the sites have taken on."""
    backup = stage.backup()
    stage.wait(10)
    number = stage.order(phase, *times_s, **terms)
    stage.talk()
    stage.restore(backup, unnoticed=unnoticed)
    return number


def test_a_plain_restart_asks_nothing_and_learns_nothing(stage):
    red = stage.order("red", **A)
    stage.talk()
    stage.cancel(red)
    stage.restart()
    assert recovery_view(stage.fleet) == Recovery()
    stage.talk()
    assert (stage.kept_w("a"), recovery_view(stage.fleet)) == (None, Recovery())


def test_after_a_restore_no_site_gets_a_state_until_it_has_said_what_it_holds(stage):
    red = lose(stage, **A)
    since = at(stage.now_s)
    stage.restart(down_s=10)
    assert withheld(stage) == list("abcd")
    stage.talk("a", "b")
    stage.restart()
    assert withheld(stage) == ["c", "d"]
    expected = Recovery(needed=True, since=since, learnt_commands=[red], sites_in_doubt=["c", "d"])
    assert recovery_view(stage.fleet) == expected


@pytest.mark.parametrize("unnoticed", [False, True])
def test_a_lost_command_comes_back_as_one_under_its_old_id(stage, unnoticed):
    red = lose(stage, min_w=200, unnoticed=unnoticed)
    stage.talk("a", "b")
    learnt_at = at(stage.now_s)
    stage.restart(down_s=10)
    stage.talk()
    assert stage.courses() == [[(0, 1000)]] * 4
    command = stage.command(red)
    assert (command.learnt, command.phase, command.open_sites, command.end) == (True, "red", 4, None)
    assert (command.issuer, command.target) == ("sites", "the sites that held it")
    assert (command.issued_at, command.start, stage.view().min_w) == (learnt_at, learnt_at, 200)
    delivery = stage.delivery(red)
    assert (delivery.sent_at, delivery.delivered_at) == (at(START_S + 110),) * 2
    assert recovery_view(stage.fleet).learnt_commands == [red]


def test_a_loss_that_one_site_reveals_puts_those_in_doubt_that_have_not_answered(stage):
    lose(stage, sites=["a", "c"], unnoticed=True)
    stage.talk("b")
    assert withheld(stage) == []
    stage.talk("a")
    assert withheld(stage) == ["c", "d"]


@pytest.mark.parametrize("times_s", [(), (500,)])
def test_a_lost_green_is_noticed_by_its_id_which_is_not_used_again(stage, times_s):
    stage.order("yellow")
    stage.talk()
    green = lose(stage, "green", *times_s, unnoticed=True)
    stage.talk("a")
    assert (stage.course(), doubted(stage)) == ([(0, 6000)], ["b", "c", "d"])
    assert stage.order("red") > green


def test_ids_go_on_from_the_unix_time_after_a_loss(stage):
    lose(stage)
    assert stage.order("red") == stage.now_s + 1
    stage.fleet.suspect_loss(stage.now_s)
    assert stage.order("red") == stage.now_s + 2


def test_no_site_can_use_the_ids_up(stage):
    (order,) = stage.claim("a", "red", 0, command=2**63 - 1, id=2**63 - 1)
    assert (order.command, stage.order("green")) == (2 * stage.now_s + 1, 2 * stage.now_s + 2)
    assert stage.limit_w("a") is None


def test_a_lost_announcement_comes_back_with_its_times(stage):
    yellow = lose(stage, "yellow", 110, 210)
    stage.talk()
    assert stage.course() == [(0, None), (100, 6000), (200, None)]
    times = (at(stage.now_s + 100), at(stage.now_s + 200))
    assert (stage.command(yellow).start, stage.command(yellow).end) == times
    assert (stage.delivery(yellow).start, stage.delivery(yellow).end) == times
    stage.order("green")
    assert stage.course() == [(0, None), (100, 6000), (200, None)]


def test_a_limit_around_a_lost_interruption_is_learnt_as_two_commands(stage):
    backup = stage.backup()
    yellow = stage.order("yellow")
    red = stage.order("red", 110, 210, **A)
    stage.order("red", 110, 210, sites=["b"])
    stage.talk()
    stage.restore(backup)
    stage.talk()
    assert stage.course("a") == stage.course("b") == [(0, 6000), (100, 1000), (200, 6000)]
    assert recovery_view(stage.fleet).learnt_commands == [yellow, red, red + 1, stage.now_s + 1]


def test_a_limit_that_the_database_still_has_is_not_learnt(stage):
    stage.order("yellow", end_s=1000, min_w=100)
    stage.order("red", 100, 200)
    stage.talk()
    stage.wait(5)
    lose(stage, sites=["d"])
    stage.talk("a", "b", "c")
    assert recovery_view(stage.fleet).learnt_commands == []


@pytest.mark.parametrize(
    ("held", "is_learnt"),
    [
        ({"max_w": 6000, "min_w": 100}, False),
        ({"max_w": 7000}, False),
        ({"max_w": 5999}, True),
        ({"max_w": 6000, "min_w": 101}, True),
        ({"min_w": 101}, True),
    ],
)
def test_a_sites_word_about_a_known_command_only_tightens(stage, held, is_learnt):
    yellow = stage.order("yellow", min_w=100)
    stage.restart(down_s=10)
    learnt = stage.claim("a", "yellow", command=yellow, id=int(stage.now_s - 5) * 1000, **held)
    assert [order.command != yellow for order in learnt] == [True] * is_learnt
    assert (stage.limit_w("a"), stage.view().min_w) == (min(6000, held.get("max_w", 6000)), held.get("min_w", 100))


def test_a_limit_that_outlasts_the_known_end_of_its_command_is_learnt(stage):
    yellow = stage.order("yellow", end_s=100)
    stage.restart(down_s=10)
    stage.claim("a", "yellow", 6000, command=yellow, id=int(stage.now_s - 5) * 1000)
    assert {max_w for _, max_w in stage.course()} == {6000}


@pytest.mark.parametrize("lifted_by", ["cancellation", "green"])
def test_a_known_command_that_was_lifted_after_the_loss_is_not_learnt_back(stage, lifted_by):
    red = stage.order("red", **A)
    yellow = lose(stage, "yellow", 510, 610, **A)
    stage.cancel(red) if lifted_by == "cancellation" else stage.order("green", **A)
    stage.wait(10)
    stage.talk()
    assert stage.course() == [(0, None), (490, 6000), (590, None)]
    assert recovery_view(stage.fleet).learnt_commands == [yellow]


def test_a_command_after_the_loss_goes_out_and_replaces_what_the_site_holds(stage):
    lose(stage)
    stage.order("yellow", **A)
    assert withheld(stage) == ["b", "c", "d"]
    stage.talk("a")
    assert (stage.kept_w("a"), recovery_view(stage.fleet).learnt_commands) == (6000, [])


def test_a_command_with_an_end_only_interrupts_what_the_site_holds(stage):
    lose(stage, "yellow")
    stage.order("red", end_s=100, **A)
    stage.order("red", 20, 30, max_w=0, **A)
    assert stage.course() == [(0, 1000), (20, 0), (30, 1000)]
    stage.talk("a")
    assert stage.course() == [(0, 1000), (20, 0), (30, 1000), (100, 6000)]


def test_a_site_in_doubt_is_told_of_no_end_of_its_minimum(stage):
    lose(stage)
    stage.order("yellow", end_s=100, min_w=500, **A)
    stage.order("red", 20, 30, **A)
    assert stage.course() == [(0, 6000)]


@pytest.mark.parametrize(("end_s", "stays_in_doubt"), [(None, False), (100, True)])
def test_acknowledging_a_new_standing_command_ends_the_doubt(stage, end_s, stays_in_doubt):
    lose(stage)
    stage.order("yellow", end_s=end_s, **A)
    stage.acknowledge("a", stage.send("a").id - 1)
    assert stage.view().in_doubt
    stage.acknowledge("a", stage.send("a").id)
    assert stage.view().in_doubt is stays_in_doubt


def test_acknowledging_a_command_from_the_backup_ends_no_doubt(stage):
    stage.order("yellow")
    lose(stage)
    stage.acknowledge("a", stage.send("a").id)
    assert stage.view().in_doubt


def test_a_state_names_the_held_one_until_it_is_acknowledged(stage):
    lose(stage)
    held = stage.held["a"]
    assert len(stage.fleet.learn(stage.fleet.sites["a"], held, stage.now_s)) == 1
    assert stage.send("a").replaces == held.id
    stage.acknowledge("a", stage.send("a").id)
    assert stage.send("a").replaces is None
    assert stage.fleet.learn(stage.fleet.sites["a"], held, stage.now_s) == []


def test_a_site_that_holds_nothing_or_a_state_of_this_run_teaches_nothing(stage):
    lose(stage)
    assert stage.fleet.learn(stage.fleet.sites["a"], None, stage.now_s) == []
    assert stage.claim("b", "red", 0, run=stage.fleet.run) == []
    assert (withheld(stage), stage.send("a").replaces) == (["c", "d"], None)


def test_a_learnt_command_can_be_cancelled_also_for_the_sites_that_answer_later(stage):
    yellow = lose(stage, "yellow")
    stage.talk("a")
    stage.cancel(yellow)
    stage.restart()
    stage.talk()
    assert (stage.limits_w(), recovery_view(stage.fleet)) == ([None] * 4, Recovery())
    with pytest.raises(InputError):
        stage.cancel(yellow)


def test_limits_of_different_phases_are_never_learnt_as_one_command(stage):
    claims = zip("abcd", ["red", "yellow", "yellow", "yellow"], [5, 5, 5, None], strict=True)
    numbers = [stage.claim(name, phase, 500, command=number)[0].command for name, phase, number in claims]
    assert numbers == [5, stage.now_s + 1, stage.now_s + 1, stage.now_s + 2]


def test_confirming_keeps_what_was_learnt_and_sends_the_others_what_the_database_has(stage):
    lose(stage)
    stage.talk("a")
    stage.place("d", None)
    before = stage.send("b").id
    assert sorted(site.name for site in stage.fleet.confirm(stage.now_s)) == ["b", "c", "d"]
    assert stage.send("b").id > before
    stage.restart()
    stage.place("d", "t3")
    stage.place("e", "t3")
    assert (stage.limits_w(), recovery_view(stage.fleet)) == ([1000, None, None, None, None], Recovery())


def test_a_limit_that_is_learnt_after_the_confirmation_asks_the_operator_again(stage):
    red = lose(stage)
    stage.fleet.confirm(stage.now_s)
    stage.wait(10)
    stage.talk("a")
    assert recovery_view(stage.fleet) == Recovery(needed=True, since=at(stage.now_s), learnt_commands=[red])


def test_a_newcomer_is_doubted_for_as_long_as_any_site_is(stage):
    lose(stage, "green")
    stage.talk("a", "b", "c")
    stage.place("e", "t1")
    assert withheld(stage) == ["d", "e"]
    stage.talk()
    stage.place("f", "t1")
    assert withheld(stage) == []


def test_the_doubt_outlasts_a_loss_of_the_sites_file_together_with_the_database(stage):
    stage.order("red")
    stage.talk()
    stage.places = {}
    stage.restore()
    assert recovery_view(stage.fleet).needed
    stage.place("a", "t1")
    assert withheld(stage) == ["a"]


def test_a_site_cannot_heap_up_learnt_commands(stage, monkeypatch):
    monkeypatch.setattr("smgwkit.aemp.fleet.state.MAX_ORDERS_A_SITE", 1)
    for state_id in range(4):
        stage.claim("a", "red", 0, id=state_id)
    with pytest.raises(RefusedError, match="4 open commands"):
        stage.claim("a", "red", 0, id=4)


def test_a_held_state_from_a_clock_that_ran_ahead_holds_now_and_can_be_replaced(stage):
    far = at(stage.now_s + 10**8)
    later = Announcement(id=0, phase="yellow", max_w=3000, start=far)
    red, _ = stage.claim("a", "red", 0, sent_at=far, announced=[later])
    assert (stage.course(), stage.delivery(red.command).sent_at) == ([(0, 0), (10**8, 3000)], at(stage.now_s))
    stage.order("green", **A)
    assert stage.course() == [(0, None), (10**8, 3000)]


def test_a_second_loss_ends_no_doubt_that_the_first_has_left(stage):
    lose(stage)
    stage.order("yellow", end_s=100, **A)
    stage.acknowledge("a", stage.send("a").id)
    stage.fleet.suspect_loss(stage.now_s)
    stage.wait(100)
    assert "a" in withheld(stage)


def test_a_learnt_command_still_holds_when_the_clock_is_set_back(stage):
    lose(stage)
    stage.talk()
    stage.restart(down_s=-5)
    assert stage.courses() == [[(0, 1000)]] * 4


def test_the_work_for_a_held_state_with_many_reds_grows_no_faster_than_their_square(stage, monkeypatch):
    spans = [(at(stage.now_s + 100 * n), at(stage.now_s + 100 * n + 50)) for n in range(1, 31)]
    reds = [Announcement(id=0, phase="red", max_w=0, start=start, end=end) for start, end in spans]
    stage.claim("a", "green", announced=reds)
    calls, has_replaced = [], Order.has_replaced
    monkeypatch.setattr(Order, "has_replaced", lambda *arguments: calls.append(1) or has_replaced(*arguments))
    assert len(stage.course()) == 61
    assert len(calls) <= 30 * 30
