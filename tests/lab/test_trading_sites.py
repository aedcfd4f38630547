"""The EMS's trader and the aEMP's relay together."""

import asyncio
from datetime import UTC, datetime

import pytest

from smgwkit.aemp.trading.book import TradeBook
from smgwkit.aemp.trading.relay import TradeRelay, TradeRelayConfig
from smgwkit.ems.sources.aemp.trader import QuotaTrader, TradingConfig
from smgwkit.link.clock import SimulatedClock
from smgwkit.wire.trading.messages import Accepted, Acknowledgement, Frame
from smgwkit.wire.trading.router import Router

NOON = datetime(2025, 5, 11, 12, tzinfo=UTC)


class Street:
    def __init__(self, folder, **config):
        self.folder, self.clock = folder, SimulatedClock(NOON)
        self.traders, self.tasks, self.seen, self.payloads = {}, {}, {}, []
        links = [("anna", "box"), ("box", "offline"), ("offline", "bert")]
        config = TradeRelayConfig(links=links, junctions=["box"], **config)
        self.relay = TradeRelay(config, self.traders.__contains__, lambda site: ("yellow-1", 6000))

    def start(self, site, need_w, file=None, **config):
        def publish(payload):
            for name, relayed in self.relay.receive(site, payload, self.clock.now()):
                self.payloads.append(relayed)
                self.traders[name].receive(relayed)

        def note_limit():
            self.seen[site] = self.traders[site].limit_w(6000, "yellow-1")

        if site in self.tasks:
            self.tasks[site].cancel()
        trader = QuotaTrader(TradingConfig(**config), file or self.folder / site, self.clock, publish, note_limit)
        self.traders[site] = trader
        trader.update("yellow-1", 6000, None, need_w)
        self.tasks[site] = asyncio.create_task(trader.run())


@pytest.fixture
async def street(tmp_path):
    street = Street(tmp_path)
    yield street
    for task in street.tasks.values():
        task.cancel()
    await asyncio.wait(street.tasks.values())


async def test_quota_passes_a_junction_and_an_offline_house_and_comes_back(street):
    street.start("anna", 11000)
    street.start("bert", 0, keep_w=2000)
    await street.clock.advance(15)
    assert street.seen == {"anna": 10000, "bert": 2000}
    assert [street.relay.shift_w(site, street.clock.now()) for site in ("anna", "bert")] == [4000, -4000]
    assert not any(name in payload for payload in street.payloads for name in (b"anna", b"bert"))
    street.traders["bert"].update("yellow-1", 6000, None, 6000)
    await street.clock.advance(15)
    assert street.seen == {"anna": 6000, "bert": 6000}
    assert street.relay.shift_w("anna", street.clock.now()) == 0


async def test_a_restarted_seller_still_holds_back_what_it_sold(street):
    street.start("anna", 11000)
    street.start("bert", 0)
    await street.clock.advance(15)
    street.start("bert", 0)
    assert street.traders["bert"].limit_w(6000, "yellow-1") == 1000
    assert street.traders["bert"].limit_w(None, None) is None


async def test_a_restarted_relay_knows_the_trades_and_outlasts_a_damaged_file(street, tmp_path, caplog):
    path, clock = tmp_path / "trades.json", street.clock
    async with TradeBook(street.relay, path, clock):
        street.start("anna", 11000)
        street.start("bert", 0)
        await clock.advance(15)
    for content, shift_w in ((path.read_text(), 5000), ("{", 0)):
        path.write_text(content)
        relay = Street(tmp_path).relay
        async with TradeBook(relay, path, clock):
            assert relay.shift_w("anna", clock.now()) == shift_w
    assert "trades.json is unreadable" in caplog.text


async def test_a_damaged_file_counts_as_everything_sold_until_the_longest_trade_is_over(street, tmp_path):
    (tmp_path / "bert").write_text("{")
    street.start("bert", 0)
    await street.clock.advance(1829)
    assert street.seen == {"bert": 0}
    await street.clock.advance(2)
    assert street.seen == {"bert": 6000}


async def test_a_sale_that_cannot_be_stored_is_not_acknowledged(street, tmp_path, caplog):
    (tmp_path / "file").touch()
    street.start("anna", 11000)
    street.start("bert", 0, file=tmp_path / "file" / "trades.json")
    await street.clock.advance(12)
    assert street.seen == {"anna": 6000, "bert": 1000}
    assert "no quota is passed on" in caplog.text


def test_the_relay_drops_nonsense_strangers_and_floods(tmp_path):
    street, node = Street(tmp_path, max_messages_per_minute=3), Router("n")
    street.traders["bert"] = None
    assert street.relay.receive("anna", b"\xff", NOON) == []
    relayed = []
    for site in ("stranger", "box", "anna", "anna", "anna"):
        node.go_offline(NOON.timestamp())
        relayed.append(len(street.relay.receive(site, node.take_frames()[0].encode(), NOON)))
    assert relayed == [0, 0, 1, 1, 0]


@pytest.mark.parametrize(("power_w", "shift_w"), [(6000, 6000), (6001, 0)])
def test_the_relay_credits_no_more_than_the_sellers_quota(tmp_path, power_w, shift_w):
    relay, node, now = Street(tmp_path).relay, Router("n"), int(NOON.timestamp())
    accepted = Accepted(**node.header_about("demand", now), accepted=())
    acknowledgement = Acknowledgement(
        **node.header(now, accepted), to="n", offer="o", power=power_w, valid_from=now, valid_until=now + 60
    )
    for site, message in (("anna", accepted), ("bert", acknowledgement), ("bert", acknowledgement)):
        relay.receive(site, Frame(message=message).encode(), NOON)
    assert relay.shift_w("anna", NOON) == shift_w
