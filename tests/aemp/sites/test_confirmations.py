"""A site gets its PUBACK for a reading only once that is on disk. The site here is a plain MQTT client."""

from contextlib import closing
from datetime import timedelta

import pytest

from smgwkit.aemp import Aemp
from smgwkit.aemp.front.alone import TunnelFront
from smgwkit.aemp.storage.store import Store
from smgwkit.base.errors import StorageError
from smgwkit.link.clock import Clock, SkewedClock
from smgwkit.link.protection import Level, SiteProtection, SiteProtectionConfig, TokenConfig
from smgwkit.pki.keys import personalise_lab
from smgwkit.wire.messages import Flexibility, Status
from support.brokers import mosquitto, nats
from support.fleets import eventually

HOUR, DAY = 3600, 86_400


class Site:
    """It seals a reading once, and can only repeat those bytes, as a broker's bridge does."""

    def __init__(self, estate, folder, clock, level):
        self.estate, self.folder, self.clock = estate, folder, clock
        self.tokens = personalise_lab(folder / "tokens", sites=["a"])
        self.levels = {"grid": "none", "status": level, "flexibility": level}
        config = SiteProtectionConfig(token=TokenConfig.of(self.tokens.sites["a"]), levels=self.levels)
        self.protection = SiteProtection(config, site="a", state_path=folder / "site.json", now=clock.now())
        self.troubles, self.client = [], None

    def aemp_config(self, **changes):
        protection = {"token": TokenConfig.of(self.tokens.aemp), "levels": self.levels}
        return self.estate.config(self.folder / "state", protection=protection, role="grid-operator", **changes)

    async def connect(self, aemp, front=None):
        aemp.exchange.on_trouble = lambda *trouble: self.troubles.append(trouble)
        self.client = await self.estate.connect((front or aemp).address, "a", self.clock, keepalive_s=0)

    def seal(self, payload, kind="status"):
        return self.protection.seal(kind, payload, self.clock.now())

    def reading(self, power_w, ahead_s=0):
        return self.seal(Status(at=self.clock.now() + timedelta(seconds=power_w + ahead_s), power_w=power_w).encode())

    def send(self, data, kind="status"):
        return self.client.session.publish(f"sites/a/up/{kind}", data)

    def close(self):
        if self.client:
            self.client.session.channel.abort()
        self.protection.close()


@pytest.fixture(params=Level)
def level(request):
    return request.param


@pytest.fixture
async def site(estate, tmp_path, clock, level):
    with closing(Site(estate, tmp_path, clock, level)) as made:
        yield made


def fill_disk(monkeypatch):
    def refuse(_store, _batch):
        raise StorageError("aemp.db: database or disk is full")

    monkeypatch.setattr(Store, "write", refuse)


def confirmed(*answers):
    return [answer.done() and answer.result() for answer in answers]


async def stored(aemp):
    return [reading.power_w for reading in await aemp.readings("a")]


async def test_readings_wait_unconfirmed_through_two_hours_of_a_full_disk(site, clock, monkeypatch):
    async with Aemp(site.aemp_config(), clock) as aemp:
        await site.connect(aemp)
        await clock.settle()
        fill_disk(monkeypatch)
        answers = [site.send(site.reading(power_w)) for power_w in (1, 2, 3)]
        await clock.advance(2 * HOUR)
        assert (confirmed(*answers), await stored(aemp)) == ([False] * 3, [])
        monkeypatch.undo()
        await clock.advance(60)
        assert (confirmed(*answers), await stored(aemp), site.troubles) == ([True] * 3, [1, 2, 3], [])


async def test_readings_that_overtake_each_other_or_come_twice_are_each_stored_once(site, clock):
    async with Aemp(site.aemp_config(), clock) as aemp:
        await site.connect(aemp)
        older, newer = site.reading(1), site.reading(2)
        answers = [site.send(data) for data in (newer, older, older, newer)]
        await clock.settle()
        assert (confirmed(*answers), await stored(aemp), site.troubles) == ([True] * 4, [1, 2], [])


@pytest.mark.parametrize("kind", ["status", "flexibility"])
async def test_what_was_accepted_but_not_stored_before_a_crash_is_stored_when_it_comes_again(
    site, clock, monkeypatch, kind
):
    report = site.seal(Flexibility(at=clock.now(), reducible_w=1).encode(), "flexibility")
    data = site.reading(1) if kind == "status" else report
    async with Aemp(site.aemp_config(), clock) as aemp:
        await site.connect(aemp)
        await clock.settle()
        fill_disk(monkeypatch)  # The replay marks are saved all the same.
        answer = site.send(data, kind)
        await clock.settle()
    monkeypatch.undo()
    async with Aemp(site.aemp_config(), clock) as aemp:
        await site.connect(aemp)
        answers = answer, site.send(data, kind)
        await clock.settle()
        assert confirmed(*answers) == [False, True]
        assert await stored(aemp) == [1] if kind == "status" else aemp.store.flexibility()["a"].reducible_w == 1


@pytest.mark.parametrize("level", ["encrypted"])
async def test_an_old_flexibility_report_does_not_replace_a_newer_one(site, clock):
    async with Aemp(site.aemp_config(), clock) as aemp:
        await site.connect(aemp)
        older, newer = (site.seal(Flexibility(at=clock.now(), reducible_w=w).encode(), "flexibility") for w in (1, 2))
        answers = [site.send(data, "flexibility") for data in (newer, older)]
        await clock.settle()
        assert (confirmed(*answers), aemp.store.flexibility()["a"].reducible_w) == ([True, True], 2)


async def test_a_reading_that_waits_for_the_daily_limit_is_stored_hours_later(site, clock):
    async with Aemp(site.aemp_config(max_readings_per_day=12), clock) as aemp:
        await site.connect(aemp)
        answers = [site.send(site.reading(power_w)) for power_w in range(13)]
        await clock.advance(HOUR)
        assert sum(confirmed(*answers)) == len(await stored(aemp)) == 12
        await clock.advance(HOUR + 60)
        assert sum(confirmed(*answers)) == len(await stored(aemp)) == 13


@pytest.mark.parametrize("error", [KeyError("a bug"), StorageError("a damaged record")])
async def test_a_reading_whose_handler_fails_stays_with_the_site_and_blocks_no_other(site, clock, error):
    async with Aemp(site.aemp_config(), clock) as aemp:
        await site.connect(aemp)
        take = aemp.exchange._handlers["status"]

        def fail_once(_site, _payload):
            aemp.exchange.on("status", take)
            raise error

        aemp.exchange.on("status", fail_once)
        first = site.reading(1)
        answers = site.send(first), site.send(site.reading(2))
        await clock.settle()
        assert (confirmed(*answers), await stored(aemp)) == ([False, True], [2])
        assert [trouble[2].endswith("stays with the site") for trouble in site.troubles] == [True]
        assert await clock.advance(90, until=lambda: site.client.closed)
        await site.connect(aemp)
        assert await site.send(first)
        assert await stored(aemp) == [1, 2]
        assert not await clock.advance(HOUR, until=lambda: site.client.closed)


async def test_nonsense_is_dropped_counted_and_shown(site, clock):
    async with Aemp(site.aemp_config(), clock) as aemp:
        await site.connect(aemp)
        # The first good reading shows that the aEMP's clock is not the wrong one.
        answers = [site.send(data) for data in (site.seal(b"{"), site.reading(1), site.reading(2, ahead_s=2 * DAY))]
        assert not await clock.advance(600, until=lambda: site.client.closed)
        assert (confirmed(*answers), await stored(aemp)) == ([True] * 3, [1])
        assert aemp.exchange.counts["dropped", "status"] == 2
        assert [trouble[2].endswith("is dropped") for trouble in site.troubles] == [True, True]


async def test_a_second_value_for_the_same_time_is_dropped_counted_and_shown(site, clock):
    async with Aemp(site.aemp_config(), clock) as aemp:
        await site.connect(aemp)
        answers = [site.send(site.seal(Status(at=clock.now(), power_w=w).encode())) for w in (None, None, 2)]
        await clock.settle()
        assert (confirmed(*answers), await stored(aemp)) == ([True] * 3, [None])
        assert aemp.exchange.counts["dropped", "status"] == 1
        assert ["is stored already" in trouble[2] for trouble in site.troubles] == [True]


@pytest.mark.parametrize("was_right", [False, True])
async def test_a_reading_stays_with_the_site_while_the_aemps_clock_is_days_behind(site, clock, was_right):
    await clock.advance(3 * DAY)
    async with Aemp(site.aemp_config(), wrong := SkewedClock(clock)) as aemp:
        await site.connect(aemp)
        if was_right:
            assert await site.send(site.reading(1))
        wrong.skew_s, data = -2 * DAY, site.reading(2)
        answer = site.send(data)
        assert await clock.advance(90, until=lambda: site.client.closed)
        wrong.skew_s = 0
        await site.connect(aemp)
        assert (answer.result(), await site.send(data)) == (False, True)
        assert await stored(aemp) == [1, 2][not was_right :]


@pytest.mark.parametrize("level", ["encrypted"])
@pytest.mark.parametrize(("cause", "hours", "tunnels"), [("retired", (0.16, 0.3), 5), ("too weak", (24, 24.6), 53)])
async def test_bytes_that_never_open_are_given_up_after_ever_rarer_tries(site, clock, cause, hours, tunnels):
    async with Aemp(site.aemp_config(front={"sweep_seconds": 60}), clock) as aemp:
        data = site.reading(1) if cause == "retired" else Status(at=clock.now(), power_w=1).encode()
        if cause == "retired":
            keys = aemp._protection.site("a")
            update = keys.rotate(clock.now(), compromised=True)
            while update:
                update = keys.handle_answer(site.protection.handle_update(update, clock.now()), clock.now())
        started_s, tries = clock.monotonic_s(), 0
        while tries < 100:
            await site.connect(aemp)
            answer, tries = site.send(data), tries + 1
            assert await site.send(site.reading(0))
            await clock.advance(HOUR, until=answer.done)
            if answer.result():
                break
        assert hours[0] <= (clock.monotonic_s() - started_s) / HOUR <= hours[1] and tries <= tunnels
        assert (1 in await stored(aemp), aemp.exchange.counts["dropped", "status"]) == (False, 1)


@pytest.mark.parametrize("broker", [mosquitto, nats])
async def test_a_front_alone_confirms_only_what_is_stored(estate, tmp_path, broker):
    clock = Clock()
    with broker(tmp_path) as nodes, closing(Site(estate, tmp_path, clock, "encrypted")) as site:
        shared = {"broker": {"urls": (nodes[0] if broker is nats else nodes).url}, "front": {"sweep_seconds": 0.05}}
        others = {name: each for name, each in estate.sites.items() if name != "a"}
        async with TunnelFront(estate.front_config(**shared)) as front:
            async with Aemp(site.aemp_config(tunnel=None, sites=others, **shared)) as aemp:
                await site.connect(aemp, front)
                too_weak = site.client.report(1)
                waiting = site.send(site.reading(2))
                other = await estate.connect(front.address, "b", clock)
                await eventually(lambda: aemp.site("b").connected)
                other.report(3)  # It shows that the readings before it have reached the aEMP.
                await eventually(lambda: aemp.exchange.counts["refused", "status"])
                other.session.channel.abort()
            assert confirmed(too_weak, waiting) == [False, False]
            async with Aemp(site.aemp_config(tunnel=None, **shared)) as aemp:
                assert await waiting
                assert (too_weak.done(), await stored(aemp)) == (False, [2])
