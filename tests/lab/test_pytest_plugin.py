"""The plugin as a user meets it: in a pytest of their own, outside the checkout."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from smgwkit.base.errors import InputError

ROOT = Path(__file__).parents[2]

ASYNCHRONOUS = """
import asyncio, ssl
import pytest

@pytest.mark.asyncio
@pytest.mark.smgw(hks=4, external="cls")
async def test_a_server_on_the_tests_own_loop(smgw_async_lab):
    lab, tunnels = smgw_async_lab, []
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.load_cert_chain(lab.path("cls.certificate"), lab.path("cls.key"))
    server = await asyncio.start_server(lambda *ends: tunnels.append(ends), *lab.address("cls.address"), ssl=context)
    await lab.connect()
    reader, writer = (await lab.wait_until(lambda: tunnels))[0]
    await lab.restart_gateway()
    assert await reader.read() == b""
    writer.close()
    server.close()

@pytest.mark.smgw(external=["cls", "aemp"])
def test_that_fails(smgw_lab):
    import socket, sys
    smgw_lab.launch(sys.executable, "-c", "print('my last words')").process.wait()
    with socket.create_connection(smgw_lab.address("gateway.socks")) as cls:
        cls.sendall(bytes([5, 1, 0x86]))
        cls.recv(2)
    smgw_lab.wait_until(lambda: False, timeout_s=0)
"""

LATE = """
import sys
import pytest

DEVICE = '''
import pathlib, sys, own_ems
folder, publish = pathlib.Path(sys.argv[1]), own_ems.mqtt.publish
def with_a_late_one(topic, fields):
    if topic.endswith("status") and (folder / "at").exists():
        fields = {"at": (folder / "at").read_text(), "power_w": 9000}
    return publish(topic, fields)
own_ems.mqtt.publish, own_ems.REPORT_EVERY_S = with_a_late_one, 0.2
own_ems.main(folder, own_ems.Heater())
'''

@pytest.mark.smgw(external="cls", reports={"max_gap": 60})
def test_late(smgw_lab):
    smgw_lab.launch(sys.executable, "-c", DEVICE, smgw_lab.folder, env={"PYTHONPATH": "mine"})
    smgw_lab.set_phase("red")
    smgw_lab.expect("command", within=60)
    (smgw_lab.folder / "soon").write_text(smgw_lab.call(lambda lab: lab.clock.now().isoformat()))
    smgw_lab.expect("command", during=0.5)
    (smgw_lab.folder / "soon").rename(smgw_lab.folder / "at")
    smgw_lab.wait_until(lambda: smgw_lab.call(lambda lab: lab.aemp.commands())[0].counts.get("violated"))
"""

UNUSED = """
import sys

def test_nothing_is_loaded():
    ours = {name.removeprefix("smgwkit.") for name in sys.modules if name.startswith("smgwkit.")}
    assert ours == {"lab", "lab.pytest_plugin", "base", "base.errors", "base.imports"}
    assert not {"cryptography", "pydantic", "OpenSSL"} & set(sys.modules)
"""


def run_pytest(folder, *options):
    environment = {name: value for name, value in os.environ.items() if not name.startswith("PYTEST_")}
    command = [sys.executable, "-m", "pytest", f"--basetemp={folder / 'tmp'}", "--disable-plugin-autoload", *options]
    return subprocess.run(
        [*command, "-p", "smgwkit", "--strict-markers"], cwd=folder, env=environment, capture_output=True, text=True
    )


def test_the_first_example_passes_with_no_other_plugin_and_loads_nothing_before(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "mine")
    (tmp_path / "test_unused.py").write_text(UNUSED)
    ran = run_pytest(tmp_path, "test_unused.py", "mine/test_own_ems.py")
    assert "2 passed" in ran.stdout, ran.stdout + ran.stderr
    assert (ROOT / "examples/test_own_ems.py").read_text() in (ROOT / "docs/pytest.md").read_text()


def test_under_xdist_with_asynchronous_tests_and_a_failure_that_explains_itself(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "mine")
    (tmp_path / "test_more.py").write_text(ASYNCHRONOUS)
    ran = run_pytest(tmp_path, "-p", "xdist", "-p", "asyncio", "-n", "2", "test_more.py", "mine/test_own_cls.py")
    assert "1 failed, 2 passed" in ran.stdout, ran.stdout + ran.stderr
    for words in ("still false after 0 s", "ended with status 0", "SOCKSv5 offers method 0x86", "\nmy last words"):
        assert words in ran.stdout


def test_a_late_reading_fails_the_test_whose_expectation_had_passed(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "mine")
    (tmp_path / "test_late.py").write_text(LATE)
    ran = run_pytest(tmp_path, "test_late.py")
    assert "1 failed in" in ran.stdout, ran.stdout + ran.stderr
    assert "only after the step had passed" in ran.stdout


@pytest.mark.parametrize("smgw_lab", [3, {"hks": 5}], indirect=True)
@pytest.mark.smgw(4, seed=7)
def test_a_parameter_outranks_the_mark(smgw_lab, request):
    assert smgw_lab.manifest["hks"] == (3 if request.node.callspec.params["smgw_lab"] == 3 else 5)
    assert smgw_lab.call(lambda lab: lab.spec.seed) == 7
    smgw_lab.set_phase("red")
    smgw_lab.wait_until(lambda: smgw_lab.site().acknowledged)
    assert any(event.summary.startswith("PUBLISH sites/house/up/ack") for event in smgw_lab.trace)
    with pytest.raises(InputError, match=r"only: .*gateway\.socks"):
        smgw_lab.address("socks")
    with pytest.raises(InputError, match="is no address"):
        smgw_lab.address("cls.key")


@pytest.mark.smgw(external="cls", reports={"max_gap": "1s"})
def test_expect_fails_a_device_that_only_acknowledges_and_refuses_what_cannot_apply(smgw_lab):
    smgw_lab.launch(sys.executable, ROOT / "examples/own_cls.py", smgw_lab.folder)
    smgw_lab.expect("tunnel", within=60)
    smgw_lab.call(lambda lab: lab.aemp.set_phase("red"))
    assert smgw_lab.expect("command", state="acknowledged", within=60) == "acknowledged"
    smgw_lab.expect("message", to="aemp", topic="ack")
    for name, keys in (("power", {"max_w": 0}), ("command", {}), ("quota", {"grace": 0})):
        with pytest.raises(
            AssertionError, match=r"(?s)expected .*observed .*has reported nothing.*at most 0 W.*\nat 2"
        ):
            smgw_lab.expect(name, **keys)
    for name, keys, cause in (
        ("phase", {"phase": "red"}, "needs our EMS"),
        ("powr", {}, "did you mean 'power'"),
        ("power", {"max_w": float("nan")}, "finite"),
        ("log", {"contains": "a"}, "only in a scenario"),
        ("tunnel", {"after": 5}, "use `within`"),
    ):
        with pytest.raises(InputError, match=cause):
            smgw_lab.expect(name, **keys)


@pytest.mark.smgw(external="cls", wallbox="keba")
async def test_expect_takes_no_word_from_a_device_that_should_drive_the_wallbox(smgw_async_lab):
    lab = smgw_async_lab
    lab.launch(sys.executable, ROOT / "examples/own_ems.py", lab.folder)
    await lab.set_phase("red")
    await lab.wait_until(lambda: lab.site().obeys)
    assert lab.address("wallbox.address")[0] == "127.0.0.1"
    with pytest.raises(AssertionError, match="has sent the wallbox no command"):
        await lab.expect("power", max_w=0)


def test_a_lab_that_cannot_start_says_why(smgw_start_lab, smgw_pki):
    with pytest.raises(InputError, match="does not offer HKS4"):
        smgw_start_lab(4, dialect="theben")
    with pytest.raises(InputError, match="not 'ems'"):
        smgw_start_lab(external="ems")
    assert smgw_pki.identity("cls", "han").key_path.exists()
