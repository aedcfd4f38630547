"""The checks against our own programs, the dialects of our gateway, and from the command line."""

import asyncio
import json
import subprocess
from dataclasses import replace
from xml.etree import ElementTree

import pytest

from smgwkit.base.address import Address
from smgwkit.base.errors import LinkError
from smgwkit.lab import Lab, LabSpec
from smgwkit.lab.checks.dialect import lookalikes
from smgwkit.lab.checks.examining.examiner import Target
from smgwkit.lab.checks.examining.keys import KeyFolder
from smgwkit.lab.checks.examining.terms import Role
from smgwkit.lab.checks.model import Status
from smgwkit.lab.checks.run import choose
from smgwkit.lab.checks.session import run_session
from smgwkit.lab.checks.targets import aemp_target, cls_target, gateway_targets
from smgwkit.lab.junit import Case, Suite, junit_xml
from smgwkit.link.clock import SimulatedClock
from smgwkit.link.ports import free_address
from smgwkit.link.tunnel.listener import Listener
from smgwkit.profiles.dialect import load_dialect
from smgwkit.wire.engine import Engine
from support.flawed_peers import FlawedPeer
from support.flaws import UNTESTED
from support.peers import program, running
from support.wiring import ANY_PORT, START, echo

# pyOpenSSL cannot put signature_algorithms_cert into a CertificateRequest.
OUR_SERVERS_LIMIT = "certificate-signatures"


async def check(clock, targets, only=(), **options):
    chosen = choose([target.role for target in targets], only)
    plan = [(target, chosen[target.role]) for target in targets]
    run = asyncio.ensure_future(run_session(plan, clock, say=len, on_result=id, **options))
    assert await clock.advance(7200, until=run.done)
    return run.result()


def not_passed(findings):
    results = [result for report in findings.reports for result in report.results]
    excused = {(name, Status.NOT_TESTED) for name in UNTESTED}
    excused |= {(OUR_SERVERS_LIMIT, Status.FAIL)} if findings.reports[0].role in Role.SERVER else set()
    left = [
        each for each in results if each.status is not Status.PASS and (each.check.name, each.status) not in excused
    ]
    return {each.check.name: f"{each.status}: {each.detail}" for each in left}


@pytest.mark.parametrize(("hks", "via"), [(3, "socks"), (3, "sni"), (4, "socks"), (5, "socks")])
async def test_our_ems_passes(tmp_path, hks, via):
    clock = SimulatedClock(START)
    async with Lab(tmp_path, LabSpec.single(hks, site={"link": {"tunnel": {"via": via}}}), clock) as lab:
        await lab.site.gateway.stop()
        address = None if hks == 3 else Address.parse(lab.manifest["cls"]["address"])
        found = await check(clock, [cls_target(address, None, sni=via == "sni", pki=tmp_path, certificate=None)])
    assert not_passed(found) == {}
    assert (found.exit_status(strict=False), found.exit_status(strict=True)) == (0, int(hks != 3))


async def test_our_aemp_passes_and_the_pki_is_left_as_it_was(tmp_path):
    clock = SimulatedClock(START)
    async with Lab(tmp_path, LabSpec.single(3), clock) as lab:
        pki = lab.blueprint.pki
        pki.issue("gateway", "EKIT0000000001", broken="revoked", now=START)
        before = pki.entries(), pki.crl_path.read_bytes()
        found = await check(clock, [replace(aemp_target(lab.aemp.address, "aemp.lab", tmp_path), speaks="mqtt")])
    assert not_passed(found) == {}
    assert (pki.entries(), pki.crl_path.read_bytes()) == before


async def test_our_aemp_names_its_authorities_once_it_trusts_two_roots(bench):
    await bench.start_emt()
    bench.pki.rollover(now=bench.clock.now())
    target = aemp_target(bench.emt_address, "aemp.lab", bench.pki.folder)
    target = replace(target, keys=target.keys.told([bench.pki.trust_path]))
    found = await check(bench.clock, [target], ["authority-list*"])
    assert [each.status for each in found.reports[0].results] == [Status.PASS] * 2


async def test_a_run_in_which_nothing_could_be_tested_is_no_success(bench):
    await bench.start_emt()
    found = await check(bench.clock, [aemp_target(bench.emt_address, "aemp.lab", bench.pki.folder)], ["alert-log"])
    assert (found.exit_status(strict=False), found.caveat) == (2, "Nothing could be tested.")


async def test_our_gateway_passes_by_socks(bench):
    async def greet(channel):
        channel.write(b"hello")
        await echo(channel)

    await bench.start_emt(handle=greet)
    await bench.start_gateway(bench.profiles(3))
    found = await check(bench.clock, gateway_targets(bench.socks, None, "aemp.lab", bench.pki.folder, None))
    assert not_passed(found) == {}


async def test_our_gateway_passes_by_sni(bench):
    await bench.start_emt()
    await bench.start_gateway(bench.profiles(3, opening="sni"))
    targets = gateway_targets(None, bench.sni, "aemp.lab", None, bench.file("cls/han.crt"))
    found = await check(bench.clock, targets, dialect_name="seen")
    assert not_passed(found) == {}
    assert found.dialect.scenarios == ("SNI",)


@pytest.mark.parametrize("name", ["standard", "socks-draft", "socks-no-options", "socks-empty-close", "theben"])
async def test_the_dialect_of_a_gateway_is_found(tmp_path, name):
    clock = SimulatedClock(START)
    async with Lab(tmp_path, LabSpec.single(3, site={"dialect": name}), clock) as lab:
        targets = gateway_targets(Address.parse(lab.manifest["gateway"]["socks"]), None, "aemp.lab", tmp_path, None)
        found = (await check(clock, targets, ["connect"], dialect_name="seen")).dialect
    emulated = load_dialect(name)
    assert (found.socks, set(found.han_curves)) == (emulated.socks, set(emulated.han_curves))
    assert name in lookalikes(found)
    assert (name == "standard") == ("standard" in lookalikes(found))


async def test_a_gateway_whose_aemp_is_down_is_checked_as_far_as_it_can_be(bench):
    await bench.start_gateway(bench.profiles(3))
    targets = gateway_targets(bench.socks, None, "aemp.lab", bench.pki.folder, None)
    found = await check(bench.clock, targets, ["connect", "suites", "close"])
    assert not_passed(found) == {"close": "not-tested: the gateway opens no tunnel: it replies 05 05"}
    assert found.exit_status(strict=False) == 2


async def test_a_client_that_never_comes_is_no_verdict(bench):
    target = cls_target(None, ANY_PORT, sni=False, pki=bench.pki.folder, certificate=None)
    with pytest.raises(LinkError, match=r"no CLS connected to 127\.0\.0\.1:\d+ within 90 s"):
        await check(bench.clock, [target])


async def test_a_client_that_has_left_is_waited_for_only_once(bench):
    address = free_address()
    async with FlawedPeer(Role.SOCKS_CLS, bench.pki, bench.clock, ["gives-up-after-cut"], address):
        target = Target(Role.SOCKS_CLS, address, keys_of(bench, Role.SOCKS_CLS))
        found = await check(bench.clock, [target], ["reconnect,refusal*,renegotiation,close,forged-certificate"])
    assert bench.clock.monotonic_s() < 300
    assert found.exit_status(strict=False) == 2


@pytest.mark.parametrize("role", [Role.AEMP, Role.SOCKS_GATEWAY])
@pytest.mark.parametrize("answer", [b"", b"HTTP/1.1 400 Bad Request\r\n\r\n", b"\5\6\1\1\0\3abc", b"\x16\3\3\0\1\2"])
async def test_a_server_of_another_kind_fails_the_handshake_and_passes_no_tls_check(bench, role, answer):
    async def talk(channel):
        channel.write(answer)
        await channel.wait_ended()

    async with Listener("other", ANY_PORT, Engine, talk, bench.clock) as other:
        found = await check(bench.clock, [Target(role, other.address, keys_of(bench, role), "aemp.lab")])
    passed = {each.check.name for each in found.reports[0].results if each.status is Status.PASS}
    assert passed <= {"socks-method", "frames"}
    assert found.exit_status(strict=False) == 1


def keys_of(bench, role):
    return KeyFolder(bench.pki.folder).keys_against(role)


def s_server(pki, port, *options):
    files = ["-cert", pki.folder / "aemp/tls.crt", "-key", pki.folder / "aemp/tls.key", "-CAfile", pki.trust_path]
    command = [program("openssl"), "s_server", "-quiet", "-accept", f"127.0.0.1:{port}", *files, *options]
    return running(*command, port=port, stdin=subprocess.PIPE, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)


def test_a_stock_openssl_server_is_told_what_to_fix(smgwkit, stock_pki, tmp_path):
    address = free_address()
    only = "tls-1.2,other-suites,no-certificate,forged-*,REQ.TA.TLS.Handshake.80"
    with s_server(stock_pki, address.port, "-groups", "brainpoolP256r1", "-no_tls1_3", "-Verify", "3"):
        command = ["check", "aemp", address, "--pki", stock_pki.folder, "--only", only, "--settle", 0.1]
        ran, junit = smgwkit(*command, "--trace", tmp_path / "trace"), smgwkit(*command, "--format", "junit")
    assert ran.status == 1
    assert "3 passed, 2 failed, 0 not tested" in ran.out and "no certification" in ran.out
    failed = {case.get("name") for case in ElementTree.fromstring(junit.out).iterfind(".//testcase[failure]")}
    # Without -verify_return_error, s_server only prints what is wrong with a certificate.
    assert failed == {"other-suites [TR-03116-3 4.2.1, 4.3.1, 5.2]", "forged-certificate [REQ.TA.TLS.Handshake.20]"}
    assert "Fix: Allow only these suites" in ran.out
    assert "CertificateRequest" in (tmp_path / "trace").read_text()


def test_a_failed_should_counts_only_when_strict(smgwkit, stock_pki):
    address = free_address()
    command = ["check", "aemp", address, "--pki", stock_pki.folder.parent, "--only", "tls-1.3", "--settle", 0.1]
    with s_server(stock_pki, address.port, "-groups", "brainpoolP256r1", "-no_tls1_3"):
        lenient, strict = smgwkit(*command, "--format", "json"), smgwkit(*command, "--strict", "--format", "junit")
    [result] = json.loads(lenient.out)["checks"]
    assert (lenient.status, result["status"], result["level"]) == (0, "fail", "should")
    assert "[1/1] tls-1.3: fail" in lenient.err
    assert (strict.status, ElementTree.fromstring(strict.out).get("failures")) == (1, "1")


def test_the_written_dialect_serves_the_validator(smgwkit, smgw_start_lab, tmp_path):
    lab, file = smgw_start_lab(3, "cls", dialect="theben"), tmp_path / "Our Bench.yaml"
    command = ["check", "gateway", lab.manifest["gateway"]["socks"], "--lab", lab.folder, "--settle", 0.1, "-o", file]
    assert smgwkit(*command, "--only", "connect").status == 0
    assert smgwkit("profiles", "validate", lab.folder / "profiles.yaml", "--vendor", file).status == 0
    assert load_dialect(file).han_curves == ("secp384r1",)
    assert "this file exists" in smgwkit(*command).err


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("cls", "say where the CLS is"),
        ("cls CLOSED --listen 127.0.0.1:0", "give either"),
        ("gateway", "give the ADDRESS"),
        ("aemp", "Missing argument"),
        ("aemp nowhere", "needs a port"),
        ("aemp CLOSED", "connection refused"),
        ("aemp CLOSED --only renegotation", "did you mean 'renegotiation'?"),
        ("aemp CLOSED --skip *", "leaves no check"),
        ("aemp CLOSED --pki gone", "no PKI or lab folder"),
        ("gateway CLOSED --server-name a_b", "--server-name has"),
        ("gateway CLOSED --certificate gone.crt", "gone.crt"),
        ("gateway CLOSED -o dialect.txt", "end the name with .yaml"),
    ],
)
def test_what_cannot_be_examined_exits_with_2(smgwkit, stock_pki, monkeypatch, arguments, message):
    monkeypatch.chdir(stock_pki.folder.parent)
    ran = smgwkit("check", *arguments.replace("CLOSED", str(free_address())).split())
    assert (ran.status, ran.out) == (2, "")
    assert message in ran.err


def test_the_list_covers_the_whole_socks_client_chapter(smgwkit):
    listed = json.loads(smgwkit("check", "list", "--format", "json").out)["checks"]
    ids = {each for check in listed if "CLS (HKS3, SOCKS)" in check["subjects"] for each in check["requirements"]}
    chapter = {
        "InitiateAuthNegotiation": (10, 20, 30),
        "ConnectRequest": (10, 20, 30, 35, 40, 50, 60, 70, 80),
        "ClosingHandshake": (10, 20),
        **{f"{verb}{what}": (10,) for verb in ("Send", "Receive") for what in ("ApplicationData", "SocksTlsRecord")},
    }
    assert {f"REQ.TA.SOCKSTLS.{name}.{number}" for name, numbers in chapter.items() for number in numbers} <= ids
    assert "retry-delay" in smgwkit("check", "list").out


def test_junit_keeps_foreign_text_as_text():
    cases = [Case("a<b", "fail", "Zähler \0 </failure>\nmore", 1.5), Case("b", "skip"), Case("c", "pass")]
    root = ElementTree.fromstring(junit_xml([Suite("s", cases)]))
    assert [root.get(name) for name in ("tests", "failures", "skipped", "time")] == ["3", "1", "1", "1.500"]
    assert root.find(".//failure").text == "Zähler \\x00 </failure>\nmore"
