"""Moments at which a wallbox could get past a limit: a dying EMS, a reboot, and a change of cars."""

from datetime import timedelta

import pytest
from pytest import approx

from smgwkit.lab.devices.car import Car
from smgwkit.link.clock import SkewedClock
from smgwkit.wire.messages import Announcement
from support.house import FULL_W

REACTION = timedelta(seconds=9)


def announce(house, in_s, max_w):
    start = house.clock.now() + timedelta(seconds=in_s)
    house.limit(phase="green", announced=(Announcement(id=1, phase="yellow", max_w=max_w, start=start),))
    return start


async def acknowledged(house):
    assert await house.clock.advance(20, until=lambda: not house.ems.charge_point().awaits_cut)


def seconds_with_power(house, since):
    return sum((end - start).total_seconds() for start, end, power_w in house.box.spans(since) if power_w)


@pytest.mark.parametrize("plugged", [True, False])
async def test_a_reboot_in_red_is_noticed_at_the_quick_poll(house, plugged):
    await house.charging(wallbox={"poll_seconds": 10, "idle_poll_seconds": 900})
    house.limit(0, "red")
    if not plugged:
        house.box.unplug()
    await house.wait(60)
    rebooted = house.clock.now()
    house.box.reboot()
    house.box.plug_in()
    await house.wait(120)
    assert 0 < seconds_with_power(house, rebooted) <= 11


async def test_a_reboot_without_the_ems_ends_at_the_saved_failsafe(house):
    await house.charging(wallbox={"failsafe_a": 6})
    await house.stop_ems()
    house.box.reboot()
    await house.wait(309)
    assert house.box.power_w == 0


@pytest.mark.parametrize("limit_w", [0, 6000])
@pytest.mark.parametrize("ems", ["runs", "has died"])
async def test_the_next_car_gets_no_more_than_the_limit(house, limit_w, ems):
    await house.charging()
    house.limit(limit_w)
    await acknowledged(house)
    if ems == "has died":
        await house.stop_ems()
    swapped = house.clock.now()
    house.box.plug_in()
    await house.wait(60)
    assert house.box.peak_w(swapped) <= limit_w


async def test_a_rise_that_is_still_on_the_timer_does_not_undo_red(house):
    await house.start()
    house.box.plug_in()
    await house.wait(30)
    house.ems.request_charge(60, None)
    await house.wait(0.3)
    assert "currtime 16000 1" in [text for _, text in house.box.commands]
    house.limit(0, "red")
    red = house.clock.now()
    await acknowledged(house)
    await house.stop_ems()
    await house.wait(20)
    house.box.plug_in()
    await house.wait(20)
    assert house.box.peak_w(red + REACTION) == 0


async def test_a_box_is_not_enabled_before_it_has_the_lower_current(house):
    await house.charging()
    house.limit(0, "red")
    await house.wait(20)
    house.box.drop_next, lifted = 1, house.clock.now()
    house.limit(6000)
    await house.wait(30)
    assert house.box.power_w == house.box.peak_w(lifted) == approx(6000, abs=1)


async def test_red_stops_a_box_that_has_fallen_back_to_its_failsafe_current(house):
    await house.charging(wallbox={"failsafe_a": 6, "failsafe_seconds": 60})
    house.ems.stop_charge()
    await house.stop_ems()
    await house.wait(70)
    assert house.box.power_w == 4140
    await house.restart()
    await house.wait(10)
    house.limit(0, "red")
    await house.wait(9)
    assert house.box.power_w == 0


@pytest.mark.parametrize("failsafe", [{}, {"failsafe_seconds": 0}, {"failsafe_seconds": 60, "failsafe_a": 6}], ids=str)
@pytest.mark.parametrize("lost", [0, 2])
async def test_an_announced_limit_begins_without_the_ems(house, failsafe, lost):
    await house.charging(wallbox=failsafe)
    house.box.drop_next = lost
    start = announce(house, 100.5, 3000)
    await acknowledged(house)
    await house.stop_ems()
    await house.wait(200)
    assert house.box.peak_w(start + REACTION) == 0


@pytest.mark.parametrize("limit_w", [6000, 20_000])
async def test_with_the_ems_an_announced_limit_does_not_interrupt_the_car(house, limit_w):
    await house.charging()
    announced = house.clock.now()
    announce(house, 200, limit_w)
    await house.wait(260)
    assert min(power_w for _, _, power_w in house.box.spans(announced)) == approx(min(limit_w, FULL_W), abs=1)
    assert house.box.pacing_violations == []


async def test_a_cancelled_announcement_does_not_stop_the_car(house):
    await house.charging()
    announce(house, 60, 0)
    await house.wait(30)
    house.limit(9000)
    await house.wait(10)
    await house.stop_ems()
    await house.wait(60)
    assert house.box.power_w == approx(9000, abs=1)


@pytest.mark.parametrize("upset", ["reboot", "plug_in"])
async def test_a_stop_that_the_box_has_forgotten_is_set_again(house, upset):
    await house.charging(wallbox={"usual_charge": {"energy_kwh": 500, "departure": "19:00"}})
    start = announce(house, 120, 0)
    await house.wait(20)
    getattr(house.box, upset)()
    await house.wait(60)
    await house.stop_ems()
    await house.wait(100)
    assert (house.box.power_at(start), house.box.peak_w(start + REACTION)) == (FULL_W, 0)


async def test_a_corrected_clock_is_noticed_at_the_next_poll(house):
    await house.add_box()
    shared, skewed = house.clock, SkewedClock(house.clock, -3600)
    house.configure(wallbox={"poll_seconds": 10})
    house.clock = skewed
    await house.restart()
    house.clock = shared
    house.box.plug_in()
    house.ems.request_charge(60, None)
    announce(house, 30, 0)
    await house.wait(60)
    assert house.box.power_w == FULL_W
    skewed.skew_s = 0
    await house.wait(19)
    assert house.box.power_w == 0


@pytest.mark.parametrize("blind", ["the EMS is down", "the box is silent"])
async def test_a_car_that_came_unseen_does_not_get_the_current_of_a_one_phase_car(house, blind):
    await house.start(wallbox={"failsafe_seconds": 30})
    house.box.plug_in(Car(phases=1))
    house.ems.request_charge(60, None)
    await house.wait(120)
    house.limit(4200)
    await house.wait(60)
    assert house.box.power_w == FULL_W / 3

    house.box.silent = blind == "the box is silent"
    if not house.box.silent:
        await house.stop_ems()
    await house.wait(100)
    swapped = house.clock.now()
    house.box.plug_in(Car(phases=3))
    await house.wait(100)
    house.box.silent = False
    if house.ems is None:
        ems = await house.restart()
        ems.keeper.restore("test")
        ems.controller.update()
    await house.wait(120)
    assert 0 < house.box.peak_w(swapped) <= 4200


async def test_a_rise_that_the_box_has_confirmed_counts_before_the_car_has_followed(house):
    await house.charging()
    house.limit(0, "red")
    await house.wait(60)
    house.limit(6000)
    point = house.ems.charge_point()
    assert await house.clock.advance(6, until=lambda: point.is_confirmed)
    assert (house.box.power_w, round(point.held_w)) == (0, 6000)
