"""What the operator sees and decides after the database was lost."""

import json

from smgwkit.aemp.web.client import AempClient
from smgwkit.base.errors import InputError
from support.pages import gauges, words

WARNING = "sends what the database has to 3 sites in doubt. That may lift a limit"


async def test_sites_in_doubt_are_not_shown_as_green(recovering, client_of, cli):
    console, http = await client_of(recovering, logs_in=True), await client_of(recovering)
    fleet = words(await console.get("/"))
    assert "Phases 1 red 3 unknown" in fleet and "b t1 in doubt unknown" in fleet
    for shown in (fleet, words(await console.get("/sites/c")), (await cli("sites")).out, (await cli("groups")).out):
        assert "green" not in shown
    assert (await gauges(http))["in_doubt_sites"] == 3
    assert 'smgwkit_aemp_phase_sites{phase="green"} 0.0' in (await http.get("/metrics")).text


async def test_deciding_in_the_console(recovering, client_of, clock):
    console = await client_of(recovering, logs_in=True)
    for path in ("/", "/sites/a", "/phase", "/commands", "/commands/1", "/sites/nobody"):
        assert 'href="/recovery"' in (await console.get(path)).text, path
    assert "learnt it from the sites" in words(await console.get("/commands/1"))
    page = await console.get("/recovery")
    assert "#1 red in force" in words(page) and "c t2 offline green, no limit" in words(page)
    assert WARNING in words(page) and 'href="/commands/1/cancel"' in page.text
    assert "lifted at any site that reports it later" in words(await console.get("/commands/1/cancel"))
    assert (await console.post("/commands/1/cancel")).url.path == "/recovery"
    await clock.settle()
    assert [client.phase for client in recovering.clients.values()] == ["green", None]
    assert "nothing to decide" in words(await console.post("/recovery"))
    await clock.settle()
    assert recovering.clients["b"].phase == "green"
    assert 'href="/recovery"' not in (await console.get("/")).text


async def test_deciding_over_the_api(recovering, client_of):
    http = await client_of(recovering)
    health = await http.get("/health")
    assert (health.status_code, health.json()) == (200, {"status": "degraded", "failing": ["recovery"]})
    asked = (await http.get("/api/v1/recovery")).json()
    assert (asked["needed"], asked["learnt_commands"], asked["sites_in_doubt"]) == (True, [1], ["b", "c", "d"])
    assert (await http.post("/api/v1/recovery/confirm")).json()["needed"] is False
    assert (await http.get("/health")).json()["status"] == "ok"
    assert recovering.site("a").phase == "red"


async def test_deciding_on_the_command_line(recovering, cli):
    for command in (("sites",), ("groups",), ("commands",), ("commands", 1), ("readings", "a")):
        outcome = await cli(*command, "--format", "json")
        assert (outcome.status, outcome.err.count("\n"), "aemp recovery" in outcome.err) == (0, 1, True)
        assert json.loads(outcome.out)
    assert "learnt" in (await cli("commands")).out
    asked = await cli("recovery")
    assert (asked.status, WARNING in asked.out) == (1, True)
    assert "Learnt commands: 1\nSites in doubt: b, c, d\n" in asked.out
    confirmed = await cli("recovery", "--confirm", "--format", "json")
    assert (confirmed.status, json.loads(confirmed.out)["needed"], WARNING in confirmed.err) == (0, False, True)
    assert ((await cli("recovery")).status, (await cli("sites")).err) == (0, "")


async def test_an_aemp_of_the_first_release_shows_its_flexibility_and_is_too_old_for_recovery(aemp, cli, monkeypatch):
    group = {"kind": "fleet", "name": "all sites", "sites": 1, "connected": 1, "phases": {}, "reducible_w": 4321}

    def call(_client, _method, path, _body):
        if path != "groups":
            raise InputError("Not Found")
        return {"groups": [group]}

    monkeypatch.setattr(AempClient, "call", call)
    groups, recovery = await cli("groups"), await cli("recovery")
    assert ("4321" in groups.out, "age of these figures is unknown" in groups.err) == (True, True)
    assert (recovery.status, "too old" in recovery.err) == (2, True)
