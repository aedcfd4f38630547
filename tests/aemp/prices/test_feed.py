"""The feed against a local server that answers as the providers do."""

import asyncio
import json
import logging
from contextlib import asynccontextmanager
from itertools import pairwise
from types import SimpleNamespace
from urllib.parse import parse_qsl, urlsplit

import h11
import pytest
from pydantic import ValidationError

from smgwkit.aemp import Aemp
from smgwkit.aemp.prices.feed import PriceFeed, PriceFeedConfig
from smgwkit.link.clock import Clock, SimulatedClock
from support.fleets import eventually
from support.price_documents import MIDNIGHT, a44, a44_series, acknowledgement, awattar, energy_charts, tibber

TOKEN = "very-secret-token"
DAY = list(range(24))


@asynccontextmanager
async def polling(replies, **config):
    """Each reply is (status, body, headers...), or "silence" or "hang up". The last one repeats."""
    clock, requests, delivered = SimulatedClock(MIDNIGHT), [], []

    async def serve(reader, writer):
        connection, events = h11.Connection(h11.SERVER), []
        while not isinstance(event := connection.next_event(), h11.EndOfMessage):
            connection.receive_data(await reader.read(65536)) if event is h11.NEED_DATA else events.append(event)
        reply = replies[min(len(requests), len(replies) - 1)]
        query = dict(parse_qsl(urlsplit(events[0].target.decode()).query))
        requests.append(SimpleNamespace(at_s=clock.monotonic_s(), head=events[0], query=query, body=events[1:]))
        if reply == "silence":
            await reader.read()
        elif reply != "hang up":
            status, body, *headers = reply
            writer.write(connection.send(h11.Response(status_code=status, headers=headers)))
            writer.write(connection.send(h11.Data(body.encode())) + connection.send(h11.EndOfMessage()))
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        url = f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/prices"
        feed = PriceFeed(PriceFeedConfig(url=url, **config), clock, delivered.append)
        task = asyncio.create_task(feed.run())
        try:
            await clock.advance(1)
            yield SimpleNamespace(feed=feed, clock=clock, requests=requests, delivered=delivered)
            assert not task.done()
        finally:
            task.cancel()
            await asyncio.gather(task, return_exceptions=True)


@pytest.fixture
def token_file(tmp_path):
    (path := tmp_path / "token").write_text(TOKEN + "\n")
    return path


@pytest.mark.parametrize(
    ("provider", "body", "query"),
    [
        ("plain", "t;EUR/MWh\n11.05.2025 00:00;10\n11.05.2025 01:00;20", {}),
        ("awattar", awattar([10, 20]), {"start": "1746914400000", "end": "1747087200000"}),
        ("energy-charts", energy_charts([10, 20]), {"bzn": "DE-LU", "start": "1746914400", "end": "1747087200"}),
        ("entsoe", a44(a44_series({1: 10, 2: 20})), {"securityToken": TOKEN, "periodEnd": "202505122200"}),
        ("tibber", tibber([10, 20]), {}),
    ],
    ids=lambda value: value[:13] if isinstance(value, str) else "",
)
async def test_each_provider_is_asked_for_today_and_tomorrow(provider, body, query, token_file):
    needs_token = provider in ("entsoe", "tibber")
    async with polling([(200, body)], provider=provider, token_file=token_file if needs_token else None) as run:
        assert [[slot.eur_per_kwh for slot in slots] for slots in run.delivered] == [[0.01, 0.02]]
        [request] = run.requests
        assert query.items() <= request.query.items()
        if provider == "tibber":
            assert (request.head.method, run.feed.is_retail) == (b"POST", True)
            assert dict(request.head.headers)[b"authorization"] == f"Bearer {TOKEN}".encode()
            assert b"tomorrow" in request.body[0].data


async def test_only_changes_are_passed_on_and_known_prices_stay_known():
    replies = [(200, energy_charts(prices)) for prices in (DAY, DAY, [None, *DAY[1:], 99])]
    async with polling(replies) as run:
        await run.clock.advance(3 * 3600)
        assert [len(slots) for slots in run.delivered] == [24, 25]
        assert len(run.requests) == 4


async def test_retries_slow_down_and_obey_the_provider():
    replies = [(503, ""), "hang up", "silence", (429, ""), (429, "", ("Retry-After", "5000")), (200, awattar(DAY))]
    async with polling(replies) as run:
        await run.clock.advance(11_000)
        assert [request.at_s for request in run.requests] == [0, 60, 180, 450, 1050, 6050, 9650]
        assert (len(run.delivered), run.feed.last_error) == (1, None)


@pytest.mark.parametrize(
    ("reply", "complaint"),
    [
        ((401, "<html>Unauthorized</html>"), "HTTP 401 Unauthorized; check the token"),
        ((200, acknowledgement("No matching data found for Data item ENERGY_PRICES")), "No matching data"),
        ((400, acknowledgement(f"Bad parameter beside {TOKEN}")), "Bad parameter beside ***"),
        ((200, '{"errors": [{"message": "invalid token"}]}'), "invalid token"),
        ((400, '{"errors": [{"message": "no login", "extensions": {"code": "UNAUTHENTICATED"}}]}'), "no login"),
        ((200, "<!doctype html><title>Maintenance</title>"), "not valid XML"),
        ((200, awattar([1])), "its prices ended"),
        ((301, "", ("Location", "/moved")), "redirects are not followed"),
        ((404, ""), "HTTP 404"),
    ],
)
async def test_a_failure_is_told_and_loses_neither_prices_nor_the_token(reply, complaint, token_file, caplog):
    caplog.set_level(logging.DEBUG)
    async with polling([(200, awattar(DAY)), reply], provider="entsoe", token_file=token_file) as run:
        await run.clock.advance(7000)
        assert complaint in run.feed.last_error
        assert (len(run.requests), len(run.feed.slots)) == (2, 24)
    assert complaint in caplog.text
    assert TOKEN not in caplog.text


@pytest.mark.parametrize(
    ("config", "complaint"),
    [
        ({"url": "prices.csv"}, "https://"),
        ({"url": "https://prices.invalid", "provider": "tibber"}, "needs a token_file"),
        ({"url": "http://prices.invalid", "token_file": "token"}, "only over https"),
    ],
)
def test_a_config_that_cannot_work_is_refused(config, complaint):
    with pytest.raises(ValidationError, match=complaint):
        PriceFeedConfig(**config)


def test_an_interval_past_awattars_fair_use_is_refused():
    assert PriceFeedConfig(url="http://127.0.0.1/", provider="awattar", interval_seconds=900).interval_seconds == 900
    with pytest.raises(ValueError, match="100 requests a day"):
        PriceFeedConfig(url="http://127.0.0.1/", provider="awattar", interval_seconds=600)


async def test_a_running_aemp_sends_what_its_feed_brings(estate, tmp_path):
    clock, has_asked, may_answer = Clock(), asyncio.Event(), asyncio.Event()
    start_ms = int(clock.now().timestamp() // 3600 * 3_600_000)
    hours = [start_ms + 3_600_000 * hour for hour in range(5)]
    data = [
        {"start_timestamp": a, "end_timestamp": b, "marketprice": 80, "unit": "Eur/MWh"} for a, b in pairwise(hours)
    ]

    async def serve(reader, writer):
        await reader.readuntil(b"\r\n\r\n")
        has_asked.set()
        await may_answer.wait()
        writer.write(b"HTTP/1.0 200 OK\r\n\r\n" + json.dumps({"object": "list", "data": data}).encode())
        writer.close()

    async with await asyncio.start_server(serve, "127.0.0.1", 0) as server:
        feed = {"url": f"http://127.0.0.1:{server.sockets[0].getsockname()[1]}/", "provider": "awattar"}
        async with Aemp(estate.config(tmp_path, prices={"feed": feed})) as aemp:
            site = await estate.connect(aemp.address, "a", clock)
            await eventually(lambda: has_asked.is_set() and site.phase)
            assert not site.prices
            may_answer.set()
            (prices,) = await eventually(lambda: site.prices)
            assert ({slot.eur_per_kwh for slot in prices.slots}, prices.generated) == ({0.08}, False)
