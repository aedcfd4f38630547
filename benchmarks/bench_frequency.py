"""How long after the frequency steps from 50 to 48.8 Hz the loads are off, in real time over loopback sockets.

The meter is simulated and its register changes at once. A real meter's own delay comes on top.
"""

import asyncio
import logging
import random
import statistics
import time
from datetime import UTC, datetime

from pymodbus.client import AsyncModbusTcpClient

from smgwkit.ems.devices.actuators.driver import SwitchingConfig, SwitchingDriver
from smgwkit.ems.sources.frequency.response import FrequencyResponse, FrequencyResponseConfig
from smgwkit.ems.sources.frequency.shedding import LOAD_GROUPS, FrequencyController
from smgwkit.lab.devices.actuators import ActuatorGateway
from smgwkit.lab.devices.frequency_meter import FrequencyMeter
from smgwkit.link.clock import Clock, SimulatedClock

GROUPS = [group.name for group in LOAD_GROUPS]
NEEDED_MS = 200
chance = random.Random(1)


async def until(condition):
    async with asyncio.timeout(30):
        while not condition():
            await asyncio.sleep(0.002)


async def stop(*tasks):
    for task in tasks:
        task.cancel()
    await asyncio.wait(tasks)


async def shed_relays_ms(interval_s):
    clock = Clock()
    async with FrequencyMeter(clock) as meter:
        config = FrequencyResponseConfig(
            meter={"connection": str(meter.address), "interval_seconds": interval_s},
            relays={"connection": str(meter.address)},
            loads=[{"group": group, "coil": coil} for coil, group in enumerate(GROUPS)],
        )
        running = asyncio.create_task(FrequencyResponse(config, clock).run())
        await until(lambda: meter.readings >= 2)
        await asyncio.sleep(chance.uniform(0, interval_s))
        meter.frequency_hz, stepped_s = 48.8, clock.monotonic_s()
        await until(lambda: len(meter.switchings) == len(GROUPS))
        await stop(running)
        return 1000 * (meter.switchings[-1][0] - stepped_s)


async def bare_exchanges_ms(count):
    """The floor: one read and five writes with pymodbus alone."""
    async with (
        FrequencyMeter(Clock()) as meter,
        AsyncModbusTcpClient(meter.address.host, port=meter.address.port) as client,
    ):
        times_ms = []
        for _ in range(count):
            started_s = time.perf_counter()
            await client.read_input_registers(0, count=2)
            for coil in range(len(GROUPS)):
                await client.write_coil(coil, False)
            times_ms.append(1000 * (time.perf_counter() - started_s))
        return times_ms


async def shed_by_radio_ms():
    clock, numbers = Clock(), {group: number for number, group in enumerate(GROUPS, start=1)}
    async with FrequencyMeter(clock) as meter, ActuatorGateway(clock, dict.fromkeys(numbers.values(), 100)) as radio:
        driver = SwitchingDriver(SwitchingConfig(address=radio.address, actuators=numbers), clock)
        config = FrequencyResponseConfig(
            meter={"connection": str(meter.address)}, loads=[{"group": group, "actuator": group} for group in GROUPS]
        )
        response = FrequencyResponse(config, clock, hold_actuator=driver.hold_off)
        tasks = asyncio.create_task(response.run()), asyncio.create_task(driver.run())
        await until(lambda: all(driver.state(group).confirmed for group in GROUPS))
        await asyncio.sleep(1)
        meter.frequency_hz, stepped_s = 48.8, clock.monotonic_s()
        await asyncio.sleep(3.5)
        await stop(*tasks)
        return [1000 * (at_s - stepped_s) for at_s, _, on in radio.switchings if not on]


async def wrong_switches(loss, cycles=3000):
    """Three actuators get a random state each quarter-hour. Count those that are wrong when it ends."""
    clock, names = SimulatedClock(datetime(2026, 1, 1, tzinfo=UTC)), {"a": 1, "b": 2, "c": 3}
    async with ActuatorGateway(clock, dict.fromkeys(names.values(), 100), loss=loss) as radio:
        driver = SwitchingDriver(SwitchingConfig(address=radio.address, actuators=names), clock)
        running, wrong, changes = asyncio.create_task(driver.run()), 0, 0
        for _ in range(cycles):
            wanted = {name: chance.random() < 0.5 for name in names}
            for name, on in wanted.items():
                changes += radio.loads[names[name]].on != on
                driver.switch(name, on)
            await clock.advance(900)
            wrong += sum(radio.loads[names[name]].on != on for name, on in wanted.items())
        await stop(running)
        return f"{wrong} of {changes} wrong, {radio.too_soon} messages too soon, {radio.overloads} overloads"


def summary(times_ms):
    return f"median {statistics.median(times_ms):.1f} ms, worst {max(times_ms):.1f} ms"


async def main():
    bare = await bare_exchanges_ms(100)
    print(f"pymodbus alone, one read and five writes: {summary(bare)}")
    for interval_s in (0.05, 0.01):
        times_ms = [await shed_relays_ms(interval_s) for _ in range(60)]
        in_time = sum(each < NEEDED_MS for each in times_ms)
        floor_ms = statistics.median(bare) + 500 * interval_s
        print(
            f"five groups off by Modbus relays, reading every {1000 * interval_s:g} ms: {summary(times_ms)}; "
            f"{in_time} of {len(times_ms)} under {NEEDED_MS} ms; "
            f"{statistics.median(times_ms) / floor_ms:.2f} x pymodbus alone plus half an interval"
        )
    print("groups off by radio actuators after", ", ".join(f"{each:.0f}" for each in await shed_by_radio_ms()), "ms")
    controller, started_s = FrequencyController(), time.process_time()
    for step in range(100_000):
        controller.step(step / 20, 48.8 if step % 10_000 < 100 else 50.0)
    print(f"the controller: {10 * (time.process_time() - started_s):.1f} us of CPU a reading")
    for loss in (0.05, 0.3):
        print(f"switching with {loss:.0%} of radio messages lost: {await wrong_switches(loss)}")


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    asyncio.run(main())
