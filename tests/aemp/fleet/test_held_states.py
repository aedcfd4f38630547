"""What the aEMP takes from the state that a site says it holds, however odd that is."""

import pytest

from smgwkit.aemp.fleet.order import Order
from smgwkit.aemp.fleet.views import recovery_view
from smgwkit.base.errors import RefusedError
from smgwkit.wire.messages import Announcement
from support.fleet_stage import START_S, at

A = {"sites": ["a"]}


def test_no_site_can_use_the_ids_up(stage):
    (order,) = stage.claim("a", "red", 0, command=2**63 - 1, id=2**63 - 1)
    assert (order.command, stage.order("green")) == (2 * stage.now_s + 1, 2 * stage.now_s + 2)
    assert stage.limit_w("a") is None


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


@pytest.mark.parametrize("lifted_by", ["cancellation", "green"])
def test_a_known_command_that_was_lifted_after_the_loss_is_not_learnt_back(stage, lifted_by):
    red = stage.order("red", **A)
    yellow = stage.lose("yellow", 510, 610, **A)
    stage.cancel(red) if lifted_by == "cancellation" else stage.order("green", **A)
    stage.wait(10)
    stage.talk()
    assert stage.course() == [(0, None), (490, 6000), (590, None)]
    assert recovery_view(stage.fleet).learnt_commands == [yellow]


def test_a_site_that_holds_nothing_or_a_state_of_this_run_teaches_nothing(stage):
    stage.lose()
    assert stage.fleet.learn(stage.fleet.sites["a"], None, stage.now_s) == []
    assert stage.claim("b", "red", 0, run=stage.fleet.run) == []
    assert (stage.withheld(), stage.send("a").replaces) == (["c", "d"], None)


def test_limits_of_different_phases_are_never_learnt_as_one_command(stage):
    claims = zip("abcd", ["red", "yellow", "yellow", "red"], [1, 1, 1, None], strict=True)
    numbers = [stage.claim(name, phase, 500, command=number)[0].command for name, phase, number in claims]
    assert numbers == [1, stage.now_s + 1, stage.now_s + 1, stage.now_s + 2]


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


def test_the_work_for_a_held_state_with_many_reds_grows_no_faster_than_their_square(stage, monkeypatch):
    spans = [(at(stage.now_s + 100 * n), at(stage.now_s + 100 * n + 50)) for n in range(1, 31)]
    reds = [Announcement(id=0, phase="red", max_w=0, start=start, end=end) for start, end in spans]
    stage.claim("a", "green", announced=reds)
    calls, has_replaced = [], Order.has_replaced
    monkeypatch.setattr(Order, "has_replaced", lambda *arguments: calls.append(1) or has_replaced(*arguments))
    assert len(stage.course()) == 61
    assert len(calls) <= 30 * 30


@pytest.mark.parametrize(("ahead", "is_learnt"), [(0, False), (1, True)])
def test_only_a_state_from_after_the_last_stored_one_of_its_run_can_have_been_lost(stage, ahead, is_learnt):
    stage.order("yellow")
    state = stage.send("a")
    stage.restart(down_s=10)
    assert bool(stage.claim("a", "red", 0, run=state.run, id=state.id + ahead)) is is_learnt


@pytest.mark.parametrize("is_cancelled", [False, True])
def test_the_state_that_brought_a_known_command_teaches_nothing(stage, is_cancelled):
    yellow = stage.order("yellow")
    state = stage.send("a")
    stage.restart(down_s=10)
    if is_cancelled:
        stage.cancel(yellow)
    assert stage.claim("a", "yellow", 6000, command=yellow, id=state.id) == []


@pytest.mark.parametrize("lifted_by", ["cancellation", "green"])
def test_a_limit_in_the_very_state_that_lifted_its_namesake_is_another_command(stage, lifted_by):
    yellow = stage.order("yellow", **A)
    stage.cancel(yellow) if lifted_by == "cancellation" else stage.order("green", **A)
    state = stage.send("a")
    stage.restart(down_s=10)
    later = Announcement(id=yellow, phase="yellow", max_w=6000, start=at(stage.now_s + 50))
    stage.claim("a", "green", id=state.id, announced=[later])
    assert stage.course() == [(0, None), (50, 6000)]


def test_a_learnt_limit_counts_as_begun_before_each_command_that_came_after_its_state(stage):
    stage.restore()
    stage.order("yellow", end_s=100, **A)
    stage.wait(10)
    (red,) = stage.claim("a", "red", 0, sent_at=at(stage.now_s))
    assert (red.ordered_start_s, stage.course()) == (START_S - 5, [(0, 6000), (90, 0)])


def test_a_green_from_an_unknown_run_is_no_sign_of_a_loss(stage):
    stage.claim("a", "green")
    assert stage.order("red") == 1


@pytest.mark.parametrize(("ahead", "sites"), [(0, []), (1, ["b", "c", "d"])])
def test_only_a_state_from_after_the_last_loss_reveals_another(stage, ahead, sites):
    stage.lose()
    stage.fleet.confirm(stage.now_s)
    stage.restart(down_s=10)
    stage.claim("a", "red", 0, id=stage.fleet.memory.doubted + ahead)
    assert stage.doubted() == sites


def test_a_state_with_an_id_from_the_future_counts_as_the_last_before_this_run(stage):
    yellow = stage.order("yellow", transformer="t1")
    stage.places["d"] = "t1"
    stage.restart()
    assert [len(stage.claim(name, "yellow", 6000, command=yellow, id=2**62)) for name in "ad"] == [0, 1]


def test_two_lost_commands_whose_ids_are_taken_stay_two(stage):
    taken = [stage.order("green", sites=["d"]) for _ in range(2)]
    stage.restart(down_s=10)
    first, second = (stage.claim(name, "red", 0, command=number)[0] for name, number in zip("ab", taken, strict=True))
    assert first.command != second.command
