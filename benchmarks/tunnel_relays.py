"""The processes that bench_tunnel.py compares: `smgwkit gateway run` and HAProxy, before the same echo servers."""

import json
import os
import socket
import subprocess
import sys
import time
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from pathlib import Path

from tunnel_ends import HOST, SUITE, TIMEOUT_S, Client, require

from smgwkit.link.ports import free_address
from smgwkit.pki.ca.authority import Pki
from smgwkit.profiles.builder import Partner, admin_profiles, tunnel_profiles
from smgwkit.profiles.files import write_profiles

ENDS = [sys.executable, Path(__file__).with_name("tunnel_ends.py")]
# The destinations of HKS3. Each has an echo server of its own, so that only the relay is shared.
URGENT, BULK = "aemp.lab", "bulk.lab"

OPENSSL_CONF = """\
openssl_conf = init
[init]
ssl_conf = ssl
[ssl]
system_default = defaults
[defaults]
Groups = P-256:brainpoolP256r1
"""

HAPROXY_COMMON = f"""\
global
    nbthread 1
    maxconn 2000
    tune.ssl.cachesize 0
    ssl-default-bind-ciphers {SUITE}
    ssl-default-server-ciphers {SUITE}
    ssl-default-bind-options force-tlsv12 no-tls-tickets
    ssl-default-server-options force-tlsv12 no-tls-tickets
defaults
    mode tcp
    timeout connect 20s
    timeout client 10m
    timeout server 10m
"""

HAPROXY_RELAY = """\
listen {name}
    bind {address} ssl crt han.pem verify required ca-file {cls}
    server emt {emt} ssl crt tls.pem verify required ca-file pki/trust.crt crl-file {crl} no-ssl-reuse sni str(aemp.lab)
"""


@dataclass
class Relay:
    pid: int
    certificates: dict[str, Path]
    way: str
    ports: dict[str, int]

    def dial(self, destination=URGENT):
        return Client.dial(self.certificates[destination], self.way, self.ports[destination], destination)

    def cpu_s(self):
        """User and system time of all its threads, from the clock that clock_getcpuclockid(3) would name."""
        return time.clock_gettime(~self.pid << 3 | 2)

    def resident_bytes(self):
        return int(Path(f"/proc/{self.pid}/statm").read_text().split()[1]) * os.sysconf("SC_PAGE_SIZE")

    def descriptors(self):
        return len(os.listdir(f"/proc/{self.pid}/fd"))

    @contextmanager
    def flooded(self, tunnels):
        command = [*ENDS, "flood", self.certificates[BULK], self.way, self.ports[BULK], BULK, tunnels]
        with running(command, stdout=subprocess.PIPE) as flood:
            require(flood.stdout.readline(), "the bulk data did not start")
            yield
            require(flood.poll() is None, "the bulk data ended early")


@contextmanager
def running(command, **options):
    with subprocess.Popen([str(word) for word in command], **options) as process:
        try:
            yield process
        finally:
            process.terminate()
            try:
                process.wait(TIMEOUT_S)
            except subprocess.TimeoutExpired:
                process.kill()


class Rig(ExitStack):
    """A PKI and two echo servers, and the relays started before them."""

    def __init__(self, folder):
        super().__init__()
        self.folder = folder
        self.pki = Pki.init(folder / "pki")
        self.emts = {URGENT: free_address(), BULK: free_address()}
        self.hks5_listener = self.enter_context(socket.create_server((HOST, 0)))
        # A CLS may have only one profile for an EMT, so each tunnel has a CLS of its own.
        self.certificates = {URGENT: self.pki.folder / "cls/han.crt"}
        self.certificates |= {name: self.pki.issue("cls", name).certificate_path for name in (BULK, "called")}

    def start_echo_servers(self):
        certificate = self.pki.folder / "aemp/tls.crt"
        for name, address in self.emts.items():
            self._start(name, [*ENDS, "echo", certificate, address.port], address)

    def start_gateway(self):
        socks = free_address()
        write_profiles(self.folder / "profiles.yaml", self._profiles())
        config = {
            "keys": "pki/gateway",
            "trust": str(self.pki.trust_path),
            "crl": str(self.pki.crl_path),
            "profiles": "profiles.yaml",
            "socks": str(socks),
            "wakeup": str(free_address()),
            "tls_versions": ["1.2"],
            "limits": {"max_connections_per_second": 100_000},
        }
        (self.folder / "gateway.json").write_text(json.dumps(config))
        pid = self._start("gateway", [sys.executable, "-m", "smgwkit.cli", "gateway", "run", "gateway.json"], socks)
        return Relay(pid, self.certificates, "socks", dict.fromkeys(self.emts, socks.port))

    def accept_hks5(self):
        return Client.accept(self.certificates["called"], self.hks5_listener)

    def start_haproxy(self, program):
        for use in ("han", "tls"):
            parts = (self.pki.folder / "gateway" / f"{use}.{kind}" for kind in ("crt", "key"))
            (self.folder / f"{use}.pem").write_text("".join(part.read_text() for part in parts))
        addresses = {name: free_address() for name in self.emts}
        relays = (
            HAPROXY_RELAY.format(
                name=name, address=addresses[name], cls=self.certificates[name], emt=emt, crl=self.pki.crl_path
            )
            for name, emt in self.emts.items()
        )
        (self.folder / "haproxy.cfg").write_text(HAPROXY_COMMON + "".join(relays))
        (self.folder / "openssl.cnf").write_text(OPENSSL_CONF)
        environment = os.environ | {"OPENSSL_CONF": str(self.folder / "openssl.cnf")}
        pid = self._start("haproxy", [program, "-db", "-f", "haproxy.cfg"], addresses[URGENT], env=environment)
        return Relay(pid, self.certificates, "tls", {name: address.port for name, address in addresses.items()})

    def _profiles(self):
        def partner(name, address):
            return Partner(address, *(self.pki.folder / name / f"{use}.crt" for use in ("tls", "sig", "enc")))

        cls = self.certificates
        urgent, bulk = partner("aemp", self.emts[URGENT]), partner("aemp", self.emts[BULK])
        called = {"cls_id": "called", "cls_address": f"{HOST}:{self.hks5_listener.getsockname()[1]}", "priority": 9}
        return (
            admin_profiles(partner("gwa", free_address()), free_address())
            .merged(tunnel_profiles(3, cls_certificate=cls[URGENT], emt=urgent, server_name=URGENT, priority=9))
            .merged(
                tunnel_profiles(3, cls_certificate=cls[BULK], emt=bulk, server_name=BULK, cls_id="bulk", emt_id="bulk")
            )
            .merged(tunnel_profiles(5, cls_certificate=cls["called"], emt=urgent, **called))
        )

    def _start(self, name, command, address, **options):
        log = self.folder / f"{name}.log"
        with log.open("wb") as output:
            process = self.enter_context(running(command, cwd=self.folder, stdout=output, stderr=output, **options))
        deadline = time.monotonic() + 60
        while not _listens(address):
            require(process.poll() is None and time.monotonic() < deadline, f"{name} did not start:\n{log.read_text()}")
            time.sleep(0.05)
        return process.pid


def _listens(address):
    with socket.socket() as probe:
        return probe.connect_ex((address.host, address.port)) == 0
