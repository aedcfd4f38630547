"""A short chaos run, with real kills and full disks. Planted bugs show that its judgements can fail."""

import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = [pytest.mark.skipif(sys.platform != "linux", reason="the chaos run needs Linux"), pytest.mark.timeout(600)]

SCRIPT = Path(__file__).parents[2] / "benchmarks" / "bench_chaos.py"


def chaos(*plants):
    options = ["--seed", "1", "--days", "0.05", "--faults", "12", "--no-mount", *(f"--plant={each}" for each in plants)]
    done = subprocess.run([sys.executable, SCRIPT, *options], capture_output=True, text=True, check=False)
    return done.returncode, done.stdout + done.stderr


def test_a_short_run_breaks_no_promise():
    status, report = chaos()
    assert (status, report.count("\nok ")) == (0, 7), report


def test_planted_bugs_are_found():
    losses = ("readings-lost", "commands-lost", "profiles-lost", "ems-stores-nothing")
    status, report = chaos(*losses, "descriptor-leak", "deaf-when-full", "quiet-when-full", "crash")
    findings = [
        *(f"acknowledged {kind}" for kind in ("readings,", "commands,", "profile marked", "charge request for")),
        "descriptors rose",
        "W in red",
        "no error names the file",
        "ZeroDivisionError",
    ]
    assert (status, [each for each in findings if each not in report]) == (1, []), report
