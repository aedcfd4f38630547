"""`--vendor`: our own EMS and gateway, set up for one dialect and checked under the same or another."""

import asyncio
import json

import pytest

from smgwkit.base.address import Address
from smgwkit.lab import Lab, LabSpec
from smgwkit.lab.checks.run import choose
from smgwkit.lab.checks.session import for_vendor, run_session
from smgwkit.lab.checks.targets import cls_target, gateway_targets
from smgwkit.link.clock import SimulatedClock
from smgwkit.link.ports import free_address
from smgwkit.profiles.dialect import load_dialect
from support.wiring import START

DEPARTING = ["socks-draft", "socks-no-options", "socks-empty-close", "theben", "no-renegotiation-info"]
SOME = ["socks-method", "sub-authentication", "close", "handshake", "tls-1.2", "curves", "renegotiation"]


async def results_of(folder, subject, built_for, vendor, only):
    """Check one part of a lab that is set up for a dialect."""
    clock, vendor = SimulatedClock(START), vendor and load_dialect(vendor)
    async with Lab(folder, LabSpec.single(3, site={"dialect": built_for}), clock) as lab:
        if subject == "cls":
            await lab.site.gateway.stop()
            target = cls_target(None, None, sni=False, pki=folder, certificate=None)
        else:
            [target] = gateway_targets(Address.parse(lab.manifest["gateway"]["socks"]), None, "aemp.lab", folder, None)
        plan = for_vendor([(target, choose([target.role], only)[target.role])], vendor)
        run = asyncio.ensure_future(run_session(plan, clock, say=len, on_result=id, vendor=vendor))
        assert await clock.advance(7200, until=run.done)
    return run.result().reports[0].results


async def check(folder, subject, built_for, vendor, only):
    """The verdicts that are no pass."""
    results = await results_of(folder, subject, built_for, vendor, only)
    return {each.check.name: f"{each.status}: {each.detail}" for each in results if each.status != "pass"}


@pytest.mark.parametrize("subject", ["cls", "gateway"])
@pytest.mark.parametrize("name", DEPARTING)
async def test_device_of_that_dialect_fails_nothing_and_passes_nothing_impossible(tmp_path, subject, name):
    left = await check(tmp_path, subject, name, name, SOME)
    assert [each for each in left.values() if not each.startswith("not-tested")] == []
    assert "dialect" not in left
    impossible = {"socks-draft": "socks-method", "socks-no-options": "sub-authentication", "socks-empty-close": "close"}
    if name in impossible:
        assert f"a gateway of the dialect {name}" in left[impossible[name]]


@pytest.mark.parametrize(
    ("subject", "built_for", "vendor", "seen"),
    [
        ("cls", "standard", "socks-draft", "no SOCKS method"),
        ("cls", "socks-draft", "standard", "no SOCKS method"),
        ("cls", "standard", "socks-no-options", "option list"),
        ("cls", "standard", "no-renegotiation-info", "has renegotiation_info"),
        ("gateway", "standard", "socks-draft", "method is 0x06, not 0x86"),
        ("gateway", "standard", "socks-no-options", "option_exchange is true"),
        ("gateway", "socks-empty-close", "standard", "empty_closing_frame is true"),
        ("gateway", "theben", "standard", "secp256r1 is false"),
        ("gateway", "no-renegotiation-info", "standard", "renegotiation_info is false"),
    ],
)
async def test_device_of_another_dialect_fails(tmp_path, subject, built_for, vendor, seen):
    verdict = (await check(tmp_path, subject, built_for, vendor, ["frames"]))["dialect"]
    assert verdict.startswith("fail") and seen in verdict


def test_scenario_that_the_vendor_lacks_is_not_tested_and_not_waited_for(smgwkit, stock_pki, tmp_path):
    (tmp_path / "ours.yaml").write_text("dialect: ours\nscenarios: [HKS4]\n")
    command = ["check", "cls", "--listen", free_address(), "--pki", stock_pki.folder, "--format", "json"]
    ran = smgwkit(*command, "--vendor", tmp_path / "ours.yaml", "--report", tmp_path / "page.html")
    result = json.loads(ran.out)
    assert (ran.status, result["vendor"]["dialect"]) == (2, "ours")
    assert {(each["status"], each["detail"]) for each in result["checks"]} == {
        ("not-tested", "a gateway of the dialect ours offers no HKS3")
    }
    assert "Nothing could be tested" in (tmp_path / "page.html").read_text()


@pytest.mark.parametrize(("vendor", "cause"), [("thebn", "did you mean 'theben'"), ("theben", "pki variants")])
def test_vendor_that_cannot_be_played_is_refused(smgwkit, stock_pki, vendor, cause):
    ran = smgwkit("check", "cls", "--listen", free_address(), "--pki", stock_pki.folder, "--vendor", vendor)
    assert (ran.status, ran.out) == (2, "")
    assert cause in ran.err


@pytest.mark.parametrize(
    ("choice", "names"),
    [
        ("--only dialect", ["dialect"]),
        ("--only dial*,frames", ["dialect", "frames"]),
        ("--only frames --skip dialect", ["frames"]),
    ],
)
def test_dialect_check_can_be_chosen(smgwkit, stock_pki, choice, names):
    command = ["check", "cls", "--listen", free_address(), "--pki", stock_pki.folder, "--format", "json"]
    ran = smgwkit(*command, "--vendor", "sagemcom", *choice.split())
    assert [each["name"] for each in json.loads(ran.out)["checks"]] == names


def test_dialect_check_needs_a_vendor(smgwkit, stock_pki):
    ran = smgwkit("check", "cls", "--listen", free_address(), "--pki", stock_pki.folder, "--only", "dialect")
    assert (ran.status, "only with --vendor" in ran.err) == (2, True)


@pytest.mark.parametrize(
    ("subject", "built_for", "vendor", "fix"),
    [
        ("cls", "standard", "socks-draft", "TLS never began"),
        ("cls", "standard", "socks-no-options", "TLS was set up"),
        ("cls", "standard", "no-renegotiation-info", "For this gateway, leave renegotiation_info"),
        ("gateway", "no-renegotiation-info", None, "Accept a ClientHello that has renegotiation_info"),
    ],
)
async def test_fix_of_the_handshake_fits_how_far_it_got(tmp_path, subject, built_for, vendor, fix):
    given = (await results_of(tmp_path, subject, built_for, vendor, ["handshake"]))[-1].check.fix
    assert given.startswith(fix)
    assert "certificate" not in given and "Brainpool" not in given
