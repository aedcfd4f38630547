"""What the EMS has learnt of a car outlasts a fault only if the box proves that the car is still there."""

import pytest

from smgwkit.ems.devices.wallboxes.interface import WallboxState
from smgwkit.ems.devices.wallboxes.keba.meter import take_meter_report
from smgwkit.lab.devices.car import Car
from smgwkit.wire.devices.keba import Report
from support.house import FULL_W
from support.mixed_house import equipped, set_silent


@pytest.mark.parametrize("name", ["keba", "ocpp"])
@pytest.mark.parametrize("restarts", [False, True], ids=["silence", "restart"])
@pytest.mark.parametrize("is_swapped", [False, True], ids=["same car", "another car"])
async def test_a_one_phase_car_resumes_below_the_three_phase_minimum(house, name, restarts, is_swapped):
    async with equipped(house, name, wallbox={"failsafe_seconds": 30}) as boxes:
        box = boxes[name]
        box.plug_in(Car(phases=1))
        await house.wait(20)
        house.ems.request_charge(30, None)
        await house.wait(90)
        house.limit(4000)
        await house.wait(20)
        set_silent(box, True)
        await house.wait(90)
        since = house.clock.now()
        if is_swapped:
            box.plug_in(Car(phases=3))
        if restarts:
            await house.restart(keeps_limits=True)
        set_silent(box, False)
        await house.wait(70)
        house.ems.request_charge(30, None)
        await house.wait(70)
        assert box.power_w == box.peak_w(since) == (0 if is_swapped else 3680)


@pytest.mark.parametrize(
    ("present", "total", "is_same"),
    [
        pytest.param(900, 7000, True, id="the total leaves the session out"),
        pytest.param(900, 7400, True, id="the total includes it"),
        pytest.param(900, 7401, True, id="and is rounded"),
        pytest.param(900, 7500, False, id="a new session, left out"),
        pytest.param(900, 7900, False, id="a new session, included"),
        pytest.param(0, 7000, False, id="a new session without energy"),
    ],
)
def test_a_keba_session_is_known_by_its_counters(present, total, is_same):
    def marks(present, total):
        state = WallboxState(16)
        take_meter_report(state, Report(3, {"p": 0, "epres": present, "etotal": total}), 0, 40, 0)
        return state.session

    assert bool(marks(500, 7000) & marks(present, total)) is is_same


async def test_a_car_that_has_not_yet_followed_a_cut_does_not_discredit_its_box(house):
    await house.charging(house={"connection_max_w": 12_000})
    house.limit(20_000)
    await house.wait(45)
    house.measure_house(FULL_W + 6000)
    point = house.ems.charge_point()
    point.measure_in(4)
    await house.wait(5)
    assert (point.is_confirmed, point.reading.age_s(house.clock.monotonic_s()), point.power_w) == (True, 1, FULL_W)
    house.box.silent = True
    await house.wait(60)
    assert (point.reading.is_known, round(point.most_w)) == (False, 6000)
