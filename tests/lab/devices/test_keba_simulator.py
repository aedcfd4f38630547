"""The simulator, as the guide describes the box, and before a client that we did not write."""

import asyncio
import json
import os
import socket

import pytest

from smgwkit.base.address import Address
from smgwkit.lab.devices.keba import KebaSimulator
from smgwkit.link.clock import SimulatedClock
from support.house import START
from support.peers import unavailable


@pytest.fixture
async def bench():
    clock = SimulatedClock(START)
    with socket.socket(type=socket.SOCK_DGRAM) as replies, socket.socket(type=socket.SOCK_DGRAM) as commands:
        replies.bind(("127.0.0.1", 0))
        replies.setblocking(False)
        async with KebaSimulator(clock, reply_port=replies.getsockname()[1]) as box:

            async def say(command, then_wait_s=0):
                commands.sendto(command.encode(), (box.address.host, box.address.port))
                await clock.advance(then_wait_s)
                while len(reply := replies.recv(1024)) < 30 and reply.startswith(b"{"):
                    pass  # A push.
                assert len(reply) <= 512
                return json.loads(reply) if reply.startswith(b"{") else reply.decode().strip()

            box.plug_in()
            await clock.advance(10)
            yield box, say


async def test_currtime_is_a_delay_and_zero_cancels(bench):
    box, say = bench
    assert await say("currtime 6000 100", 50) == "TCH-OK :done"
    assert ((await say("report 2"))["Tmo CT"], box.power_w) == (50, 11_040)
    await say("currtime 0 0", 100)
    assert box.power_w == 11_040
    await say("currtime 0 1", 7)
    assert box.power_w == 0


async def test_an_invalid_current_gives_six_amperes(bench):
    box, say = bench
    await say("curr 100", 7)
    assert box.power_w == 4140
    assert [await say(text) for text in ("curr", "report 9", "failsafe 5 0 0", "é")] == ["TCH-ERR"] * 4


async def test_reports_do_not_feed_the_failsafe_and_a_trip_needs_curr_and_ena(bench):
    box, say = bench
    await say("failsafe 30 0 0", 20)
    await say("report 2", 20)
    assert box.power_w == 0
    await say("curr 10000", 7)
    assert box.power_w == 0
    await say("ena 1", 7)
    assert box.power_w == 6900


async def test_an_energy_limit_stops_the_charge_and_unplugging_resets_all(bench):
    box, say = bench
    await say("setenergy 10000", 3600)
    assert (await say("report 3"))["E pres"] == 10_000
    box.unplug()
    status, session = await say("report 2"), await say("report 100")
    assert (status["Setenergy"], status["Curr user"], status["Enable user"]) == (0, 63_000, 1)
    assert (session["E pres"], session["reason"]) == (10_000, 1)


async def test_curr_and_ena_outlast_unplugging_until_a_currtime_overwrites_them(bench):
    box, say = bench
    for command, power_w in [("curr 10000", 6900), ("ena 0", 0), ("currtime 6000 1", 11_040)]:
        await say(command, 7)
        box.plug_in()
        await say("report 2", 7)
        assert box.power_w == power_w


async def test_the_keba_kecontact_client_works_with_it():
    from keba_kecontact.connection import KebaKeContact

    # That client uses port 7090 alone, so each side gets a loopback address of this process's own.
    box_host, client_host = (f"127.{os.getpid() >> 8 & 255}.{os.getpid() & 255}.{last}" for last in (71, 72))
    try:
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            probe.bind((box_host, 7090))
    except OSError as error:
        unavailable(f"UDP {box_host}:7090 cannot be bound: {error.strerror}")
    clock = SimulatedClock(START)
    client = KebaKeContact(asyncio.get_running_loop(), 60)
    await client.init_socket(client_host)
    try:
        async with KebaSimulator(clock, address=Address(box_host, 7090)) as box:
            station = await client.setup_charging_station(box_host, periodic_request=False)
            assert (station.device_info.model, station.device_info.device_id) == ("P30", box.serial)
            box.plug_in()
            await station.set_current(10)
            await clock.advance(3600)
            await station.request_data()
            await clock.settle()
            assert [station.get_value(key) for key in ("P", "I1", "Curr user", "State_on")] == [6.9, 10, 10, True]
            assert station.get_value("E pres") == pytest.approx(6.9, abs=0.02)

            await station.set_failsafe(True, 30, 6)
            await clock.advance(60)
            assert (box.power_w, station.get_value("Max curr")) == (4140, 6)
    finally:
        client.close()
