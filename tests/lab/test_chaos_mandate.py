"""The chaos run's own model of what commands allow. A model that allowed too much would hide faults."""

import math
import runpy
from pathlib import Path

import pytest

MODEL = runpy.run_path(str(Path(__file__).parents[2] / "benchmarks" / "chaos" / "judges" / "mandate.py"))
GREEN = math.inf


class Desk:
    def __init__(self):
        self.mandate = MODEL["Mandate"]({"a": "north", "b": "south"}, ("north", "south"))

    def order(self, now_s, max_w, group=None, *, start_s=None, end_s=math.inf, is_answered=True):
        order = MODEL["Order"](next(self.mandate.ranks), group, start_s or now_s, end_s, max_w)
        self.mandate.issue(order, () if group else ("a",), now_s)
        if is_answered:
            self.mandate.answered(was_done=True)
        return order.rank

    def cancel(self, now_s, rank):
        self.mandate.cancel(rank, now_s)
        self.mandate.answered(was_done=True)

    def allowed_w(self, *times_s):
        return [self.mandate.allowed_w("a", at_s) for at_s in times_s]


@pytest.fixture
def desk():
    return Desk()


def test_a_command_with_an_end_interrupts_and_one_without_replaces(desk):
    desk.order(10, 6000)
    desk.order(20, GREEN, end_s=30)
    red = desk.order(40, 0)
    desk.cancel(50, red)
    assert desk.allowed_w(5, 15, 25, 35, 45, 55) == [GREEN, 6000, GREEN, 6000, 0, GREEN]


def test_the_lower_holds_between_an_older_announcement_and_a_newer_command(desk):
    desk.order(10, 9000, start_s=100, end_s=200)
    desk.order(11, 1500, start_s=300)
    desk.order(20, 4200)
    assert desk.allowed_w(50, 150, 350) == [4200, 4200, 1500]


def test_a_moved_site_keeps_the_stricter_limit_until_its_old_group_is_released(desk):
    desk.order(10, 0, "north")
    desk.order(20, 6000, "south")
    desk.mandate.move("a", "south", 30)
    desk.order(40, GREEN, "north")
    desk.order(50, 9000, "south")
    assert desk.allowed_w(35, 45, 55) == [0, 6000, 9000]


def test_a_command_without_an_answer_may_or_may_not_hold(desk):
    desk.order(10, 6000)
    desk.order(20, 0, is_answered=False)
    desk.order(30, 9000, is_answered=False)
    desk.order(40, 1500)
    assert desk.allowed_w(25, 35, 45) == [6000, 9000, 1500]


@pytest.mark.parametrize(("told_s", "left_w"), [(25, [0, 6000]), (15, [6000, 6000]), (5, [GREEN, GREEN])])
def test_a_lost_database_leaves_what_the_site_had_been_told(desk, told_s, left_w):
    desk.order(10, 6000)
    desk.order(20, 0, end_s=100)
    desk.mandate.lose({"a": told_s, "b": told_s}, 30)
    assert desk.allowed_w(50, 150) == left_w
