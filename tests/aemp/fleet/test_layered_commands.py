"""Commands that lie one over another, through a move, a lost database and a late cancellation."""

from dataclasses import replace

import pytest

from smgwkit.aemp.fleet.announcing import MAX_ANNOUNCEMENTS, MAX_LISTED_COMMANDS
from smgwkit.aemp.fleet.requests import MAX_ORDERS_A_SITE
from smgwkit.aemp.fleet.views import recovery_view
from smgwkit.aemp.front.config import FrontLimits
from smgwkit.wire.messages import Held, Phase
from support.fleet_stage import RELEASE_S, at


@pytest.mark.parametrize(("over", "end_s"), [("red", None), ("green", None), ("green", 1000)])
def test_a_site_that_leaves_a_group_gets_back_the_wider_command_that_the_groups_had_displaced(stage, over, end_s):
    stage.order("yellow")
    stage.order(over, end_s=end_s, transformer="t1")
    stage.wait(10)
    stage.place("a", "t2")
    assert stage.limit_w("a") == (1000 if over == "red" else 6000)
    stage.order("green", transformer="t1")
    stage.wait(RELEASE_S)
    assert [stage.limit_w(name) for name in "abc"] == [6000, None, 6000]


def test_a_site_that_was_freed_by_name_stays_free_of_the_wider_command_when_it_moves(stage):
    stage.order("yellow")
    stage.order("green", sites=["a"])
    stage.place("a", "t2")
    assert stage.limit_w("a") is None


def lose_the_database(stage):
    stage.talk()
    stage.wait(20)
    stage.restore()
    stage.talk()


@pytest.mark.parametrize("red_start_s", [None, 200])
def test_cancelling_a_learnt_red_leaves_the_learnt_yellow_beneath_it(stage, red_start_s):
    yellow, red = stage.order("yellow", sites=["a"]), stage.order("red", red_start_s, 1000, sites=["a"])
    lose_the_database(stage)
    assert (recovery_view(stage.fleet).learnt_commands, stage.command(yellow).end) == ([yellow, red], None)
    stage.wait(300)
    assert stage.limit_w("a") == 1000
    stage.cancel(red)
    assert stage.limit_w("a") == 6000
    stage.wait(2000)
    assert stage.limit_w("a") == 6000


@pytest.mark.parametrize(("over", "limit_w"), [("red", 1000), ("green", None)])
def test_green_frees_a_site_for_good_of_a_learnt_command_that_was_interrupted(stage, over, limit_w):
    stage.order("yellow", sites=["a"])
    stage.order(over, end_s=1000, sites=["a"])
    lose_the_database(stage)
    assert stage.limit_w("a") == limit_w
    assert [each.max_w for each in stage.held["a"].announced] == [6000]
    stage.order("green")
    stage.wait(2000)
    assert stage.limit_w("a") is None


def test_green_for_now_leaves_a_learnt_announcement_standing_which_begins_no_earlier(stage):
    stage.order("yellow", 500, sites=["a"])
    stage.order("red", end_s=500, sites=["a"])
    lose_the_database(stage)
    stage.order("green")
    stage.wait(RELEASE_S)
    assert stage.limit_w("a") is None
    stage.wait(400)
    assert stage.limit_w("a") == 6000


def test_a_site_that_holds_no_limit_still_shows_that_ids_were_used(stage):
    stage.cancel(used := stage.order("yellow"))
    stage.talk()
    stage.restore(unnoticed=True)
    stage.talk("a")
    assert stage.order("yellow") > used


def test_a_held_state_of_this_run_needs_no_run(stage):
    red = stage.order("red", end_s=1000, sites=["a"])
    held = stage.send("a").model_copy(update={"run": None})
    stage.cancel(red)
    assert stage.fleet.learn(stage.fleet.sites["a"], held, stage.now_s) == []
    assert (stage.limit_w("a"), recovery_view(stage.fleet).needed) == (None, False)


def test_a_cancellation_that_puts_red_back_is_undelivered_until_it_arrives_and_then_late(stage):
    red, pause = stage.order("red", sites=["a"]), stage.order("green", end_s=3000, sites=["a"])
    stage.talk()
    stage.cancel(pause)
    stage.wait(1800)
    assert (stage.delivery(red).undelivered, stage.command(red).undelivered_sites) == (True, 1)
    stage.restart()
    stage.talk()
    assert (stage.delivery(red).undelivered, stage.delivery(red).late_seconds) == (False, 1800)


def test_a_command_that_comes_back_with_a_move_still_gives_way_to_the_later_ones(stage):
    stage.order("red")
    stage.order("yellow", end_s=1000, transformer="t1")
    stage.order("green", 2000, substation="north")
    stage.place("a", "t2")
    assert stage.limit_w("a") == 1000
    stage.wait(2000 + RELEASE_S)
    assert [stage.limit_w(name) for name in "acd"] == [None, None, 1000]


@pytest.mark.parametrize("start_s", [None, 200])
def test_cancelling_a_learnt_yellow_brings_back_the_learnt_red_that_it_interrupted(stage, start_s):
    stage.order("red", sites=["a"])
    yellow = stage.order("yellow", start_s, 1000, sites=["a"])
    lose_the_database(stage)
    stage.cancel(yellow)
    assert {limit_w for _, limit_w in stage.course("a")} == {1000}


def test_a_learnt_red_is_cancelled_whole_although_a_yellow_parts_it(stage):
    red = stage.order("red", sites=["a"])
    stage.order("yellow", 230, 1030, sites=["a"])
    lose_the_database(stage)
    stage.cancel(red)
    assert [limit_w for _, limit_w in stage.course("a")][-3:] == [None, 6000, None]


def test_a_cancellation_for_another_time_leaves_a_delivered_red_delivered(stage):
    red, later = stage.order("red", end_s=240, sites=["a"]), stage.order("yellow", 36_000, 37_000, sites=["a"])
    stage.talk()
    stage.cancel(later)
    assert not stage.delivery(red).undelivered


def test_an_announcement_that_a_newer_red_hides_comes_after_a_loss_and_a_green(stage):
    stage.order("yellow", 1000, max_w=3000)
    stage.order("red")
    lose_the_database(stage)
    stage.order("green", sites=["a"])
    assert stage.course() == [(0, None), (970, 3000)]


def test_an_announcement_outlasts_a_restored_red_and_then_the_loss_of_the_folder(stage):
    stage.order("red")
    stage.talk()
    stage.restore()
    stage.talk()
    backup = stage.backup()
    stage.order("yellow", 1000, max_w=3000, sites=["a"])
    stage.talk()
    for content in (backup, b""):
        stage.restore(content, unnoticed=not content)
        stage.talk()
    stage.order("green", sites=["a"])
    assert stage.course() == [(0, None), (980, 3000)]


def test_a_standing_limit_goes_on_when_the_red_that_was_to_follow_is_cancelled_after_a_loss(stage):
    stage.order("yellow")
    red = stage.order("red", 1000)
    lose_the_database(stage)
    stage.cancel(red)
    assert stage.course() == [(0, 6000)]


def test_a_moved_site_keeps_both_of_its_limits_through_a_loss(stage):
    red = stage.order("red", transformer="t1")
    stage.order("yellow", transformer="t2")
    stage.place("a", "t2")
    lose_the_database(stage)
    stage.cancel(red)
    stage.wait(RELEASE_S)
    assert [stage.limit_w(name) for name in "ab"] == [6000, None]


def test_what_lies_beneath_and_is_in_the_database_is_not_learnt_again(stage):
    stage.order("yellow", 1000)
    stage.order("red")
    green = stage.lose("green", sites=["d"])
    stage.order("red", sites=["d"])
    stage.talk()
    assert (green, recovery_view(stage.fleet).learnt_commands) == (3, [])


def test_cancelling_one_of_two_learnt_reds_leaves_the_other(stage):
    stage.order("red")
    second = stage.order("red", end_s=7200, transformer="t1")
    lose_the_database(stage)
    stage.cancel(second)
    assert stage.courses() == [[(0, 1000)]] * 4


@pytest.mark.parametrize("end_s", [None, 2000])
@pytest.mark.parametrize("easing", ["yellow", "green"])
def test_red_goes_on_when_its_announced_easing_is_cancelled_after_a_loss(stage, easing, end_s):
    stage.order("red")
    eased = stage.order(easing, 1000, end_s)
    stage.wait(30)
    told = stage.courses()
    for _ in range(2):
        lose_the_database(stage)
    assert stage.courses() == [[(max(0, round(at_s - 60, 3)), max_w) for at_s, max_w in each] for each in told]
    stage.restart()
    stage.cancel(eased)
    assert stage.courses() == [[(0, 1000)]] * 4


def test_a_lost_green_lifts_no_red_that_the_database_has(stage):
    stage.order("red")
    stage.lose("green", 1000)
    stage.talk()
    assert (stage.courses(), recovery_view(stage.fleet).learnt_commands) == ([[(0, 1000)]] * 4, [])


def test_a_limit_beneath_a_cancelled_green_and_a_red_is_learnt_where_the_backup_has_the_green(stage):
    stage.order("yellow", sites=["a"])
    green = stage.order("green", end_s=5000, sites=["a"])
    red = stage.order("red", end_s=5000, sites=["a"])
    backup = stage.backup()
    stage.wait(10)
    stage.cancel(green)
    stage.talk()
    stage.restore(backup)
    stage.talk()
    stage.cancel(red)
    assert stage.course() == [(0, 6000)]


@pytest.mark.parametrize("count", [MAX_LISTED_COMMANDS, MAX_ORDERS_A_SITE])
def test_the_longest_state_fits_into_the_packet_in_which_a_site_hands_it_back(stage, count):
    stage.restore()  # Ids have ten digits after a loss.
    stage.talk()
    quota = {"max_w": 123456.789, "min_w": -123456.789}
    stage.order("red", sites=["a"], **quota)
    site, first_s = stage.fleet.sites["a"], stage.now_s + 100.123456
    for number in range(1, count):  # Directly, since each command would work out the whole timeline anew.
        start_s = first_s + 1000 * number
        times = {"ordered_start_s": start_s, "start_s": start_s + 1, "ordered_end_s": start_s + 9, "end_s": start_s + 9}
        ids = {name: getattr(site.orders[0], name) + number for name in ("command", "sequence", "bound")}
        site.orders.append(
            replace(site.orders[0], phase=Phase.YELLOW, stands=False, is_immediate=False, **times, **ids)
        )
    site.settle(stage.now_s)
    state = stage.send("a")
    assert (len(state.announced), len(state.commands)) == (count - 1, count if count == MAX_LISTED_COMMANDS else 0)
    longest = state.model_copy(update={"announced": (state.announced[0],) * min(2 * count + 1, MAX_ANNOUNCEMENTS)})
    assert len(Held(state=longest).encode()) < FrontLimits().max_packet_bytes - 500


def test_no_id_of_a_listed_command_is_used_again(stage):
    listed = [{"id": number, "phase": "red", "max_w": 0, "start": at(stage.now_s)} for number in (2_000_000_000, 1)]
    stage.claim("a", "red", 0, command=1, commands=listed)
    assert stage.order("green") > 2_000_000_000


def test_a_listed_command_that_the_database_has_seen_end_is_not_learnt(stage):
    stage.order("red", sites=["a"])
    stage.order("yellow", 100, sites=["a"])
    stage.wait(10)
    held = stage.send("a").model_copy(update={"run": 7})
    stage.wait(500)
    stage.restart()
    assert stage.fleet.learn(stage.fleet.sites["a"], held, stage.now_s) == []
    assert not recovery_view(stage.fleet).needed


def test_each_site_keeps_its_turn_to_leave_a_learnt_red(stage):
    stage.order("yellow")
    stage.order("red", end_s=1000)
    stage.wait(30)
    told = stage.courses()
    lose_the_database(stage)
    assert stage.courses() == [[(max(0, round(at_s - 30, 3)), max_w) for at_s, max_w in each] for each in told]
    assert recovery_view(stage.fleet).learnt_commands == [1, 2]


def test_commands_that_a_move_has_put_side_by_side_stay_so_through_two_losses(stage):
    stage.order("red", transformer="t1")
    stage.wait(10)
    stage.order("yellow", transformer="t2")
    stage.place("a", "t2")
    for _ in range(2):
        lose_the_database(stage)
        assert [(each.id, each.beside) for each in stage.send("a").commands] == [(1, False), (2, True)]
        assert stage.course() == [(0, 1000)]
