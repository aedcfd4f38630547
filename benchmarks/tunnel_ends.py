"""The client and the echo server that bench_tunnel.py puts on either side of each relay.

As a program it is one of two helpers: `echo CERT PORT`, or `flood CERT socks|tls PORT SERVER_NAME TUNNELS`.
"""

import os
import select
import socket
import sys
import time
from dataclasses import replace
from functools import cache
from pathlib import Path

from smgwkit.base.address import Address
from smgwkit.link.clock import Clock
from smgwkit.link.service import run_process
from smgwkit.link.tunnel.listener import Listener, ListenerLimits
from smgwkit.pki.identity import Identity
from smgwkit.wire.socks.engines import SocksClient
from smgwkit.wire.tls.engine import TlsContext, TlsEngine
from smgwkit.wire.tls.policy import TlsPolicy

HOST = "127.0.0.1"
# OpenSSL before 3.2, which Debian 12's HAProxy uses, knows Brainpool in TLS 1.2 only.
SUITE = "ECDHE-ECDSA-AES128-GCM-SHA256"
POLICY = TlsPolicy(versions=("1.2",), suites=(SUITE,), curves=("secp256r1", "brainpoolP256r1"))
AGREED = f"TLSv1.2 {SUITE} secp256r1".encode()
TIMEOUT_S = 20
MESSAGE = os.urandom(200)
BLOCK = os.urandom(1 << 18)
WINDOW_BYTES = 8 * len(BLOCK)


def require(condition, complaint):
    if not condition:
        raise RuntimeError(complaint)


@cache
def context(certificate, *, server):
    # A client names the last of its curves first, and a server follows a client that names only two.
    policy = POLICY if server else replace(POLICY, curves=POLICY.curves[::-1])
    return TlsContext(Identity.load(certificate, certificate.with_suffix(".key")), server=server, policy=policy)


def trust_anyone(_chain):
    """The ends are not measured, so they check no certificate. The relays do."""


def agreed(tls):
    return f"{tls.parameters.version} {tls.parameters.suite} {tls.parameters.group}".encode()


class Client:
    """A CLS on a blocking socket. It makes sure that both legs run the agreed TLS version, suite and group."""

    def __init__(self, connection, tls, engine=None):
        self._socket, self._engine = connection, engine or tls
        connection.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connection.settimeout(TIMEOUT_S)
        greeting = b""
        while not greeting.endswith(b"\n"):
            connection.sendall(self._engine.take_output())
            greeting += self._receive()
        require(agreed(tls) == AGREED == greeting.strip(), f"the legs run {agreed(tls)} and {greeting}")
        require(tls.peer_chain, "the relay showed no certificate")

    @classmethod
    def dial(cls, certificate, way, port, server_name):
        tls = TlsEngine(context(certificate, server=False), trust_anyone, server_name)
        engine = SocksClient(tls, Address(server_name, 443)) if way == "socks" else tls
        return cls(socket.create_connection((HOST, port), TIMEOUT_S), tls, engine)

    @classmethod
    def accept(cls, certificate, listener):
        listener.settimeout(TIMEOUT_S)
        return cls(listener.accept()[0], TlsEngine(context(certificate, server=True), trust_anyone))

    def round_trip_s(self):
        started, answer = time.perf_counter(), b""
        self._socket.sendall(self._engine.send(MESSAGE))
        while len(answer) < len(MESSAGE):
            answer += self._receive()
        elapsed_s = time.perf_counter() - started
        require(answer == MESSAGE, "the echo differs from the message")
        return elapsed_s

    def close(self):
        self._engine.close()
        self._socket.sendall(self._engine.take_output())
        while self._socket.recv(4096):
            pass
        self._socket.close()

    def drop(self):
        self._socket.close()

    def _receive(self):
        data = self._socket.recv(len(BLOCK))
        plain = self._engine.receive(data)
        require(data and not self._engine.error, f"the tunnel ended: {self._engine.error}")
        return plain


class Transfer:
    """Blocks on their way through a client's tunnel and back. Every byte that returns is compared."""

    def __init__(self, client, total_bytes):
        self._client, self._total_bytes = client, total_bytes
        self._unsent = memoryview(b"")
        self._sent_bytes = self._echoed_bytes = 0
        self._expected = BLOCK * 3

    def fileno(self):
        return self._client._socket.fileno()

    @property
    def done(self):
        return self._echoed_bytes == self._total_bytes

    @property
    def can_send(self):
        return self._unsent or self._sent_bytes < min(self._total_bytes, self._echoed_bytes + WINDOW_BYTES)

    def send(self):
        if not self._unsent:
            self._unsent = memoryview(self._client._engine.send(BLOCK))
            self._sent_bytes += len(BLOCK)
        self._unsent = self._unsent[self._client._socket.send(self._unsent) :]

    def receive(self):
        plain = self._client._receive()
        require(self._expected.startswith(plain, self._echoed_bytes % len(BLOCK)), "the echo differs from the data")
        self._echoed_bytes += len(plain)


def echo_bulk(clients, bytes_each):
    transfers = [Transfer(client, bytes_each) for client in clients]
    while busy := [each for each in transfers if not each.done]:
        readable, writable, _ = select.select(busy, [each for each in busy if each.can_send], [], TIMEOUT_S)
        require(readable or writable, "the transfer is stuck")
        for transfer in writable:
            transfer.send()
        for transfer in readable:
            transfer.receive()


def serve_echo(certificate, port):
    async def echo(channel):
        channel.write(agreed(channel.tls) + b"\n")
        channel.splice(channel)
        await channel.wait_ended()

    def engine():
        return TlsEngine(context(certificate, server=True), trust_anyone)

    limits = ListenerLimits(max_connections_per_second=100_000)
    run_process(lambda: Listener("the echo server", Address(HOST, port), engine, echo, Clock(), limits=limits))


def flood(certificate, way, port, server_name, tunnels):
    """Keep tunnels full until the benchmark ends this process, or a minute has passed."""
    clients = [Client.dial(certificate, way, port, server_name) for _ in range(tunnels)]
    echo_bulk(clients, len(BLOCK))
    print("flooding", flush=True)
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline:
        echo_bulk(clients, 1024 * len(BLOCK))


if __name__ == "__main__":
    match sys.argv[1:]:
        case ["echo", certificate, port]:
            serve_echo(Path(certificate), int(port))
        case ["flood", certificate, way, port, server_name, tunnels]:
            flood(Path(certificate), way, int(port), server_name, int(tunnels))
        case _:
            sys.exit(__doc__)
