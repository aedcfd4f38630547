import asyncio
from datetime import timedelta
from itertools import pairwise

import pytest

from smgwkit.base.errors import LinkError, SmgwkitError
from smgwkit.link.ports import free_address
from smgwkit.link.tunnel.channel import dial
from smgwkit.wire.engine import Engine
from smgwkit.wire.socks.engines import SocksClient
from smgwkit.wire.socks.frames import SocksRefusal
from smgwkit.wire.tls.policy import TlsPolicy
from support.wiring import START, tls_engine


@pytest.fixture
async def running(bench):
    await bench.start_emt()
    await bench.start_gateway(bench.profiles(3))
    return bench


async def refusal(bench, *arguments, **fields):
    with pytest.raises(SocksRefusal) as refused:
        await bench.dial(*arguments, **fields)
    return refused.value.reply


@pytest.mark.parametrize("version", ["1.2", "1.3"])
async def test_tunnel_relays_and_closes_both_legs(running, version):
    tunnel = await running.dial(tls_versions=[version])
    assert await running.echoes(tunnel)
    [far_end] = running.emt_tunnels
    assert far_end.peer_certificate == running.pki.identity("gateway", "tls").certificate
    assert far_end.tls.hello.server_name == "aemp.lab"
    tunnel.close()
    await running.clock.settle()
    assert (far_end.engine.peer_closed, tunnel.engine.peer_closed) == (True, True)
    assert "closed: the CLS closed it" in await running.system_log()


async def test_an_ip_address_must_match_the_profile_with_its_port(running):
    assert await running.echoes(await running.dial(server_name="127.0.0.1", server_port=running.emt_address.port))
    assert await refusal(running, server_name="127.0.0.1", server_port=running.gwa_config.api.port) == 2


async def test_each_refusal_logs_its_cause_and_others_are_still_served(running):
    standing = await running.dial()
    own = running.pki.identity("cls", "han")

    async def attempt(identity=own, **policy):
        engine = SocksClient(tls_engine(identity, server=False, policy=TlsPolicy(**policy)), running.emt_address)
        with pytest.raises(SmgwkitError):
            await dial(running.socks, engine, running.clock)

    await attempt(running.pki.issue("cls", "stranger", now=START))
    await attempt(versions=("1.2",), suites=("ECDHE-ECDSA-AES128-SHA",))
    await attempt(curves=("X25519",))
    assert await refusal(running, server_name="other.lab") == 2
    plain = await dial(running.socks, Engine(), running.clock)
    plain.write(b"\x05\x01\x00")
    assert (await plain.read(), await plain.read()) == (b"\x05\xff", b"")

    log = await running.system_log()
    for cause in (
        "is a stranger",
        "no allowed cipher suite",
        "no allowed curve",
        "unknown destination",
        "not TLS (0x06)",
    ):
        assert cause in log
    assert await running.echoes(standing)
    assert await running.echoes(await running.dial())


async def test_cls_whose_certificate_has_expired_since_is_refused(bench):
    short_lived = bench.pki.issue("cls", "brief", not_after=START + timedelta(hours=1), now=START)
    await bench.start_emt()
    await bench.start_gateway(bench.profiles(3, cls=short_lived))
    assert await bench.echoes(await bench.dial(short_lived))
    await bench.clock.advance(3601)
    with pytest.raises(LinkError, match="as expired"):
        await bench.dial(short_lived)
    assert "expired at 2025-05-10T17:00" in await bench.system_log()


async def test_valid_emt_that_the_profile_does_not_name_is_refused(bench):
    await bench.start_emt(bench.pki.issue("emt", "impostor", now=START))
    await bench.start_gateway(bench.profiles(3))
    assert await refusal(bench) == 5
    assert "is not the certificate that the WAN profile wan-aemp names" in await bench.system_log()


async def test_cls_refuses_another_gateway(running):
    other = running.pki.issue("gateway", "EKIT0000000002", use="han", now=START)
    with pytest.raises(LinkError, match="not the certificate that gateway_certificate names"):
        await running.dial(gateway_certificate=other.certificate_path)


async def test_reply_tells_a_refusing_emt_from_a_silent_one(bench):
    await bench.start_gateway(bench.profiles(3, attempts=3, retry_wait_seconds=7))
    assert await refusal(bench) == 5
    assert bench.clock.monotonic_s() == 14
    assert "gave up after attempt 3" in await bench.system_log()
    held = []
    silent = await asyncio.start_server(lambda _, writer: held.append(writer), "127.0.0.1", bench.emt_address.port)
    assert await refusal(bench) == 4
    silent.close()
    for writer in held:
        writer.close()


async def test_client_waits_5_to_60_seconds_at_random_after_a_refusal(bench):
    await bench.start_gateway(bench.profiles(3))
    await bench.start_cls(3)
    await bench.clock.advance(600)
    records = await bench.gateway.logbook.read("system", "gwa")
    attempts = [record.datetime for record in records if record.event_type == "connection"]
    waits_s = {(later - earlier).total_seconds() for earlier, later in pairwise(attempts)}
    assert len(waits_s) >= 9
    assert all(5 <= wait_s <= 60 for wait_s in waits_s)


@pytest.mark.parametrize(
    ("fields", "ends_after_s", "reason"),
    [
        ({}, 172_800, "session limit of 172800 s"),
        ({"max_session_seconds": 0}, 172_800, "session limit of 172800 s"),
        ({"max_session_seconds": 900}, 900, "session limit of 900 s"),
        ({"idle_timeout_seconds": 300}, 350, "idle for 300 s"),
        ({"keepalive": False}, 110, "idle for 60 s"),
        ({"valid_until": START + timedelta(hours=1)}, 3600, "validity of the profile"),
    ],
)
async def test_tunnel_ends_exactly_at_its_limit(bench, fields, ends_after_s, reason):
    await bench.start_emt()
    await bench.start_gateway(bench.profiles(3, **fields))
    tunnel = await bench.dial()
    await bench.clock.advance(50)
    assert await bench.echoes(tunnel)
    await bench.run(tunnel.wait_ended(), within_s=200_000)
    assert bench.clock.monotonic_s() == ends_after_s
    assert (tunnel.engine.peer_closed, bench.emt_tunnels[0].closing) == (True, True)
    assert reason in await bench.system_log()


async def test_profile_opens_no_tunnel_before_its_validity(bench):
    await bench.start_emt()
    await bench.start_gateway(bench.profiles(3, valid_from=START + timedelta(hours=1)))
    assert await refusal(bench) == 2
    await bench.clock.advance(3600)
    assert await bench.echoes(await bench.dial())


async def test_sni_opens_a_tunnel_without_socks(bench):
    await bench.start_emt()
    await bench.start_gateway(bench.profiles(3, opening="sni"))
    assert await bench.echoes(await bench.dial(via="sni", gateway=bench.sni))
    lost = await bench.dial(via="sni", gateway=bench.sni, server_name="other.lab")
    assert await lost.read() == b""
    assert await refusal(bench) == 2


async def test_several_ends_are_kept_apart_and_priority_wins_the_last_place(bench):
    heat_pump = bench.pki.issue("cls", "heat-pump", now=START)
    grid, grid_address = bench.pki.issue("emt", "grid", now=START), free_address()
    names = {"cls_id": "heat-pump", "emt_id": "grid", "server_name": "grid.lab", "consumer_id": "neighbour"}
    urgent = bench.profiles(3, cls=heat_pump, emt=grid, emt_address=grid_address, priority=9, **names)
    await bench.start_emt()
    await bench.start_emt(grid, grid_address)
    await bench.start_gateway(bench.profiles(3).merged(urgent), max_tunnels=2)

    assert await refusal(bench, server_name="grid.lab") == 2
    first, second = await bench.dial(), await bench.dial()
    assert await refusal(bench) == 2
    assert await bench.echoes(await bench.dial(heat_pump, server_name="grid.lab"))
    assert (first.closing, second.closing) == (True, False)

    async def destinations(consumer_id):
        return [
            each.destination
            for each in await bench.gateway.logbook.read("consumer", "consumer", consumer_id=consumer_id)
        ]

    assert await destinations("neighbour") == ["grid"]
    assert await destinations("consumer") == ["aemp"] * 3
    assert await destinations(None) == []


@pytest.mark.parametrize("party", ["aemp", "gateway"])
async def test_revocation_ends_a_live_tunnel_and_blocks_the_next(running, party):
    tunnel = await running.dial()
    running.pki.revoke(running.pki.identity(party, "tls"), now=START)
    await running.run(tunnel.wait_ended(), within_s=601)
    with pytest.raises(LinkError):
        again = await running.dial()
        again.write(b"ping")
        await again.read_exactly(4)
    assert "revoked" in await running.system_log()
    assert len(running.emt_tunnels) == 1


async def test_renewed_certificate_is_taken_without_a_restart(running):
    await running.dial()
    running.pki.renew(running.pki.identity("gateway", "tls"), now=START)
    await running.dial()
    before, after = (tunnel.peer_certificate for tunnel in running.emt_tunnels)
    assert before != after == running.pki.identity("gateway", "tls").certificate


@pytest.mark.parametrize("towards_emt", [True, False])
async def test_slow_reader_stops_the_sender_and_loses_nothing(bench, towards_emt):
    await bench.start_emt(handle=lambda channel: channel.wait_ended())
    await bench.start_gateway(bench.profiles(3))
    tunnel = await bench.dial()
    sender, receiver = (tunnel, bench.emt_tunnels[0]) if towards_emt else (bench.emt_tunnels[0], tunnel)
    block, block_count = bytes(range(256)) * 256, 1200

    async def flood():
        for _ in range(block_count):
            sender.write(block)
            await sender.drain()

    flooding = asyncio.create_task(flood())
    await bench.clock.settle()
    assert not flooding.done()
    [relay] = bench.gateway.tunnels.all()
    assert max(relay.han.unsent_bytes, relay.wan.unsent_bytes, sender.unsent_bytes) < 500_000
    for _ in range(block_count):
        assert await receiver.read_exactly(len(block)) == block
    await flooding
