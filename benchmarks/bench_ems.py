"""From red at the aEMP to the command at the wallbox, beside a bare MQTT delivery through the same HKS3 tunnel.

The aEMP, the gateway and the simulated wallbox share one process, and the EMS has another. The grid state is
authenticated. Times are wall-clock, so run it on a quiet machine.

Then the gap at the 48-hour cut, in all three scenarios: from the old tunnel's end at the EMS to the grid state on the
new one. All parts share one process and a simulated clock here, so a gap is the real time spent plus any timer's wait.
"""

import asyncio
import logging
import os
import random
import socket
import statistics
import sys
import tempfile
import time
from datetime import timedelta
from pathlib import Path

import uvloop

sys.path.insert(0, str(Path(__file__).parent.parent / "tests"))

from smgwkit.aemp import Aemp, AempConfig
from smgwkit.base.config import dump_config, load_config
from smgwkit.ems import Ems, EmsConfig
from smgwkit.ems.loop.replanning import favour_event_loop
from smgwkit.ems.planning import Limit, PlanRequest, Vehicle, plan
from smgwkit.ems.sources.aemp.config import AempLinkConfig
from smgwkit.ems.sources.aemp.uplink import Uplink
from smgwkit.lab.devices.keba import KebaSimulator
from smgwkit.link.clock import Clock
from smgwkit.link.ports import free_address
from smgwkit.link.protection import TokenConfig
from smgwkit.link.service import run_process
from smgwkit.pki.keys import personalise_lab
from smgwkit.wire.prices.generated import generate_prices
from support.bench import GATEWAY_ID, Bench

SITE = "house-1"
ROUNDS = 40
PAUSE_S = 0.17  # Longer than the wallbox's gap between commands.
BULK = bytes(32_768)
BULK_PAUSE_S = 0.02
CUTS = 5


class ProbedEms(Ems):
    """It also tells when a bare message arrived, and plans without pause on request."""

    def __init__(self, config, wallbox):
        super().__init__(config, Clock())
        self.is_busy = False
        notes = socket.socket(type=socket.SOCK_DGRAM)
        handlers = self.uplinks["aemp"].handlers
        handlers["bare"] = lambda _: notes.sendto(f"arrived {time.monotonic()}".encode(), (wallbox.host, wallbox.port))
        handlers["bulk"] = len
        handlers["busy"] = self.set_busy

    def set_busy(self, payload):
        self.is_busy = payload == b"on"
        self.spawn(self.keep_planning())

    async def keep_planning(self):
        now = self.clock.now()
        cars = [Vehicle(id=str(n), energy_kwh=20 + n, departure=now + timedelta(hours=30 + 9 * n)) for n in range(5)]
        request = PlanRequest(
            now=now, prices=generate_prices(now), vehicles=cars, limits=[Limit(start=now, max_w=15e3)]
        )
        while self.is_busy:
            await self.clock.in_thread(plan, request)

    async def start(self):
        await super().start()
        self.request_charge(100, None)


class TimedWallbox(KebaSimulator):
    awaited = None

    def datagram_received(self, data, addr):
        if data.startswith(b"arrived "):
            self.awaited.set_result(float(data[8:]))
            return
        if data.startswith(b"curr") and self.awaited and not self.awaited.done():
            self.awaited.set_result(time.monotonic())
        super().datagram_received(data, addr)

    async def delay_ms(self, act):
        await asyncio.sleep(PAUSE_S)
        self.awaited, started = asyncio.Future(), time.monotonic()
        if asyncio.iscoroutine(result := act()):
            await result
        return (await asyncio.wait_for(self.awaited, 60) - started) * 1000


async def send_bulk(aemp):
    while True:
        aemp.exchange.send(SITE, "bulk", BULK)
        await asyncio.sleep(BULK_PAUSE_S)


async def measure(aemp, box):
    quotas_w = iter(range(11_000, 4200, -50))  # Each is lower than the last, so each must reach the box.
    for load in ("idle", "planner busy", "bulk data"):
        aemp.exchange.send(SITE, "busy", b"on" if load == "planner busy" else b"off")
        bulk = asyncio.create_task(send_bulk(aemp)) if load == "bulk data" else None
        await asyncio.sleep(2)
        bare, red = [], []
        for _ in range(ROUNDS):
            bare.append(await box.delay_ms(lambda: aemp.exchange.send(SITE, "bare", bytes(200))))
            red.append(await box.delay_ms(lambda: aemp.set_phase("red", max_w=next(quotas_w))))
        if bulk:
            bulk.cancel()
        bare_ms, red_ms = statistics.median(bare), statistics.median(red)
        print(
            f"{load:<13} bare {bare_ms:6.2f} ms   red {red_ms:6.2f} ms   {red_ms / bare_ms:4.1f}x"
            f"   (medians of {ROUNDS}; slowest: bare {max(bare):.0f} ms, red {max(red):.0f} ms)"
        )


class TimedUplink(Uplink):
    """It notes for how long no grid state could reach it."""

    def __init__(self, config, folder, clock):
        super().__init__(config, SITE, folder, clock, random.Random(0))
        self.gaps_ms, self.ended_s = [], None
        self.handlers |= {"grid": self.note_state, "prices": len}

    def now_s(self):
        return time.monotonic() + self._clock.monotonic_s()

    def note_end(self):
        self.ended_s = self.now_s()

    def note_state(self, _payload):
        if self.ended_s:
            self.gaps_ms.append(1000 * (self.now_s() - self.ended_s))
            self.ended_s = None

    async def _converse(self, channel):
        channel.on_close(self.note_end)
        await super()._converse(channel)


async def measure_cuts(folder, hks):
    tokens = personalise_lab(folder / "tokens", sites=[SITE])
    async with Bench(folder / "street") as bench:
        bench.trust["recheck_seconds"] = 86_400
        config = AempConfig(
            tunnel=bench.emt_fields(),
            sites={SITE: {"gateway_id": GATEWAY_ID, "hks4": hks == 4}},
            state=folder / "aemp",
            protection={"token": TokenConfig.of(tokens.aemp)},
            gwa=bench.gwa_config.api,
            front={"sweep_seconds": 86_400},
            resend_seconds=3600,
        )
        protection = {"token": TokenConfig.of(tokens.sites[SITE])}
        link = AempLinkConfig(tunnel=bench.cls_fields(hks), protection=protection, keepalive_seconds=1800)
        await bench.start_gwa()
        await bench.enter_async_context(Aemp(config, bench.clock))
        uplink = await bench.enter_async_context(TimedUplink(link, folder, bench.clock))
        await bench.start_gateway(bench.profiles(hks))
        await bench.clock.advance(CUTS * 48 * 3600 + 600)
        gaps_ms = uplink.gaps_ms
        assert len(gaps_ms) == CUTS, gaps_ms
        print(
            f"HKS{hks} at the cut: {statistics.median(gaps_ms):.0f} ms "
            f"(median of {CUTS}; longest {max(gaps_ms):.0f} ms)"
        )


async def main(folder):
    clock, keba_listen = Clock(), free_address()
    tokens = personalise_lab(folder / "tokens", sites=[SITE])
    async with Bench(folder / "street", clock) as bench, TimedWallbox(clock, reply_port=keba_listen.port) as box:
        protection = {"token": TokenConfig.of(tokens.aemp)}
        sites = {SITE: {"gateway_id": GATEWAY_ID}}
        config = AempConfig(tunnel=bench.emt_fields(), sites=sites, state=folder / "aemp", protection=protection)
        aemp = await bench.enter_async_context(Aemp(config, clock))
        await bench.start_gateway(bench.profiles(3))
        link = {"tunnel": bench.cls_fields(3), "protection": {"token": TokenConfig.of(tokens.sites[SITE])}}
        boxes = [{"address": box.address}]
        ems = EmsConfig(site=SITE, state=folder / "ems", keba_listen=keba_listen, wallboxes=boxes, aemps=[link])
        (folder / "ems.yaml").write_text(dump_config(ems))
        box.plug_in()
        process = await asyncio.create_subprocess_exec(
            sys.executable, __file__, folder / "ems.yaml", stderr=asyncio.subprocess.DEVNULL
        )
        try:
            async with asyncio.timeout(60):
                while not (aemp.site(SITE).connected and any(text == "ena 1" for _, text in box.commands)):
                    await asyncio.sleep(0.1)
            await measure(aemp, box)
        finally:
            process.kill()
            await process.wait()


if __name__ == "__main__":
    if len(sys.argv) > 1:
        settings = load_config(Path(sys.argv[1]), EmsConfig)
        favour_event_loop()
        run_process(lambda: ProbedEms(settings, settings.wallboxes[0].address))
    else:
        logging.disable(logging.WARNING)
        with tempfile.TemporaryDirectory() as scratch:
            uvloop.run(main(Path(scratch)))
            for scenario in (3, 4, 5):
                asyncio.run(measure_cuts(Path(scratch) / f"hks{scenario}", scenario))
            print(f"load average: {os.getloadavg()[0]:.1f}")
