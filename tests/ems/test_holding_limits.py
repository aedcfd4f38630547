"""Moments at which a wallbox could get past a limit: a dying EMS, a reboot, and a change of cars."""

import pytest

from smgwkit.lab.devices.car import Car
from support.house import FULL_W


async def test_a_reboot_in_red_is_noticed_at_the_quick_poll(house):
    await house.charging(wallbox={"poll_seconds": 10, "idle_poll_seconds": 900})
    house.limit(0, "red")
    await house.wait(60)
    rebooted = house.clock.now()
    house.box.reboot()
    await house.wait(120)
    assert 0 < sum((end - start).total_seconds() for start, end, w in house.box.spans(rebooted) if w) <= 11


async def test_a_car_that_is_plugged_in_again_just_after_red_draws_for_seconds_at_most(house):
    await house.charging()
    house.limit(0, "red")
    await house.wait(0.5)
    house.box.unplug()
    plugged = house.clock.now()
    house.box.plug_in()
    await house.wait(60)
    assert sum((end - start).total_seconds() for start, end, w in house.box.spans(plugged) if w) <= 3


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
        ems.restore_limit("test")
        ems.controller.update()
    await house.wait(120)
    assert 0 < house.box.peak_w(swapped) <= 4200
