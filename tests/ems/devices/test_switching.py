import asyncio
import random
from contextlib import asynccontextmanager
from datetime import UTC, datetime

import pytest

from smgwkit.base.errors import InputError
from smgwkit.ems.devices.actuators.driver import SwitchingConfig, SwitchingDriver
from smgwkit.ems.devices.actuators.schedule import SwitchSchedule
from smgwkit.lab.devices.actuators import ActuatorGateway
from smgwkit.link.clock import SimulatedClock
from smgwkit.wire.devices.actuators import Status, StatusRequest, SwitchCommand

NAMES = {"washer": 1, "car": 2, "heat-pump": 3}


@asynccontextmanager
async def house(**radio):
    clock = SimulatedClock(datetime(2026, 1, 1, tzinfo=UTC))
    async with ActuatorGateway(clock, {1: 2000, 2: 3700, 3: 1500}, **radio) as gateway:
        driver = SwitchingDriver(SwitchingConfig(address=gateway.address, actuators=NAMES), clock)
        running = asyncio.create_task(driver.run())
        yield clock, gateway, driver
        assert not running.done()
        running.cancel()


async def test_no_switch_goes_wrong_on_a_lossy_link():
    choose, changes = random.Random(1), 0
    async with house(loss=0.3) as (clock, gateway, driver):
        for _ in range(200):
            wanted = {name: choose.random() < 0.5 for name in NAMES}
            changes += sum(gateway.loads[NAMES[name]].on != on for name, on in wanted.items())
            for name, on in wanted.items():
                driver.switch(name, on)
            await clock.advance(900)
            assert {name: gateway.loads[number].on for name, number in NAMES.items()} == wanted
        assert len(gateway.switchings) == changes > 200
        assert (gateway.too_soon, gateway.overloads) == (0, 0)


async def test_a_restless_caller_stays_within_the_duty_cycle_and_can_still_switch_off():
    async with house() as (clock, gateway, driver):
        driver.switch("car", True)
        await clock.advance(10)
        while gateway.messages < 570:
            driver.switch("washer", not driver.state("washer").target)
            await clock.advance(2)
        driver.switch("car", False)
        assert await clock.advance(5, until=lambda: not gateway.loads[2].on)
        for _ in range(1000):
            driver.switch("washer", not driver.state("washer").target)
            await clock.advance(2)
        assert gateway.messages <= 720
        assert (gateway.too_soon, gateway.overloads) == (0, 0)
        driver.switch("washer", False)
        assert await clock.advance(3600, until=lambda: driver.state("washer").confirmed)
        assert not gateway.loads[1].on


async def test_a_dead_actuator_is_not_confirmed_and_is_switched_once_it_is_back():
    async with house() as (clock, gateway, driver):
        gateway.loads[1].reachable = False
        driver.switch("washer", False)
        await clock.advance(3600)
        assert driver.state("washer").is_unreachable and not driver.state("washer").confirmed
        assert gateway.messages < 80
        gateway.loads[1].reachable = True
        gateway.disconnect()
        assert await clock.advance(400, until=lambda: driver.state("washer").confirmed)
        assert not gateway.loads[1].on


async def test_a_load_switched_by_hand_is_put_back_and_measured():
    async with house() as (clock, gateway, driver):
        driver.switch("car", True)
        await clock.advance(30)
        gateway.loads[2].on = False
        await clock.advance(910)
        assert (gateway.loads[2].on, driver.state("car").power_w) == (True, 3700)
        with pytest.raises(InputError, match="washer"):
            driver.switch("dryer", True)


async def test_holding_off_wins_and_an_overload_pauses_the_driver():
    async with house(airtime_s=0.6) as (clock, gateway, driver):
        while not gateway.overloads:
            driver.switch("washer", not driver.state("washer").target)
            await clock.advance(2)
        driver.hold_off("car", True)
        driver.switch("car", True)
        await clock.advance(290)
        assert gateway.overloads == 1
        assert await clock.advance(4000, until=lambda: not gateway.loads[2].on)
        driver.hold_off("car", False)
        assert await clock.advance(4000, until=lambda: gateway.loads[2].on)


def test_a_late_answer_to_an_earlier_question_confirms_nothing():
    schedule = SwitchSchedule([1], airtime_s=0.05, check_s=900)
    assert schedule.take_due(0) == StatusRequest(1)
    schedule.want(1, False)
    assert schedule.take_due(0.75) == SwitchCommand(1, False)
    assert schedule.take_due(1.5) is None
    schedule.receive(Status(1, False), 1.6)
    assert not schedule.actuators[1].confirmed
    assert schedule.take_due(1.6) == StatusRequest(1)
