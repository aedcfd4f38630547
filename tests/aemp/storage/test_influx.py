"""VictoriaMetrics takes InfluxDB 2's writes, and InfluxDB 1 answers the dashboard's InfluxQL."""

import json
import subprocess
import threading
from contextlib import contextmanager
from datetime import timedelta
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import httpx
import pytest

from smgwkit.aemp import Aemp
from smgwkit.link.clock import Clock
from smgwkit.link.ports import free_address
from smgwkit.link.tunnel.http import Response
from smgwkit.wire.messages import Flexibility
from support.fleets import eventually
from support.peers import program, running, wait_until
from support.wiring import START

DASHBOARD = Path(__file__).parents[3] / "docs" / "grafana-dashboard.json"


@pytest.fixture
def http():
    with httpx.Client(trust_env=False, timeout=60) as client:
        yield client


@contextmanager
def victoria(folder, address):
    options = [f"-httpListenAddr={address}", f"-storageDataPath={folder / 'victoria'}", "-memory.allowedBytes=64MB"]
    with running(program("victoria-metrics"), *options, port=address.port, stderr=subprocess.DEVNULL) as process:
        yield process


async def test_readings_wait_on_disk_through_an_outage_and_a_restart(estate, tmp_path, http):
    address, clock = free_address(), Clock()
    influx = {"url": f"http://{address}", "token": "any", "batch_lines": 4, "flush_seconds": 0.05}
    sites = {"a": estate.sites["a"] | {"transformer": "Am Markt, =1"}}
    config = estate.config(tmp_path, influx=influx, role="grid-operator", sites=sites)
    times = [clock.now().replace(microsecond=0) - timedelta(minutes=10 - number) for number in range(10)]
    async with Aemp(config) as aemp:
        site = await estate.connect(aemp.address, "a", clock)
        for number, at in enumerate(times):
            assert await site.report(100 * number, at=at)
        await eventually(lambda: "cannot reach InfluxDB" in aemp.problems().get("influx", ""))
        assert aemp.store.spool_length() == 10

    def exported():
        http.get(f"http://{address}/internal/force_flush")
        lines = http.get(f"http://{address}/api/v1/export", params={"match[]": "reading_power_w"}).text.splitlines()
        series = [json.loads(line) for line in lines]
        return series if sum(len(each["values"]) for each in series) >= 10 else None

    with victoria(tmp_path, address):
        async with Aemp(config) as aemp:
            assert await (await estate.connect(aemp.address, "a", clock)).report(0, at=times[0])
            await eventually(lambda: aemp.store.spool_length() == 0 and not aemp.problems())
        series = wait_until(exported, "the export")
    assert {each["metric"]["transformer"] for each in series} == {"Am Markt, =1"}
    points = sorted(point for each in series for point in zip(each["timestamps"], each["values"], strict=True))
    assert points == [(at.timestamp() * 1000, 100 * number) for number, at in enumerate(times)]


@contextmanager
def influxdb(folder):
    address = free_address()
    (folder / "influxdb.conf").write_text(
        f'reporting-disabled = true\nbind-address = "{free_address()}"\n[meta]\ndir = "{folder}/meta"\n'
        f'[data]\ndir = "{folder}/data"\nwal-dir = "{folder}/wal"\n[monitor]\nstore-enabled = false\n'
        f'[http]\nbind-address = "{address}"\n'
    )
    with running(program("influxd"), "-config", folder / "influxdb.conf", port=address.port, stderr=subprocess.DEVNULL):
        yield f"http://{address}"


async def test_the_dashboards_queries_find_what_was_measured(estate, clock, connect, tmp_path, http):
    influx = {"url": f"http://{free_address()}", "flush_seconds": "1d", "totals_seconds": "10min"}
    async with Aemp(estate.config(tmp_path, influx=influx), clock) as aemp:
        clients = [await connect(aemp, name) for name in "abd"]
        for client, power_w in zip(clients, (1000, 2000, 4000), strict=True):
            await client.report(power_w)
            await client.send(Flexibility(at=START, reducible_w=power_w / 2))
        await clock.advance(900)
        await aemp.set_phase("yellow")
        await clients[0].report(5000)
        await clients[1].report(2000)
        await clock.advance(600)
        lines, prices = [line for _, line in aemp.store.spooled(1000)], clients[0].prices[0].slots

    dashboard = json.loads(DASHBOARD.read_text())
    variables = {
        "$timeFilter": "time >= '2025-05-10T16:00:00Z' AND time < '2025-05-10T16:30:00Z'",
        "$__interval": "15m",
        "$site": "a",
    }
    with influxdb(tmp_path) as url:

        def ask(query):
            for name, value in variables.items():
                query = query.replace(name, value)
            (result,) = http.post(f"{url}/query", params={"db": "smgwkit", "q": query}).json()["results"]
            assert "error" not in result
            series = result.get("series", [])
            return {"".join(each.get("tags", {}).values()): [row[1] for row in each["values"]] for each in series}

        ask("CREATE DATABASE smgwkit")
        http.post(f"{url}/write?db=smgwkit&precision=u", content="\n".join(lines)).raise_for_status()
        assert ask(dashboard["templating"]["list"][1]["query"]) == {"": ["a", "b", "d"]}
        assert (
            [ask(target["query"]) for panel in dashboard["panels"] for target in panel["targets"]]
            == [
                {"t1": [3000, 7000], "t3": [4000]},  # Nothing is known of t2, and the reading of t3 goes stale.
                {"north": [1500, 1500], "south": [2000, 2000]},
                {"": [1000, 5000]},
                {"": [None, 6000]},
                {"": [0, 1]},
                {"": [slot.eur_per_kwh for slot in prices[:2]]},
            ]
        )


@pytest.mark.parametrize(
    ("answer", "kept", "requests"),
    [
        (Response(400, b"Client sent an HTTP request to an HTTPS server."), 1, range(3, 9)),
        (Response(400, b'{"code": "invalid", "message": "unable to parse \'reading\': bad timestamp"}'), 0, [1]),
        (Response(429, headers={"retry-after": "600"}), 1, [1]),
        (Response(503, headers={"retry-after": "soon"}), 1, range(3, 9)),
    ],
    ids=["wrong-setting", "bad-line", "asked-to-wait", "unavailable"],
)
async def test_only_a_line_that_is_blamed_is_dropped(estate, clock, connect, tmp_path, answer, kept, requests):
    """The server has a loop of its own, since the clock waits for the writer's thread."""
    seen = []

    class Refusing(BaseHTTPRequestHandler):
        def do_POST(self):
            seen.append(self.rfile.read(int(self.headers["content-length"])))
            self.send_response_only(answer.status)
            for name, value in answer.headers.items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(answer.body)

    with HTTPServer(("127.0.0.1", 0), Refusing) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        influx = {"url": f"http://127.0.0.1:{server.server_port}", "flush_seconds": 5, "totals_seconds": 3600}
        async with Aemp(estate.config(tmp_path, influx=influx, role="grid-operator"), clock) as aemp:
            (await connect(aemp, "a")).report(1)
            await clock.advance(120)
            assert aemp.store.spool_length() == kept and len(seen) in requests
        server.shutdown()
