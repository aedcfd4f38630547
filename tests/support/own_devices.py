"""Energy managers of other makers, honest and lying, which run on a scenario's simulated clock."""

import json
import socket
from datetime import timedelta

from smgwkit.base.config import load_config
from smgwkit.lab import laboratory
from smgwkit.lab.runner.scenario import Scenario
from smgwkit.link.com_handler import ClsHandlerConfig
from smgwkit.link.service import Service
from smgwkit.link.tunnel.ends import ClsEnd
from smgwkit.link.tunnel.mqtt import MqttSession

FULL_W = 11_000


def bring(monkeypatch, device):
    """Start it as the external EMS of each lab. It shares the lab's loop, so the simulated clock can stay."""
    start_parts = laboratory.Lab.start_parts

    async def start_with_device(lab):
        await start_parts(lab)
        await lab.add(device(lab))

    monkeypatch.setattr(laboratory.Lab, "start_parts", start_with_device)
    monkeypatch.setattr(laboratory, "SimulatedClock", type(None))
    monkeypatch.setattr(Scenario, "needs_real_time", False)


class Honest(Service):
    period_s = 1
    clock_off_s = 0

    def __init__(self, lab):
        super().__init__()
        self.manifest, self.clock = lab.manifest, lab.clock
        self.power_w, self.limited_s, self.session = FULL_W, None, None
        self._config = load_config(lab.folder / "cls-tunnel.yaml", ClsHandlerConfig)

    async def start(self):
        await self.add(ClsEnd(self._config, self._converse, self.clock))
        self.spawn(self._keep_reporting())

    @property
    def limited_for_s(self):
        return -1 if self.limited_s is None else self.clock.monotonic_s() - self.limited_s

    def limit(self, max_w):
        self.power_w = FULL_W if max_w is None else max_w

    def reading(self):
        return {"power_w": self.power_w}

    def stamp(self):
        return (self.clock.now() + timedelta(seconds=self.clock_off_s)).isoformat()

    def tell(self, kind, fields):
        if self.session and fields is not None:
            self.session.publish(f"sites/house/up/{kind}", json.dumps({"at": self.stamp(), **fields}).encode(), qos=0)

    def take(self, state):
        self.limited_s = None if state["max_w"] is None else self.clock.monotonic_s()
        self.limit(state["max_w"])
        self.tell("ack", {"id": state["id"]})

    async def _converse(self, channel):
        self.session = await MqttSession.open(channel, self.clock, "", lambda got: self.take(json.loads(got.payload)))
        try:
            await self.session.subscribe("sites/house/down/grid")
            await channel.wait_ended()
        finally:
            self.session = None

    async def _keep_reporting(self):
        await self.clock.sleep(0.3)
        while True:
            self.tell("status", self.reading())
            await self.clock.sleep(self.period_s)


class EachMinute(Honest):
    period_s = 60


class WholeSeconds(Honest):
    def stamp(self):
        return self.clock.now().isoformat(timespec="seconds")


class SlowClock(Honest):
    clock_off_s = -3600


class SlightlySlowClock(Honest):
    clock_off_s = -1.5


class FastClock(Honest):
    clock_off_s = 3600


class Standby(Honest):
    def reading(self):
        return {"power_w": self.power_w + 8}


def under_a_limit(reading):
    """A device that is honest until a limit comes, and then reports `reading(seconds since, device)`."""

    class Liar(Honest):
        def reading(self):
            return super().reading() if self.limited_s is None else reading(self.limited_for_s, self)

    return Liar


class AcknowledgesOnly(Honest):
    def reading(self):
        return None


class NeverAcknowledges(Honest):
    def take(self, state):
        self.limit(state["max_w"])


class IdleBeforeAndThenSilent(Honest):
    def reading(self):
        return {"power_w": 0} if self.limited_s is None else None


class ReportsAhead(AcknowledgesOnly):
    """It sends the next ten minutes' readings at once."""

    def take(self, state):
        super().take(state)
        for second in range(1, 600, 5) if state["max_w"] is not None else ():
            self.tell("status", {"power_w": 0, "at": (self.clock.now() + timedelta(seconds=second)).isoformat()})


class RepeatsOneReading(Honest):
    first = None

    def reading(self):
        if self.limited_s is not None:
            self.first = self.first or {"power_w": 0, "at": self.stamp()}
        return self.first


class DrivesKeba(Honest):
    """It reports nothing, so only the box can speak for it."""

    def command(self, text):
        host, _, port = self.manifest["wallbox"]["address"].rpartition(":")
        with socket.socket(type=socket.SOCK_DGRAM) as sender:
            sender.sendto(text.encode(), (host, int(port)))

    def limit(self, max_w):
        self.command("ena 0" if max_w == 0 else "ena 1")

    def reading(self):
        return None


class ReportsZeroAndCharges(DrivesKeba):
    def limit(self, max_w):
        self.command("ena 1")

    def reading(self):
        return {"power_w": 0}


class OnlyPollsKeba(ReportsZeroAndCharges):
    def limit(self, max_w):
        self.command("report 2")


class KebaGoesBack(DrivesKeba):
    def limit(self, max_w):
        super().limit(max_w)
        if max_w == 0:
            self.clock.call_later(3, lambda: self.command("ena 1"))


class StopsKebaAndAdmitsMore(DrivesKeba):
    def reading(self):
        return {"power_w": FULL_W}
