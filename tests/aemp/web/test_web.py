"""The HTTP API, monitoring, and the command line that calls them."""

import asyncio
import json
from datetime import UTC, datetime

import pytest
from prometheus_client.parser import text_string_to_metric_families

from smgwkit.aemp import AempConfig
from smgwkit.aemp.fleet.local_time import parse_moment
from smgwkit.base.config import load_config
from smgwkit.base.errors import InputError
from smgwkit.link.ports import free_address
from support.fleets import PASSWORD, TOKEN
from support.wiring import START


async def test_all_but_health_needs_a_login(aemp, http):
    schema = (await http.get("/api/openapi.json")).json()["paths"]
    calls = [(method, path) for path in schema for method in schema[path]] + [("get", "/"), ("post", "/phase")]
    calls += [(method, path) for method in ("get", "post") for path in ("/recovery", "/commands/1/cancel")]
    http.headers["Authorization"] = "Bearer " + PASSWORD
    statuses = {(method, path): (await http.request(method, path)).status_code for method, path in calls}
    assert statuses.pop(("get", "/health")) == 200
    assert len(statuses) > 10 and set(statuses.values()) == {401}


async def test_a_command_with_a_quota_for_each_site(aemp, http, connect, clock):
    site = await connect(aemp, "a")
    body = {"phase": "yellow", "quotas_w": {"a": 5200, "b": 7000}, "request_id": "r"}
    first, again = await asyncio.gather(*(http.post("/api/v1/commands", json=body) for _ in range(2)))
    assert (first.status_code, first.json()["id"], again.json()["id"]) == (201, 1, 1)
    await clock.settle()
    await site.report(5000)
    listed = (await http.get("/api/v1/sites?transformer=t1")).json()["sites"]
    assert [(each["max_w"], each["power_w"], each["obeys"]) for each in listed] == [
        (5200, 5000, True),
        (7000, None, None),
    ]
    assert (await http.get("/api/v1/sites/a/readings")).json()["readings"][0]["at"] == "2025-05-10T16:00:00Z"
    assert len((await http.get("/api/v1/prices")).json()["slots"]) == 288
    assert (await http.delete("/api/v1/commands/1")).json()["open_sites"] == 0


async def test_a_body_that_is_not_marked_as_json_is_told_so(http):
    answer = await http.post("/api/v1/commands", data={"phase": "red"})
    assert answer.status_code == 422 and "Content-Type: application/json" in answer.json()["detail"]


async def test_bad_calls_get_a_reason(aemp, http):
    red = {"phase": "red", "all": True}
    for method, path, body, status, reason in [
        ("POST", "commands", {"phase": "red"}, 422, "exactly one target"),
        ("POST", "commands", red | {"start": "2025-05-11T10:00"}, 422, "timezone"),
        ("POST", "commands", red | {"quota": 1}, 422, "quota"),
        ("POST", "commands", red | {"request_id": "\ud800"}, 422, "request_id"),
        ("POST", "commands", {"phase": "red", "transformer": "t7"}, 404, "no transformer 't7'"),
        ("GET", "commands/" + "9" * 30, None, 404, "no command"),
        ("GET", "sites/x/readings", None, 404, "no site 'x'"),
        ("POST", "sites/a/keys", {}, 422, "no token"),
    ]:
        options = (
            {"content": json.dumps(body), "headers": {"Content-Type": "application/json"}} if body is not None else {}
        )
        answer = await http.request(method, f"/api/v1/{path}", **options)
        assert (answer.status_code, reason in answer.json()["detail"]) == (status, True), answer.text
    assert await aemp.commands() == []


PUBLIC_METRICS = [
    *("sites", "connected_sites", "obeying_sites", "violating_sites", "phase_sites", "unacknowledged_sites"),
    *("troubled_sites", "in_doubt_sites", "unmeasured_sites"),
    *("power_watts", "reducible_watts", "increasable_watts"),
    *("remote_fronts", "spooled_lines", "part_up", "messages", "front_events"),
]


async def test_a_wrong_argument_from_python_is_named(aemp):
    with pytest.raises(InputError, match="needs an offset"):
        await aemp.readings("a", until=aemp.clock.now().replace(tzinfo=None))


async def test_health_and_metrics(aemp, http, connect, clock):
    site = await connect(aemp, "a")
    await site.report(1234)
    families = list(text_string_to_metric_families((await http.get("/metrics")).text))
    samples = {(each.name, *sorted(each.labels.values())): each.value for family in families for each in family.samples}
    assert samples["smgwkit_aemp_power_watts", "t1", "transformer"] == 1234
    assert samples["smgwkit_aemp_connected_sites", "all sites", "fleet"] == 1
    assert samples["smgwkit_aemp_messages_total", "received", "status"] == 1
    assert {f"smgwkit_aemp_{name}" for name in PUBLIC_METRICS} <= {family.name for family in families}
    assert (await http.get("/health")).json() == {"status": "ok", "failing": []}
    aemp.store._database.query("PRAGMA query_only = ON")
    assert (await http.post("/api/v1/commands", json={"phase": "red", "all": True})).status_code == 503
    health = await http.get("/health")
    assert (health.status_code, health.json()["failing"]) == (503, ["database"])


async def test_steering_from_the_command_line(aemp, cli, connect, clock):
    site = await connect(aemp, "a")
    assert (await cli("phase", "Red", "--transformer", "t1")).out.startswith("command 1: red for transformer t1: ")
    await site.report(0)
    row = ["a", "t1", "yes", "red", "0", "yes", "0", "yes", "-", START.astimezone().isoformat(), "-"]
    assert (await cli("sites")).out.splitlines()[1].split() == row
    assert "1 pending, 1 obeyed" in (await cli("commands")).out
    assert (await cli("commands", "1")).out.splitlines()[1].split()[:2] == ["a", "obeyed"]
    assert "1 green, 2 red" in (await cli("groups")).out
    assert json.loads((await cli("readings", "a", "--format", "json")).out)["readings"][0]["phase"] == "red"
    assert "(cancelled)" in (await cli("cancel", "1")).out
    for words, reason in [(("red",), "exactly one target"), (("red", "--site", "x"), "no site 'x'")]:
        outcome = await cli("phase", *words)
        assert (outcome.status, reason in outcome.err) == (2, True)


async def test_enrolling_from_the_command_line(aemp, cli, estate, clock):
    certificate = estate.gateways["stranger"].certificate_path
    assert "not a gateway's" in (await cli("enrol", "e", estate.tunnel["certificate"])).err
    assert "no site name" in (await cli("enrol", "e/#", certificate)).err
    assert (await cli("enrol", "e", certificate, "--red-w", "4200")).status == 0
    assert "--replace" in (await cli("enrol", "e", certificate)).err
    await clock.advance(6)
    assert aemp.site("e").red_w == 4200
    assert (await cli("remove", "e")).status == 0
    await clock.advance(6)
    assert len(aemp.sites()) == 4


def test_an_aemp_that_is_not_running(smgwkit, monkeypatch):
    monkeypatch.setenv("SMGWKIT_AEMP_TOKEN", TOKEN)
    outcome = smgwkit("aemp", "sites", f"http://{free_address()}")
    assert (outcome.status, "is it running?" in outcome.err) == (2, True)


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("{}", "needs tunnel"),
        ("broker: {urls: 'mqtt://me:secret@localhost'}", "username and password"),
        ("broker: {urls: 'mqtt://localhost', trust: ca.crt}", "mqtts"),
        ("broker: {urls: 'mqtt://localhost'}\nweb: {listen: '127.0.0.1:1'}", "web needs a password"),
        ("sites: {a: {transformer: t}}", "certificate or gateway_id"),
    ],
)
def test_faults_in_a_config(tmp_path, text, fault):
    (tmp_path / "aemp.yaml").write_text(text)
    with pytest.raises(InputError, match=fault) as raised:
        load_config(tmp_path / "aemp.yaml", AempConfig)
    assert "secret@" not in str(raised.value)


def test_times_as_operators_type_them():
    assert parse_moment("+90min", START) == parse_moment("2025-05-10 19:30", START) == START.replace(hour=17, minute=30)
    assert parse_moment("2025-10-26T02:30+01:00", START) == datetime(2025, 10, 26, 1, 30, tzinfo=UTC)
    for text, fault in [("2025-10-26T02:30", "twice"), ("2025-03-30T02:30", "does not exist"), ("1.2.2025", "no time")]:
        with pytest.raises(InputError, match=fault):
            parse_moment(text, START)
