"""docs/your-own-device.md, with the example programs, which use Python's `ssl` and nothing of ours."""

import json
import os
import re
import shlex
import shutil
import subprocess
import sys
from contextlib import ExitStack
from pathlib import Path

import pytest

from support.peers import running, wait_until

ROOT = Path(__file__).parents[2]
PAGE = (ROOT / "docs/your-own-device.md").read_text()
COMMANDS = "".join(re.findall(r"```sh\n(.*?)```", PAGE, re.DOTALL)).splitlines()
PROGRAMS = {"python": [sys.executable], "smgwkit": [sys.executable, "-m", "smgwkit.cli"]}


def start(stack, line, log):
    words, environment = shlex.split(line), dict(os.environ)
    if "=" in words[0]:
        environment.update([words.pop(0).split("=")])
    options = {"env": environment, "stdout": stack.enter_context(log.open("w")), "stderr": subprocess.STDOUT}
    return stack.enter_context(running(*PROGRAMS[words[0]], *words[1:], **options))


def test_the_walk_through(tmp_path, monkeypatch, smgwkit):
    monkeypatch.chdir(tmp_path)
    shutil.copytree(ROOT / "examples", "examples")
    # The only change: the CLS comes back at once, so that the test need not wait up to a minute.
    cls_file = Path("examples/own_cls.py")
    cls_file.write_text(cls_file.read_text().replace("random.uniform(5, 60)", "0.1"))
    lab_up, aemp, cls, check_aemp, check_cls, _ = COMMANDS
    promised = re.findall(r"```text\n(.*?)```", PAGE, re.DOTALL)[0]
    with ExitStack() as stack:
        lab = start(stack, lab_up, Path("lab.log"))
        wait_until(Path("mylab/lab.json").exists, "the lab")
        address = json.loads(Path("mylab/lab.json").read_text())["aemp"]["address"]
        start(stack, aemp, Path("aemp.log"))
        wait_until(lambda: "ready" in Path("aemp.log").read_text(), "the aEMP")
        start(stack, cls, Path("cls.log"))
        wait_until(lambda: "sites/house/up/ack" in Path("aemp.log").read_text(), "the acknowledgement")
        assert promised in Path("cls.log").read_text()
        lab.terminate()
        lab.wait()
        # The aEMP refuses within the handshake, but the CLS needs time to send its first data.
        for line, settle_s in ((check_aemp.replace("AEMP", address), 0.1), (check_cls, 1)):
            ran = smgwkit(*shlex.split(line)[1:], "--settle", settle_s)
            assert ran.status == 0, ran.out
            assert re.findall(r"^FAIL +(\S+)", ran.out, re.MULTILINE) == ["tls-1.3"], ran.out


def test_the_scenario_passes_the_example(tmp_path, monkeypatch, smgwkit):
    monkeypatch.chdir(ROOT)
    monkeypatch.setenv("PATH", f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}")
    assert (ROOT / "examples/own_ems.yaml").read_text() in PAGE
    ran = smgwkit(*shlex.split(COMMANDS[-1])[1:], "--report", tmp_path / "report.html")
    assert (ran.status, ran.out.count("as the device reports")) == (0, 4), ran.out


@pytest.mark.parametrize("smgw_lab", [4, 5], indirect=True)
@pytest.mark.smgw(external="cls")
def test_the_cls_listens_in_hks4_and_hks5(smgw_lab):
    cls = smgw_lab.launch(sys.executable, ROOT / "examples/own_cls.py", smgw_lab.folder)
    smgw_lab.wait_until(lambda: "ready" in cls.output)
    if smgw_lab.manifest["hks"] == 4:
        smgw_lab.connect()
    smgw_lab.set_phase("red")
    smgw_lab.wait_until(lambda: smgw_lab.site().acknowledged)
    assert "phase red" in cls.output


@pytest.mark.smgw(hks=5, external="aemp")
def test_the_aemp_steers_our_ems(smgw_lab):
    aemp = smgw_lab.launch(sys.executable, ROOT / "examples/own_aemp.py", smgw_lab.folder)
    smgw_lab.wait_until(lambda: "sites/house/up/ack" in aemp.output)
    assert smgw_lab.call(lambda lab: lab.ems.in_force.max_w) == 4200
