import asyncio
import time
from datetime import timedelta

import pytest

from smgwkit.link.clock import SimulatedClock, SkewedClock
from smgwkit.link.tunnel.channel import dial
from smgwkit.link.tunnel.listener import Listener
from smgwkit.wire.engine import Engine
from support.wiring import ANY_PORT, START, echo


async def test_time_stands_still_while_sockets_and_threads_work():
    clock, seen_s = SimulatedClock(START), []

    async def chat(address):
        channel = await dial(address, Engine(), clock)
        for _ in range(3):
            await clock.sleep(3600)
            for _ in range(50):
                channel.write(b"x")
                await channel.read()
            await clock.in_thread(time.sleep, 0.01)
            seen_s.append(clock.monotonic_s())
        channel.close()

    async with Listener("echo", ANY_PORT, Engine, echo, clock) as listener:
        task = asyncio.create_task(chat(listener.address))
        assert await clock.advance(86_400, until=task.done)
    assert seen_s == [3600, 7200, 10_800]
    assert clock.now() == START + timedelta(hours=3)


async def test_timeout_fires_on_the_clock_and_not_before():
    clock = SimulatedClock(START)

    async def stall():
        async with clock.timeout(30):
            await asyncio.Event().wait()

    task = asyncio.create_task(stall())
    assert not await clock.advance(29.9, until=task.done)
    assert await clock.advance(0.1, until=task.done)
    with pytest.raises(TimeoutError):
        task.result()


async def test_skew_moves_the_time_of_day_only():
    base = SimulatedClock(START)
    skewed = SkewedClock(base, -90)
    await base.advance(100)
    assert (skewed.now(), skewed.monotonic_s()) == (START + timedelta(seconds=10), 100)
