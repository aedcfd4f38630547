"""How the relay ends, pauses and shares its time. What needs no simulated time runs on uvloop too."""

import asyncio
import gc
import os
import random
import socket
import struct
from contextlib import contextmanager

import pytest

from smgwkit.link.clock import Clock
from smgwkit.link.ports import free_address
from smgwkit.link.tunnel.channel import Channel
from smgwkit.link.tunnel.ends import ClsEnd, ClsEndConfig
from support.bench import Bench
from support.wiring import START, echo

BLOCK = random.Random(1).randbytes(100_000)


@pytest.fixture(params=["asyncio", "uvloop"])
def on_each_loop(request, tmp_path):
    """Run a scenario against a gateway in real time. An error that only the loop sees fails it too."""
    new_loop = pytest.importorskip(request.param).new_event_loop

    async def main(scenario, handle):
        errors = []
        asyncio.get_running_loop().set_exception_handler(lambda _, context: errors.append(context))
        async with asyncio.timeout(120), Bench(tmp_path, Clock()) as bench:
            await bench.start_emt(handle=handle)
            await bench.start_gateway(bench.profiles(3))
            await scenario(bench, ClsEnd(ClsEndConfig(**bench.cls_fields(3)), echo, bench.clock, keep_open=False))
        assert errors == []

    def run(scenario, handle=Channel.wait_ended):
        with asyncio.Runner(loop_factory=new_loop) as runner:
            runner.run(main(scenario, handle))

    return run


async def until(condition):
    while not condition():
        await asyncio.sleep(0.002)


async def open_ends(bench, cls, towards_emt=True):
    near = await cls.dial()
    await until(lambda: bench.emt_tunnels)
    far = bench.emt_tunnels.pop()
    return (near, far) if towards_emt else (far, near)


async def fill(bench, sender):
    """Send until the gateway holds data that the other end does not take. Return the number of blocks."""
    [relay], count = bench.gateway.tunnels.all(), 0
    while max(relay.han.unsent_bytes, relay.wan.unsent_bytes) <= 65_536:
        sender.write(BLOCK)
        count += 1
        await asyncio.sleep(0)
    return count


async def read_all(channel):
    data = bytearray()
    while more := await channel.read():
        data += more
    return data


def reset(channel):
    channel.socket.setsockopt(socket.SOL_SOCKET, socket.SO_LINGER, struct.pack("ii", 1, 0))
    channel.abort()


async def last_log_line(bench):
    return (await bench.gateway.logbook.read("system", "gwa"))[-1].message


@pytest.mark.parametrize("towards_emt", [True, False])
def test_a_close_while_paused_loses_nothing(on_each_loop, towards_emt):
    async def scenario(bench, cls):
        sender, receiver = await open_ends(bench, cls, towards_emt)
        count = await fill(bench, sender)
        sender.close()
        assert await read_all(receiver) == BLOCK * count
        assert receiver.engine.peer_closed

    on_each_loop(scenario)


@pytest.mark.parametrize("towards_emt", [True, False])
@pytest.mark.parametrize("who", ["sender", "receiver"])
def test_a_reset_while_paused_ends_both_legs(on_each_loop, towards_emt, who):
    async def scenario(bench, cls):
        sender, receiver = await open_ends(bench, cls, towards_emt)
        count = await fill(bench, sender)
        [relay] = bench.gateway.tunnels.all()
        if who == "sender":
            reset(sender)
            assert (BLOCK * count).startswith(await read_all(receiver))
        else:
            reset(receiver)
            await sender.wait_ended()
        await relay.han.wait_closed()
        await relay.wan.wait_closed()
        assert bench.gateway.tunnels.all() == []
        line = await last_log_line(bench)
        assert "EMT" in line if towards_emt == (who == "receiver") else "CLS" in line
        assert "broke" in line or "cut short" in line

    on_each_loop(scenario)


def test_a_stopping_gateway_closes_both_legs_in_good_order_and_says_why(on_each_loop, caplog):
    async def scenario(bench, cls):
        ends = await open_ends(bench, cls)
        await bench.gateway.stop()
        for end in ends:
            assert (await end.read(), end.engine.peer_closed) == (b"", True)

    caplog.set_level("INFO")
    on_each_loop(scenario)
    assert "closed: the gateway stops" in caplog.text


@contextmanager
def no_garbage_collector():
    gc.collect()
    gc.disable()
    try:
        yield
    finally:
        gc.enable()


def test_ended_tunnels_leave_no_task_descriptor_or_session_behind(on_each_loop):
    def count_channels():
        return sum(type(each) is Channel for each in gc.get_objects())

    def held():
        return len(asyncio.all_tasks()), len(os.listdir("/dev/fd"))

    async def scenario(bench, cls):
        with no_garbage_collector():
            channels, (tasks, descriptors) = count_channels(), held()
            for end in (Channel.close, Channel.abort, reset) * 2:
                for towards_emt in (True, False):
                    end((await open_ends(bench, cls, towards_emt))[0])
            await until(lambda: held()[0] <= tasks and held()[1] <= descriptors)
            assert count_channels() <= channels

    on_each_loop(scenario)


async def test_a_slow_reader_gets_all_that_was_sent_before_a_close(bench):
    await bench.start_emt(handle=Channel.wait_ended)
    await bench.start_gateway(bench.profiles(3))
    sender = await bench.dial()
    [receiver], [relay] = bench.emt_tunnels, bench.gateway.tunnels.all()
    receiver.socket.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 65_536)
    await fill(bench, sender)
    relay.close("its time is up")
    while await receiver.read() and await receiver.read():
        receiver.write(b"acknowledged")  # After the gateway has let go of its socket, this would draw a reset.
        await bench.clock.advance(1)
    assert (receiver.engine.peer_closed, receiver.error) == (True, None)


async def test_a_reader_that_takes_nothing_after_a_close_is_dropped(bench):
    await bench.start_emt(handle=Channel.wait_ended)
    await bench.start_gateway(bench.profiles(3))
    await fill(bench, await bench.dial())
    [relay] = bench.gateway.tunnels.all()
    relay.close("its time is up")
    await bench.run(relay.wan.wait_closed(), within_s=20)


async def test_cls_may_send_and_leave_before_the_wan_leg_stands(bench):
    await bench.start_gateway(bench.profiles(3, opening="sni", attempts="unlimited", retry_wait_seconds=5))

    async def send_and_leave(message):
        tunnel = await bench.dial(via="sni", gateway=bench.sni)
        tunnel.write(message)
        tunnel.close()

    await send_and_leave(b"too early")
    await bench.clock.advance(21)
    await send_and_leave(b"reading")
    await bench.clock.advance(1)
    await bench.start_emt(handle=Channel.wait_ended)
    await bench.clock.advance(60)
    assert [await read_all(each) for each in bench.emt_tunnels] == [b"reading"]


async def test_every_client_sends_a_server_name(bench):
    profiles = bench.profiles(5)
    unnamed = profiles.wan[0].model_copy(update={"tls_sni": None})
    await bench.start_emt()
    await bench.start_cls(5)
    await bench.start_gateway(profiles.model_copy(update={"wan": (unnamed,)}))
    await bench.clock.settle()
    assert [each.tls.hello.server_name for each in (*bench.emt_tunnels, *bench.cls_tunnels)] == ["wan", "cls"]


@pytest.mark.parametrize(("asked", "sent"), [("aemp.lab", "aemp.lab"), ("127.0.0.1", "smgw.local")])
async def test_socks_client_sends_a_server_name_that_is_no_address(bench, asked, sent):
    await bench.start_emt()
    await bench.start_gateway(bench.profiles(3))
    await bench.dial(server_name=asked, server_port=bench.emt_address.port)
    assert bench.gateway.tunnels.all()[0].han.tls.hello.server_name == sent


async def test_a_command_passes_the_bulk_data_of_outranked_tunnels(bench):
    heat_pump, grid_address = bench.pki.issue("cls", "heat-pump", now=START), free_address()
    names = {"cls_id": "heat-pump", "emt_id": "grid", "server_name": "grid.lab"}
    await bench.start_emt(handle=Channel.wait_ended)
    await bench.start_emt(listen=grid_address)
    urgent = bench.profiles(3, cls=heat_pump, emt_address=grid_address, priority=9, **names)
    await bench.start_gateway(bench.profiles(3).merged(urgent))
    senders = [await bench.dial() for _ in range(4)]
    relays, receivers = bench.gateway.tunnels.all(), list(bench.emt_tunnels)
    command = await bench.dial(heat_pump, server_name="grid.lab")

    for sender in senders:
        sender.write(BLOCK * 5)
    before = sum(relay.han.received_bytes for relay in relays)
    command.write(b"red")
    assert await command.read() == b"red"
    assert sum(relay.han.received_bytes for relay in relays) - before <= 10 * 16_384
    for receiver in receivers:
        assert await receiver.read_exactly(5 * len(BLOCK)) == BLOCK * 5

    outranked_bytes = relays[0].han.share.piece_bytes
    command.close()
    await bench.clock.settle()
    assert relays[0].han.share.piece_bytes > outranked_bytes
