"""A short chaos run, with real kills and full disks. Planted bugs show that its judgements can fail."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = [pytest.mark.skipif(sys.platform != "linux", reason="the chaos run needs Linux"), pytest.mark.timeout(600)]

SCRIPT = Path(__file__).parents[2] / "benchmarks" / "bench_chaos.py"
HAS_MOSQUITTO = shutil.which("mosquitto", path=f"{os.environ.get('PATH', '')}:/usr/sbin")


def chaos(sites, faults, drills, plants=()):
    options = ["--seed=1", "--days=0.05", f"--faults={faults}", "--no-mount", f"--sites={sites}"]
    options += [f"--drill={each}" for each in drills] + [f"--plant={each}" for each in plants]
    command = [sys.executable, SCRIPT, *options, *([] if HAS_MOSQUITTO else ["--embedded-broker"])]
    # A kill loses nothing that the kernel has taken, so waiting for a disk would prove no more.
    in_memory = {"TMPDIR": "/dev/shm"} if os.access("/dev/shm", os.W_OK) else {}
    done = subprocess.run(command, env=os.environ | in_memory, capture_output=True, text=True, check=False)
    return done.returncode, done.stdout + done.stderr


def test_a_short_run_breaks_no_promise():
    status, report = chaos(3, 12, ["ems-starts-full", "gateway-runs-full", "aemp-runs-full", "database-restored"])
    assert (status, report.count("\nok ")) == (0, 12), report


def test_planted_bugs_are_found():
    losses = ("readings-lost", "commands-lost", "profiles-lost", "ems-stores-nothing")
    status, report = chaos(
        1, 0, ["ems-runs-full"], [*losses, "descriptor-leak", "deaf-when-full", "quiet-when-full", "crash"]
    )
    findings = [
        *(f"acknowledged {kind}" for kind in ("readings,", "orders,", "profile marked", "charge request for")),
        "descriptors rose",
        "W in red",
        "no error names the file",
        "ZeroDivisionError",
    ]
    assert (status, [each for each in findings if each not in report]) == (1, []), report


def test_planted_breaches_of_limits_and_verdicts_are_found():
    plants = ("late-is-violated", "nothing-learnt", "loss-unnoticed")
    status, report = chaos(1, 0, ["late-command", "database-lost"], plants)
    findings = [
        "where 0 W were allowed",
        "from before it had begun and reached the site",
        "violated at the aEMP, and obeyed in the EMS's record",
        "was used a second time",
        "the aEMP does not ask",
    ]
    assert (status, [each for each in findings if each not in report]) == (1, []), report
