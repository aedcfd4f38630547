"""Each check is proved by a peer that is broken in just that way."""

import asyncio
import os

import pytest

from smgwkit.lab.checks.examining.examiner import Examiner, Target
from smgwkit.lab.checks.examining.keys import KeyFolder
from smgwkit.lab.checks.model import Status
from smgwkit.lab.checks.run import choose, examine
from smgwkit.link.clock import SimulatedClock
from smgwkit.link.ports import free_address
from smgwkit.link.tunnel.listener import Listener
from smgwkit.pki.ca.authority import Pki
from smgwkit.wire.engine import Engine
from support.flawed_peers import FlawedPeer
from support.flaws import STOCK_FAILURES, SUBJECTS, UNTESTED
from support.flaws.roles import AEMP, GATEWAY, LISTENING, SNI, SNI_GATEWAY, SOCKS
from support.flaws.socks_peer import SocksPeer
from support.flaws.trusting_peer import TrustingPeer
from support.wiring import ANY_PORT, START

CASES = [
    (flaws, role, set(failing.split()), getattr(subject, "PEER", FlawedPeer))
    for subject in SUBJECTS
    for flaws, roles, failing in subject.FLAWS
    for role in roles
]


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    made = Pki.init(tmp_path_factory.mktemp("checks") / "pki", now=START)
    made.issue("gateway", "EKIT0000000001", broken="revoked", now=START)
    return made


async def results_of(role, pki, flaws="", only=(), kind=FlawedPeer):
    clock = SimulatedClock(START)
    async with kind(role, pki, clock, flaws.split(), free_address()) as peer:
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
    assert {name: why for name, why in having(results, Status.FAIL).items() if name not in STOCK_FAILURES} == {}
    assert {name: why for name, why in having(results, Status.NOT_TESTED).items() if name not in UNTESTED} == {}


@pytest.mark.parametrize(
    ("flaws", "role", "failing", "kind"), CASES, ids=[f"{case[0]}-{case[1].name}" for case in CASES]
)
async def test_a_flaw_fails_its_check(flaws, role, failing, kind, pki):
    """With SMGWKIT_TEST_THOROUGH set, every check runs on every flaw, which shows the others that it trips."""
    results = await results_of(role, pki, flaws, () if os.environ.get("SMGWKIT_TEST_THOROUGH") else failing, kind)
    failures = having(results, Status.FAIL)
    assert failures.keys() - (STOCK_FAILURES - failing) == failing, failures


async def test_a_tls_1_2_server_s_own_preference_is_not_taken_for_a_missing_curve(pki):
    results = await results_of(LISTENING, pki, "only-1.2 own-preference", ["curves"])
    assert "never chose brainpoolP256r1" in having(results, Status.NOT_TESTED)["curves"]


async def test_refusals_prove_nothing_if_the_peer_refuses_everyone(pki):
    results = await results_of(GATEWAY, pki, "frame-version", ["*certificate*", "other-*", "old-versions"])
    assert {(result.status, result.blocked) for result in results.values()} == {(Status.NOT_TESTED, True)}


async def test_a_peer_that_hangs_up_on_everyone_is_not_said_to_accept_a_forgery(pki):
    results = await results_of(AEMP, pki, "judges-late admits-nobody", ["forged-certificate"])
    assert "hangs up on a sound certificate too" in having(results, Status.NOT_TESTED)["forged-certificate"]


@pytest.mark.parametrize("role", [SOCKS, GATEWAY], ids=lambda role: role.name)
async def test_an_alert_counts_whichever_check_provoked_it(role, pki):
    results = await results_of(role, pki, "code-7-ends-in-3", ["alert-frames", "refusal-close"], SocksPeer)
    assert "close_notify came in state 03" in having(results, Status.FAIL)["alert-frames"]


async def test_an_alert_for_a_hand_made_hello_counts_too(pki):
    results = await results_of(GATEWAY, pki, "hello-refused-in-1", ["alert-frames", "old-versions"], SocksPeer)
    assert "in state 01, when we sent a hand-made hello" in having(results, Status.FAIL)["alert-frames"]


async def test_a_gateway_may_refuse_every_list_with_another_method_and_is_said_to(pki):
    results = await results_of(GATEWAY, pki, "refuses-lists", ["socks-greeting"], SocksPeer)
    assert having(results, Status.PASS)["socks-greeting"].count("did not take it among") == 3


async def test_a_client_that_resumes_passes_new_session_with_the_reading_stated(pki):
    results = await results_of(SOCKS, pki, "resumes", ["new-session"], TrustingPeer)
    assert "TR-03116-3 5.1.2 allows resumption" in having(results, Status.PASS)["new-session"]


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


@pytest.mark.parametrize(
    ("application", "words"),
    [
        ("", "a full record arrived"),
        ("mqtt-client", "a full record arrived"),
        ("unknown", "only handshake and alert records were tried"),
    ],
)
async def test_long_padding_says_which_records_it_tried(application, words, pki):
    results = await results_of(SNI, pki, application, ["long-padding"], SocksPeer)
    assert words in having(results, Status.PASS)["long-padding"]
