from contextlib import suppress
from functools import partial

import pytest

from smgwkit.base.errors import LinkError
from smgwkit.link.clock import SimulatedClock
from smgwkit.link.rate import of_busiest_host
from smgwkit.link.tunnel.channel import dial
from smgwkit.link.tunnel.http import HttpClient, Request, Response, serve_http
from smgwkit.link.tunnel.listener import Listener, ListenerLimits
from smgwkit.wire.engine import Engine
from support.wiring import ANY_PORT, START, echo, tls_engine


@pytest.fixture
def clock():
    return SimulatedClock(START)


async def test_silent_peers_cannot_lock_an_honest_one_out(stock_pki, clock, caplog):
    identity, limits = stock_pki.identity("cls", "han"), ListenerLimits(max_unfinished_handshakes=5)
    async with Listener(
        "it", ANY_PORT, lambda: tls_engine(identity, server=True), echo, clock, limits=limits
    ) as server:
        silent = [await dial(server.address, Engine(), clock) for _ in range(20)]
        honest = await dial(server.address, tls_engine(identity, server=False), clock)
        await clock.settle()
        assert sum(not each.closing for each in silent) == 4
        await clock.advance(30)
        assert all(each.closing for each in silent)
        honest.write(b"still here")
        assert await honest.read() == b"still here"
    assert "more than 5 handshakes are unfinished" in caplog.text
    assert "took more than 30 s" in caplog.text


@pytest.mark.parametrize(
    ("limits", "cause"),
    [
        ({"max_connections": 5}, "limit of 5 connections"),
        ({"max_connections_per_second": 1}, "more than 1 connections"),
    ],
)
async def test_connections_past_a_limit_are_dropped(clock, caplog, limits, cause):
    async with Listener("it", ANY_PORT, Engine, echo, clock, limits=ListenerLimits(**limits)) as server:
        channels = [await dial(server.address, Engine(), clock) for _ in range(8)]
        await clock.settle()
        assert [each.closing for each in channels] == [False] * 5 + [True] * 3
    assert cause in caplog.text


async def test_stopping_does_not_blame_a_peer_in_its_handshake(stock_pki, clock, caplog):
    identity = stock_pki.identity("cls", "han")
    async with Listener("it", ANY_PORT, lambda: tls_engine(identity, server=True), echo, clock) as server:
        peer = await dial(server.address, Engine(), clock)
        peer.write(b"\x16")
        await clock.settle()
    assert await peer.read() == b""
    assert "refused" not in caplog.text


async def test_taken_port_is_named(clock):
    async with Listener("first", ANY_PORT, Engine, echo, clock) as first:
        with pytest.raises(LinkError, match=f"second cannot listen on {first.address}"):
            async with Listener("second", first.address, Engine, echo, clock):
                pass


async def test_a_bug_in_one_connection_ends_only_that_one(clock):
    async def handle(channel):
        channel.write(bytes([100 // (await channel.read())[0]]))

    async with Listener("it", ANY_PORT, Engine, handle, clock) as server:
        for sent, answer in ((b"\0", b""), (b"\5", b"\x14")):
            channel = await dial(server.address, Engine(), clock)
            channel.write(sent)
            assert await channel.read() == answer


@pytest.fixture
async def http_server(clock):
    async def reverse(request):
        return Response(200, request.body[::-1])

    def handle(channel):
        return serve_http(channel, clock, reverse, max_body_bytes=100)

    async with Listener("it", ANY_PORT, Engine, handle, clock) as server:
        yield server


async def test_http_connection_is_reused_until_it_idles(http_server, clock):
    client = HttpClient(await dial(http_server.address, Engine(), clock), clock, "it")
    for body in (b"abc", b"", b"x" * 100):
        assert (await client.request(Request("POST", "/", body))).body == body[::-1]
    await clock.advance(60)
    with pytest.raises(LinkError, match="closed"):
        await client.request(Request("GET", "/"))


@pytest.mark.parametrize(
    ("sent", "status"),
    [
        (b"POST / HTTP/1.1\r\nHost: it\r\nContent-Length: 999999999\r\n\r\n", b"413"),
        (b"POST / HTTP/1.1\r\nHost: it\r\nTransfer-Encoding: chunked\r\n\r\nff\r\n" + b"x" * 255, b"413"),
        (b"GET / HTTP/1.1\r\nX: " + b"x" * 20_000, b"431"),
        (b"\x16\x03\x01 nonsense\r\n\r\n", b"400"),
        (b"CONNECT it:1 HTTP/1.1\r\nHost: it\r\n\r\n", b"405"),
        (b"HEAD / HTTP/1.1\r\nHost: it\r\nContent-Length: 101\r\n\r\n", b"413"),
    ],
    ids=["declared", "chunked", "head", "nonsense", "connect", "refusal-without-body"],
)
async def test_bad_http_gets_a_quick_refusal(http_server, clock, sent, status):
    channel = await dial(http_server.address, Engine(), clock)
    channel.write(sent)
    assert (await channel.read()).split()[1] == status
    with suppress(LinkError):
        assert await channel.read() == b""


async def test_a_full_listener_drops_a_stranger_but_no_peer_that_has_logged_in(clock):
    async def handle(channel):
        if await channel.read() == b"login":
            server.keep(channel)
        await channel.wait_ended()

    limits = ListenerLimits(max_connections=3)
    async with Listener("it", ANY_PORT, Engine, handle, clock, limits=limits, lets_strangers_in=True) as server:
        channels = []
        for words in (b"login", b"no", b"no", b"no", b"login"):
            channels.append(await dial(server.address, Engine(), clock))
            channels[-1].write(words)
            await clock.settle()
        assert [each.closing for each in channels] == [False, True, True, False, False]


async def test_unfinished_handshakes_cannot_fill_a_small_listener(stock_pki, clock):
    identity, limits = stock_pki.identity("cls", "han"), ListenerLimits(max_connections=3)
    async with Listener(
        "it", ANY_PORT, lambda: tls_engine(identity, server=True), echo, clock, limits=limits
    ) as server:
        silent = [await dial(server.address, Engine(), clock) for _ in range(3)]
        await dial(server.address, tls_engine(identity, server=False), clock)
        await clock.settle()
        assert [each.closing for each in silent] == [True, False, False]


def test_room_is_made_at_the_cost_of_the_busiest_host():
    assert of_busiest_host({"honest": "a", "first": "b", "second": "b"}) == ["first", "second"]


async def test_requests_that_come_all_at_once_are_paced(http_server, clock):
    channel, answers = await dial(http_server.address, Engine(), clock), bytearray()
    channel.consume(answers.extend)
    channel.write(b"GET / HTTP/1.1\r\nHost: it\r\n\r\n" * 600)
    await clock.settle()
    assert answers.count(b" 200 ") == 500
    await clock.advance(1.2)
    assert answers.count(b" 200 ") == 600


async def test_begun_handshakes_go_before_new_ones_until_they_are_stale(stock_pki, clock):
    identity, limits = stock_pki.identity("cls", "han"), ListenerLimits(max_unfinished_handshakes=3)
    async with Listener("it", ANY_PORT, partial(tls_engine, identity, server=True), echo, clock, limits=limits) as it:

        async def begin():
            channel = await dial(it.address, Engine(), clock)
            channel.write(tls_engine(identity, server=False).take_output())
            await clock.settle()
            return channel

        channels = [await begin() for _ in range(5)]
        assert [each.closing for each in channels] == [False, False, False, True, True]
        await clock.advance(10)
        assert not (await begin()).closing
        assert channels[0].closing
