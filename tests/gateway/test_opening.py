"""HKS4 and HKS5."""

from datetime import timedelta

import pytest

from smgwkit.base.errors import InputError, LinkError, RefusedError
from smgwkit.link.administration.gwa_api import call_gwa, request_tunnel
from smgwkit.link.tunnel.credentials import Credentials, TlsConfig
from smgwkit.profiles.models.schedule import GatewayEvent
from support.bench import GATEWAY_ID
from support.wiring import START


@pytest.fixture
async def hks4(bench):
    bench.emt = await bench.start_emt()
    await bench.start_cls(4)
    await bench.start_gwa()
    await bench.start_gateway(bench.profiles(4), max_tunnels=1)  # A renewal needs no second place.
    return bench


def ask(bench, identity=None, gateway_id=GATEWAY_ID):
    credentials = Credentials(identity.certificate_path, identity.key_path, TlsConfig()) if identity else None
    address = bench.gwa_config.api
    return bench.run(
        request_tunnel(address, credentials or bench.emt.credentials, bench.emt.trust, bench.clock, gateway_id)
    )


async def test_hks4_opens_only_when_the_aemp_asks_and_renews_without_a_gap(hks4):
    await hks4.clock.advance(3600)
    assert hks4.cls_tunnels == []
    grant = await ask(hks4)
    assert grant.expires_at == hks4.clock.now() + timedelta(hours=48)
    assert await hks4.echoes(hks4.cls_tunnels[0])
    await ask(hks4)
    assert [tunnel.closing for tunnel in hks4.cls_tunnels] == [True, False]
    assert await hks4.echoes(hks4.cls_tunnels[1])


async def test_gwa_serves_an_emt_only_for_its_own_tunnel(hks4):
    with pytest.raises(RefusedError, match="names the caller's certificate"):
        await ask(hks4, hks4.pki.issue("emt", "rival", now=START))
    for caller in (hks4.pki.identity("gateway", "tls"), hks4.pki.issue("gwa", "other", now=START)):
        with pytest.raises(LinkError, match="refused our certificate"):
            await ask(hks4, caller)
    with pytest.raises(InputError, match="does not administer"):
        await ask(hks4, gateway_id="EKIT0000000009")
    route = f"/gateways/{GATEWAY_ID}/profiles"
    with pytest.raises(RefusedError, match="only ask for its own tunnels"):
        await call_gwa(hks4.gwa_config.api, hks4.emt.credentials, hks4.emt.trust, hks4.clock, "GET", route)
    assert hks4.cls_tunnels == []


async def test_hks4_dials_the_cls_first_and_reports_its_absence(bench):
    bench.emt = await bench.start_emt()
    await bench.start_gwa()
    await bench.start_gateway(bench.profiles(4))
    with pytest.raises(LinkError, match=r"leg to the CLS failed: .*connection refused"):
        await ask(bench)
    assert bench.emt_tunnels == []


async def test_hks5_retries_until_both_ends_are_there_and_reopens_after_the_cut(bench):
    await bench.start_cls(5)
    await bench.start_gateway(bench.profiles(5))
    await bench.clock.advance(20)
    assert bench.cls_tunnels == []  # The WAN leg comes first.
    await bench.start_emt()
    await bench.clock.advance(1)
    assert await bench.echoes(bench.cls_tunnels[0])
    await bench.clock.advance(172_800)
    assert [tunnel.closing for tunnel in bench.cls_tunnels] == [True, False]
    assert (await bench.system_log()).count("trying again") == 1


async def test_hks5_stops_after_its_attempts(bench):
    await bench.start_cls(5)
    await bench.start_gateway(bench.profiles(5, attempts=4, retry_wait_seconds=10))
    await bench.clock.advance(31)
    await bench.start_emt()
    await bench.clock.advance(3600)
    assert bench.cls_tunnels == []
    assert "gave up after attempt 4" in await bench.system_log()


async def test_hks5_opens_at_its_times_and_on_its_events(bench):
    await bench.start_emt()
    await bench.start_cls(5)
    await bench.start_gateway(
        bench.profiles(5, start={"times": ["20:00"], "events": ["meter-fault"]}, max_session_seconds=60)
    )
    await bench.clock.advance(10)
    bench.gateway.opener.emit(GatewayEvent.THRESHOLD_CROSSED)
    await bench.clock.advance(10)
    bench.gateway.opener.emit(GatewayEvent.METER_FAULT)
    await bench.clock.advance(2 * 86_400)
    assert [tunnel.opened_s for tunnel in bench.cls_tunnels] == [20, 7200, 7200 + 86_400]
