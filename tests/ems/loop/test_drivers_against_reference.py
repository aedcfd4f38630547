"""The reference's stories again, with the whole EMS, its real drivers and the simulators' own meters."""

import asyncio
import tempfile
from datetime import timedelta
from pathlib import Path

from hypothesis import given, settings

from support.house import FULL_W, House
from support.mixed_house import equipped, set_silent
from support.sharing_reference import FAILSAFE_S, Part, Reference, stories

CARS = ("keba-1", "keba-2", "ocpp")


def powers_at(simulator, moment):
    """There are two where the power changed in that very instant."""
    instant = timedelta(milliseconds=1)
    before_w = [power_w for at, power_w in simulator.trace if at < moment - instant][-1:]
    return before_w + [power_w for at, power_w in simulator.trace if abs(at - moment) <= instant]


async def play(house, story):
    reference = Reference([*(Part(name, 4140, FULL_W, has_failsafe=True) for name in CARS), Part("pump", 0, 3000)])
    async with equipped(house, *reference.parts, wallbox={"failsafe_seconds": FAILSAFE_S}) as simulators:
        for name in CARS:
            house.ems.request_charge(400, None, name)
        for (event, subject), seconds in story:
            reference.take(event, subject, house.clock.monotonic_s())
            if event == "limit":
                house.limit(subject, "green")
            elif event == "restart":
                await house.restart(keeps_limits=True)
            else:
                set_silent(simulators[subject], event == "silence")
            for step_s in [1] * min(seconds, 40) + [10] * (max(0, seconds - 40) // 10):
                await house.wait(step_s)
                powers_w = {name: simulator.power_w for name, simulator in simulators.items()}
                assert list(reference.complaints(powers_w, house.clock.monotonic_s())) == []
            if (unknown := reference.unknown(house.clock.monotonic_s())) is not None:
                shown = {device.id: device.reading for device in house.ems.controller.devices}
                assert {name for name, reading in shown.items() if not reading.is_known} == unknown
                for name in shown.keys() - unknown:
                    taken = house.clock.now() - timedelta(seconds=shown[name].age_s(house.clock.monotonic_s()))
                    assert any(abs(shown[name].power_w - each_w) <= 1 for each_w in powers_at(simulators[name], taken))


@settings(max_examples=4)
@given(stories([*CARS, "pump"], max_size=7))
def test_the_ems_does_what_the_reference_says(story):
    async def run(folder):
        house = House(Path(folder))
        try:
            await play(house, story)
        finally:
            await house.close()

    with tempfile.TemporaryDirectory() as folder:
        asyncio.run(run(folder))
