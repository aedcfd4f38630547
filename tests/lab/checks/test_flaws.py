"""Each check is proved by a peer that is broken in just that way."""

import asyncio
import os

import pytest

from smgwkit.lab.checks.examining.examiner import Examiner, Target
from smgwkit.lab.checks.examining.keys import KeyFolder
from smgwkit.lab.checks.examining.terms import Role
from smgwkit.lab.checks.model import Status
from smgwkit.lab.checks.run import CHECKS, choose, examine
from smgwkit.link.clock import SimulatedClock
from smgwkit.link.ports import free_address
from smgwkit.link.tunnel.listener import Listener
from smgwkit.pki.ca.authority import Pki
from smgwkit.wire.engine import Engine
from support.flawed_peers import FlawedPeer
from support.wiring import ANY_PORT, START

SOCKS, SNI, LISTENING, AEMP = Role.SOCKS_CLS, Role.SNI_CLS, Role.LISTENING_CLS, Role.AEMP
GATEWAY, SNI_GATEWAY = Role.SOCKS_GATEWAY, Role.SNI_GATEWAY

# Flaws, the peers that get them, and every check that must then fail.
FLAWS = [
    ("socks-4", [SOCKS], "socks-greeting handshake"),
    ("draft-method", [SOCKS, GATEWAY], "socks-method"),
    ("any-method", [SOCKS], "socks-other-method"),
    ("plain-socks", [GATEWAY], "socks-other-method"),
    ("sub-authentication", [SOCKS, GATEWAY], "sub-authentication"),
    ("bind", [SOCKS], "connect-command"),
    ("bad-name", [SOCKS], "connect-name"),
    ("connect-in-state-2", [SOCKS], "connect-state"),
    ("connect-in-clear", [SOCKS], "connect-state handshake"),
    ("reads-bound-address", [SOCKS], "bound-address"),
    ("ignores-refusal", [SOCKS], "refusal"),
    ("asks-again", [SOCKS], "new-session"),
    ("stays-after-refusal", [SOCKS, GATEWAY], "refusal-close"),
    ("hasty", [SOCKS], "retry-delay"),
    ("slow", [SOCKS], "retry-delay"),
    ("fixed-delay", [SOCKS], "retry-delay"),
    ("no-profile", [GATEWAY], "connect"),
    ("any-case", [GATEWAY], "connect-name"),
    ("bind", [GATEWAY], "connect-only"),
    ("any-state", [GATEWAY], "connect-only"),
    ("any-name", [GATEWAY], "unknown-name"),
    ("wrong-reply", [GATEWAY], "reply-code"),
    ("no-reply", [GATEWAY], "refusal-close"),
    ("bound-address", [GATEWAY], "bound-address"),
    ("frame-version", [SOCKS, GATEWAY], "frames handshake"),
    ("data-in-state-1", [SOCKS, GATEWAY], "data-frames"),
    ("read-is-frame", [SOCKS, GATEWAY], "split-frames"),
    ("no-closing-frame", [SOCKS, GATEWAY], "close"),
    ("close-in-state-3", [SOCKS], "close alert-frames"),
    ("empty-close", [SOCKS, GATEWAY], "alert-frames"),
    ("alert-in-state-1", [SOCKS], "alert-frames"),
    ("only-1.3", [SOCKS, AEMP], "tls-1.2"),
    ("only-1.2", [SNI, LISTENING, AEMP], "tls-1.3"),
    ("fails-in-1.3", [AEMP], "handshake tls-1.3"),
    ("old-versions", [SOCKS, LISTENING], "old-versions other-suites"),
    ("rsa", [SOCKS, AEMP], "signatures"),
    ("no-sha-512", [SNI, LISTENING], "signatures"),
    ("no-etm", [SOCKS, AEMP], "encrypt-then-mac"),
    ("no-ems", [SOCKS, AEMP], "extended-master-secret"),
    ("truncated-hmac", [SNI], "forbidden-extensions handshake"),
    ("early-data", [SNI], "forbidden-extensions handshake"),
    ("time-in-hello", [SNI], "hello-random handshake"),
    ("no-sni", [SOCKS, SNI], "server-name"),
    ("bad-sni", [SNI], "server-name"),
    ("no-cbc", [SOCKS, AEMP], "suites"),
    ("no-ccm", [SNI, LISTENING, AEMP], "recommended-algorithms"),
    ("no-brainpool-512", [SNI, LISTENING], "recommended-algorithms"),
    ("no-brainpool-384", [SOCKS, LISTENING], "curves"),
    ("no-brainpool-384 only-1.2", [LISTENING], "curves tls-1.3"),
    ("chacha-1.2", [SOCKS, AEMP], "other-suites"),
    ("chacha-1.3", [GATEWAY], "other-suites"),
    ("x25519", [SOCKS, AEMP], "other-curves"),
    ("x25519 only-1.2", [LISTENING], "other-curves tls-1.3"),
    ("small-curves-first", [SNI], "curve-order"),
    ("expired-certificate", [SOCKS, AEMP], "own-certificate"),
    ("optional-certificate", [LISTENING, AEMP, GATEWAY], "no-certificate"),
    ("trusts-names", [SOCKS, SNI, LISTENING, AEMP, GATEWAY], "forged-certificate"),
    ("no-alert", [SOCKS, AEMP], "certificate-alert"),
    ("judges-late", [SNI, LISTENING], "certificate-alert"),
    ("trusts-any-root", [AEMP], "foreign-certificate"),
    ("ignores-expiry", [AEMP], "certificate-dates"),
    ("ignores-start", [AEMP], "certificate-dates"),
    ("ignores-usage", [AEMP], "certificate-usage"),
    ("ignores-role", [AEMP], "certificate-role"),
    ("ignores-crl", [AEMP], "revoked-certificate"),
    ("renegotiates", [SOCKS, SNI, AEMP, GATEWAY], "renegotiation"),
    ("stays-after-error", [SOCKS, AEMP], "data-in-handshake"),
    ("no-alert-in-tunnel", [SOCKS, AEMP], "spoilt-record"),
    ("stays-after-alert", [SOCKS, AEMP], "fatal-alert"),
    ("stays-after-close", [SOCKS, SNI, AEMP, GATEWAY], "close"),
    ("gives-up-after-cut", [SOCKS, AEMP], "reconnect"),
    ("one-at-a-time", [LISTENING, AEMP], "silent-cut"),
]
CASES = [(flaws, role, set(failing.split())) for flaws, roles, failing in FLAWS for role in roles]
NEVER_TESTED = {"connect-address", "resumption", "authority-list", "long-padding", "alert-log"}


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    made = Pki.init(tmp_path_factory.mktemp("checks") / "pki", now=START)
    made.issue("gateway", "EKIT0000000001", broken="revoked", now=START)
    return made


async def results_of(role, pki, flaws="", only=()):
    clock = SimulatedClock(START)
    async with FlawedPeer(role, pki, clock, flaws.split(), free_address()) as peer:
        target = Target(role, peer.address, KeyFolder(pki.folder).keys_against(role), "aemp.lab")
        async with Examiner(target, clock) as examiner:
            run = asyncio.ensure_future(examine(examiner, choose([role], only)[role]))
            assert await clock.advance(7200, until=run.done)
    return {result.check.name: result for result in run.result().results}


def having(results, status):
    return {name: result.detail for name, result in results.items() if result.status is status}


@pytest.mark.parametrize("role", [SOCKS, SNI, LISTENING, AEMP, GATEWAY, SNI_GATEWAY], ids=lambda role: role.name)
async def test_a_sound_peer_passes_everything_that_can_be_tested(role, pki):
    results = await results_of(role, pki)
    assert having(results, Status.FAIL) == {}
    assert having(results, Status.NOT_TESTED).keys() <= NEVER_TESTED


@pytest.mark.parametrize(("flaws", "role", "failing"), CASES, ids=[f"{flaws}-{role.name}" for flaws, role, _ in CASES])
async def test_a_flaw_fails_its_check(flaws, role, failing, pki):
    """With SMGWKIT_TEST_THOROUGH set, every check runs on every flaw, and no other may fail."""
    results = await results_of(role, pki, flaws, () if os.environ.get("SMGWKIT_TEST_THOROUGH") else failing)
    failures = having(results, Status.FAIL)
    assert failures.keys() == failing, failures


def test_every_check_has_a_flaw_that_fails_it():
    def is_proved(check):
        return any(role in check.roles and check.name in failing for _, role, failing in CASES)

    assert {check.name for check in CHECKS if not is_proved(check)} == NEVER_TESTED


async def test_a_tls_1_2_server_s_own_preference_is_not_taken_for_a_missing_curve(pki):
    results = await results_of(LISTENING, pki, "only-1.2 own-preference", ["curves"])
    assert "never chose brainpoolP256r1" in having(results, Status.NOT_TESTED)["curves"]


async def test_refusals_prove_nothing_if_the_peer_refuses_everyone(pki):
    results = await results_of(GATEWAY, pki, "frame-version", ["*certificate*", "other-*", "old-versions"])
    assert {(result.status, result.blocked) for result in results.values()} == {(Status.NOT_TESTED, True)}


async def test_a_peer_that_hangs_up_on_everyone_is_not_said_to_accept_a_forgery(pki):
    results = await results_of(AEMP, pki, "judges-late admits-nobody", ["forged-certificate"])
    assert "hangs up on a sound certificate too" in having(results, Status.NOT_TESTED)["forged-certificate"]


async def test_a_client_may_leave_the_option_exchange_out(pki):
    assert having(await results_of(SOCKS, pki, "no-options", ["sub-*", "connect-*", "handshake"]), Status.FAIL) == {}


async def test_a_gateway_that_has_stopped_talking_is_not_said_to_refuse_a_request(pki):
    clock, keys = SimulatedClock(START), KeyFolder(pki.folder).keys_against(GATEWAY)

    async def hang_up(_channel):
        pass

    async def run():
        async with FlawedPeer(GATEWAY, pki, clock, []) as peer:
            examiner = Examiner(Target(GATEWAY, peer.address, keys, "aemp.lab"), clock)
            await examiner.get_acquainted()
        async with Listener("mute", ANY_PORT, Engine, hang_up, clock) as mute:
            examiner.address = mute.address
            return await examine(examiner, choose([GATEWAY], ["unknown-name", "connect-name", "connect-only"])[GATEWAY])

    task = asyncio.ensure_future(run())
    assert await clock.advance(7200, until=task.done)
    assert [(each.status, each.blocked) for each in task.result().results] == [(Status.NOT_TESTED, True)] * 3
