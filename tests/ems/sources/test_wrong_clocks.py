"""Limits and the record when the house's clock is unset, or is set while a limit holds."""

from datetime import timedelta

import pytest

from smgwkit.ems import Ems
from smgwkit.ems.control.limits import Order
from smgwkit.ems.sources.aemp.timing import TimedState
from smgwkit.link.clock import SimulatedClock, SkewedClock
from smgwkit.wire.messages import Announcement, GridState
from support.control import START, Site, moment
from support.street import SITE


def announced(phase, **more):
    return Announcement(**{"id": 2, "phase": phase, "start": moment(600), "end": moment(1200)} | more)


@pytest.mark.parametrize(
    ("run", "skew_s", "is_shifted"),
    [(7, 300, True), (None, 300, False), (7, -START.timestamp(), False)],
    ids=["ours", "another aEMP's, perhaps retained", "the clock is not set"],
)
def test_announcements_are_shifted_only_where_a_states_age_tells_of_the_clocks(run, skew_s, is_shifted):
    state = GridState(id=1, run=run, phase="green", sent_at=START, announced=(announced("red", max_w=0),))
    obeyed = TimedState(state, SkewedClock(SimulatedClock(START), skew_s)).to_obey()
    assert obeyed.announced[0].end == moment(1500 if is_shifted else 1200)


@pytest.mark.parametrize(
    ("phase", "later", "held"),
    [
        ("green", [announced("yellow"), announced("red", id=3)], ("red", 0, 3)),
        ("red", [announced("green")], ("red", 0, None)),
        ("yellow", [announced("red", max_w=6000)], ("red", 6000, 2)),
        ("yellow", [announced("red", max_w=7000)], ("yellow", 6000, None)),
    ],
)
def test_without_the_time_the_strictest_announcement_holds(phase, later, held):
    demand = Site().limit(phase=phase, announced=later).limits.demand_of("test", moment(-START.timestamp()))
    assert (demand.phase, demand.max_w, demand.command) == held


@pytest.mark.parametrize("restarts", [False, True], ids=["set back", "restarted in 1970"])
async def test_a_running_announced_red_outlasts_a_wrong_clock(house, street, restarts):
    aemp = await street.open()
    await house.stop_ems()
    clock = SkewedClock(house.clock)
    house.ems = await Ems(house.config, clock).__aenter__()
    await aemp.set_phase("red", start=clock.now() + timedelta(seconds=60), end=clock.now() + timedelta(minutes=30))
    await house.wait(100)
    assert aemp.site(SITE).obeys
    await street.cut()
    since = house.clock.now()
    if restarts:
        await house.stop_ems()
    clock.skew_s = -since.timestamp() if restarts else -1200
    house.ems = house.ems or await Ems(house.config, clock).__aenter__()
    await house.wait(100)
    [record] = await house.ems.recorder.read()
    assert (house.box.peak_w(since), record.obeyed, record.ended_at) == (0, True, None)


async def red_by_a_clock_of_its_own(house, **box):
    await house.add_box(**box)
    house.configure(wallbox={"poll_seconds": 10})
    clock = SkewedClock(house.clock)
    house.ems = await Ems(house.config, clock).__aenter__()
    house.box.plug_in()
    house.ems.request_charge(60, None)
    await house.wait(150)
    house.ems.keeper.set("test", Order(phase="red", max_w=0, received_at=clock.now()))
    return clock


async def test_a_clock_that_is_set_back_forgives_no_excess(house):
    clock = await red_by_a_clock_of_its_own(house)
    await house.wait(20)
    clock.skew_s = -1200
    house.box.reboot()
    await house.wait(30)
    [record] = await house.ems.recorder.read()
    assert (record.obeyed, record.violated_w) == (False, 11_040)


@pytest.mark.parametrize(("skew_s", "reaction_s", "obeyed"), [(-1200, 90, False), (1200, 30, True)])
async def test_setting_the_clock_neither_lengthens_the_grace_nor_ends_it(house, skew_s, reaction_s, obeyed):
    clock = await red_by_a_clock_of_its_own(house, reaction_s=reaction_s)
    clock.skew_s = skew_s
    await house.wait(150)
    [record] = await house.ems.recorder.read()
    assert (record.obeyed, record.came_down_w) == (obeyed, 0)
