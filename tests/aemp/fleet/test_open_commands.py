"""The list of open commands in a grid state: what is in it, and what is learnt from it."""

from dataclasses import replace

import pytest

from smgwkit.aemp.fleet.views import begun_views, recovery_view, unwanted_easing
from smgwkit.wire.messages import OpenCommand
from support.fleet_stage import at

A = {"sites": ["a"]}


def listed(stage):
    return [each.id for each in stage.send("a").commands]


def lose_the_database(stage):
    stage.talk()
    stage.wait(20)
    stage.restore()
    stage.talk()


def test_each_command_is_listed_as_it_was_ordered(stage):
    now_s = stage.now_s
    stage.order("yellow", min_w=100, **A)
    stage.order("red", 100, 200, **A)
    assert stage.send("a").commands == (
        OpenCommand(id=1, phase="yellow", max_w=6000, min_w=100, start=at(now_s)),
        OpenCommand(id=2, phase="red", max_w=1000, start=at(now_s + 100), end=at(now_s + 200)),
    )


def test_a_green_is_listed_only_where_it_overrides_a_limit(stage):
    stage.order("green", **A)
    stage.order("green", 10, 20, **A)
    red = stage.order("red", 100, 500, **A)
    assert listed(stage) == []
    green = stage.order("green", 200, 300, **A)
    assert listed(stage) == [red, green]


def test_a_red_that_only_waits_for_its_turn_is_not_listed(stage):
    stage.order("yellow")
    stage.order("red", end_s=100)
    stage.wait(101)
    assert [stage.send(name).commands for name in "abcd"] == [()] * 4


def test_a_command_that_is_too_short_for_a_message_is_not_listed(stage):
    stage.order("yellow", **A)
    stage.order("red", 100, 200, **A)
    orders = stage.fleet.sites["a"].orders
    orders.append(replace(orders[1], command=3, ordered_end_s=orders[1].ordered_start_s))
    assert listed(stage) == [1, 2]


def test_a_minimum_that_lay_beneath_is_learnt(stage):
    stage.order("yellow", min_w=500, **A)
    red = stage.order("red", end_s=1000, **A)
    green = stage.order("green", 1000, **A)
    lose_the_database(stage)
    stage.cancel(green)
    stage.cancel(red)
    assert (stage.view().min_w, recovery_view(stage.fleet).learnt_commands) == (500, [1])


def test_a_lost_green_is_not_learnt_for_the_sake_of_a_limit_that_it_does_not_override(stage):
    stage.order("yellow", **A)
    backup = stage.backup()
    stage.wait(10)
    stage.order("green", 100, 200, **A)
    red = stage.order("red", 300, 400, **A)
    stage.talk()
    stage.restore(backup)
    stage.talk()
    assert recovery_view(stage.fleet).learnt_commands == [red]


def test_an_older_announcement_that_has_begun_is_not_loosened_by_a_newer_command_after_a_loss(stage):
    stage.order("red", 100, max_w=0, **A)
    stage.order("yellow", **A)
    stage.wait(200)
    lose_the_database(stage)
    assert (stage.course(), recovery_view(stage.fleet).learnt_commands) == ([(0, 0)], [1, 2])


def test_a_listed_command_that_had_begun_holds_though_the_clock_is_now_before_its_start(stage):
    stage.order("yellow", **A)
    red = stage.order("red", end_s=1000, **A)
    stage.talk()
    stage.now_s -= 3600
    stage.restore()
    stage.talk()
    stage.cancel(red)
    assert stage.course() == [(0, 6000)]


def test_the_commands_that_have_begun_are_shown_with_those_beneath(stage):
    stage.order("red", 1, 50, **A)
    stage.order("yellow", min_w=100, **A)
    stage.order("green", 1.5, **A)
    assert [each.model_dump() for each in begun_views(stage.fleet.sites["a"], stage.now_s)] == [
        {"command": 1, "phase": "red", "max_w": 1000, "min_w": None, "end": at(stage.now_s + 50), "learnt": False},
        {"command": 2, "phase": "yellow", "max_w": 6000, "min_w": 100, "end": None, "learnt": False},
    ]
    assert [each.command for each in begun_views(stage.fleet.sites["a"], stage.now_s + 60)] == [3]


@pytest.mark.parametrize(
    ("quota", "may_ease", "is_refused"),
    [
        ({"max_w": 6001, "min_w": 100}, None, False),
        ({"max_w": 6001, "min_w": 100}, (), True),
        ({"max_w": 6001, "min_w": 100}, (1,), False),
        ({"max_w": 6000, "min_w": 100}, (), False),
        ({"max_w": 6000, "min_w": 99}, (), True),
        ({"max_w": 50, "min_w": 50}, (), False),
    ],
)
def test_a_request_may_ease_only_the_commands_that_it_names(stage, quota, may_ease, is_refused):
    stage.order("yellow", min_w=100, **A)
    request = stage.request("yellow", end_s=100, may_ease=may_ease, **quota, **A)
    refusal = "this would ease command 1 at site a, which may_ease does not name"
    assert unwanted_easing(stage.fleet, request, stage.now_s) == (refusal if is_refused else None)


def test_such_a_request_is_refused_for_a_site_in_doubt(stage):
    stage.restore()
    assert "site a is in doubt" in unwanted_easing(stage.fleet, stage.request("red", may_ease=(), **A), stage.now_s)


def test_a_command_without_a_minimum_is_eased_only_by_a_higher_quota(stage):
    stage.order("yellow", **A)
    assert unwanted_easing(stage.fleet, stage.request("red", may_ease=(), **A), stage.now_s) is None


@pytest.mark.parametrize("more", [{"start_s": 10}, {"request_id": "r"}])
def test_such_a_request_is_for_now_and_is_not_repeated(stage, more):
    with pytest.raises(ValueError, match="neither start nor request_id"):
        stage.request("red", may_ease=(), **more)
