"""A short chaos run, with real kills and full disks. Planted bugs show that its judgements can fail."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = [pytest.mark.skipif(sys.platform != "linux", reason="the chaos run needs Linux"), pytest.mark.timeout(600)]

SCRIPT = Path(__file__).parents[2] / "benchmarks" / "bench_chaos.py"


def chaos(sites, *plants):
    options = ["--seed=1", "--days=0.05", "--faults=12", "--no-mount", f"--sites={sites}"]
    command = [sys.executable, SCRIPT, *options, *(f"--plant={each}" for each in plants)]
    # A kill loses nothing that the kernel has taken, so waiting for a disk would prove no more.
    in_memory = {"TMPDIR": "/dev/shm"} if os.access("/dev/shm", os.W_OK) else {}
    done = subprocess.run(command, env=os.environ | in_memory, capture_output=True, text=True, check=False)
    return done.returncode, done.stdout + done.stderr


def test_a_short_run_breaks_no_promise():
    status, report = chaos(3)
    assert (status, report.count("\nok ")) == (0, 7), report


def test_planted_bugs_are_found():
    losses = ("readings-lost", "commands-lost", "profiles-lost", "ems-stores-nothing")
    status, report = chaos(1, *losses, "descriptor-leak", "deaf-when-full", "quiet-when-full", "crash")
    findings = [
        *(f"acknowledged {kind}" for kind in ("readings,", "commands,", "profile marked", "charge request for")),
        "under an acknowledged limit",
        "descriptors rose",
        "W in red",
        "no error names the file",
        "ZeroDivisionError",
    ]
    assert (status, [each for each in findings if each not in report]) == (1, []), report
