"""What must hold with every broker, in real time."""

import asyncio
import subprocess
from contextlib import ExitStack

import pytest

from smgwkit.aemp import Aemp
from smgwkit.aemp.front.alone import TunnelFront
from smgwkit.base.errors import LinkError, SmgwkitError
from smgwkit.link.clock import Clock
from smgwkit.link.ports import free_address
from smgwkit.link.tunnel.listener import Listener
from smgwkit.wire.engine import Engine
from smgwkit.wire.messages import Status, pieces_filter
from support.brokers import mosquitto, nats
from support.fleets import eventually
from support.peers import program
from support.wiring import ANY_PORT

clock = Clock()


@pytest.fixture(scope="module", params=["embedded", "mosquitto", "nats"])
def broker(request, tmp_path_factory):
    folder = tmp_path_factory.mktemp(request.param)
    if request.param == "mosquitto":
        with mosquitto(folder, login=("fleet", "secret")) as node:
            yield {"urls": node.url, "username": "fleet", "password": "secret"}
    elif request.param == "nats":
        with nats(folder) as (node,):
            yield {"urls": node.url}
    else:
        yield {}


@pytest.fixture
async def aemp(estate, broker, tmp_path):
    async with Aemp(estate.config(tmp_path, broker=broker)) as running:
        yield running


async def test_a_site_stays_within_its_own_topics_and_client_id(aemp, estate):
    victim = await estate.connect(aemp.address, "a", clock, "#", client_id="same")
    claims = {"username": "a", "password": "x", "will": ("sites/a/down/grid", b"will")}
    intruder = await estate.connect(aemp.address, "b", clock, "#", "+/+/up/#", client_id="same", **claims)
    with pytest.raises(LinkError, match="refused"):
        await intruder.session.subscribe("sites/a/#")
    reading = Status(at=clock.now(), power_w=1).encode()
    for topic in ("sites/a/up/status", "sites/a/down/grid", "sites/b/down/grid", "own", "fronts/x/reports"):
        assert await intruder.session.publish(topic, reading, retain=True)
    assert await victim.report(2)
    await aemp.set_phase("red", sites=["a"])
    await eventually(lambda: victim.phase == "red")
    assert await intruder.report(3)
    intruder.session.channel.abort()
    await eventually(lambda: not aemp.site("b").connected)
    assert await victim.report(4)

    assert [each.power_w for each in await aemp.readings("a")] == [2, 4]
    assert not victim.closed
    assert not {payload for _, payload in victim.messages} & {b"will", reading}
    assert all(topic.startswith("sites/a/") for topic, _ in victim.messages)
    assert not any(topic.startswith("sites/a/") for topic, _ in intruder.messages)
    assert {state.phase for state in intruder.states} == {"green"}
    assert not aemp.exchange.presence.remotes


async def test_stock_clients_work_through_a_tunnel(aemp, estate):
    async def relay(local):
        local.splice(await estate.tunnel_to(aemp.address, "c", clock))
        await local.wait_ended()

    async def run(name, *arguments):
        words = [program(name), "-h", "127.0.0.1", "-p", str(port.address.port), *arguments]
        process = await asyncio.create_subprocess_exec(*words, stdout=subprocess.PIPE)
        output, _ = await process.communicate()
        assert process.returncode == 0
        return output.decode().splitlines()

    async with Listener("port", ANY_PORT, Engine, relay, clock) as port:
        await aemp.set_phase("yellow")
        topics = await run("mosquitto_sub", "-t", "sites/+/down/#", "-C", "2", "-W", "60", "-F", "%t")
        assert topics == ["sites/c/down/grid", "sites/c/down/prices"]
        await run("mosquitto_pub", "-t", "my/own", "-m", "kept", "-r", "-q", "1")
        assert await run("mosquitto_sub", "-t", "my/+", "-C", "1", "-W", "60", "-v", "-V", "31") == ["my/own kept"]
        for qos in "012":
            reading = Status(at=clock.now(), power_w=int(qos)).model_dump_json()
            await run("mosquitto_pub", "-t", "sites/c/up/status", "-m", reading, "-q", qos)
            await eventually(lambda qos=qos: aemp.site("c").power_w == int(qos))


async def test_a_broker_with_tls_and_a_password(estate, tmp_path, caplog):
    key, certificate = tmp_path / "broker.key", tmp_path / "broker.crt"
    subject = ["-subj", "/CN=broker", "-addext", "subjectAltName=IP:127.0.0.1"]
    files = ["-keyout", key, "-out", certificate]
    new_key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes"]
    subprocess.run([program("openssl"), "req", "-x509", *new_key, *subject, *files], check=True, capture_output=True)
    with mosquitto(tmp_path, f"certfile {certificate}", f"keyfile {key}", login=("fleet", "right-secret")) as node:
        good = {"urls": f"mqtts://127.0.0.1:{node.port}", "username": "fleet", "password": "right-secret"}
        async with Aemp(estate.config(tmp_path, broker=good | {"trust": certificate})) as aemp:
            assert await (await estate.connect(aemp.address, "a", clock)).report(5)
        for bad, cause in (
            (good, "verify failed"),
            (good | {"trust": certificate, "password": "wrong-secret"}, "ot auth"),
        ):
            async with Aemp(estate.config(tmp_path, broker=bad)) as aemp:
                assert aemp.problems() == {"broker": "not connected"}
            assert cause in caplog.text
    assert "-secret" not in caplog.text


async def test_a_killed_broker_loses_no_command_and_no_acknowledged_reading(estate, tmp_path):
    port = free_address().port
    with ExitStack() as brokers:
        node = brokers.enter_context(mosquitto(tmp_path, port=port))
        async with Aemp(estate.config(tmp_path, broker={"urls": node.url})) as aemp:
            site = await estate.connect(aemp.address, "a", clock)
            readings = [Status(at=clock.now().replace(microsecond=number), power_w=number) for number in range(100)]
            answers = [site.send(reading) for reading in readings]
            await answers[9]
            node.kill()
            await eventually(aemp.problems)
            taken = sum(answer.done() for answer in answers)
            assert 10 <= taken < 100
            assert {each.power_w for each in await aemp.readings("a")} >= set(range(taken))
            assert (await aemp.set_phase("red")).counts["pending"] == 4
            with pytest.raises(SmgwkitError, match="unavailable"):
                await estate.connect(aemp.address, "b", clock)

            brokers.enter_context(mosquitto(tmp_path, port=port))
            assert all(await asyncio.gather(*answers))
            await eventually(lambda: site.phase == "red")
            assert sorted(each.power_w for each in await aemp.readings("a")) == list(range(100))


async def test_tunnels_are_closed_when_the_broker_stays_away(estate, tmp_path):
    front = {"sweep_seconds": 0.05, "broker_timeout_seconds": 0.1}
    with mosquitto(tmp_path) as node:
        async with Aemp(estate.config(tmp_path, broker={"urls": node.url}, front=front)) as aemp:
            site = await estate.connect(aemp.address, "a", clock)
            node.kill()
            await eventually(lambda: site.closed and not aemp.site("a").connected)


async def test_no_topic_or_name_breaks_the_connection_that_all_sites_share(estate, broker, tmp_path):
    async with Aemp(estate.config(tmp_path, broker=broker, sites={"no.1": estate.sites["a"]})) as aemp:
        shared = aemp.exchange.bus.channel
        site = await estate.connect(aemp.address, "a", clock, "sites/no.1/#", "* >/+")
        for kind in ("a b", "a.b", "*", ">", "a//b", "", "\ufffe", "x/" * 100 + "x", "fine/too"):
            assert await site.session.publish(f"sites/no.1/up/{kind}", b"x")
        assert await site.session.publish("sites/no.1/up/status", Status(at=clock.now(), power_w=1).encode())
        await eventually(lambda: "sites/no.1/down/grid" in dict(site.messages))
        assert (aemp.exchange.bus.channel, aemp.site("no.1").power_w) == (shared, 1)


async def test_a_front_alone_passes_the_wish_for_pieces_on_also_to_a_new_aemp(estate, tmp_path):
    with mosquitto(tmp_path) as node:
        broker = {"urls": node.url}
        async with TunnelFront(estate.front_config(broker=broker)) as front:
            site = await estate.connect(front.address, "a", clock, "sites/a/down/#", pieces_filter("a"))
            async with Aemp(estate.config(tmp_path / "state", broker=broker, tunnel=None)):
                await eventually(lambda: site.prices and not site.prices[-1].more)
            assert max(len(each.slots) for each in site.prices) == 12
