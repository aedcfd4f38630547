"""A command for a group binds whoever belongs to it, and no change of the roster lifts a limit."""

import pytest

from smgwkit.aemp.fleet.timeline import take_turns
from smgwkit.base.errors import InputError
from support.fleet_stage import at

T1, NORTH, ALL = {"transformer": "t1"}, {"substation": "north"}, {"all": True}


def names(sites):
    return sorted(site.name for site in sites)


@pytest.mark.parametrize(
    ("whom", "limits_w"),
    [
        (T1, [1000, 1000, None, None, 1000]),
        ({"transformer": "t2"}, [None, None, 1000, None, None]),
        (NORTH, [1000, 1000, 1000, None, 1000]),
        (ALL, [1000] * 5),
        ({"sites": ["a", "b"]}, [1000, 1000, None, None, None]),
    ],
)
def test_a_newcomer_gets_the_command_of_its_groups(stage, whom, limits_w):
    stage.order("red", **whom)
    stage.restart()
    assert names(stage.place("e", "t1")) == ["e"]
    assert stage.limits_w() == limits_w


def test_a_newcomer_is_bound_from_its_enrolment_by_its_own_contract(stage):
    yellow = stage.order("yellow", end_s=500, min_w=5000, **T1)
    stage.order("red", 200, 300, **T1)
    stage.wait(100)
    stage.contracts["e"] = {"yellow_w": 4200, "red_w": 0}
    stage.place("e", "t1")
    assert stage.course("e") == [(0, 4200), (100, 0), (200, 4200), (400, None)]
    delivery = stage.delivery(yellow, "e")
    assert (delivery.start, delivery.min_w) == (at(stage.now_s), 4200)
    assert stage.report("e", 11_000, ago_s=50) == ("green", None)


def test_a_newcomer_gets_no_more_than_the_cap_of_a_command_from_format_1(stage):
    command, _ = stage.fleet.issue(stage.request("yellow"), "test", stage.now_s)
    command.cap_w, stage.contracts["f"] = 5000, {"yellow_w": 4200}
    stage.place("e", "t1")
    stage.place("f", "t1")
    assert (stage.limit_w("e"), stage.limit_w("f")) == (5000, 4200)


def test_a_newcomer_gets_what_a_site_would_have_that_had_always_been_there(stage):
    red = stage.order("red")
    yellow = stage.order("yellow", **T1)
    stage.place("e", "t1")
    assert stage.course("e") == [(0, 6000)]
    assert "e" not in {each.site for each in stage.command(red).deliveries}
    stage.cancel(yellow)
    stage.restart(down_s=200)
    stage.place("f", "t1")
    assert stage.limits_w() == [None, None, 1000, 1000, None, None]
    with pytest.raises(InputError):
        stage.cancel(yellow)


def test_a_newcomer_shares_an_interruption_of_the_command_of_its_group(stage):
    stage.order("yellow")
    stage.order("green", end_s=100, **T1)
    stage.place("e", "t1")
    assert stage.course("e") == [(0, None), (100, 6000)]


@pytest.mark.parametrize(
    ("older", "newer", "still_binds"),
    [
        (T1, T1, False),
        (T1, NORTH, False),
        (T1, ALL, False),
        (NORTH, ALL, False),
        (T1, {"substation": "south"}, True),
        (T1, {"transformer": "t2"}, True),
        (NORTH, T1, True),
        (ALL, NORTH, True),
    ],
)
def test_a_command_binds_until_it_is_replaced_for_its_whole_group(stage, older, newer, still_binds):
    first = stage.order("yellow", **older)
    second = stage.order("red", 50, **newer)
    stage.restart(down_s=49)
    assert stage.command(first).binds_newcomers
    stage.wait(1)
    assert (stage.command(first).binds_newcomers, stage.command(second).binds_newcomers) == (still_binds, True)


def test_a_command_binds_nobody_after_its_end(stage):
    stage.order("yellow", transformer="t2")
    red = stage.order("red", end_s=50, **T1)
    stage.wait(50)
    assert not stage.command(red).binds_newcomers
    stage.place("e", "t1")
    assert stage.course("e") == [(0, None)]


def test_a_cancelled_command_is_put_away_once_it_hides_no_older_one(stage):
    def kept():
        stage.save()
        return [command.id for command in stage.store.commands_to_restore()]

    older, begun, announced = stage.order("yellow"), stage.order("red", **T1), stage.order("red", 50, **NORTH)
    stage.cancel(begun)
    stage.cancel(announced)
    assert kept() == [older, begun]
    stage.cancel(older)
    assert kept() == []


def test_a_command_that_no_site_has_can_still_be_cancelled_for_newcomers(stage):
    red = stage.order("red", transformer="t3")
    stage.order("green", sites=["d"])
    stage.cancel(red)
    stage.place("e", "t3")
    assert stage.limit_w("e") is None


def test_a_move_lifts_no_limit_even_into_a_newer_green(stage):
    stage.order("red", **T1)
    stage.order("green", transformer="t3")
    assert names(stage.place("a", "t3")) == ["a"]
    stage.restart()
    assert stage.course("a") == [(0, 1000)]
    stage.order("green", 10, transformer="t3")
    assert stage.course("a")[-1][1] is None


def test_a_move_into_an_older_red_tightens(stage):
    stage.order("red", transformer="t3")
    stage.order("green", **T1)
    stage.place("a", "t3")
    assert stage.course("a") == [(0, 1000)]


def test_a_move_brings_back_the_groups_command_once_the_sites_own_is_cancelled(stage):
    stage.order("red", **NORTH)
    stage.cancel(stage.order("yellow", sites=["c"]))
    assert stage.course("c") == [(0, None)]
    stage.place("c", "t1")
    assert stage.course("c") == [(0, 1000)]


@pytest.mark.parametrize("start_s", [None, 50])
def test_a_site_that_has_moved_away_is_released_with_its_old_group(stage, start_s):
    red = stage.order("red", **T1)
    other = stage.order("yellow", 500, sites=["a"])
    stage.place("a", "t3")
    _, told = stage.fleet.issue(stage.request("green", start_s, **T1), "test", stage.now_s)
    stage.now_s += 50
    assert names(stage.fleet.advance(stage.now_s) if start_s else told).count("a") == 1
    assert stage.course("a") == [(0, None), (450, 6000)]
    assert (stage.command(red).open_sites, stage.command(other).open_sites) == (0, 1)


def test_a_site_that_has_moved_in_is_released_by_what_was_announced_for_the_wider_group(stage):
    stage.order("yellow", **T1)
    stage.order("green", 50, **NORTH)
    stage.place("d", "t2")
    stage.place("d", "t1")
    assert stage.limit_w("d") == 6000
    stage.wait(50)
    assert stage.limits_w() == [None] * 4


def test_a_site_that_returns_to_a_group_gets_its_command_anew_and_keeps_its_violation(stage):
    red = stage.order("red", **T1)
    stage.talk()
    stage.wait(100)
    stage.report("a", 11_000)
    stage.place("a", "t3")
    stage.order("green", sites=["a"])
    stage.wait(100)
    stage.place("a", "t1")
    delivery = stage.delivery(red)
    assert (stage.limit_w("a"), delivery.ended_at, delivery.violated_w) == (1000, None, 11_000)
    stage.talk()
    stage.wait(100)
    stage.report("a", 9000)
    assert stage.delivery(red).violated_w == 11_000


@pytest.mark.parametrize("end_s", [None, 500])
def test_a_site_that_returns_with_the_command_keeps_its_record(stage, end_s):
    red = stage.order("red", end_s=end_s, **T1)
    stage.talk()
    stage.report("a", 0)
    stage.place("a", "t3")
    stage.order("green", end_s=300, sites=["a"])
    stage.place("a", "t1")
    assert (stage.limit_w("a"), stage.delivery(red).state) == (1000, "obeyed")


def test_a_start_without_the_sites_file_lifts_nothing(stage):
    stage.order("red", sites=["a"])
    stage.order("yellow", 100, 200, sites=["b"])
    places, stage.places = stage.places, {}
    stage.restart()
    stage.wait(150)
    stage.places = places
    stage.restart()
    assert (stage.course("a"), stage.course("b")) == ([(0, 1000)], [(0, 6000), (50, None)])


def test_a_site_that_was_off_the_roster_gets_what_its_group_was_told_meanwhile(stage):
    stage.order("yellow")
    stage.order("red", sites=["a"])
    stage.order("green", sites=["b"])
    for name in "ab":
        stage.place(name, None)
    stage.place("b", "t1")
    assert stage.limit_w("b") is None
    stage.order("yellow", max_w=3000, **T1)
    stage.restart()
    assert names(stage.place("a", "t1")) == ["a"]
    assert stage.course("a") == [(0, 3000)]
    assert stage.place("a", "t1") == []


def test_a_cancellation_reaches_a_site_that_is_off_the_roster(stage):
    red = stage.order("red", sites=["a"])
    stage.place("a", None)
    stage.cancel(red)
    stage.place("a", "t1")
    assert stage.limit_w("a") is None


def test_a_replaced_command_ends_at_a_site_that_is_off_the_roster(stage):
    yellow = stage.order("yellow", **T1)
    stage.place("a", None)
    stage.order("green", **T1)
    assert stage.command(yellow).open_sites == 0


@pytest.mark.parametrize("start_s", [None, 50])
def test_moving_a_transformer_under_a_newer_green_lifts_no_limit(stage, start_s):
    stage.order("red", **T1)
    stage.order("green", start_s, substation="south")
    stage.substations["t1"] = "south"
    stage.restart()
    stage.wait(500)
    assert stage.limits_w() == [1000, 1000, None, None]
    stage.order("green", substation="south")
    stage.wait(120)
    assert stage.limits_w() == [None] * 4


@pytest.mark.parametrize(("start_s", "course"), [(None, [(0, 1000)]), (100, [(0, None), (3700, 1000)])])
def test_a_newcomer_keeps_its_command_when_the_clock_is_set_back(stage, start_s, course):
    red = stage.order("red", start_s)
    stage.wait(3600 if start_s is None else 0)
    stage.place("e", "t1")
    stage.restart(down_s=-1800 if start_s is None else -3600)
    assert stage.course("e") == course
    assert stage.delivery(red, "e").start == at(stage.now_s + course[-1][0])


@pytest.mark.parametrize("place", ["t3", None])
def test_a_command_is_replaced_for_its_whole_group_also_after_the_clock_was_set_back(stage, place):
    yellow = stage.order("yellow", **T1)
    stage.place("a", place)
    stage.now_s -= 3600
    stage.order("green", **T1)
    stage.place("e", "t1")
    assert (stage.command(yellow).open_sites, set(stage.limits_w())) == (0, {None})


def test_every_site_that_an_announced_command_releases_gets_a_new_state(stage):
    stage.order("yellow", **T1)
    stage.order("yellow", transformer="t2")
    stage.place("e", "t2")
    stage.place("a", "t3")
    stage.place("c", "t3")
    stage.order("green", 50, **NORTH)
    assert names(stage.fleet.advance(stage.now_s + 50)) == ["a", "b", "c", "e"]


def test_sites_that_have_moved_away_leave_red_in_turns_too(stage):
    movers = list("uvwxyz")
    stage.places |= dict.fromkeys(movers, "t1")
    stage.restart()
    red = stage.order("red", **T1)
    stage.places |= dict.fromkeys(movers, "t3")
    stage.restart()
    stage.order("green", **T1)
    assert {name: stage.course(name)[-1][0] for name in movers} == dict(take_turns(movers, 0, 120, red))


def test_a_site_that_returns_to_a_group_is_stored_only_with_its_new_stay(stage):
    red = stage.order("red", **T1)
    stage.place("a", "t3")
    stage.order("green", sites=["a"])
    stage.place("a", "t1")
    assert [each.ended_s for each in stage.fleet.unsaved.orders if (each.command, each.site) == (red, "a")] == [None]


def test_a_site_from_format_1_is_not_given_its_last_command_again(stage):
    stage.order("red")
    site = stage.fleet.sites["a"]
    site.left = site.current.sequence  # As the migration has it.
    stage.cancel(stage.order("green", sites=["a"]))
    stage.place("a", "t1")
    assert stage.limit_w("a") is None


@pytest.mark.parametrize("red_is_for", ["transformer", "substation"])
@pytest.mark.parametrize("red_is_older", [True, False])
def test_a_newcomer_to_a_transformer_that_was_moved_gets_what_its_neighbours_have(stage, red_is_for, red_is_older):
    targets = [T1, {"substation": "south"}][:: 1 if red_is_for == "transformer" else -1]
    for phase, whom in list(zip(["red", "green"], targets, strict=True))[:: 1 if red_is_older else -1]:
        stage.order(phase, **whom)
        stage.wait(10)
    stage.substations["t1"] = "south"
    stage.restart()
    stage.place("new", "t1")
    assert [stage.limit_w(name) for name in ("a", "new")] == [1000, 1000]
    stage.order("green", substation="south")
    stage.place("later", "t1")
    stage.wait(120)
    assert [stage.limit_w(name) for name in ("a", "new", "later")] == [None] * 3


def test_a_second_cancellation_leaves_the_time_of_the_first(stage):
    number, first_s = stage.order("red", sites=["a", "b"]), stage.now_s
    stage.cancel(number)
    stage.wait(10)
    stage.cancel(number)
    assert stage.command(number).cancelled_at == at(first_s)


@pytest.mark.parametrize("targets", [(T1, NORTH), (NORTH, T1)])
def test_a_newcomer_gets_the_newer_of_its_transformers_and_its_substations_commands(stage, targets):
    stage.order("red", **targets[0])
    stage.wait(10)
    stage.order("green", end_s=1000, **targets[1])
    stage.place("new", "t1")
    assert stage.course("new") == [(0, None), (1000, 1000)]


@pytest.mark.parametrize("south_is_older", [True, False])
def test_a_moved_transformers_green_still_interrupts_the_red_for_all_at_its_newcomer(stage, south_is_older):
    stage.order("red")
    commands = [("yellow", {"substation": "south"}), ("green", T1)]
    for phase, whom in commands[:: 1 if south_is_older else -1]:
        stage.wait(10)
        stage.order(phase, end_s=500 if phase == "yellow" else 1000, **whom)
    stage.substations["t1"] = "south"
    stage.restart()
    stage.place("new", "t1")
    assert [max_w for _, max_w in stage.course("new")] == [6000, None, 1000]


def test_a_newcomer_to_a_moved_transformer_does_not_get_what_was_replaced_for_the_substation(stage):
    stage.order("yellow", **T1)
    stage.order("red", 100, substation="south")
    stage.order("green", 200, substation="south")
    stage.substations["t1"] = "south"
    stage.restart()
    stage.wait(150)
    stage.place("new", "t1")
    assert [max_w for _, max_w in stage.course("new")] == [1000, 6000]
