import asyncio
import random

import pytest

from smgwkit.grid.powerline.transport import PowerlineSettings
from smgwkit.lab.lines.powerline import PowerlineLink
from smgwkit.link.clock import SimulatedClock
from smgwkit.link.tunnel.channel import dial
from smgwkit.link.tunnel.listener import Listener
from smgwkit.wire.engine import Engine
from support.wiring import ANY_PORT, START, echo

DATA = random.Random(0).randbytes(9600)


async def converse(serve, say, **settings):
    """Return what came back until the end or until all of `DATA` did, and when."""
    clock = SimulatedClock(START)
    async with (
        Listener("server", ANY_PORT, Engine, serve, clock) as server,
        PowerlineLink(PowerlineSettings(**settings), clock, random.Random(0)) as link,
    ):
        channel, heard = await dial(await link.relay(server.address), Engine(), clock), bytearray()
        channel.consume(heard.extend)
        channel.write(say)
        assert await clock.advance(1000, until=lambda: channel.closing or len(heard) == len(DATA))
        channel.abort()
        await asyncio.sleep(0)
        return bytes(heard), clock.monotonic_s()


@pytest.mark.parametrize("bits_per_second", [1328, 2368])
async def test_both_directions_share_the_measured_rate(bits_per_second):
    heard, elapsed_s = await converse(echo, DATA, bits_per_second=bits_per_second)
    assert heard == DATA
    assert 2 * 8 * len(DATA) / elapsed_s == pytest.approx(bits_per_second, rel=0.03)


async def test_what_was_sent_before_a_close_still_arrives():
    async def say_goodbye(channel):
        channel.write(DATA[:500])

    assert (await converse(say_goodbye, b"", loss=0.2))[0] == DATA[:500]


async def test_a_fragment_that_is_lost_too_often_breaks_the_connection():
    heard, _ = await converse(echo, DATA, loss=0.2, max_attempts=2)
    assert len(heard) < len(DATA)
    assert DATA.startswith(heard)
