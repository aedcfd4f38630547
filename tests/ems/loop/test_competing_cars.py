"""Cars hand over rarely and use the whole quota, and charging resumes by itself after a fault."""

from datetime import timedelta
from itertools import pairwise

import pytest
from pytest import approx

from smgwkit.lab.devices.car import Car
from smgwkit.wire.messages import Announcement
from support.house import FULL_W, HOUR
from support.mixed_house import equipped, peak_of_sum_w, set_silent

SLOW_POLLS = {"poll_seconds": 60}


def stops(box):
    return sum(before.power_w > 0 == after.power_w for before, after in pairwise(box.trace))


@pytest.mark.parametrize("names", [("keba-1", "keba-2"), ("keba", "ocpp")], ids="+".join)
@pytest.mark.parametrize("leave_in_h", [0.02, 2], ids=["past their departure", "planned"])
async def test_two_cars_that_share_6_kw_hand_over_rarely_and_get_all_of_it(house, names, leave_in_h):
    async with equipped(house, *names, wallbox=SLOW_POLLS) as boxes:
        house.set_prices(30, 30, 30)
        house.limit(6000)
        since = house.clock.now()
        for name in names:
            house.ems.request_charge(30, since + timedelta(hours=leave_in_h), name)
        await house.wait(2 * HOUR)
        energies_kwh = [box.energy_kwh for box in boxes.values()]
        assert sum(map(stops, boxes.values())) <= 4
        assert sum(energies_kwh) > 11.8 and peak_of_sum_w(boxes.values(), since) <= 6000
        assert leave_in_h > 1 or min(energies_kwh) > 4


@pytest.mark.parametrize(
    ("first", "limit_w", "powers_w"),
    [
        pytest.param({}, 15_000, [10_860, 4140], id="the rest is too small for the second"),
        pytest.param({"max_a": 10}, 12_000, [6900, 4755], id="the first takes less than it may"),
        pytest.param({"stored_kwh": 100}, 6000, [0, 6000], id="the first is full"),
        pytest.param({"max_a": 1}, 6000, [0, 6000], id="the first only trickles"),
    ],
)
async def test_what_one_car_leaves_goes_to_the_other(house, first, limit_w, powers_w):
    async with equipped(house, "keba-1", "keba-2") as boxes:
        boxes["keba-1"].plug_in(Car(**first))
        await house.wait(20)
        house.limit(limit_w)
        for name in boxes:
            house.ems.request_charge(50, None, name)
            await house.wait(100)
        assert [box.power_w for box in boxes.values()] == approx(powers_w, abs=2)


@pytest.mark.parametrize("name", ["keba", "ocpp", "pump"])
@pytest.mark.parametrize("left", ["red", "an announced stop"])
@pytest.mark.parametrize("fault", ["silence", "silence and a restart", "a long stop of the EMS"])
async def test_nothing_is_left_in_a_device_that_missed_the_end_of_a_limit(house, name, left, fault):
    async with equipped(house, name, wallbox=SLOW_POLLS | {"failsafe_seconds": 120}) as parts:
        part = parts[name]
        if name != "pump":
            house.ems.request_charge(90, None)
        if left == "red":
            house.limit(0, "red")
        else:
            start = house.clock.now() + timedelta(seconds=500)
            house.limit(phase="green", announced=(Announcement(id=1, phase="red", start=start),))
        await house.wait(30)
        set_silent(part, True)
        house.limit(phase="green")
        if fault != "silence":
            await house.stop_ems()
        if fault == "silence and a restart":
            await house.restart()
        await house.wait(300)
        set_silent(part, False)
        if house.ems is None:
            await house.restart()
        await house.wait(75)
        changes = len(part.trace)
        await house.wait(300)
        assert (part.power_w, len(part.trace)) == (3000 if name == "pump" else FULL_W, changes)


async def test_a_profile_of_the_second_kind_does_not_outlast_the_first_kinds_return(house):
    async with equipped(house, "ocpp") as boxes:
        box = boxes["ocpp"]
        purposes, box.purposes = box.purposes, ("TxDefaultProfile",)
        house.ems.request_charge(50, None)
        house.limit(0, "red")
        await house.wait(30)
        box.purposes = purposes
        house.limit(phase="green")
        await house.wait(30)
        assert box.power_w == FULL_W


@pytest.mark.parametrize("first", [{"stored_kwh": 100}, {"max_a": 1}], ids=["full", "trickling"])
async def test_a_plan_keeps_nothing_for_a_car_that_does_not_take_it(house, first):
    async with equipped(house, "keba-1", "keba-2", wallbox=SLOW_POLLS) as boxes:
        boxes["keba-1"].plug_in(Car(**first))
        await house.wait(20)
        house.set_prices(30, 30, 30)
        house.limit(6000)
        for name, energy_kwh in zip(boxes, (30, 20), strict=True):
            house.ems.request_charge(energy_kwh, house.clock.now() + timedelta(hours=2), name)
        await house.wait(2 * HOUR)
        assert boxes["keba-2"].energy_kwh > 11


async def test_a_car_that_wakes_up_gets_its_plan_back(house):
    async with equipped(house, "keba-1", "keba-2") as boxes:
        sleeper = boxes["keba-1"].plug_in(Car(stored_kwh=100))
        await house.wait(20)
        house.set_prices(10, 90, 20, 20)
        house.limit(23_000)
        for name in boxes:
            house.ems.request_charge(15, house.clock.now() + timedelta(hours=3.5), name)
        await house.wait_until_hour(1.2)
        assert house.ems.charge_point("keba-1").charge.periods == ()
        sleeper.stored_kwh = 0
        boxes["keba-1"]._flow()
        await house.wait_until_hour(2)
        assert 0 < boxes["keba-1"].energy_kwh < 0.1
        await house.wait_until_hour(3.6)
        assert boxes["keba-1"].energy_kwh == approx(15, abs=0.1)


async def test_a_car_that_has_had_no_turn_does_not_wait_behind_one_phase_cars(house):
    async with equipped(house, "keba-1", "keba-2", "keba-3", wallbox=SLOW_POLLS) as boxes:
        for box in boxes.values():
            box.plug_in(Car(phases=1))
        await house.wait(20)
        house.limit(6000)
        since = house.clock.now()
        for name in boxes:
            house.ems.request_charge(30, since + timedelta(seconds=72), name)
        await house.wait(HOUR)
        assert min(box.energy_kwh for box in boxes.values()) > 0.5
        assert sum(box.energy_kwh for box in boxes.values()) > 5.7 and peak_of_sum_w(boxes.values(), since) <= 6001


@pytest.mark.parametrize(
    ("slow_a", "limit_w", "powers_w"),
    [(1.6, 6000, [0, 6000]), (4, 6000, [0, 6000]), (1.6, 9000, [0, 9000]), (1.6, 15_000, [1104, 10_860])],
)
async def test_a_slow_car_keeps_no_power_from_a_sound_one(house, slow_a, limit_w, powers_w):
    async with equipped(house, "keba-1", "keba-2") as boxes:
        boxes["keba-1"].plug_in(Car(max_a=slow_a))
        await house.wait(20)
        house.limit(limit_w)
        for name in boxes:
            house.ems.request_charge(20, house.clock.now() + timedelta(seconds=72), name)
        await house.wait(600)
        assert [box.power_w for box in boxes.values()] == approx(powers_w, abs=2)
        house.ems.stop_charge("keba-2")
        await house.wait(60)
        assert boxes["keba-1"].power_w == approx(slow_a * 690)
