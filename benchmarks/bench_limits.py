"""Whether each listener keeps its limits, and still serves an honest peer: python bench_limits.py [PORT ...]

Each program runs with its default limits, under a cap on memory and CPU time. The bad input is bounded, goes only to
those processes, and comes from other loopback addresses than the honest peer's, so this needs Linux.
"""

import asyncio
import itertools
import resource
import socket
import sys
import tempfile
import time
from contextlib import AsyncExitStack, suppress
from dataclasses import astuple
from pathlib import Path
from typing import NamedTuple

from limits_stage import GATEWAY_ID, Stage

from smgwkit.base.errors import SmgwkitError
from smgwkit.link.tunnel.channel import Channel
from smgwkit.wire.engine import Engine
from smgwkit.wire.wakeup import build_wakeup

CROWD, RAPID_CONNECTIONS, DATAGRAMS, PIPELINED_REQUESTS = 900, 1500, 20_000, 3000
OVERSIZED_BYTES = 64 << 20
HONEST_WITHIN_S, LONGEST_WAIT_S, WHOLE_RUN_S = 20, 40, 600
MAX_GROWTH_MB = 100

TLS = b"\x16\3\1\x3f\xff\1\0\x3f\xfb"  # The start of a ClientHello of 16 kB
HTTP = b"POST /login HTTP/1.1\r\nHost: localhost\r\nX: "
HUGE_BODY = HTTP + b"x\r\nContent-Length: 999999999\r\n\r\n"
HUGE_PACKET = b"\x10\xff\xff\xff\x7f"


class Port(NamedTuple):
    program: str
    opening: bytes = TLS
    """The start of a first message that never ends."""
    oversized: bytes | None = None
    """For a peer that is let in: the start of a message past the limit."""
    takes_requests: bool = False


PORTS = {
    "socks": Port("gateway", b"\5\1\6\1\1\xff\xff" + TLS),
    "sni": Port("gateway"),
    "consumer": Port("gateway", oversized=HUGE_BODY, takes_requests=True),
    "wakeup": Port("gateway"),
    "management": Port("gwa", oversized=b"HTTP/1.1 200 OK\r\nContent-Length: 999999999\r\n\r\n"),
    "api": Port("gwa", oversized=HUGE_BODY, takes_requests=True),
    "front": Port("aemp", oversized=HUGE_PACKET),
    "reports": Port("aemp", oversized=HUGE_BODY, takes_requests=True),
    "console": Port("aemp"),
    "cls": Port("ems", oversized=HUGE_PACKET),
    "page": Port("ems", HTTP, HUGE_BODY, takes_requests=True),
    "ocpp": Port("ems"),
    "keba": Port("ems"),
    "local": Port("tunnel", b"x"),
}
UDP = ("wakeup", "keba")
_hosts = itertools.count(2)


class Load(AsyncExitStack):
    """One kind of bad input to one port. What each method returns is printed."""

    def __init__(self, stage, name):
        super().__init__()
        self.stage, self.name, self.port = stage, name, PORTS[name]
        self.source = (f"127.0.0.{next(_hosts)}", 0)
        self.target = astuple(stage.at[name])
        self.channels = []
        # Each client of the local port gets a whole tunnel.
        self.crowd = CROWD // 20 if name == "local" else CROWD

    async def connect(self, *, let_in=False):
        engine = self.stage.engine(self.name) if let_in and self.name != "page" else Engine()
        channel = Channel(engine, self.stage.clock)
        self.callback(channel.abort)
        self.channels.append(channel)
        with suppress(OSError, SmgwkitError):
            loop = asyncio.get_running_loop()
            await loop.create_connection(lambda: channel, *self.target, local_addr=self.source)
            await channel.wait_established()
        return channel

    async def gather(self, first_bytes):
        for _ in range(self.crowd):
            (await self.connect()).write(first_bytes)

    def repeatedly(self, work, pause_s):
        async def repeat():
            while True:
                await work()
                await asyncio.sleep(pause_s)

        self.callback(asyncio.create_task(repeat()).cancel)

    async def drip(self):
        for channel in self.channels:
            channel.write(b"a")

    async def silent(self):
        await self.gather(b"")

    async def slow(self):
        async def join():
            (await self.connect()).write(self.port.opening)

        await self.gather(self.port.opening)
        self.repeatedly(self.drip, 0.5)
        self.repeatedly(join, 1 if self.name == "local" else 0.01)

    async def rapid(self):
        for _ in range(RAPID_CONNECTIONS * self.crowd // CROWD):
            (channel := await self.connect()).write(b"nonsense\r\n\r\n")
            channel.close()

    async def oversized(self, *, let_in=False):
        """The sender never reads. What got through includes the kernel's buffers."""
        channel, sent_bytes = await self.connect(let_in=let_in), 0
        channel.write(self.port.oversized if let_in else self.port.opening)
        with suppress(SmgwkitError, TimeoutError):
            async with asyncio.timeout(3):
                while sent_bytes < OVERSIZED_BYTES and not channel.closing:
                    channel.write(b"a" * 65_536)
                    sent_bytes += 65_536
                    await channel.drain()
                    await asyncio.sleep(0)
        assert sent_bytes < OVERSIZED_BYTES or self.name == "local", "it took everything"
        return f"{'closed' if channel.closing else 'held'} after {sent_bytes / 1e6:.1f} MB"

    async def oversized_inside(self):
        return await self.oversized(let_in=True)

    async def pipelined(self):
        for channel in [await self.connect(let_in=True) for _ in range(10)]:
            channel.consume(len)
            channel.write(b"GET / HTTP/1.1\r\nHost: localhost\r\n\r\n" * PIPELINED_REQUESTS)

    async def idle_inside(self):
        """Anyone may finish a handshake with the consumer interface."""
        for _ in range(220):
            await self.connect(let_in=True)

    async def datagrams(self):
        """Too large, and in good form but from a stranger, at up to 2,000 a second."""
        sender = self.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        sender.bind(self.source)
        forged = build_wakeup(GATEWAY_ID, int(time.time()) + 25, self.stage.pki.identity("aemp", "sig").key)
        packets = [forged if self.name == "wakeup" else b'{"Plug": 7}'] * 19 + [b"x" * 9000]
        supply = itertools.islice(itertools.cycle(packets), DATAGRAMS)

        async def send():
            for packet in itertools.islice(supply, 20):
                sender.sendto(packet, self.target)

        self.repeatedly(send, 0.01)
        await asyncio.sleep(1)


def kinds_for(name):
    if name in UDP:
        return ["datagrams"]
    port = PORTS[name]
    more = {"oversized_inside": port.oversized, "pipelined": port.takes_requests, "idle_inside": name == "consumer"}
    return ["oversized", "silent", "slow", "rapid", *(kind for kind, applies in more.items() if applies)]


async def honest_s(stage, name):
    began_s = time.monotonic()
    async with asyncio.timeout(HONEST_WITHIN_S):
        await getattr(stage, name)()
    return time.monotonic() - began_s


async def wait_until_served(stage, name):
    for _ in range(120):
        with suppress(Exception):
            return await honest_s(stage, name)
        if stage.processes[PORTS[name].program].poll() is not None:
            break
        await asyncio.sleep(0.5)
    print(stage.log(PORTS[name].program)[-2000:])
    return await honest_s(stage, name)


async def waiting_time(stage, name):
    """How long a silent peer and one that sends a byte a second may stay."""
    async with Load(stage, name) as quiet, Load(stage, name) as slow:
        channels, began_s = [await quiet.connect(), await slow.connect()], time.monotonic()
        channels[1].write(PORTS[name].opening)
        slow.repeatedly(slow.drip, 1)
        with suppress(TimeoutError):
            async with asyncio.timeout(LONGEST_WAIT_S):
                for channel in channels:
                    await channel.wait_ended()
                print(f"{name:<12}silent and slow peers are closed after {time.monotonic() - began_s:.0f} s")
                return True
    print(f"{name:<12}FAILED: a silent or slow peer stays for more than {LONGEST_WAIT_S} s")
    return False


async def try_load(stage, name, kind, quiet_s):
    program = PORTS[name].program
    before_mb = stage.resident_mb(program)
    try:
        async with Load(stage, name) as load:
            remark = await getattr(load, kind)()
            loaded_s = await honest_s(stage, name)
            growth_mb = stage.resident_mb(program) - before_mb
            if remark is None and load.channels:
                remark = f"{sum(not each.closing for each in load.channels)} of {len(load.channels)} open"
        assert growth_mb < MAX_GROWTH_MB, f"memory grew by {growth_mb:.0f} MB"
    except Exception as error:
        print(f"{name:<12}{kind:<18}FAILED: {error!r:.120}", flush=True)
        return False
    figures = f"{loaded_s * 1000:>7.0f} ms {loaded_s / quiet_s:>6.1f}x {growth_mb:>+6.0f} MB"
    print(f"{name:<12}{kind:<18}{figures}  {remark or ''}", flush=True)
    return True


async def measure(folder, names):
    async with asyncio.timeout(WHOLE_RUN_S), Stage(folder) as stage:
        await stage.start()
        for name in PORTS:
            await wait_until_served(stage, name)
        # The local port has no handshake: a client holds its tunnel for as long as the gateway allows.
        timed = [name for name in names if name not in (*UDP, "local")]
        passed = await asyncio.gather(*(waiting_time(stage, name) for name in timed))
        print(f"\n{'port':<12}{'bad input':<18}honest peer  / quiet  memory")
        for name in names:
            quiet_s = sorted([await wait_until_served(stage, name) for _ in range(3)])[1]
            passed += [await try_load(stage, name, kind, quiet_s) for kind in kinds_for(name)]
        for program, process in stage.processes.items():
            log, is_alive = stage.log(program), process.poll() is None
            passed.append(is_alive and "Traceback" not in log)
            state = f"{stage.resident_mb(program):.0f} MB" if is_alive else "FAILED: it has ended"
            print(f"{program}: {state}, {len(log.splitlines())} log lines, {log.count('Traceback')} tracebacks")
            print(log[log.index("Traceback") :][:1500] if "Traceback" in log else "", end="")
    return all(passed)


if __name__ == "__main__":
    if set(sys.argv[1:]) - set(PORTS):
        sys.exit(f"the ports are {', '.join(PORTS)}")
    hard_limit = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    resource.setrlimit(resource.RLIMIT_NOFILE, (min(hard_limit, 16_384), hard_limit))
    with tempfile.TemporaryDirectory() as scratch:
        sys.exit(not asyncio.run(measure(Path(scratch), sys.argv[1:] or list(PORTS))))
