"""Figures, verdicts and sites with a problem, as the console, the command line and monitoring show them."""

from smgwkit.aemp.storage.line_protocol import group_line
from smgwkit.link.tunnel.mqtt import MqttSession
from smgwkit.wire.messages import Acknowledgement, Flexibility, Refusal
from support.pages import gauges, words
from support.wiring import START

HOSTILE = "<script>alert(1)</script>\x1b[2J\nforged"


async def test_a_reading_from_before_a_car_started_is_not_shown_beside_its_flexibility(aemp, console, connect, clock):
    site = await connect(aemp, "a")
    await site.report(0)
    await clock.advance(200)
    await site.send(Flexibility(at=clock.now(), reducible_w=11_000))
    await clock.advance(5)
    fleet = words(await console.get("/"))
    assert "Power unknown lacks 4 sites Can reduce 11 kW lacks 3 sites, oldest 5 s ago" in fleet
    assert "Power unknown was 0 kW, 3 min ago Can reduce 11 kW 5 s ago" in words(await console.get("/sites/a"))
    await site.report(11_000)
    assert "Power 11 kW lacks 3 sites, oldest 0 s ago" in words(await console.get("/"))


async def test_an_estimate_is_marked_and_not_summed(aemp, console, http, cli, connect):
    unsure, sure = await connect(aemp, "a"), await connect(aemp, "b")
    await unsure.report(None, estimated_w=11_000)
    assert "up to 11 kW estimate, 0 s ago" in words(await console.get("/"))
    assert "estimated at up to 11000 W" in (await cli("sites")).out
    assert (await cli("groups")).out.splitlines()[1].split()[8:12] == ["-", "2", "-", "-"]
    assert "power_watts" not in await gauges(http) and "power_w=" not in group_line(aemp.groups()[0], START)
    await sure.report(0)
    found, line = await gauges(http), group_line(aemp.groups()[0], START)
    assert (found["power_watts"], found["unmeasured_sites"]) == (0, 1)
    assert "power_w=0.0" in line and "unmeasured=1.0" in line


async def test_a_stale_reading_proves_no_obedience_but_a_violation_stays(aemp, console, cli, connect, clock):
    obedient, defiant, free = [await connect(aemp, name) for name in "abc"]
    await aemp.set_phase("red", transformer="t1")
    await clock.advance(61)
    for site, power_w in ((obedient, 30), (defiant, 7400), (free, 500)):
        await site.report(power_w)
    for wait_s, verdicts, power_w in [
        (299, [True, False, True], 7930),
        (2, [None, False, True], 500),
        (1500, [None, False, None], 0),
    ]:
        await clock.advance(wait_s)
        assert [site.obeys for site in aemp.sites()[:3]] == verdicts
        assert (aemp.groups()[0].obeying, aemp.groups()[0].power_w) == (verdicts.count(True), power_w)
    assert "a t1 unmeasured red 0 kW unknown was 0.03 kW, 30 min ago" in words(await console.get("/"))
    command = words(await console.get("/commands/1"))
    assert "7.4 kW at 18:01:01" in command and "0.03 kW at 18:01:01" in command
    at = START.replace(minute=1, second=1).astimezone().isoformat()
    rows = [line.split()[6:10] for line in (await cli("commands", 1)).out.splitlines()[1:]]
    assert rows == [[at, "30", "-", "-"], ["-", "-", at, "7400"]]


async def test_late_and_undelivered_are_shown_with_their_causes(aemp, console, cli, connect, clock):
    slow, _mute = [await connect(aemp, name, acknowledges=False) for name in "ab"]
    await aemp.set_phase("yellow", substation="north")
    await clock.advance(180)
    await slow.send(Acknowledgement(id=slow.states[-1].id, at=clock.now()))
    await clock.settle()
    await aemp.cancel(1)
    for shown in (words(await console.get("/commands/1")), (await cli("commands", 1)).out.replace(":", "")):
        assert "late it reached the site 3 min after its start" in shown
        assert "undelivered it ended before the site confirmed that it had it" in shown
        assert "undelivered it ended before it could be sent" in shown
    assert "1 late 2 undelivered" in words(await console.get("/commands"))
    assert "cancelled; 1 late; 2 undelivered" in (await cli("commands")).out


async def test_a_site_that_refuses_every_command(aemp, console, http, cli, connect, clock, caplog):
    site = await connect(aemp, "a", acknowledges=False)
    await aemp.set_phase("red")
    await site.send(Refusal(of="grid", reason=HOSTILE))
    await clock.settle()
    await site.report(0)
    health = await http.get("/health")
    assert (health.status_code, health.json()) == (200, {"status": "degraded", "failing": ["sites"]})
    assert (await gauges(http))["troubled_sites"] == 1
    escaped = r"<script>alert(1)</script>\x1b[2J\nforged"
    for path, said in [
        ("/?show=problem", f"0 s ago unknown not reported 18:00:00 it refuses commands: {escaped}"),
        ("/sites/a", f"do not take hold here: it refuses commands: {escaped}"),
        ("/commands/1", f'refused the site said "{escaped}"'),
    ]:
        page = await console.get(path)
        assert said in words(page) and "<script>alert" not in page.text
    for shown in ((await cli("sites")).out, (await cli("commands", 1)).out, caplog.text):
        assert escaped in shown and "\x1b[2J" not in shown
    await site.send(Acknowledgement(id=site.states[-1].id, at=clock.now()))
    await clock.settle()
    assert (await http.get("/health")).json()["status"] == "ok"
    assert "refused at first" in words(await console.get("/commands/1"))


async def test_a_site_that_never_acknowledges(aemp, console, http, connect, clock):
    await connect(aemp, "a", acknowledges=False)
    await aemp.set_phase("red")
    await clock.advance(59)
    assert (await http.get("/health")).json()["status"] == "ok"
    await clock.advance(2)
    assert (await http.get("/health")).json() == {"status": "degraded", "failing": ["sites"]}
    fleet = words(await console.get("/"))
    assert "a t1 problem red" in fleet and "it has not acknowledged command 1" in fleet
    assert 'href="/?show=problem#sites">See where' in (await console.get("/commands")).text


async def test_a_site_that_connects_but_never_subscribes(aemp, estate, http, clock):
    session = await MqttSession.open(
        await estate.tunnel_to(aemp.address, "a", clock), clock, "ems", print, keepalive_s=0
    )
    await aemp.set_phase("red")
    await clock.advance(61)
    assert (await http.get("/health")).json()["failing"] == ["sites"]
    assert aemp.site("a").problem == "command 1 could not be sent to it, although it is connected"
    session.channel.abort()
