"""Ctrl-C, a closed pipe and a full disk end a command without a traceback."""

import os
import signal
import subprocess
import sys

from support.peers import running

SMGWKIT = [sys.executable, "-m", "smgwkit.cli"]


def as_in_the_foreground():
    """A shell's background job ignores SIGINT, and passes that on."""
    signal.signal(signal.SIGINT, signal.SIG_DFL)


def test_ctrl_c_in_a_scenario(tmp_path):
    (tmp_path / "long.yaml").write_text("timeline: [{expect: tunnel, within: 5min}, {at: 300d, expect: tunnel}]")
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with running(
        *SMGWKIT, "lab", "run", "long.yaml", cwd=tmp_path, preexec_fn=as_in_the_foreground, **pipes
    ) as process:
        assert any("pass" in line for line in process.stdout), process.stderr.read()
        process.send_signal(signal.SIGINT)
        assert (process.communicate()[1], process.returncode) == ("", 130)


def test_a_closed_pipe():
    reading, writing = os.pipe()
    os.close(reading)
    ran = subprocess.run([*SMGWKIT, "--version"], stdout=writing, stderr=subprocess.PIPE, text=True)
    os.close(writing)
    assert ran.stderr == ""
    assert ran.returncode != 0


def test_a_full_disk():
    with open("/dev/full", "w") as full:
        ran = subprocess.run([*SMGWKIT, "--version"], stdout=full, stderr=subprocess.PIPE, text=True)
    assert (ran.stderr, ran.returncode) == ("error: cannot write: No space left on device\n", 2)
