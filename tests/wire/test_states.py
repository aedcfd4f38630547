from datetime import UTC, datetime

import pytest

from smgwkit.wire.messages import Announcement, GridState, OpenCommand
from smgwkit.wire.states import by_either_clock, may_have_forgotten, spans_of, stricter_of

NOW_S = 1_750_000_000


def at(after_s):
    return None if after_s is None else datetime.fromtimestamp(NOW_S + after_s, UTC)


def state(phase="green", max_w=None, *announced, **more):
    return GridState(**{"id": 1, "sent_at": at(0)} | more, phase=phase, max_w=max_w, announced=announced)


def announced(number, start_s, end_s, phase, max_w=None, min_w=None):
    return Announcement(id=number, start=at(start_s), end=at(end_s), phase=phase, max_w=max_w, min_w=min_w)


def course(of):
    return [(each.start_s - NOW_S, each.end_s and each.end_s - NOW_S, *each[2:]) for each in spans_of(of, NOW_S)]


def test_spans_run_from_now_without_a_gap_and_the_last_has_no_end():
    past, running = announced(1, -20, 0, "red", 0), announced(2, 0, 10, "red", 500, 100)
    assert course(state("yellow", 6000, past, running, announced(0, 20, None, "green"), command=3)) == [
        (0, 10, 2, "red", 500, 100),
        (10, 20, 3, "yellow", 6000, None),
        (20, None, None, "green", None, None),
    ]


def test_of_overlapping_announcements_the_one_that_begins_last_holds_and_then_the_higher_id():
    overlapping = [announced(9, 10, 40, "red", 0), announced(2, 20, 30, "red", 2), announced(1, 20, 30, "red", 1)]
    assert [span[2] for span in course(state("green", None, *overlapping))] == [None, 9, 2, 9, None]


def test_neighbouring_spans_are_one_only_if_they_have_the_same_command_and_quota():
    pieces = [announced(1, 10, 20, "red", 0), announced(2, 20, None, "red", 0)]
    assert [span[:3] for span in course(state("red", 0, *pieces, command=1))] == [(0, 20, 1), (20, None, 2)]


@pytest.mark.parametrize(
    ("offered", "expected"),
    [
        (state(run=2), True),
        (state(run=2, replaces=4), True),
        (state(run=2, replaces=5), False),
        (state(run=1), False),
        (state(run=None), False),
        (state("red", 0, run=2), False),
    ],
)
def test_only_a_new_run_that_says_something_else_unasked_may_have_forgotten(offered, expected):
    assert may_have_forgotten(offered, state("red", 0, id=5, run=1), NOW_S) is expected


def test_the_stricter_of_two_states_takes_each_cut_and_no_rise_and_keeps_the_held_id():
    held = state("yellow", 6000, announced(2, 30, None, "green"), id=5, run=1, command=1)
    offered = state("green", None, announced(3, 10, 20, "red", 0), announced(4, 40, 50, "red", 9), id=9, run=2)
    stricter = stricter_of(held, offered, NOW_S)
    assert (stricter.id, stricter.run) == (5, 2)
    assert course(stricter) == [
        (0, 10, 1, "yellow", 6000, None),
        (10, 20, 3, "red", 0, None),
        (20, 30, 1, "yellow", 6000, None),
        (30, 40, None, "green", None, None),
        (40, 50, 4, "red", 9, None),
        (50, None, None, "green", None, None),
    ]
    assert [each.end for each in stricter.announced] == [at(20), at(30), at(40), at(50), None]


def test_at_the_same_quota_red_is_the_stricter():
    red, yellow = state("red", 4200), state("yellow", 4200)
    assert stricter_of(red, yellow, NOW_S).phase == stricter_of(yellow, red, NOW_S).phase == "red"


def test_the_higher_minimum_holds_as_far_as_the_quota_allows():
    held = state("yellow", 6000, min_w=2000)
    offered = state("yellow", 5000, announced(1, 10, None, "red", 1000), min_w=300)
    assert [span[4:] for span in course(stricter_of(held, offered, NOW_S))] == [(5000, 2000), (1000, 1000)]


@pytest.mark.parametrize(("lag_s", "from_s", "until_s"), [(30, 100, 230), (-30, 70, 200)])
def test_where_two_clocks_differ_a_cut_begins_by_the_earlier_and_ends_by_the_later(lag_s, from_s, until_s):
    red, yellow = announced(1, 100, 200, "red", 0), announced(2, 400, None, "yellow", 6000)
    told = [(span[0], span[3]) for span in course(by_either_clock(state("green", None, red, yellow), lag_s, NOW_S))]
    assert told == [(0, "green"), (from_s, "red"), (until_s, "green"), (300 + from_s, "yellow")]


@pytest.mark.parametrize(("end_s", "expected"), [(None, True), (1, True), (0, False)])
def test_a_new_run_that_lacks_an_open_command_may_have_forgotten(end_s, expected):
    red, yellow = OpenCommand(id=2, phase="red", max_w=0, start=at(-5)), {"phase": "yellow", "max_w": 6000}
    held = state("red", 0, id=5, run=1, commands=(OpenCommand(id=1, start=at(-9), end=at(end_s), **yellow), red))
    assert may_have_forgotten(state("red", 0, run=2, commands=(red,)), held, NOW_S) is expected
    assert not may_have_forgotten(state("red", 0, run=2, commands=held.commands), held, NOW_S)
