"""Finding and running the outside programs that the tests talk to."""

import os
import shutil
import socket
import subprocess
import time
from contextlib import contextmanager

import pytest


def unavailable(reason):
    """Skip on a laptop; fail under CI, which must have everything."""
    (pytest.fail if os.environ.get("CI") else pytest.skip)(reason)


def program(name):
    path = shutil.which(name) or shutil.which(name, path="/usr/sbin:/usr/local/sbin")
    return path or unavailable(f"{name} is not installed")


def wait_until(condition, what, timeout_s=60):
    deadline = time.monotonic() + timeout_s
    while not (result := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return result


def listens(port):
    with socket.socket() as probe:
        return probe.connect_ex(("127.0.0.1", port)) == 0


@contextmanager
def running(*command, port=None, **options):
    """Run a program for the length of a block, waiting first until it listens on `port`."""
    with subprocess.Popen([str(word) for word in command], **options) as process:
        try:
            if port:
                wait_until(lambda: process.poll() is not None or listens(port), f"{command[0]} to listen")
                assert process.poll() is None, f"{command[0]} ended with status {process.returncode}"
            yield process
        finally:
            process.terminate()
            try:
                process.wait(15)
            except subprocess.TimeoutExpired:
                process.kill()
