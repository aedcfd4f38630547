"""The checks that must be told what a device trusts, and what the certificate and closing checks leave undecided."""

import asyncio

import pytest
from cryptography import x509

from smgwkit.base.address import Address
from smgwkit.base.errors import InputError
from smgwkit.lab import Lab, LabSpec
from smgwkit.lab.checks.examining.examiner import Examiner, Target
from smgwkit.lab.checks.examining.keys import CheckKeys, KeyFolder
from smgwkit.lab.checks.run import choose, connections_needed, examine
from smgwkit.link.clock import SimulatedClock
from smgwkit.link.ports import free_address
from smgwkit.link.tunnel.ends import ClsEnd, ClsEndConfig
from smgwkit.pki.ca.authority import Pki
from smgwkit.pki.ca.variants import VARIANTS
from smgwkit.pki.identity import load_certificates
from support.flaws.roles import AEMP, GATEWAY, LISTENING, SNI, SOCKS
from support.flaws.trusting_peer import TrustingPeer
from support.wiring import START, echo

BUNDLE = "gateway/variants/all.crt"


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    made = Pki.init(tmp_path_factory.mktemp("trust") / "pki", now=START)
    made.issue_variants(now=START)
    made.issue("gateway", "EKIT0000000001", broken="revoked", now=START)
    return made


@pytest.fixture(scope="module")
def two_roots(tmp_path_factory):
    made = Pki.init(tmp_path_factory.mktemp("roots") / "pki", now=START)
    made.rollover(now=START)
    return made


def keys_of(pki, role, *trusts):
    return KeyFolder(pki.folder).keys_against(role).told(pki.folder / each for each in trusts)


async def examined(clock, target, only):
    async with Examiner(target, clock) as examiner:
        run = asyncio.ensure_future(examine(examiner, choose([target.role], [only])[target.role]))
        assert await clock.advance(20_000, until=run.done)
    return {each.check.name: f"{each.status}: {each.detail}" for each in run.result().results}, examiner.connections


async def verdicts(pki, role, flaws, only, *trusts, keys=None):
    clock = SimulatedClock(START)
    async with TrustingPeer(role, pki, clock, flaws.split(), free_address()) as peer:
        target = Target(role, peer.address, keys or keys_of(pki, role, *trusts), "aemp.lab")
        return (await examined(clock, target, only))[0]


@pytest.mark.parametrize(
    ("flaws", "role", "check", "verdict"),
    [
        ("told", SOCKS, "gateway-curves", "pass: it took all five in TLS 1.2 and TLS 1.3"),
        ("told no-brainpool-512", SNI, "gateway-curves", "fail: it refused a certificate on brainpoolP512r1"),
        ("told no-brainpool-512@1.3", LISTENING, "gateway-curves", "fail: it refused a certificate on brainpoolP512r1"),
        ("told", LISTENING, "gateway-sm-pki", "pass"),
        ("told wants-server-auth", SOCKS, "gateway-sm-pki", "fail: it refused a certificate from the SM-PKI"),
        ("told", SOCKS, "sm-pki-match", "pass"),
        ("told trusts-the-ca@1.2", SNI, "sm-pki-match", "fail: it accepted another gateway's certificate in TLS 1.2"),
        ("told wants-server-auth", SNI, "sm-pki-match", "not-tested: it refuses the one that it was given too"),
    ],
)
async def test_a_cls_that_was_told_of_the_variants(pki, flaws, role, check, verdict):
    assert (await verdicts(pki, role, flaws, check, BUNDLE))[check].startswith(verdict)


async def test_a_cls_that_was_not_told_does_not_fail_and_the_user_learns_what_to_do(pki):
    found = await verdicts(pki, SOCKS, "", "gateway-*,sm-pki-match")
    assert len(found) == 3
    assert all(each.startswith("not-tested") and "smgwkit pki variants" in each for each in found.values())


async def test_a_cls_that_holds_one_certificate_is_checked_with_that_one(pki):
    keys = CheckKeys.showing(pki.folder / "gateway/variants/sm-pki/han.crt")
    found = await verdicts(pki, SNI, "told", "gateway-sm-pki,sm-pki-match,forged-*", keys=keys)
    assert [each[:4] for each in found.values()] == ["pass"] * 3


@pytest.mark.parametrize("hks", [3, 4])
async def test_our_end_of_a_tunnel_takes_every_variant(pki, hks):
    clock, address, role = SimulatedClock(START), free_address(), SOCKS if hks == 3 else LISTENING
    own = {"certificate": pki.folder / "cls/han.crt", "key": pki.folder / "cls/han.key", "server_name": "aemp.lab"}
    config = ClsEndConfig(hks=hks, **own, gateway_certificate=pki.folder / BUNDLE, gateway=address, listen=address)
    async with ClsEnd(config, echo, clock):
        found, _ = await examined(clock, Target(role, address, keys_of(pki, role, BUNDLE)), "gateway-*,*sm-pki*")
    assert {each[:4] for each in found.values()} == {"pass"}


@pytest.mark.parametrize(("variant", "hks"), list(zip(VARIANTS, (3, 5, 3, 5, 3), strict=True)))
async def test_the_lab_s_gateway_shows_a_variant_and_our_ems_connects(tmp_path, variant, hks):
    clock = SimulatedClock(START)
    async with Lab(tmp_path, LabSpec.single(hks, site={"gateway_certificate": variant.upper()}), clock) as lab:
        assert await clock.advance(300, until=lambda: lab.ems.connected)
        target = Target(GATEWAY, Address.parse(lab.manifest["gateway"]["socks"]), keys_of_lab(tmp_path), "aemp.lab")
        if hks == 3:
            found, _ = await examined(clock, target, "own-certificate*")
            assert set(found.values()) == {f"pass: {shown_name(tmp_path, variant)}"}


def keys_of_lab(folder):
    return KeyFolder.find(folder).keys_against(GATEWAY)


def shown_name(folder, variant):
    [certificate, *_] = load_certificates(folder / f"pki/gateway/variants/{variant}/han.crt")
    return certificate.subject.get_attributes_for_oid(x509.NameOID.COMMON_NAME)[0].value


def test_an_unknown_variant_is_refused_with_the_known_ones():
    with pytest.raises(InputError, match="choose from brainpoolP256r1"):
        LabSpec.single(3, site={"gateway_certificate": "rsa"})


@pytest.mark.parametrize("role", [SNI, AEMP], ids=lambda role: role.name)
@pytest.mark.parametrize(
    ("flaws", "verdict"), [("lists-roots", "pass"), ("lists-one-root", "fail: its list"), ("", "fail: it lists no CA")]
)
async def test_a_device_with_two_roots_must_list_both(two_roots, role, flaws, verdict):
    found = await verdicts(two_roots, role, flaws, "authority-list*", "trust.crt")
    assert [each.startswith(verdict) for each in found.values()] == [True, True], found


@pytest.mark.parametrize("trusts", ["trust.crt", BUNDLE])
async def test_one_root_with_its_sub_ca_or_several_pinned_certificates_need_no_list(pki, trusts):
    found = await verdicts(pki, LISTENING, "", "authority-list*", trusts)
    assert {each[:10] for each in found.values()} == {"not-tested"}


@pytest.mark.parametrize(
    ("flaws", "role", "only"),
    [
        ("resumes strict", SOCKS, "resumption*"),
        ("resumes", AEMP, "resumption-modes"),
        ("resumes only-1.3", GATEWAY, "session-lifetime"),
        ("lingers", SOCKS, "close,close-first"),
        ("closes-late leaves", LISTENING, "close,close-first,fatal-alert"),
    ],
)
async def test_what_the_clauses_allow_passes(pki, flaws, role, only):
    found = await verdicts(pki, role, flaws, only)
    assert {each[:4] for each in found.values()} == {"pass"}, found


async def test_a_session_id_has_no_lifetime_that_could_be_judged(pki):
    assert "does not say for how long" in (await verdicts(pki, AEMP, "resumes", "session-lifetime"))["session-lifetime"]


async def test_an_aemp_that_pins_is_not_said_to_check_dates_or_revocation(pki):
    found = await verdicts(pki, AEMP, "pins", "certificate-dates,certificate-usage,revoked-*")
    assert all("seems to pin" in each for each in found.values())


async def test_the_wrong_key_is_refused_for_its_signature_in_both_versions(pki):
    clock = SimulatedClock(START)
    async with (
        TrustingPeer(LISTENING, pki, clock, []) as peer,
        Examiner(Target(LISTENING, peer.address, keys_of(pki, LISTENING)), clock) as examiner,
    ):
        run = asyncio.ensure_future(examine(examiner, choose([LISTENING], ["false-signature"])[LISTENING]))
        assert await clock.advance(600, until=run.done)
    seen = [each.saw for each in run.result().results[0].evidence]
    assert sum("alert decrypt error" in each for each in seen) == 2, seen


@pytest.mark.parametrize("role", [SOCKS, SNI], ids=lambda role: role.name)
async def test_a_client_makes_no_more_connections_than_the_forecast_says(pki, role):
    clock = SimulatedClock(START)
    async with TrustingPeer(role, pki, clock, ["told", "resumes", "strict"], free_address()) as peer:
        _, made = await examined(clock, Target(role, peer.address, keys_of(pki, role, BUNDLE)), "*")
    forecast = 1 + connections_needed(choose([role])[role])
    assert 0.7 * forecast < made <= forecast
