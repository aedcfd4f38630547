import asyncio
from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from smgwkit.base.errors import LinkError, ProtocolError
from smgwkit.link.clock import SimulatedClock
from smgwkit.link.tunnel.channel import Channel, dial
from smgwkit.link.tunnel.listener import Listener
from smgwkit.link.tunnel.mqtt import MqttSession
from smgwkit.wire.engine import Engine
from support.wiring import ANY_PORT, START

CONNACK = b"\x20\x02\x00\x00"


def scripted_broker(clock, answer):
    async def handle(channel):
        await channel.read()
        channel.write(answer)
        channel.consume(len)
        await channel.wait_ended()

    return Listener("broker", ANY_PORT, Engine, handle, clock)


async def test_silent_link_is_noticed_within_two_keepalives():
    clock = SimulatedClock(START)
    async with scripted_broker(clock, CONNACK) as broker:
        channel = await dial(broker.address, Engine(), clock)
        session = await MqttSession.open(channel, clock, "me", print, keepalive_s=60)
        unanswered = session.publish("topic", b"reading")
        assert await clock.advance(500, until=lambda: channel.closing)
    assert clock.monotonic_s() == 120
    assert "did not answer a ping" in str(channel.error)
    assert (await unanswered, await session.publish("topic", b"late")) == (False, False)


@pytest.mark.parametrize(
    ("answer", "cause"),
    [(b"\x20\x02\x00\x05", "Not authorized"), (b"\x30\xff\xff\xff\x7f", "past the limit"), (b"\xf0\x00", "MQTT 3.1.1")],
)
async def test_refusal_names_its_cause(answer, cause):
    clock = SimulatedClock(START)
    async with scripted_broker(clock, answer) as broker:
        with pytest.raises(ProtocolError, match=cause):
            await MqttSession.open(await dial(broker.address, Engine(), clock), clock, "me", print)


@given(st.lists(st.tuples(st.integers(0, 255), st.binary(max_size=12)), max_size=4))
async def test_any_packet_gives_at_most_our_own_error(packets):
    clock = SimulatedClock(START)
    channel = Channel(Engine(), clock)
    opening = asyncio.create_task(MqttSession.open(channel, clock, "me", repr))
    await clock.settle()
    channel.data_received(CONNACK + b"".join(bytes([kind, len(body)]) + body for kind, body in packets))
    with suppress(LinkError, ProtocolError):
        await opening
    assert channel.error is None or isinstance(channel.error, ProtocolError)


@pytest.mark.parametrize(
    "stream",
    [
        b"\x30\x04\x00\x01ab" + CONNACK,
        CONNACK + CONNACK,
        CONNACK + b"\xd1\x00",
        CONNACK + b"\xc0\x00",
        CONNACK + b"\x34\x06\x00\x01a\x00\x01b",
    ],
    ids=["message-first", "second-connack", "reserved-flag", "ping-from-a-server", "qos-2"],
)
async def test_what_no_broker_may_send_closes_the_session(stream):
    clock, messages = SimulatedClock(START), []
    channel = Channel(Engine(), clock)
    opening = asyncio.create_task(MqttSession.open(channel, clock, "me", messages.append))
    await clock.settle()
    channel.data_received(stream)
    with suppress(ProtocolError):
        await opening
    assert isinstance(channel.error, ProtocolError) and not messages
