"""The aEMP and its fronts as real processes, which are stopped and killed."""

import asyncio
import signal
import sqlite3
import sys
from contextlib import ExitStack, closing, suppress

import httpx

from smgwkit.aemp import Aemp
from smgwkit.base.config import dump_config
from smgwkit.base.errors import SmgwkitError
from smgwkit.link.clock import Clock
from smgwkit.link.ports import free_address
from smgwkit.wire.messages import Status
from support.brokers import nats
from support.fleets import TOKEN, WEB, eventually
from support.peers import running

clock = Clock()


def process_of(command, config, path, address):
    path.write_text(dump_config(config))
    return running(sys.executable, "-m", "smgwkit.cli", "aemp", command, path, port=address.port)


async def test_a_killed_aemp_has_all_that_it_acknowledged_and_stops_cleanly(estate, tmp_path):
    tunnel, web = free_address(), free_address()
    config = estate.config(tmp_path, tunnel=estate.tunnel | {"listen": tunnel}, web=WEB | {"listen": web})
    readings = [Status(at=clock.now().replace(microsecond=number), power_w=number) for number in range(150)]
    with process_of("run", config, tmp_path / "aemp.yaml", web) as process:
        site = await estate.connect(tunnel, "a", clock)
        answers = [site.send(reading) for reading in readings]
        await answers[4]
        headers = {"Authorization": f"Bearer {TOKEN}"}
        httpx.post(
            f"http://{web}/api/v1/commands", json={"phase": "red", "all": True}, headers=headers, trust_env=False
        ).raise_for_status()
        process.kill()
        taken = sum(await asyncio.gather(*answers))

    def stored():
        with closing(sqlite3.connect(tmp_path / "aemp.db")) as database:
            return sorted(power_w for (power_w,) in database.execute("SELECT power_w FROM readings"))

    assert stored()[:taken] == list(range(taken))
    with process_of("run", config, tmp_path / "aemp.yaml", web) as process:
        site = await estate.connect(tunnel, "a", clock)
        assert all(await asyncio.gather(*map(site.send, readings)))
        await eventually(lambda: site.states)
        assert (site.states[0].phase, stored()) == ("red", list(range(150)))
        process.send_signal(signal.SIGTERM)
        await eventually(lambda: process.poll() is not None)
        assert process.returncode == 0


async def test_red_lasts_when_a_front_and_a_node_of_the_cluster_are_killed(estate, tmp_path):
    addresses, clients = [free_address(), free_address()], {}

    async def stay_connected(name, turn):
        """As a gateway does whose profile names both fronts."""
        while True:
            with suppress(SmgwkitError):
                clients[name] = await estate.connect(addresses[turn % 2], name, clock, keepalive_s=30)
                await clients[name].session.channel.wait_ended()
            turn += 1
            await asyncio.sleep(0.2)

    async def report(name, power_w):
        reading = Status(at=clock.now(), power_w=power_w)
        while not await clients[name].send(reading):
            await asyncio.sleep(0.2)

    def all_have(phase):
        connected = [client for client in clients.values() if not client.closed and client.phase == phase]
        return len(connected) == 4 and all(site.connected and site.acknowledged for site in aemp.sites())

    with nats(tmp_path, 3) as nodes, ExitStack() as stack:
        shared = {
            "broker": {"urls": [node.url for node in nodes]},
            "heartbeat_seconds": 2,
            "front": {"sweep_seconds": 1},
        }
        fronts = [
            stack.enter_context(
                process_of(
                    "front",
                    estate.front_config(tunnel=estate.tunnel | {"listen": at}, **shared),
                    tmp_path / f"{at.port}.yaml",
                    at,
                )
            )
            for at in addresses
        ]
        async with Aemp(estate.config(tmp_path, tunnel=None, release_seconds=0, resend_seconds=1, **shared)) as aemp:
            for turn, name in enumerate("abcd"):
                aemp.spawn(stay_connected(name, turn))
            red = await aemp.set_phase("red")
            await eventually(lambda: all_have("red"), "red at all sites")
            await asyncio.gather(*(report(name, 0) for name in "abcd"))
            before = dict(clients)

            fronts[0].kill()
            next(node for node in nodes if node.port == aemp.exchange.bus.channel.peer.port).kill()
            await eventually(lambda: clients != before and all_have("red"), "all sites to be back")
            await asyncio.gather(*(report(name, 50) for name in "abcd"))
            assert {state.phase for client in clients.values() for state in client.states} == {"red"}
            assert (await aemp.command(red.id)).counts["obeyed"] == 4
            for name in "abcd":
                assert [reading.power_w for reading in await aemp.readings(name)] == [0, 50]
            await aemp.set_phase("green")
            await eventually(
                lambda: all_have("green") and len(aemp.exchange.presence.remotes) == 1, "green at all sites"
            )
