"""`smgwkit ems run` as a process, against an aEMP that is only a TLS server before Mosquitto, with plain JSON."""

import asyncio
import json
import signal
import sys
from contextlib import asynccontextmanager

import pytest

from smgwkit.base.address import Address
from smgwkit.base.config import dump_config
from smgwkit.link.clock import Clock
from smgwkit.link.tunnel.channel import dial
from smgwkit.link.tunnel.mqtt import MqttSession
from smgwkit.wire.engine import Engine
from support.bench import Bench
from support.brokers import mosquitto
from support.fleets import PLAIN
from support.house import House


class Operator:
    def __init__(self):
        self.heard = []

    def receive(self, delivery):
        self.heard.append((delivery.topic.rpartition("/")[2], json.loads(delivery.payload)))

    def order(self, number, phase):
        state = {"id": number, "phase": phase, "sent_at": Clock().now().isoformat()}
        self.session.publish("sites/house-1/down/grid", json.dumps(state).encode())

    def count(self, kind):
        return sum(each == kind for each, _ in self.heard)

    @property
    def acknowledged(self):
        return [message["id"] for kind, message in self.heard if kind == "ack"]


@pytest.fixture
async def site(tmp_path):
    house, operator = House(tmp_path, Clock()), Operator()
    with mosquitto(tmp_path) as node:
        broker = Address("127.0.0.1", node.port)

        async def to_broker(channel):
            channel.splice(await dial(broker, Engine(), house.clock))
            await channel.wait_ended()

        async with Bench(tmp_path / "street", house.clock) as bench:
            await bench.start_emt(handle=to_broker)
            await bench.start_gateway(bench.profiles(3))
            channel = await dial(broker, Engine(), house.clock)
            operator.session = await MqttSession.open(channel, house.clock, "operator", operator.receive)
            await operator.session.subscribe("sites/+/up/#")
            await house.add_box()
            links = [{"tunnel": bench.cls_fields(3), "protection": PLAIN}]
            house.configure(aemps=links)
            (tmp_path / "ems.yaml").write_text(dump_config(house.config))
            yield house, operator
            operator.session.close()
            await house.close()


@asynccontextmanager
async def ems_process(house, operator, **options):
    """Runs until its tunnel is open. `log` holds what it has written."""
    hellos = operator.count("hello")
    command = (sys.executable, "-m", "smgwkit.cli", "ems", "run", house.folder / "ems.yaml")
    process = await asyncio.create_subprocess_exec(*command, stderr=asyncio.subprocess.PIPE, **options)
    process.log = ""

    async def collect():
        async for line in process.stderr:
            process.log += line.decode()

    collecting = asyncio.create_task(collect())
    try:
        await house.until(lambda: operator.count("hello") > hellos or collecting.done())
        assert not collecting.done(), process.log
        yield process
    finally:
        if process.returncode is None:
            process.kill()
        await process.wait()
        await collecting
    assert "Traceback" not in process.log


async def test_an_acknowledged_limit_survives_a_kill(site, smgwkit):
    house, operator = site
    # The limit is stored alike without a wallbox, whose pause after a stop would take two real seconds.
    (house.folder / "ems.yaml").write_text(dump_config(house.config.model_copy(update={"wallboxes": ()})))
    async with ems_process(house, operator) as process:
        operator.order(1, "red")
        await house.until(lambda: operator.acknowledged == [1])
        process.kill()

    async with ems_process(house, operator) as process:
        await house.until(lambda: "tunnel open" in process.log)
        assert process.log.index("aemp: red, 0 W") < process.log.index("tunnel open")
        second = await asyncio.to_thread(smgwkit, "ems", "records", house.folder / "ems.yaml")
        assert " red " in second.out
        process.send_signal(signal.SIGTERM)
        assert await process.wait() == 0


@pytest.mark.skipif(sys.platform != "linux", reason="it limits another process's file size, which only Linux can")
async def test_a_full_disk_is_named_and_limits_are_still_obeyed(site):
    import resource

    house, operator = site
    full, free = (0, resource.RLIM_INFINITY), (resource.RLIM_INFINITY,) * 2
    async with ems_process(
        house, operator, preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, full)
    ) as process:
        operator.order(1, "yellow")
        await house.until(lambda: "aemp: yellow, 6000 W" in process.log)
        assert "Free some space" in process.log and "red holds until" in process.log
        assert operator.acknowledged == []

        resource.prlimit(process.pid, resource.RLIMIT_FSIZE, free)
        operator.order(1, "yellow")
        await house.until(lambda: 1 in operator.acknowledged)
        process.send_signal(signal.SIGINT)
        assert await process.wait() == 0


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("site: a/b", "site"),
        ("site: a\nwallboxes: [{address: 192.0.2.1}]", "set keba_listen"),
        ("site: a\nweb: {listen: '0.0.0.0:80'}", "needs a password"),
        ("site: a\nwallboxes: [{kind: ocpp}]", "needs a password"),
        ("site: a\nwallboxes: [{address: 127.0.0.2}, {address: 127.0.0.3}]", "'wallbox' is used more than once"),
    ],
)
def test_a_bad_config_is_explained(smgwkit, tmp_path, text, cause):
    (tmp_path / "ems.yaml").write_text(text)
    outcome = smgwkit("ems", "records", tmp_path / "ems.yaml")
    assert outcome.status == 2 and "ems.yaml" in outcome.err and cause in outcome.err
