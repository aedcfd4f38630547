from datetime import timedelta

import pytest

from smgwkit.aemp import Aemp
from smgwkit.aemp.fleet.models import PhaseRequest
from smgwkit.base.errors import InputError, StorageError
from smgwkit.wire.messages import Flexibility, Hello, Refusal
from support.wiring import START


def after(minutes):
    return START + timedelta(minutes=minutes)


async def states_of(aemp, command):
    return {each.site: each.state for each in (await aemp.command(command.id)).deliveries}


async def test_a_site_gets_phase_and_prices_as_soon_as_it_has_subscribed(aemp, connect):
    site = await connect(aemp, "a", "#", client_id="")
    assert [topic for topic, _ in site.messages if "/down/" in topic] == ["sites/a/down/grid", "sites/a/down/prices"]
    assert (site.phase, site.states[0].max_w) == ("green", None)
    slots = site.prices[0].slots
    assert (slots[0].start, slots[-1].end, site.prices[0].generated) == (START, after(72 * 60), True)
    assert (aemp.site("a").connected, aemp.site("a").acknowledged, aemp.site("b").connected) == (True, True, False)


async def test_a_command_is_tracked_to_sent_acknowledged_and_obeyed(aemp, connect, clock):
    obedient, defiant, _ = [await connect(aemp, name, acknowledges=name != "c") for name in "abc"]
    command = await aemp.set_phase("yellow")
    await clock.settle()
    assert await states_of(aemp, command) == {"a": "acknowledged", "b": "acknowledged", "c": "sent", "d": "pending"}
    assert obedient.states[-1].id == defiant.states[-1].id > obedient.states[0].id
    await clock.advance(30)
    await obedient.report(5900)
    await defiant.report(11_000)
    assert await states_of(aemp, command) == {"a": "obeyed", "b": "acknowledged", "c": "sent", "d": "pending"}
    await clock.advance(31)
    await defiant.report(11_000)
    await aemp.set_phase("green")
    assert await states_of(aemp, command) == {"a": "obeyed", "b": "violated", "c": "sent", "d": "missed"}
    assert [(each.power_w, each.phase, each.quota_w) for each in await aemp.readings("a")] == [(5900, "yellow", 6000)]


async def test_each_site_gets_its_own_quota(estate, clock, connect, tmp_path):
    sites = estate.sites | {"b": estate.sites["b"] | {"yellow_w": 9000, "red_w": 4200}}
    async with Aemp(estate.config(tmp_path, sites=sites), clock) as aemp:
        clients = [await connect(aemp, name) for name in "abcd"]

        async def quotas_after(phase, **terms):
            await aemp.set_phase(phase, **terms)
            await clock.settle()
            return [client.states[-1].max_w for client in clients]

        assert await quotas_after("yellow", substation="north") == [6000, 9000, 6000, None]
        assert await quotas_after("yellow", quotas_w={"c": 0, "d": 7000}) == [6000, 9000, 0, 7000]
        assert await quotas_after("red", transformer="t1") == [0, 4200, 0, 7000]


async def test_a_site_that_was_offline_gets_only_the_current_state(aemp, connect, clock):
    before = await connect(aemp, "a", clean_session=False)
    before.session.close()
    await aemp.set_phase("red", end=after(10))
    await clock.advance(3600)
    await aemp.set_phase("yellow", max_w=5000)
    site = await connect(aemp, "a", clean_session=False)
    assert [(state.phase, state.max_w) for state in site.states] == [("yellow", 5000)]


async def test_a_state_is_sent_again_until_it_is_acknowledged(aemp, connect, clock):
    site = await connect(aemp, "a", acknowledges=False)
    await clock.advance(31)
    site.acknowledges = True
    await clock.advance(3600)
    assert [(state.sent_at - START).seconds for state in site.states] == [0, 10, 30, 70]
    assert len({state.id for state in site.states}) == 1


async def test_a_site_that_has_refused_for_long_is_asked_again_within_five_minutes(aemp, connect, clock):
    site = await connect(aemp, "a", acknowledges=False)
    await clock.advance(1270)
    await site.send(Refusal(of="grid", reason="one of the clocks is wrong"))
    await clock.advance(310)
    assert [(state.sent_at - START).seconds for state in site.states[-2:]] == [1270, 1570]


async def test_an_announced_phase_is_told_ahead_and_begins_and_ends_by_itself(aemp, connect, clock):
    site = await connect(aemp, "a")
    command = await aemp.set_phase("red", sites=["a"], start=after(60), end=after(90))
    await clock.settle()
    assert [(each.id, each.phase, each.start, each.end) for each in site.states[-1].announced] == [
        (command.id, "red", after(60), after(90))
    ]
    await clock.advance(7200)
    assert [(state.phase, state.sent_at) for state in site.states[2:]] == [("red", after(60)), ("green", after(90))]


async def test_a_reading_that_comes_late_is_judged_by_the_order_of_its_time(aemp, connect, clock):
    site = await connect(aemp, "a")
    command = await aemp.set_phase("red", sites=["a"], start=after(10), end=after(20))
    await clock.settle()
    site.session.close()
    await clock.advance(3600)
    await (await connect(aemp, "a")).report(0, at=after(15))
    assert await states_of(aemp, command) == {"a": "obeyed"}


@pytest.mark.parametrize("way", ["green", "end", "cancel"])
async def test_release_after_red_is_staggered(aemp, connect, clock, way):
    clients = [await connect(aemp, name) for name in "abcd"]
    red = await aemp.set_phase("red", end=after(10) if way == "end" else None)
    await clock.advance(600)
    if way != "end":
        await (aemp.set_phase("green") if way == "green" else aemp.cancel(red.id))
    await clock.advance(600)
    released = [next(state for state in client.states[1:] if state.phase == "green").sent_at for client in clients]
    assert sorted((moment - after(10)).seconds for moment in released) == [0, 75, 150, 225]


async def test_red_during_a_release_holds_for_all(aemp, connect, clock):
    clients = [await connect(aemp, name) for name in "abcd"]
    for phase in ("red", "green", "red"):
        await aemp.set_phase(phase)
        await clock.advance(100)
    await clock.advance(600)
    assert [client.phase for client in clients] == ["red"] * 4


async def test_a_restart_keeps_commands_and_readings_and_stores_none_twice(estate, clock, connect, tmp_path):
    request = PhaseRequest(phase="red", sites=("a",), request_id="once")
    async with Aemp(estate.config(tmp_path), clock) as aemp:
        first = await connect(aemp, "a")
        command = await aemp.issue(request, "test")
        await aemp.set_phase("yellow", sites=["b"], start=after(5))
        assert await first.report(0)
    await clock.advance(600)
    async with Aemp(estate.config(tmp_path), clock) as aemp:
        site = await connect(aemp, "a")
        assert (site.phase, site.states[0].command) == ("red", command.id)
        assert site.states[0].id > first.states[-1].id
        assert (await connect(aemp, "b")).phase == "yellow"
        assert await site.report(0, at=START)
        assert (await aemp.issue(request, "test")).id == command.id
        assert (len(await aemp.readings("a")), len(await aemp.commands())) == (1, 2)
        assert await states_of(aemp, command) == {"a": "obeyed"}


async def test_with_a_full_disk_red_goes_out_and_no_reading_is_acknowledged(aemp, connect, clock):
    site = await connect(aemp, "a")
    aemp.store._database.query("PRAGMA query_only = ON")
    with pytest.raises(StorageError, match="command 1 has gone out, but is not stored yet"):
        await aemp.set_phase("red")
    taken = site.report(0)
    await clock.advance(60)
    assert (site.phase, taken.done(), list(aemp.problems())) == ("red", False, ["database"])
    aemp.store._database.query("PRAGMA query_only = OFF")
    await clock.advance(60)
    assert taken.result()
    assert (len(await aemp.readings("a")), (await aemp.command(1)).counts["obeyed"], aemp.problems()) == (1, 1, {})


async def test_two_aemps_cannot_share_a_state_folder(aemp, clock):
    with pytest.raises(StorageError, match="another aEMP"):
        async with Aemp(aemp.config, clock):
            pass


@pytest.mark.parametrize(
    ("phase", "terms", "complaint"),
    [
        ("blue", {}, "phase"),
        ("red", {"sites": ["a", "nobody"]}, "no site 'nobody'"),
        ("red", {"sites": []}, "sites"),
        ("red", {"substation": "nort"}, "did you mean 'north'"),
        ("red", {"transformer": "t1", "quotas_w": {"d": 1}}, "not among"),
        ("red", {"transformer": "t1", "sites": ["a"]}, "exactly one target"),
        ("red", {"end": after(-1)}, "has passed"),
        ("yellow", {"max_w": -1}, "max_w"),
        ("yellow", {"min_w": 7000}, "above the quota"),
        ("green", {"max_w": 1}, "green has no quota"),
    ],
)
async def test_a_bad_command_changes_nothing(aemp, phase, terms, complaint):
    with pytest.raises(InputError, match=complaint):
        await aemp.set_phase(phase, **terms)
    assert ({site.phase for site in aemp.sites()}, await aemp.commands()) == ({"green"}, [])


@pytest.mark.parametrize(("role", "kind"), [("supplier", "prices"), ("grid-operator", "grid")])
async def test_each_role_sends_only_its_own_kind(estate, clock, connect, tmp_path, role, kind):
    async with Aemp(estate.config(tmp_path, role=role), clock) as aemp:
        site = await connect(aemp, "a")
        site.send(Hello())
        await clock.advance(86_400)
        assert {topic for topic, _ in site.messages} == {f"sites/a/down/{kind}"}
        if role == "supplier":
            with pytest.raises(InputError, match="no phases"):
                await aemp.set_phase("red")


async def test_prices_come_daily_and_when_their_file_changes(estate, clock, connect, tmp_path):
    path = tmp_path / "prices.json"

    def write(price):
        slot = f'{{"start": "{START.isoformat()}", "end": "{after(1440 * 5).isoformat()}", "eur_per_kwh": {price}}}'
        path.write_text(f'{{"slots": [{slot}]}}')

    write(0.2)
    async with Aemp(estate.config(tmp_path, prices={"file": path}, front={"sweep_seconds": 3600}), clock) as aemp:
        site = await connect(aemp, "a")
        site.send(Hello(prices=False))
        await clock.advance(2 * 86_400)
        path.write_text("half written")
        await clock.advance(300)
        write(0.35)
        await clock.advance(300)
    assert [(f"{each.sent_at:%d %H:%M}", each.slots[0].eur_per_kwh) for each in site.prices] == [
        ("10 16:00", 0.2),
        ("11 12:00", 0.2),
        ("12 12:00", 0.2),
        ("12 16:10", 0.35),
    ]
    assert len(site.states) == 2


@pytest.mark.parametrize(("is_retail", "sent_eur_per_kwh"), [("false", 0.25), ("true", 0.2)])
async def test_a_tariff_is_not_added_to_retail_prices(estate, clock, connect, tmp_path, is_retail, sent_eur_per_kwh):
    path = tmp_path / "prices.json"
    slot = f'{{"start": "{START.isoformat()}", "end": "{after(60).isoformat()}", "eur_per_kwh": 0.2}}'
    path.write_text(f'{{"is_retail": {is_retail}, "slots": [{slot}]}}')
    async with Aemp(estate.config(tmp_path, prices={"file": path, "tariff": {"vat_percent": 25}}), clock) as aemp:
        site = await connect(aemp, "a")
        assert site.prices[0].slots[0].eur_per_kwh == pytest.approx(sent_eur_per_kwh)


async def test_flexibility_is_summed_over_the_connected_sites_of_each_group(aemp, connect, clock):
    clients = [await connect(aemp, name) for name in "abcd"]
    for client, reducible_w in zip(clients, (1000, 2000, 4000, 8000), strict=True):
        await client.send(Flexibility(at=START, reducible_w=reducible_w))
    clients[1].session.close()
    await clock.settle()
    assert {group.name: group.reducible_w for group in aemp.groups()} == {
        "all sites": 13_000,
        "north": 5000,
        "south": 8000,
        "t1": 1000,
        "t2": 4000,
        "t3": 8000,
    }


async def test_old_records_are_forgotten(estate, clock, connect, tmp_path):
    config = estate.config(tmp_path, retention_seconds="2h", command_retention_seconds="2h")
    async with Aemp(config, clock) as aemp:
        clients = [await connect(aemp, name) for name in "ab"]
        await aemp.set_phase("yellow")
        standing = await aemp.set_phase("red")
        for _ in range(5):
            for client in clients:
                await client.report(0)
            await clock.advance(3600)
        for name in "ab":
            assert [reading.at for reading in await aemp.readings(name)] == [after(180), after(240)]
        assert [command.id for command in await aemp.commands()] == [standing.id]
