"""A fleet on one aEMP process and Mosquitto: red beside the bare broker, a reconnection storm, and a site's costs.

    python benchmarks/bench_aemp_costs.py [--plain] [SITES ...]      # default: 1000 10000

Each site has a gateway certificate and an address of its own, and the aEMP has its default limits. All sites connect
at once to an aEMP that sends plain JSON. That is killed under red, and comes back with authenticated phases. To save
time, a fleet of more than 1,000 connects only to the second one, unless --plain is given. Last, the tunnels move to a
front in a process of its own.
Rounds of red alternate with rounds of the bare broker, which has the same bytes to send, but no TLS. Linux only.
"""

import asyncio
import gc
import json
import multiprocessing
import resource
import statistics
import sys
import tempfile
import time
from contextlib import ExitStack, contextmanager
from datetime import UTC, datetime
from functools import partial
from os import getloadavg
from pathlib import Path
from socket import create_connection

import httpx
import uvloop

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))

from fleet_crowd import Site, cpu_s, fan_out_s, serve_bare_fan_outs

from smgwkit.aemp import AempConfig
from smgwkit.aemp.front.config import FrontConfig
from smgwkit.base.config import config_data
from smgwkit.link.ports import free_address
from smgwkit.link.protection import SiteProtection, SiteProtectionConfig, TokenConfig
from smgwkit.pki.ca.authority import Pki
from smgwkit.pki.keys import personalise, personalise_lab
from smgwkit.wire.tls.engine import TlsContext
from support.brokers import mosquitto
from support.peers import listens, running

ROUNDS = 5
PATIENCE_S = 300
MAX_PLAIN_SITES = 1000
TOKEN = "token-of-the-benchmark"


async def until(condition, what):
    started_s = time.monotonic()
    while not condition():
        if time.monotonic() - started_s > PATIENCE_S:
            sys.exit(f"gave up after {PATIENCE_S} s of waiting for {what}")
        await asyncio.sleep(0.05)


class Fleet:
    def __init__(self, folder, count, broker):
        self.folder, self.count, self.broker = folder, count, broker
        self.tunnel, self.web = free_address(), free_address()
        self.names = [f"site-{number}" for number in range(count)]
        self.gateway_ids = [f"EKIT1{number:09}" for number in range(count)]
        self.pki = Pki.init(folder / "pki")
        self.sites, self.tasks, self.processes, self.command = [], [], [], 0

    def issue_certificates(self):
        with self.pki.batch():
            for number, (name, gateway_id) in enumerate(zip(self.names, self.gateway_ids, strict=True)):
                identity = self.pki.issue("gateway", gateway_id, save=False)
                self.sites.append(Site(number, name, TlsContext(identity, server=False)))

    def tokens(self):
        return personalise_lab(self.folder / "tokens", sites=["all"])  # Each site has its own keys, in one file.

    def personalise(self):
        tokens = self.tokens()
        with tokens.aemp.open() as at_aemp, tokens.sites["all"].open() as at_site, at_aemp.batch(), at_site.batch():
            for name in self.names:
                personalise(at_aemp, at_site, aemp="aemp", site=name)

    @contextmanager
    def aemp_running(self, protection, *, front_apart=False):
        own = self.pki.identity("aemp", "tls")
        files = {"certificate": own.certificate_path, "key": own.key_path}
        tunnel = {"listen": self.tunnel, "trust": self.pki.trust_path, "crl": self.pki.crl_path, **files}
        sites = {name: {"gateway_id": each} for name, each in zip(self.names, self.gateway_ids, strict=True)}
        shared = {"sites": sites, "broker": {"urls": self.broker.url}}
        web, state = {"listen": self.web, "tokens": [TOKEN]}, self.folder / "state"
        own_tunnel = None if front_apart else tunnel
        configs = {"run": AempConfig(tunnel=own_tunnel, state=state, protection=protection, web=web, **shared)}
        if front_apart:
            configs["front"] = FrontConfig(tunnel=tunnel, **shared)
        with (self.folder / "aemp.log").open("a") as log, ExitStack() as stack:
            self.processes = []
            for verb, config in configs.items():
                (path := self.folder / f"{verb}.json").write_text(json.dumps(config_data(config)))
                command = (sys.executable, "-m", "smgwkit.cli", "aemp", verb, path)
                self.processes.append(stack.enter_context(running(*command, stderr=log)))
            yield
            for process in self.processes:
                process.kill()

    def used_s(self):
        return sum(cpu_s(process.pid) for process in self.processes)

    async def rest(self):
        """Wait until the aEMP has nothing left to do, and return its CPU time."""
        for _ in range(10 * PATIENCE_S):
            before_s = self.used_s()
            await asyncio.sleep(0.1)
            if self.used_s() - before_s < 0.002:
                break
        return self.used_s()

    def memory_bytes(self):
        pages = (int(Path(f"/proc/{process.pid}/statm").read_text().split()[1]) for process in self.processes)
        return sum(pages) * resource.getpagesize()

    def all_have_the_command(self):
        return all(site.has_prices and site.state and (site.state.command or 0) == self.command for site in self.sites)

    async def wait_for_start(self):
        def one_has_ended():
            return any(process.poll() is not None for process in self.processes)

        await until(lambda: one_has_ended() or listens(self.web.port), "the aEMP")
        assert not one_has_ended(), (self.folder / "aemp.log").read_text()[-2000:]

    async def storm(self):
        """From the aEMP's start until each site has the present state and the prices."""
        started_s, used_s, idle_bytes = time.monotonic(), self.used_s(), self.memory_bytes()
        attempts = sum(site.attempts for site in self.sites)
        self.tasks = self.tasks or [asyncio.create_task(site.stay_connected(self.tunnel)) for site in self.sites]
        await until(self.all_have_the_command, "all sites to connect")
        elapsed_s, used_s = time.monotonic() - started_s, await self.rest() - used_s
        attempts, held_bytes = sum(site.attempts for site in self.sites) - attempts, self.memory_bytes()
        print(
            f"    all connect at once: {elapsed_s:.1f} s; a site takes {attempts / self.count:.1f} attempts, "
            f"{1000 * used_s / self.count:.1f} ms of CPU and {(held_bytes - idle_bytes) / self.count / 1024:.0f} KiB; "
            f"in all {held_bytes / 2**20:.0f} MiB"
        )
        return {"connecting": elapsed_s, "CPU for connecting": used_s, "memory": held_bytes}

    async def red_s(self):
        body = b'{"phase": "red", "all": true}'
        head = f"POST /api/v1/commands HTTP/1.1\r\nHost: {self.web}\r\nAuthorization: Bearer {TOKEN}\r\n"
        head += f"Content-Type: application/json\r\nContent-Length: {len(body)}\r\nConnection: close\r\n\r\n"
        descriptors = [site.channel.socket.fileno() for site in self.sites]
        with create_connection((self.web.host, self.web.port), PATIENCE_S) as call, call.makefile("rb") as answer:
            trigger = partial(call.sendall, head.encode() + body)
            times_s = fan_out_s(descriptors, trigger, [each.pid for each in (*self.processes, self.broker.process)])
            self.command += 1
            await until(self.all_have_the_command, "red")
            assert answer.read().startswith(b"HTTP/1.1 201")
        return times_s

    async def fan_outs(self, bare):
        ours, peers, used_s = [], [], await self.rest()
        for _ in range(ROUNDS):
            ours.append(await self.red_s())
            await self.rest()
            bare.send(self.sites[0].sealed_state)
            peers.append(bare.recv())
        for column, measure in enumerate(("elapsed", "CPU of aEMP and broker")):
            ours_s, peers_s = ([each[column] for each in rounds] for rounds in (ours, peers))
            ratios = sorted(mine / theirs for mine, theirs in zip(ours_s, peers_s, strict=True))
            print(
                f"    red at 99%, {measure}: {1000 * statistics.median(ours_s):.0f} ms, "
                f"bare broker {1000 * statistics.median(peers_s):.0f} ms: "
                f"{statistics.median(ratios):.2f}x (rounds from {ratios[0]:.2f} to {ratios[-1]:.2f})"
            )
        each_ms = 1000 * (await self.rest() - used_s) / ROUNDS / self.count
        print(f"    CPU for a site's command, acknowledged and stored: {each_ms:.2f} ms")
        return {"red": statistics.median(elapsed_s for elapsed_s, _ in ours)}

    async def readings(self):
        used_s = await self.rest()
        for site in self.sites:
            site.report()
        await until(lambda: all(site.confirmed_readings for site in self.sites), "the readings")
        print(f"    CPU for a reading, stored and confirmed: {1000 * (await self.rest() - used_s) / self.count:.2f} ms")
        counts = self.call("GET", "commands?limit=1")["commands"][0]["counts"]
        assert counts["obeyed"] == self.count, counts

    def call(self, method, path, **options):
        with httpx.Client(headers={"Authorization": f"Bearer {TOKEN}"}, trust_env=False, timeout=60) as client:
            return client.request(method, f"http://{self.web}/api/v1/{path}", **options).raise_for_status().json()

    def check_authenticity(self, tokens):
        site, now = self.sites[-1], datetime.now(UTC)
        config = SiteProtectionConfig(token=TokenConfig.of(tokens.sites["all"]))
        protection = SiteProtection(config, site=site.name, state_path=self.folder / "site.json", now=now)
        assert b'"red"' in protection.open("grid", site.sealed_state, now)
        protection.close()


async def measure(folder, stack, count, with_plain):
    def fork(target, *arguments):
        process = multiprocessing.get_context("fork").Process(target=target, args=arguments, daemon=True)
        process.start()
        stack.callback(process.kill)
        return process

    fleet = Fleet(folder, count, stack.enter_context(mosquitto(folder)))
    peer, (bare, far_end) = stack.enter_context(mosquitto(folder)), multiprocessing.Pipe()
    fork(serve_bare_fan_outs, far_end, peer.port, peer.process.pid, fleet.names)
    far_end.close()
    personalising = fork(fleet.personalise)
    with fleet.aemp_running({"levels": {"grid": "none"}}):
        fleet.issue_certificates()
        personalising.join()
        assert bare.recv() == "ready"
        gc.freeze()
        await fleet.wait_for_start()
        print(f"{count:,} sites")
        if with_plain:
            print("  plain")
            await fleet.storm()
            await fleet.fan_outs(bare)
        else:
            fleet.call("POST", "commands", json={"phase": "red", "all": True})
            fleet.command += 1
    tokens = fleet.tokens()
    with fleet.aemp_running({"token": TokenConfig.of(tokens.aemp)}):
        await fleet.wait_for_start()
        print("  authenticated, after kill -9 and a restart")
        figures = await fleet.storm() | await fleet.fan_outs(bare)
        await fleet.readings()
    with fleet.aemp_running({"token": TokenConfig.of(tokens.aemp)}, front_apart=True):
        await fleet.wait_for_start()
        print("  authenticated, with the front in a process of its own")
        await fleet.storm()
        await fleet.fan_outs(bare)
    for task in fleet.tasks:
        task.cancel()
    await asyncio.wait(fleet.tasks)
    fleet.check_authenticity(tokens)
    print(f"  load average: {getloadavg()[0]:.1f}")
    return figures


def main():
    sys.stdout.reconfigure(line_buffering=True)
    counts, results = [int(each) for each in sys.argv[1:] if each[0] != "-"] or [1000, 10_000], []
    descriptors = resource.getrlimit(resource.RLIMIT_NOFILE)[1]
    if 0 < descriptors < max(counts) + 100:
        sys.exit(f"{max(counts)} sites need more than the {descriptors} descriptors that `ulimit -Hn` allows")
    resource.setrlimit(resource.RLIMIT_NOFILE, (descriptors, descriptors))
    for count in counts:
        with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
            results.append(
                uvloop.run(measure(Path(folder), stack, count, count <= MAX_PLAIN_SITES or "--plain" in sys.argv))
            )
    if len(counts) > 1:
        growth = ", ".join(f"{name} {results[-1][name] / first:.1f}x" for name, first in results[0].items())
        print(f"{counts[-1] / counts[0]:g}x the sites, authenticated: {growth}")


if __name__ == "__main__":
    main()
