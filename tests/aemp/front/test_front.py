"""Who gets in, and that one site's misbehaviour stays its own."""

import socket

import pytest

from smgwkit.aemp import Aemp
from smgwkit.aemp.fleet.config import SiteConfig
from smgwkit.aemp.front.presence import FrontReport, Presence
from smgwkit.aemp.front.roster import edit_sites, gateway_id_of
from smgwkit.base.errors import InputError, SmgwkitError
from smgwkit.wire.messages import Hello, pieces_filter
from smgwkit.wire.mqtt import Connect, Publish


async def is_served(aemp, client, clock):
    """Without any simulated time passing."""
    command = await aemp.set_phase("red", sites=[client.name])
    await clock.settle()
    return await client.report(0) and (await aemp.command(command.id)).counts["obeyed"] == 1


async def test_a_gateway_that_is_not_enrolled_is_refused(aemp, connect, caplog):
    with pytest.raises(SmgwkitError):
        await connect(aemp, "stranger")
    assert "'EKIT1000000004' is not enrolled" in caplog.text


async def test_sites_are_enrolled_and_removed_while_it_runs(estate, clock, connect, tmp_path, caplog):
    config = estate.config(tmp_path, sites_file=tmp_path / "sites.yaml")
    entry = SiteConfig(gateway_id=gateway_id_of(estate.gateways["stranger"].certificate).lower(), transformer="t9")
    async with Aemp(config, clock) as aemp:
        edit_sites(config, "stranger", entry)
        with pytest.raises(InputError, match="same gateway"):
            edit_sites(config, "twin", entry)
        await clock.advance(6)
        site = await connect(aemp, "stranger")
        assert await is_served(aemp, site, clock)
        saved = config.sites_file.read_text()
        config.sites_file.write_text("sites: [")
        await clock.advance(6)
        assert not site.closed and "keeping the sites as they were" in caplog.text
        config.sites_file.write_text(saved)
        edit_sites(config, "stranger", None)
        await clock.advance(6)
        assert site.closed and [each.name for each in aemp.sites()] == list("abcd")


@pytest.mark.parametrize(
    ("change", "fault"), [({"substation": "North "}, "spell"), ({"substation": "x"}, "another sub")]
)
def test_groups_must_agree(estate, tmp_path, change, fault):
    with pytest.raises(InputError, match=fault):
        Aemp(estate.config(tmp_path, sites=estate.sites | {"b": estate.sites["b"] | change}))


async def test_a_flood_is_slowed_and_delays_no_other_site(aemp, connect, clock):
    flooder, honest = await connect(aemp, "a", "echo"), await connect(aemp, "b")
    flooder.session.channel.write(Publish("echo", b"x").encode() * 20_000)
    assert await is_served(aemp, honest, clock)
    assert len(flooder.messages) <= 200
    await clock.advance(4)
    assert 380 <= len(flooder.messages) <= 400


async def test_asking_for_prices_without_end_is_answered_sparingly(aemp, connect, clock):
    site = await connect(aemp, "a", acknowledges=False)
    for _ in range(60):
        site.send(Hello())
        await clock.settle()
    assert len(site.prices) == 20
    await clock.advance(60)
    assert len(site.prices) == 21


async def test_no_site_can_fill_the_disk(estate, clock, connect, tmp_path):
    async with Aemp(estate.config(tmp_path, max_readings_per_day=24), clock) as aemp:
        site = await connect(aemp, "a")
        answers = [site.report(1, at=clock.now().replace(second=second)) for second in range(30)]
        await clock.advance(3700)
        assert len(await aemp.readings("a")) == sum(answer.done() for answer in answers) == 25


async def test_a_hello_right_after_subscribing_fetches_nothing_twice(aemp, estate, clock):
    site = await estate.connect(aemp.address, "a", clock)
    site.send(Hello())
    await clock.settle()
    assert (len(site.states), len(site.prices)) == (1, 1)


async def test_red_overtakes_the_pieces_of_prices(estate, clock, connect, tmp_path):
    async with Aemp(estate.config(tmp_path, prices={"slots_per_message": 100}), clock) as aemp:
        site = await connect(aemp, "a", "nothing", manual_ack=True)
        deliveries = []
        site.session._on_message = lambda message: (deliveries.append(message), site.receive(message))
        await site.session.subscribe("sites/a/down/#")
        await clock.settle()
        await aemp.set_phase("red")
        await clock.settle()
        assert (site.phase, len(site.prices)) == ("red", 1)
        for _ in range(3):
            next(each for each in reversed(deliveries) if each.topic.endswith("prices")).acknowledge()
            await clock.settle()
        assert [(len(each.slots), each.more) for each in site.prices] == [(100, True), (100, True), (88, False)]


def slot_counts(client):
    counts, client.prices = [len(each.slots) for each in client.prices], []
    return counts


async def test_only_sites_that_ask_get_prices_in_pieces(aemp, clock, connect):
    asking, plain = await connect(aemp, "a", "sites/a/down/#", pieces_filter("a")), await connect(aemp, "b", "#")
    assert (slot_counts(asking), slot_counts(plain)) == ([12] * 24, [288])

    visitor = await connect(aemp, "a", "#", client_id="visitor")
    assert slot_counts(visitor) == slot_counts(asking) == [288]
    visitor.session.close()
    await clock.settle()
    asking.send(Hello())
    await clock.advance(1)
    assert slot_counts(asking) == [12] * 24


async def test_a_site_that_stops_reading_is_cut_off(estate, clock, connect, tmp_path, caplog):
    async with Aemp(estate.config(tmp_path, front={"max_unsent_bytes": 65_536}), clock) as aemp:
        stalled, honest = await connect(aemp, "a"), await connect(aemp, "b")
        stalled.session.channel._transport.get_extra_info("socket").setsockopt(
            socket.SOL_SOCKET, socket.SO_RCVBUF, 4096
        )
        stalled.session.channel.pause_reading()
        for _ in range(200):
            aemp.exchange.send("a", "bulk", bytes(100_000))
            await clock.settle()
        assert await is_served(aemp, honest, clock)
        assert not aemp.site("a").connected and "site a: tunnel closed: the site has stopped reading" in caplog.text


@pytest.mark.parametrize(
    ("data", "cause"),
    [
        (b"GET / HTTP/1.1\r\n\r\n", "does not speak MQTT"),
        (Connect("x").encode().replace(b"MQTT\x04", b"MQTT\x05"), "set it to MQTT 3.1.1"),
        (Connect("x").encode() + b"\x30\xff\xff\xff\x7f", "past the limit of 65536"),
        (Connect("x").encode() * 2, "has no place here"),
        (Connect("x").encode() + b"\x30\x03\x00\x01\xff", "not UTF-8"),
        (b"", "no MQTT session within 120 s"),
        (Connect("x", keepalive_s=10).encode(), "silent past its keep-alive time"),
    ],
)
async def test_nonsense_and_silence_close_only_that_tunnel(aemp, estate, connect, clock, caplog, data, cause):
    honest = await connect(aemp, "b")
    channel = await estate.tunnel_to(aemp.address, "a", clock)
    channel.write(data)
    await clock.advance(140)
    assert channel.closing and cause in caplog.text
    assert await is_served(aemp, honest, clock)


async def test_a_bad_message_is_dropped_and_the_tunnel_stands(aemp, connect, clock, caplog):
    site = await connect(aemp, "a")
    late = b'{"at": "2150-01-01T00:00:00Z", "power_w": 1}'
    for kind in ("status", "ack", "hello", "flexibility", "unknown"):
        for payload in (b"", b"\xff", b"[" * 5000, b'{"version": 2}', b'{"at": "x", "power_w": NaN}'):
            assert await site.session.publish(f"sites/a/up/{kind}", payload)
    assert await site.session.publish("sites/a/up/status", late)
    assert await aemp.readings("a") == []
    assert await is_served(aemp, site, clock)
    assert 1 <= caplog.text.count("site a: bad") <= 10


async def test_a_second_tunnel_with_the_same_client_id_takes_over_without_a_gap(aemp, connect, clock):
    old, other = await connect(aemp, "a"), await connect(aemp, "a", client_id="monitor")
    new = await connect(aemp, "a")
    assert (old.closed, other.closed, aemp.site("a").connected) == (True, False, True)
    assert await is_served(aemp, new, clock)


def test_presence_follows_fronts_that_lose_reports_or_fall_silent():
    events = []
    presence = Presence(lambda *event: events.append(event))

    def report(front, now_s=0, **fields):
        return presence.receive(front, FrontReport(**fields).encode(), now_s)

    assert not report("one", number=7)
    assert report("one", number=8, restart=True, events=[("connected", "a"), ("connected", "b")])
    assert report("two", 20, number=1, restart=True, events=[("connected", "b")])
    assert not report("one", number=10)
    presence.drop_silent(31)
    assert events == [("connected", "a"), ("connected", "b"), ("disconnected", "a")]
    report("two", gone=True)
    assert events[3:] == [("disconnected", "b")]


async def test_a_lasting_session_without_a_client_id_gets_code_2(aemp, estate, clock):
    channel = await estate.tunnel_to(aemp.address, "a", clock)
    channel.write(Connect("", clean_session=False).encode())
    assert (await channel.read(), await channel.read()) == (b"\x20\x02\x00\x02", b"")
