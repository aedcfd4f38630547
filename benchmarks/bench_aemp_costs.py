"""What one site costs an aEMP on Mosquitto, and red's fan-out beside the bare broker's.

    python benchmarks/bench_aemp_costs.py [SITES]

The aEMP is a process of its own, and sends plain JSON. Linux only.
"""

import os
import resource
import select
import shutil
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from contextlib import ExitStack
from datetime import UTC, datetime
from pathlib import Path

import httpx

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from smgwkit.aemp import AempConfig
from smgwkit.base.config import dump_config
from smgwkit.link.ports import free_address
from smgwkit.pki.authority import Pki
from smgwkit.wire.engine import Engine
from smgwkit.wire.messages import Acknowledgement, GridState, Status, topic
from smgwkit.wire.mqtt import Connect, PacketReader, PacketType, Publish, Subscription
from smgwkit.wire.tls import TlsContext, TlsEngine
from support.brokers import mosquitto
from support.peers import running

ROUNDS = 5
TOKEN = "token-of-the-benchmark"


class Site:
    """A blocking client, so that the time of arrival can be taken before anything is decrypted."""

    def __init__(self, name, port, engine):
        self.name, self.engine = name, engine
        self.socket = socket.create_connection(("127.0.0.1", port), timeout=120)
        self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        self.packets = PacketReader(1 << 20)
        while not engine.established:
            self.socket.sendall(engine.take_output())
            engine.receive(self.socket.recv(65536))
            assert not engine.error, engine.error
        subscription = Subscription(PacketType.SUBSCRIBE, 1, [(topic(name, "down", "#"), 0)])
        self.send(Connect(name).encode() + subscription.encode())

    def send(self, data):
        self.socket.sendall(self.engine.send(data))

    def expect(self, kind, topic_end=""):
        data = b""
        while True:
            for packet in self.packets.feed(data):
                if packet[0] >> 4 == kind and (not topic_end or Publish.decode(packet).topic.endswith(topic_end)):
                    return packet
            received = self.socket.recv(1 << 20)
            assert received, f"{self.name} was cut off"
            data = self.engine.receive(received)

    def acknowledge(self):
        state = GridState.decode(Publish.decode(self.expect(PacketType.PUBLISH, "grid")).payload)
        answer = Acknowledgement(id=state.id, at=datetime.now(UTC))
        self.send(Publish(topic(self.name, "up", "ack"), answer.encode()).encode())
        return state


def fan_out_s(sites, trigger, processes):
    """Until 99% of the sites have something to read: the time that passed, and the CPU time of `processes`."""
    with select.epoll() as poll:
        for site in sites:
            poll.register(site.socket, select.EPOLLIN | select.EPOLLONESHOT)
        used_s, started_s, reached = sum(map(cpu_s, processes)), time.perf_counter(), 0
        trigger()
        while reached < 0.99 * len(sites):
            time.sleep(0.001)
            reached += len(poll.poll(0, len(sites)))
        return time.perf_counter() - started_s, sum(map(cpu_so_far_s, processes)) - used_s


def cpu_so_far_s(process):
    return time.clock_gettime(~process.pid << 3 | 2)  # The clock that clock_getcpuclockid gives on Linux.


def cpu_s(process):
    """Once it has come to rest."""
    while True:
        before_s = cpu_so_far_s(process)
        time.sleep(0.3)
        if (now_s := cpu_so_far_s(process)) - before_s < 0.005:
            return now_s


def medians(rounds):
    return [statistics.median(column) for column in zip(*rounds, strict=True)]


def memory_bytes(process):
    return int(Path(f"/proc/{process.pid}/statm").read_text().split()[1]) * resource.getpagesize()


def bare_broker_s(broker, names):
    port = broker.port
    sites = [Site(name, port, Engine()) for name in names]
    for site in sites:
        site.expect(PacketType.SUBACK)
    sender = Site("sender", port, Engine())
    payload = GridState(phase="red", max_w=0, id=2**40, command=1, sent_at=datetime.now(UTC)).encode()
    messages = b"".join(Publish(topic(name, "down", "grid"), payload).encode() for name in names)
    times_s = []
    for _ in range(ROUNDS):
        times_s.append(fan_out_s(sites, lambda: sender.send(messages), [broker.process]))
        for site in sites:
            site.expect(PacketType.PUBLISH)
    for site in (*sites, sender):
        site.socket.close()
    return medians(times_s)


def red_s(sites, web, processes):
    body = b'{"phase": "red", "all": true}'
    head = f"POST /api/v1/commands HTTP/1.1\r\nHost: {web}\r\nAuthorization: Bearer {TOKEN}\r\n"
    head += f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\n\r\n"
    with socket.create_connection((web.host, web.port)) as call:
        elapsed_s = fan_out_s(sites, lambda: call.sendall(head.encode() + body), processes)
        assert all(site.acknowledge().phase == "red" for site in sites)
        assert call.recv(12) == b"HTTP/1.1 201"
    return elapsed_s


def measure(folder, stack, count):
    names, pki = [f"site-{number}" for number in range(count)], Pki.init(folder / "pki")
    ids = [f"EKIT1{number:09}" for number in range(count)]
    with pki.batch():
        gateways = [pki.issue("gateway", each, save=False) for each in ids]
    broker = stack.enter_context(mosquitto(folder))
    bare_s = bare_broker_s(broker, names)
    tunnel, web, own = free_address(), free_address(), pki.identity("aemp", "tls")
    files = {"trust": pki.trust_path, "certificate": own.certificate_path, "key": own.key_path}
    config = AempConfig(
        tunnel={"listen": tunnel, "limits": {"max_connections_per_second": 1e5}, **files},
        state=folder / "state",
        sites={name: {"gateway_id": each} for name, each in zip(names, ids, strict=True)},
        broker={"urls": broker.url},
        protection={"levels": {"grid": "none"}},
        resend_seconds=3600,
        web={"listen": web, "tokens": [TOKEN]},
    )
    (folder / "aemp.yaml").write_text(dump_config(config))
    command = (sys.executable, "-m", "smgwkit.cli", "aemp", "run", folder / "aemp.yaml")
    aemp = stack.enter_context(running(*command, port=web.port, stderr=subprocess.DEVNULL))
    marks = [(cpu_s(aemp), cpu_s(broker.process))]
    idle_bytes = memory_bytes(aemp)

    def report(what, times):
        marks.append((cpu_s(aemp), cpu_s(broker.process)))
        ours_ms, brokers_ms = (1000 * (after - before) / times for before, after in zip(*marks[-2:], strict=True))
        print(f"  CPU for {what}: aEMP {ours_ms:.3f} ms, broker {brokers_ms:.3f} ms")

    print(f"{count:,} sites")
    sites = []
    for name, gateway in zip(names, gateways, strict=True):
        sites.append(Site(name, tunnel.port, TlsEngine(TlsContext(gateway, server=False), lambda _chain: None)))
        sites[-1].acknowledge()
        sites[-1].expect(PacketType.PUBLISH, "prices")
    report("a connection, with its state and prices", count)
    print(f"  memory for a connected site: {(memory_bytes(aemp) - idle_bytes) / count / 1024:.0f} KiB")
    times_s = [red_s(sites, web, [aemp, broker.process]) for _ in range(ROUNDS)]
    report("a site's command, acknowledged and stored", ROUNDS * count)
    for _ in range(ROUNDS):
        reading = Status(at=datetime.now(UTC), power_w=0).encode()
        for site in sites:
            site.send(Publish(topic(site.name, "up", "status"), reading, 1, packet_id=1).encode())
        for site in sites:
            site.expect(PacketType.PUBACK)
    report("a reading, stored and confirmed", ROUNDS * count)
    headers = {"Authorization": f"Bearer {TOKEN}"}
    latest = httpx.get(f"http://{web}/api/v1/commands", headers=headers, trust_env=False).json()["commands"][0]
    assert latest["counts"]["obeyed"] == count, latest
    for measure, ours_s, peers_s in zip(("elapsed", "CPU"), medians(times_s), bare_s, strict=True):
        times = f"{ours_s * 1000:.0f} ms, bare broker {peers_s * 1000:.0f} ms"
        print(f"  red at 99%, {measure}: {times}, ratio {ours_s / peers_s:.1f}")


def main():
    if not shutil.which("mosquitto", path=f"{os.environ['PATH']}:/usr/sbin"):
        sys.exit("this benchmark needs mosquitto")
    resource.setrlimit(resource.RLIMIT_NOFILE, (resource.getrlimit(resource.RLIMIT_NOFILE)[1],) * 2)
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        measure(Path(folder), stack, int(sys.argv[1]) if len(sys.argv) > 1 else 1000)


if __name__ == "__main__":
    main()
