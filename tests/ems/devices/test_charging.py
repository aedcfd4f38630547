"""Whole charges, judged by the power at the simulated wallbox."""

import logging
from datetime import time, timedelta

import pytest
from pytest import approx

from smgwkit.base.errors import InputError
from smgwkit.ems.devices.wallboxes.charge import next_departure
from smgwkit.ems.planning import PowerSpan
from smgwkit.lab.devices.car import Car
from support.house import FULL_W, HOUR, at


async def plugged(house, prices=(), car=None, **settings):
    settings["wallbox"] = {"idle_poll_seconds": 900, "failsafe_seconds": 600, **settings.get("wallbox", {})}
    await house.start(prices, **settings)
    house.box.plug_in(car)
    await house.wait(20)
    return house.ems


async def test_the_cheapest_hours_are_used_and_the_cost_is_counted(house):
    ems = await plugged(house, (20, 60, 10, 80, 40, 90))
    charge = ems.request_charge(16.5, at(6))
    await house.wait(1)
    assert charge.expected_cost_eur(ems.prices, house.clock.now()) == approx(2.2, abs=0.01)
    await house.wait_until_hour(6)

    assert house.box.energy_kwh == approx(16.5, abs=0.05)
    assert house.box.energy_between_kwh(at(2), at(3)) == approx(11.04, abs=0.03)
    assert house.box.energy_between_kwh(at(0), at(1)) == approx(5.46, abs=0.05)
    assert charge.outcome == "done"
    assert charge.cost_eur == approx(2.2, abs=0.04)
    assert charge.at_once_cost_eur(ems.prices, house.clock.now(), FULL_W) == approx(5.5, abs=0.08)
    assert ems.replanner.plans_made == 1
    assert house.box.pacing_violations == []


async def test_a_car_gets_nothing_until_a_charge_is_requested_and_after_it_is_stopped(house):
    ems = await plugged(house)
    await house.wait(600)
    assert house.box.energy_kwh == 0
    ems.request_charge(30, None)
    await house.wait(60)
    assert house.box.power_w == FULL_W
    ems.stop_charge()
    await house.wait(600)
    assert house.box.power_w == 0
    assert ems.charge_point().charge.delivered_kwh == approx(house.box.energy_kwh, abs=0.001)


async def test_a_request_waits_for_its_car_and_ends_when_it_leaves(house):
    ems = await house.start()
    charge = ems.request_charge(30, None)
    await house.wait(300)
    house.box.plug_in()
    await house.wait(300)
    assert house.box.power_w == FULL_W
    house.box.unplug()
    await house.wait(30)
    assert charge.outcome == "unplugged"
    assert charge.delivered_kwh == approx(house.box.energy_kwh, abs=0.001)


async def test_the_usual_charge_is_requested_on_plugging_in(house):
    usual = {"energy_kwh": 11, "departure": "7:00"}
    ems = await plugged(house, (30, 10, 30), wallbox={"usual_charge": usual})
    assert ems.charge_point().charge.departure == at(13)
    await house.wait_until_hour(3)
    assert house.box.energy_between_kwh(at(1), at(2.01)) == approx(11, abs=0.05)


def test_a_departure_follows_german_clocks_over_their_change():
    evening = at(0).replace(month=10, day=25)
    assert next_departure(time(7), evening) == evening.replace(day=26, hour=6)


async def test_new_prices_move_the_charge(house):
    ems = await plugged(house, (30, 10, 30))
    ems.request_charge(11, at(3))
    await house.wait(600)
    house.set_prices(30, 40, 5)
    await house.wait_until_hour(3.1)
    assert house.box.energy_between_kwh(at(0), at(2)) == 0
    assert house.box.energy_kwh == approx(11, abs=0.05)


async def test_a_car_that_draws_less_is_replanned_and_full_at_departure(house):
    car = Car(phases=1, max_a=32, draw_share=7073 / 7360)
    ems = await plugged(house, (10, 10, 20, 90), car, wallbox={"max_a": 32, "phases": 1})
    ems.request_charge(14.72, at(4))
    await house.wait_until_hour(4)

    charging = sum((end - start for start, end, power_w in house.box.spans() if power_w), timedelta())
    assert charging / timedelta(minutes=1) == approx(125, abs=0.5)
    assert house.box.energy_kwh == approx(14.72, abs=0.03)
    assert house.box.energy_between_kwh(at(3), at(4)) == 0
    assert ems.replanner.plans_made <= 4


async def test_a_one_phase_car_on_a_three_phase_box_gets_the_whole_limit(house):
    ems = await plugged(house, car=Car(phases=1))
    ems.request_charge(20, None)
    await house.wait(120)
    house.limit(3000)
    await house.wait(120)
    assert house.box.power_w == approx(3000, abs=1)


async def test_losses_are_charged_on_top(house):
    car = Car(efficiency=0.9)
    ems = await plugged(house, car=car, wallbox={"efficiency": 0.9})
    ems.request_charge(9, None)
    await house.wait(HOUR)
    assert car.stored_kwh == approx(9, abs=0.04)


async def test_a_restart_resumes_the_charge_without_a_break(house):
    ems = await plugged(house, (10, 10, 10))
    ems.request_charge(20, at(3))
    await house.clock.advance(2 * HOUR, until=lambda: house.box.energy_kwh >= 11.9)
    await house.stop_ems()
    await house.wait((12 - house.box.energy_kwh) * 3.6e6 / FULL_W)
    ems = await house.restart()
    await house.wait(1)

    assert ems.charge_point().charge.remaining_kwh == approx(8, abs=0.01)
    await house.wait_until_hour(3)
    assert house.box.energy_kwh == approx(20, abs=0.05)
    assert [sample.power_w for sample in house.box.trace] == [0, FULL_W, 0]


async def test_a_shortfall_is_named_and_made_up_after_the_departure(house):
    ems = await plugged(house, (10, 10))
    charge = ems.request_charge(15, at(1))
    await house.wait(1)
    assert (charge.shortfall_reason, charge.shortfall_kwh) == ("time", approx(4.04, abs=0.02))
    await house.wait_until_hour(2)
    assert house.box.energy_kwh == approx(15, abs=0.05)


async def test_a_full_car_does_not_keep_the_planner_busy(house):
    ems = await plugged(house, car=Car(capacity_kwh=1))
    ems.request_charge(20, None)
    await house.wait(HOUR)
    assert house.box.energy_kwh == approx(1)
    assert ems.replanner.plans_made <= 31


async def test_two_cars_share_one_limit_and_one_socket(house):
    boxes = [await house.add_box(), await house.add_box()]
    ems = await house.start((10, 20, 30))
    house.limit(FULL_W)
    for box, name in zip(boxes, "ab", strict=True):
        box.plug_in()
        ems.request_charge(11, at(3), name)
    await house.wait_until_hour(3)

    assert [box.energy_kwh for box in boxes] == [approx(11, abs=0.05)] * 2
    assert sum(box.energy_between_kwh(at(2), at(3)) for box in boxes) < 0.3
    assert max(sum(box.power_at(sample.at) for box in boxes) for box in boxes for sample in box.trace) <= FULL_W


async def test_a_pv_forecast_draws_the_charge_to_the_surplus(house):
    ems = await plugged(house, (20, 30, 20))
    ems.replanner.set_forecast([PowerSpan(start=at(1), end=at(2), power_w=-6000)])
    ems.request_charge(6, at(3))
    await house.wait_until_hour(3)
    assert house.box.power_at(at(1.5)) == approx(6000, abs=2)
    assert house.box.energy_between_kwh(at(0), at(1)) == 0


async def test_a_failing_planner_leaves_the_car_charging_within_the_limit(house, monkeypatch, caplog):
    def fail(*_arguments, **_options):
        raise RuntimeError("the solver broke")

    monkeypatch.setattr("smgwkit.ems.loop.replanning.plan", fail)
    ems = await plugged(house, (90, 10))
    house.limit(6000)
    ems.request_charge(5, at(2))
    await house.wait(120)
    assert house.box.power_w == approx(6000, abs=1)
    assert [record.levelno for record in caplog.records if "the solver broke" in record.message] == [logging.ERROR]

    monkeypatch.undo()
    await house.wait(120)
    assert (house.box.power_w, ems.replanner.problem) == (0, None)


@pytest.mark.parametrize(
    ("energy_kwh", "departure"),
    [
        (0, None),
        (-1, None),
        (float("nan"), None),
        (501, None),
        (5, at(-1)),
        (5, at(400)),
        (5, at(2).replace(tzinfo=None)),
    ],
)
async def test_an_impossible_request_is_refused_and_the_running_one_stands(house, energy_kwh, departure):
    ems = await house.start()
    running = ems.request_charge(10, at(5))
    with pytest.raises(InputError):
        ems.request_charge(energy_kwh, departure)
    assert ems.charge_point().running_charge is running


async def test_a_charge_that_replaces_a_running_one_gets_all_its_energy(house):
    await house.charging(wallbox={"poll_seconds": 120})
    await house.wait(house.ems.charge_point().reading.at_s + 350 - house.clock.monotonic_s())
    before_kwh = house.box.energy_kwh
    house.ems.request_charge(2, None)
    await house.wait(HOUR / 2)
    assert house.box.energy_kwh - before_kwh == pytest.approx(2, abs=0.05)
