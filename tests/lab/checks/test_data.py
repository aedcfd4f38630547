"""The checks of SOCKS and of the data path, with applications whose limits are no fault of the tunnel's."""

import asyncio
from contextlib import AsyncExitStack

import pytest

from smgwkit.base.address import Address
from smgwkit.lab.checks.examining.examiner import Examiner, Target
from smgwkit.lab.checks.examining.keys import KeyFolder
from smgwkit.lab.checks.examining.terms import Role
from smgwkit.lab.checks.model import Status
from smgwkit.lab.checks.run import CHECKS, choose, connections_needed, examine
from smgwkit.link.clock import SimulatedClock
from smgwkit.link.ports import free_address
from smgwkit.pki.ca.authority import Pki
from support.flaws.roles import AEMP, GATEWAY, LISTENING, SNI, SNI_GATEWAY, SOCKS
from support.flaws.socks_peer import SocksPeer
from support.wiring import START

DATA = ["data", "data-[ejcrms]*", "large*", "empty-records"]
PAST_THE_GREETING = "data-joined data-cut data-records data-messages"


@pytest.fixture(scope="module")
def pki(tmp_path_factory):
    return Pki.init(tmp_path_factory.mktemp("data") / "pki", now=START)


async def examined(role, pki, flaws, only=DATA, **fields):
    clock = SimulatedClock(START)
    peer = SocksPeer(role, pki, clock, flaws.split(), free_address())
    async with AsyncExitStack() as stack:
        if role in Role.SERVER:
            await stack.enter_async_context(peer)
        target = Target(role, peer.address, KeyFolder(pki.folder).keys_against(role), "aemp.lab", **fields)
        examiner = await stack.enter_async_context(Examiner(target, clock))
        if role in Role.CLIENT:
            await stack.enter_async_context(peer)
        run = asyncio.ensure_future(examine(examiner, choose([role], only)[role]))
        assert await clock.advance(7200, until=run.done)
    return {result.check.name: result for result in run.result().results}, examiner.connections


def having(results, status):
    return {name: result.detail for name, result in results.items() if result.status is status}


@pytest.mark.parametrize(
    ("role", "application", "speaks", "untested"),
    [
        (SOCKS, "mqtt-client", None, ""),
        (SNI, "mqtt-client no-subscription", None, ""),
        (SOCKS, "mqtt-client declares-limit", None, ""),
        (SOCKS, "mqtt-client limit", None, "data-messages"),
        (LISTENING, "mqtt-client skips-large", None, "data-messages"),
        (LISTENING, "mqtt-client never-acknowledges", None, PAST_THE_GREETING),
        (GATEWAY, "mqtt-server", "mqtt", ""),
        (AEMP, "mqtt-server only-mqtt-5", "mqtt", ""),
        (AEMP, "mqtt-server wants-login", "mqtt", PAST_THE_GREETING),
        (SNI_GATEWAY, "http-server", "http", ""),
        (AEMP, "http-server limit", "http", "data-messages"),
        (AEMP, "http-server one-request", "http", ""),
        (AEMP, "http-server one-request limit", "http", "data-records data-messages"),
        (SOCKS, "http-client", None, "data-early"),
        (LISTENING, "", "echo", ""),
    ],
)
async def test_a_sound_application_never_fails(role, application, speaks, untested, pki):
    results, _ = await examined(role, pki, application, speaks=speaks)
    assert having(results, Status.FAIL) == {}
    assert having(results, Status.NOT_TESTED).keys() == set(untested.split())
    assert not any(each.blocked for each in results.values())


@pytest.mark.parametrize(
    ("role", "application", "speaks", "reason"),
    [
        (SOCKS, "unknown", None, "it kept the tunnel"),
        (SOCKS, "unknown strict", None, "it closed the connection"),
        (AEMP, "mqtt-server", None, "name it with --speaks"),
        (SOCKS, "http-client one-request", None, "did not ask again"),
        (LISTENING, "mqtt-client", "http", "its first bytes are not HTTP"),
    ],
)
async def test_what_cannot_be_seen_to_arrive_is_not_tested(role, application, speaks, reason, pki):
    results, _ = await examined(role, pki, application, speaks=speaks)
    assert having(results, Status.PASS).keys() == {"large-record", "empty-records"}
    assert having(results, Status.FAIL) == {}
    assert reason in results["data"].detail


@pytest.mark.parametrize(
    ("role", "flaws", "speaks", "failing"),
    [
        (AEMP, "mqtt-server dies-on-data", "mqtt", "data"),
        (AEMP, "http-server dies-on-data", "http", "data"),
        (AEMP, "dies-on-data", "echo", "data"),
        (SNI, "unknown", "echo", "data"),
        (AEMP, "mqtt-server keeps-4096", "mqtt", "data-records"),
        (AEMP, "http-server keeps-4096", "http", "data-records"),
        (AEMP, "http-server read-is-packet", "http", "data-joined"),
        (GATEWAY, "http-server signed-length", "http", "large-record largest-frame"),
        (SOCKS, "mqtt-client declares-limit signed-length", None, "large-record largest-frame"),
    ],
)
async def test_a_flaw_shows_in_each_protocol(role, flaws, speaks, failing, pki):
    results, _ = await examined(role, pki, flaws, speaks=speaks)
    assert having(results, Status.FAIL).keys() == set(failing.split())


async def test_a_failure_says_which_message_was_lost(pki):
    results, _ = await examined(SOCKS, pki, "small-frames mqtt-client", ["data-records"])
    assert results["data-records"].detail == "a record with 1,023 bytes in TLS 1.3: it dropped the connection"
    assert "we sent a record with 1,023 bytes in TLS 1.2" in [each.did for each in results["data-records"].evidence]


@pytest.mark.parametrize(("flaw", "passing"), [("by-ipv4", "connect-address"), ("by-ipv6", "connect-ipv6")])
async def test_a_client_passes_for_the_address_type_that_it_used(flaw, passing, pki):
    results, connections = await examined(SOCKS, pki, flaw, ["*ConnectRequest.35"])
    assert (list(having(results, Status.PASS)), len(having(results, Status.NOT_TESTED))) == ([passing], 1)
    assert connections == 1


@pytest.mark.parametrize(("flaws", "status"), [("knows-addresses", Status.PASS), ("", Status.FAIL)])
async def test_a_gateway_is_asked_for_the_addresses_that_the_user_gives(flaws, status, pki):
    addresses = (Address("127.0.0.1", 443), Address("::1", 443))
    results, _ = await examined(GATEWAY, pki, flaws, ["*Connect.36"], aemp_addresses=addresses)
    assert [each.status for each in results.values()] == [status] * 2


async def test_our_gateway_finds_its_profile_by_the_aemp_s_address(bench):
    await bench.start_emt()
    await bench.start_gateway(bench.profiles(3))
    keys = KeyFolder(bench.pki.folder).keys_against(GATEWAY)
    examiner = Examiner(
        Target(GATEWAY, bench.socks, keys, "aemp.lab", aemp_addresses=(bench.emt_address,)), bench.clock
    )
    report = await bench.run(examine(examiner, choose([GATEWAY], ["connect-address", "unknown-name"])[GATEWAY]))
    assert [each.status for each in report.results] == [Status.PASS] * 2


def test_the_aemp_s_address_is_no_name(smgwkit, stock_pki):
    ran = smgwkit("check", "gateway", free_address(), "--pki", stock_pki.folder, "--aemp-address", "aemp.lab:443")
    assert (ran.status, "--aemp-address takes an IP address" in ran.err) == (2, True)


async def test_a_short_wait_is_not_held_against_a_client(pki):
    results, _ = await examined(SOCKS, pki, "", ["retry-delay"], wait_s=30)
    assert results["retry-delay"].blocked


@pytest.mark.parametrize("application", ["", "mqtt-client", "http-client", "unknown"])
async def test_a_sound_client_needs_no_more_connections_than_the_checks_declare(application, pki):
    ours = [each for each in choose([SOCKS])[SOCKS] if each.run.__module__.split(".")[3] in ("socks", "data")]
    _, connections = await examined(SOCKS, pki, application, [each.name for each in ours])
    declared = 1 + connections_needed(ours)
    assert connections <= declared
    assert application or connections == declared


def test_every_requirement_of_chapter_11_is_cited_by_a_check_that_runs():
    chapter = {
        "InitiateAuthNegotiation": (10, 20, 30),
        "ConnectRequest": (10, 20, 30, 35, 40, 50, 60, 70, 80),
        "NegotiateAuth": (10, 20, 30),
        "Connect": (20, 30, 35, 36, 40, 50, 60, 70, 80),
        "ClosingHandshake": (10, 20),
        **{f"{verb}{what}": (10,) for verb in ("Send", "Receive") for what in ("ApplicationData", "SocksTlsRecord")},
    }
    cited = {each for check in CHECKS if not check.unseen for each in check.requirements if "SOCKSTLS" in each}
    assert cited == {f"REQ.TA.SOCKSTLS.{name}.{number}" for name, numbers in chapter.items() for number in numbers}
