import json
import socket
import subprocess
import sys
from collections import deque
from contextlib import ExitStack

import pytest

from smgwkit.link import ports
from smgwkit.link.ports import free_address

TAKER = "from smgwkit.link.ports import *; print([free_address().port for _ in range(500)], flush=True); input()"


def test_processes_never_get_the_same_port_though_none_listens_yet():
    with ExitStack() as stack:
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
        takers = [stack.enter_context(subprocess.Popen([sys.executable, "-c", TAKER], **pipes)) for _ in range(3)]
        taken = [port for taker in takers for port in json.loads(taker.stdout.readline())]
    assert len(set(taken)) == 1500


@pytest.mark.parametrize("kind", [socket.SOCK_STREAM, socket.SOCK_DGRAM])
def test_a_port_in_use_is_passed_over(monkeypatch, kind):
    busy, free = free_address().port, free_address().port
    monkeypatch.setattr(ports, "_unused", iter([busy, free]))
    monkeypatch.setattr(ports, "_given", set())
    with socket.socket(socket.AF_INET, kind) as server:
        server.bind(("127.0.0.1", busy))
        assert free_address().port == free


def test_used_up_blocks_are_given_back(monkeypatch):
    monkeypatch.setattr(ports, "_claims", deque())
    monkeypatch.setattr(ports, "_unused", iter(()))
    monkeypatch.setattr(ports, "_HELD_S", -1)
    assert len({free_address() for _ in range(200)}) == 200
    [(claim, _)] = ports._claims
    claim.close()
