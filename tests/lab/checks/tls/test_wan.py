"""A gateway's WAN side, seen from the seat of its aEMP."""

import asyncio

import pytest
from OpenSSL import SSL

from smgwkit.lab.checks.examining.examiner import Examiner
from smgwkit.lab.checks.examining.terms import Role
from smgwkit.lab.checks.model import Status
from smgwkit.lab.checks.run import choose, examine
from smgwkit.lab.checks.targets import gateway_targets
from smgwkit.lab.checks.tls.probing.wan_side import with_wan_side
from smgwkit.link.ports import free_address
from smgwkit.wire.tls import openssl
from support.flawed_peers import FlawedPeer
from support.flaws.offering_peer import OfferingPeer
from support.flaws.offers import NEEDS_MORE


class WanLeg(OfferingPeer):
    session = None

    def trusts(self, certificate, chain_depth):
        return certificate == self.pki.identity("aemp", "tls").certificate

    def _make_context(self):
        self.identity = self.pki.identity("gateway", "tls")
        context = super()._make_context()
        openssl.add_hello_extension(context, 50, bytes.fromhex("000c 081a 081b 081c 0403 0503 0603"))
        return context

    async def _open_as_client(self, line):
        if self.session and not self.has("forgets"):
            line.tls.set_session(self.session)
        return await super()._open_as_client(line)

    async def _shake_hands(self, line):
        self.session = None
        await super()._shake_hands(line)
        line.tls.set_app_data(None)
        self.last = line.tls

    async def _serve(self, line):
        """It must not echo, since the check's aEMP does."""
        while True:
            await line.receive()

    async def dial(self):
        self.last = None
        await self._converse(*await asyncio.open_connection(self.address.host, self.address.port))
        if self.last and self.last.get_shutdown() & SSL.RECEIVED_SHUTDOWN:
            self.session = self.last.get_session()


class DiallingGateway(FlawedPeer):
    def __init__(self, leg):
        super().__init__(Role.SOCKS_GATEWAY, leg.pki, leg.clock)
        self.leg = leg

    async def _answer(self, line):
        if opened := await super()._answer(line):
            self.spawn(self.leg.dial()).add_done_callback(lambda _: line.writer.close())
        return opened


async def results_at(bench, socks, sni, wan, only):
    [target] = with_wan_side(gateway_targets(socks, sni, "aemp.lab", bench.pki.folder, None), wan, bench.pki.folder)
    async with Examiner(target, bench.clock) as examiner:
        report = await bench.run(examine(examiner, choose([target.role], only)[target.role]), 7200)
    return {result.check.name: result for result in report.results}


def not_passed(results):
    return {name: f"{each.status}: {each.detail}" for name, each in results.items() if each.status is not Status.PASS}


async def results_with(bench, flaws, only=("wan-*",)):
    leg = WanLeg(Role.SNI_CLS, bench.pki, bench.clock, flaws.split(), free_address())
    async with DiallingGateway(leg) as gateway:
        return await results_at(bench, gateway.address, None, leg.address, only)


async def test_a_sound_gateway_passes_with_evidence(bench):
    results = await results_with(bench, "")
    assert (results.keys(), not_passed(results)) == (NEEDS_MORE, {})
    assert all(each.evidence for each in results.values())


@pytest.mark.parametrize(
    ("flaws", "check", "detail"),
    [
        ("takes-version=0301", "wan-versions", "went on with a ServerHello of TLS 1.0"),
        ("only-1.3", "wan-versions", "tls-1.2:"),
        ("only-1.2", "wan-tls-1.3", "does not offer"),
        ("x25519", "wan-algorithms", "x25519"),
        ("no-cbc", "wan-algorithms", "lacks ECDHE-ECDSA-AES128-SHA256"),
        ("breaks-on=brainpoolP384r1", "wan-algorithms", "but then fails"),
        ("no-ccm", "wan-recommended-algorithms", "TLS_AES_128_CCM_SHA256"),
        ("no-sni", "wan-server-name", "no server_name"),
        ("address-as-name", "wan-server-name", "no DNS name"),
        ("truncated-hmac", "wan-extensions", "truncated_hmac"),
        ("forgets", "wan-session-id", "did not bring back"),
        ("forgets", "wan-psk", "no pre_shared_key"),
    ],
)
async def test_a_flaw_in_the_wan_fails_its_check(bench, flaws, check, detail):
    result = (await results_with(bench, flaws, [check]))[check]
    assert (result.status, detail in result.detail) == (Status.FAIL, True), result.detail


@pytest.mark.parametrize("opening", ["socks", "sni"])
async def test_our_gateway_passes_all_but_resumption_and_has_an_aemp_for_the_other_checks(bench, opening):
    await bench.start_gateway(bench.profiles(3, opening=opening))
    ports = (bench.socks, None) if opening == "socks" else (None, bench.sni)
    left = not_passed(await results_at(bench, *ports, bench.emt_address, ["wan-*", "close"]))
    assert {name: detail[:4] for name, detail in left.items()} == {"wan-session-id": "fail", "wan-psk": "fail"}, left


async def test_a_gateway_that_dials_elsewhere_gets_no_verdict(bench):
    await bench.start_gateway(bench.profiles(3))
    results = await results_at(bench, bench.socks, None, free_address(), ["wan-*"])
    assert all(each.blocked and "did not dial" in each.detail for each in results.values())
    assert bench.clock.monotonic_s() < 120


def test_the_command_names_a_missing_aemp_key(smgwkit, tmp_path):
    assert smgwkit("pki", "init", tmp_path / "pki").status == 0
    (tmp_path / "pki/aemp/tls.key").unlink()
    ran = smgwkit("check", "gateway", free_address(), "--pki", tmp_path / "pki", "--wan-listen", "127.0.0.1:0")
    assert (ran.status, "tls.key" in ran.err) == (2, True)
