"""Devices that are awkward but sound get no false failure, and those that hide something get no pass."""

import subprocess
from dataclasses import replace

import pytest

from smgwkit.lab.checks.examining.examiner import Examiner
from smgwkit.lab.checks.model import Status
from smgwkit.lab.checks.run import choose, examine
from smgwkit.lab.checks.targets import aemp_target, cls_target
from smgwkit.link.clock import Clock
from smgwkit.link.ports import free_address
from support.flaws.offering_peer import OfferingPeer
from support.flaws.roles import AEMP, SNI
from support.peers import program, running

SCANS = ("old-versions", "suites", "curves", "other-suites", "other-curves", "signatures")


async def examined(address, pki, clock, only):
    target = replace(aemp_target(address, "aemp.lab", pki.folder), settle_s=0.05)
    async with Examiner(target, clock) as examiner:
        return {each.check.name: each for each in (await examine(examiner, choose([AEMP], only)[AEMP])).results}


async def results_of(bench, flaws, only=SCANS):
    async with OfferingPeer(AEMP, bench.pki, bench.clock, flaws.split()) as peer:
        return await bench.run(examined(peer.address, bench.pki, bench.clock, only), 7200)


@pytest.mark.parametrize("habit", ["longest-hello=1ff", "refuses-in-silence", "no-alert", "one-at-a-time"])
async def test_an_awkward_server_passes(bench, habit):
    results = await results_of(bench, habit)
    assert {name: each.detail for name, each in results.items() if each.status is not Status.PASS} == {}


async def test_a_server_that_limits_our_rate_is_waited_for(bench):
    results = await results_of(bench, "limits-rate chacha-1.3", ["suites", "curves", "other-suites"])
    assert {name: each.detail for name, each in results.items() if each.status is not Status.PASS} == {
        "other-suites": "it takes TLS_CHACHA20_POLY1305_SHA256 in TLS 1.3"
    }


@pytest.mark.parametrize(
    ("habit", "check", "detail"),
    [("rsa", "signatures", "lets a server sign with RSA"), ("groups=P-256:P-384", "offers-work", "and 2 curves")],
)
async def test_an_awkward_tls_1_2_client_passes(bench, habit, check, detail):
    async with OfferingPeer(SNI, bench.pki, bench.clock, ["only-1.2", habit], free_address()) as peer:
        target = cls_target(None, peer.address, sni=True, pki=bench.pki.folder, certificate=None)
        async with Examiner(target, bench.clock) as examiner:
            [result] = (await bench.run(examine(examiner, choose([SNI], [check])[SNI]))).results
    assert (result.status, detail in result.detail) == (Status.PASS, True)


async def test_the_detail_says_whether_unassigned_code_points_were_tried(bench):
    assert "all 65,536" in (await results_of(bench, "", ["other-suites"]))["other-suites"].detail
    assert "all 65,536" not in (await results_of(bench, "longest-hello=1ff", ["other-suites"]))["other-suites"].detail


@pytest.mark.parametrize("check", SCANS)
async def test_a_server_that_shuts_us_out_is_not_said_to_refuse_or_to_lack_anything(bench, check):
    [result] = (await results_of(bench, "bans-after=4", [check])).values()
    assert (result.status, result.blocked) == (Status.NOT_TESTED, True), result.detail


async def test_a_curve_that_a_server_s_own_order_would_hide_gives_no_pass(bench):
    [result] = (await results_of(bench, "only-1.2 own-preference group=secp521r1", ["other-curves"])).values()
    assert (result.status, "would hide" in result.detail) == (Status.NOT_TESTED, True)


async def test_a_forbidden_curve_shows_that_a_server_follows_our_order(bench):
    [result] = (await results_of(bench, "only-1.2 groups=brainpoolP256r1:X25519", ["curves"])).values()
    assert result.detail == "it lacks secp256r1, brainpoolP384r1 in TLS 1.2"


async def test_a_server_that_refuses_the_signal_of_rfc_5746_is_still_scanned(bench):
    [result] = (await results_of(bench, "hates-rfc-5746 chacha-1.2", ["other-suites"])).values()
    assert result.detail == "it takes TLS_ECDHE_ECDSA_WITH_CHACHA20_POLY1305_SHA256 in TLS 1.2"


async def test_a_second_certificate_shows_in_the_signatures_that_a_server_makes(bench):
    [result] = (await results_of(bench, "only-1.3 rsa rsa-certificate", ["signatures"])).values()
    assert result.detail == "it signs with rsa_pss_rsae_sha256 in TLS 1.3"


async def test_what_our_own_openssl_cannot_offer_is_found_in_another(stock_pki):
    address, folder = free_address(), stock_pki.folder
    command = [program("openssl"), "s_server", "-quiet", "-accept", address, "-no_tls1_3", "-no_tls1_1"]
    command += ["-cert", folder / "aemp/tls.crt", "-key", folder / "aemp/tls.key", "-Verify", "3"]
    command += ["-cipher", "ECDHE-ECDSA-AES128-GCM-SHA256:ECDHE-ECDSA-NULL-SHA:@SECLEVEL=0"]
    command += ["-groups", "brainpoolP256r1:secp256k1:sect283k1"]
    quiet = {"stdin": subprocess.PIPE, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with running(*command, port=address.port, **quiet):
        results = await examined(address, stock_pki, Clock(), ["old-versions", "other-*"])
    assert results["old-versions"].detail.startswith("it takes TLS 1.0: ")
    assert results["other-suites"].detail == "it takes TLS_ECDHE_ECDSA_WITH_NULL_SHA in TLS 1.2"
    assert results["other-curves"].detail == "it takes sect283k1, secp256k1 in TLS 1.2"
