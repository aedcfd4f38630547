import pytest

from smgwkit.base.errors import InputError, LinkError, RefusedError
from smgwkit.link.administration.management import ProfilesRefused, Sealer
from smgwkit.pki.identity import is_quality_seal, parse_certificates
from smgwkit.pki.verify import CertificateRejected
from smgwkit.wire.socks.frames import SocksRefusal
from support.bench import GATEWAY_ID
from support.wiring import START


@pytest.fixture
async def running(bench):
    await bench.start_emt()
    await bench.start_gwa()
    await bench.start_gateway()
    return bench


def put(bench, profiles=None, delete=()):
    return bench.run(bench.operator.change_profiles(GATEWAY_ID, profiles, delete))


async def test_profiles_are_written_read_back_and_outlive_a_restart(running):
    written = running.profiles(3)
    await put(running, written)
    await running.restart_gateway()
    held = (await running.run(running.operator.profiles(GATEWAY_ID))).by_id()
    assert {name: held[name] for name in written.by_id()} == written.by_id()
    assert await running.echoes(await running.dial())


async def test_an_edited_profile_file_is_applied_at_the_next_start(bench):
    await bench.start_gateway(bench.profiles(3))
    bench.gateway_config(bench.profiles(3, cls_id="renamed"))
    await bench.restart_gateway()
    assert list(bench.gateway.profiles.tunnels) == ["proxy-renamed-aemp"]


async def test_a_set_with_one_fault_changes_nothing(running):
    before = await running.run(running.operator.profiles(GATEWAY_ID))
    with pytest.raises(ProfilesRefused) as refused:
        await put(running, running.profiles(3, max_session_seconds=172_801))
    assert "172800" in str(refused.value)
    assert any(finding.severity == "error" for finding in refused.value.findings)
    with pytest.raises(ProfilesRefused, match="MANAGEMENT"):
        await put(running, delete=["wan-management"])
    with pytest.raises(InputError, match="no profile with the id 'nothing'"):
        await put(running, running.profiles(3), delete=["nothing"])
    assert await running.run(running.operator.profiles(GATEWAY_ID)) == before


async def test_changes_take_effect_on_live_tunnels(running):
    await put(running, running.profiles(3))
    tunnel = await running.dial()
    await put(running, running.profiles(3, name="renamed", max_session_seconds=1000))
    assert await running.echoes(tunnel)
    await running.run(tunnel.wait_ended(), within_s=2000)
    assert running.clock.monotonic_s() - tunnel.opened_s == 1000

    for change in ({"cls": running.pki.issue("cls", "new", now=START)}, {"active": False}):
        await put(running, running.profiles(3))
        tunnel = await running.dial()
        await put(running, running.profiles(3, **change))
        assert tunnel.closing
    await put(running, running.profiles(3))
    tunnel = await running.dial()
    await put(running, delete=["proxy-cls-aemp"])
    assert tunnel.closing


async def test_operator_lists_and_closes_tunnels_but_cannot_read_the_consumer_log(running):
    await put(running, running.profiles(3))
    tunnel = await running.dial()
    [listed] = await running.run(running.operator.tunnels(GATEWAY_ID))
    assert (listed.proxy_id, listed.scenario) == ("proxy-cls-aemp", "HKS3")
    with pytest.raises(RefusedError, match="only an HKS4 tunnel"):
        await running.run(running.operator.open_tunnel(GATEWAY_ID, "proxy-cls-aemp"))
    await running.run(running.operator.close_tunnels(GATEWAY_ID))
    assert tunnel.closing
    records = await running.run(running.operator.log(GATEWAY_ID))
    assert [record.record_number for record in records] == list(range(1, len(records) + 1))
    assert records[-1].message.endswith("the GWA closed it")
    with pytest.raises(RefusedError, match="for the consumer only"):
        await running.run(running.operator.log(GATEWAY_ID, "consumer"))
    for name, reader in (("system", "consumer"), ("calibration", "consumer"), ("calibration", "technician")):
        with pytest.raises(RefusedError):
            await running.gateway.logbook.read(name, reader, consumer_id="consumer")


async def test_commissioning_replaces_the_quality_seals(bench):
    await bench.start_emt()
    await bench.start_gwa()
    await bench.start_gateway(bench.profiles(3), keys=bench.file("gateway/seal"))
    with pytest.raises(RefusedError, match="quality-seal"):
        await put(bench, bench.profiles(3))
    with pytest.raises(SocksRefusal):
        await bench.dial()

    issued = await bench.run(bench.operator.commission(GATEWAY_ID))
    await bench.restart_gateway()
    await put(bench, bench.profiles(3))
    assert await bench.echoes(await bench.dial())
    shown = bench.emt_tunnels[0].peer_certificate
    assert shown == parse_certificates(issued.tls.encode(), "answer")[0]
    assert not is_quality_seal(shown)
    with pytest.raises(CertificateRejected, match="revoked"):
        bench.pki.trust_store().verify(bench.pki.identity("gateway/seal", "tls").certificates, bench.clock.now())
    [record] = await bench.run(bench.operator.log(GATEWAY_ID, "calibration"))
    assert record.event_type == "commissioning"


async def test_command_without_the_gwas_seal_is_refused(running, monkeypatch):
    rival = running.pki.identity("aemp", "sig")
    monkeypatch.setattr("smgwkit.gwa.gateways.Sealer", lambda _sig, *rest: Sealer(rival, *rest))
    with pytest.raises(RefusedError, match="refused the command's seal"):
        await put(running, running.profiles(3))
    assert running.gateway.profiles.tunnels == {}


async def test_absent_gateway_gets_a_message_with_the_next_step(bench):
    await bench.start_gwa()
    with pytest.raises(LinkError, match="did not dial in after 4 wake-ups"):
        await bench.run(bench.operator.profiles(GATEWAY_ID))


async def test_logs_are_kept_fifteen_months_and_the_calibration_log_for_good(bench):
    logbook = (await bench.start_gateway(recheck_seconds="100d")).logbook
    logbook.calibration("test", "kept")
    for days, expected in ((457, True), (5, False)):
        await bench.clock.advance(days * 86_400)
        logbook.system("test", "a later record")
        assert ("started" in await bench.system_log()) is expected
    assert [record.message for record in await logbook.read("calibration", "gwa")] == ["kept"]
