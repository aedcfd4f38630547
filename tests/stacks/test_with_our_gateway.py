"""The recipes in a whole tunnel, through our gateway and in real time."""

import asyncio
import json
import os
import subprocess
from dataclasses import replace

import pytest

from smgwkit.lab.checks.examining.terms import Role
from smgwkit.link.clock import Clock
from smgwkit.link.ports import free_address
from smgwkit.pki.ca.authority import Pki
from smgwkit.pki.ca.variants import BUNDLE
from support.bench import Bench
from support.stacks import cases
from support.stacks.trial import Trial
from support.stacks.truth import MQTT

NAMED = {case.name: case for case in (*cases.RECIPES, *cases.VARIANTS)}
NO_RENEGOTIATION_INFO = NAMED["gnutls/no-renegotiation-info"]
STACKS = [case for case in cases.RECIPES if not case.behind]


@pytest.fixture
async def bench(kitchen, tmp_path):
    async with Bench(tmp_path, Clock(), Pki.open(kitchen.pki_folder)) as made:
        yield made


async def far_end(bench, trial):
    """Our own end of a tunnel that has the case's program at its other end."""
    role, tunnels = trial.case.role, asyncio.Queue()

    async def hold(channel):
        tunnels.put_nowait(channel)
        await channel.wait_ended()

    if role is Role.AEMP:
        await bench.start_cls(5)
        await bench.start_gateway(bench.profiles(5, emt_address=trial.address))
        while not bench.cls_tunnels:
            await asyncio.sleep(0.02)
        return bench.cls_tunnels[0]
    await bench.start_emt(handle=hold)
    if role is Role.LISTENING_CLS:
        bench.cls_address = trial.address
        await bench.start_gateway(bench.profiles(5))
    else:
        way = "sni" if role is Role.SNI_CLS else "socks"
        await bench.start_gateway(bench.profiles(3, opening=way), **{way: trial.address})
        trial.enter_context(trial.program.running(listening=False))
    return await tunnels.get()


@pytest.mark.parametrize("case", [*STACKS, NO_RENEGOTIATION_INFO], ids=str)
async def test_data_goes_there_and_back(case, trial, bench):
    sent = MQTT[0] if case.speaks == "mqtt" else os.urandom(200_000)
    wanted, received = MQTT[1].encode() if case.speaks == "mqtt" else sent, b""
    async with asyncio.timeout(120):
        channel = await far_end(bench, trial)
        channel.write(sent)
        while len(received) < len(wanted) and (more := await channel.read()):
            received += more
    assert received == wanted, trial.program.log


@pytest.mark.parametrize("case", [cases.HKS3_CLIENT], ids=str)
async def test_the_hks3_client_says_why_it_has_no_tunnel(case, trial, bench):
    await bench.start_gateway(bench.profiles(3), socks=trial.address)
    for old, new, said in (
        ("aemp.lab", "aemp.lab", "refused CONNECT with REP 05"),
        ("aemp.lab", "other.lab", "refused CONNECT with REP 02"),
        ("gateway/han.crt", "cls/han.crt", "Certificate verification failed"),
    ):
        with replace(trial.program, command=trial.program.command.replace(old, new)).running(listening=False):
            async with asyncio.timeout(120):
                while said not in trial.program.log:
                    await asyncio.sleep(0.02)
    assert "tunnel open" not in trial.program.log


@pytest.mark.parametrize("case", [cases.HKS3_CLIENT.but("variants", "", ("gateway/han.crt", BUNDLE))], ids=str)
async def test_the_hks3_client_takes_each_kind_of_gateway_certificate_that_it_is_given(case, trial):
    results = await trial.check(["gateway-*", "sm-pki-match"], trusts=[trial.pki / BUNDLE])
    assert {name: each.status for name, each in results.items()} == dict.fromkeys(
        ("gateway-curves", "gateway-sm-pki", "sm-pki-match"), "pass"
    )


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("aemp.lab", "", "usage:"),
        ("aemp.lab", "AEMP_lab", "AEMP_lab: a server name has 1 to 63"),
        ("aemp.lab", "a" * 64, "a server name has 1 to 63"),
        ("cls/han.crt", "gone.crt", "pki/gone.crt: "),
        ("cls/han.key", "gateway/han.key", "the key is not the certificate's"),
    ],
)
def test_the_hks3_client_refuses_bad_arguments(kitchen, tmp_path, old, new, said):
    program = kitchen.set_up(cases.HKS3_CLIENT.recipe, tmp_path / "client", free_address().port)
    ran = subprocess.run(program.command.replace(old, new).split(), cwd=program.folder, capture_output=True, text=True)
    assert (ran.returncode, said in ran.stderr) == (2, True), ran.stderr


@pytest.mark.parametrize(("case", "has_it"), [(cases.GNUTLS, True), (NO_RENEGOTIATION_INFO, False)], ids=str)
def test_openssl_sees_which_server_lacks_renegotiation_info(case, trial, has_it):
    assert ("renegotiate(65281)" in trial.witness().usual.message("ServerHello")) == has_it


async def test_wolfssl_with_a_brainpool_key_in_pkcs8_fails_the_handshake_for_openssl_and_for_us(kitchen, tmp_path):
    key = f"{cases.BRAINPOOL_HAN}.key"
    case = NAMED["wolfssl/brainpool-key"].but("pkcs8", "handshake", ("cls-sec1.key pki/", f"{key} pki/"))
    async with Trial(case, kitchen, tmp_path) as trial:
        with pytest.raises(AssertionError, match="bad signature"):
            await trial.truth()
        assert (await trial.check(["handshake"]))["handshake"].status == "fail"


@pytest.mark.parametrize("case", [NAMED["haproxy/secp256k1"]], ids=str)
async def test_the_command_points_from_a_failure_to_a_recipe_that_exists(case, trial, smgwkit):
    words = ["check", "aemp", trial.address, "--pki", trial.pki, "--only", "other-curves", "--settle", 0.1]
    ran = await asyncio.to_thread(smgwkit, *words, "--format", "json")
    [result] = json.loads(ran.out)["checks"]
    assert (ran.status, result["status"]) == (1, "fail")
    assert os.path.isfile(result["recipe"].partition(": ")[2])
