"""An EMS with simulated wallboxes on a simulated clock."""

import asyncio
from datetime import UTC, datetime, timedelta

from smgwkit.ems import Ems, EmsConfig
from smgwkit.ems.control.house_load import HOUSE_READING_LASTS_S
from smgwkit.ems.control.limits import Order
from smgwkit.ems.control.reading import Reading
from smgwkit.lab.devices.keba import KebaSimulator
from smgwkit.link.clock import SimulatedClock
from smgwkit.link.ports import free_address
from smgwkit.wire.prices.slots import PriceSlot

START = datetime(2025, 5, 10, 16, tzinfo=UTC)
HOUR = 3600
FULL_W = 11_040


def at(hours):
    return START + timedelta(hours=hours)


def hourly(*cents):
    return [PriceSlot(start=at(hour), end=at(hour + 1), eur_per_kwh=price / 100) for hour, price in enumerate(cents)]


class House:
    def __init__(self, folder, clock=None):
        self.folder = folder
        self.clock = clock or SimulatedClock(START)
        self.keba_listen = free_address()
        self.boxes = []
        self.ems = None

    @property
    def box(self):
        return self.boxes[0]

    async def add_box(self, **options):
        box = KebaSimulator(self.clock, reply_port=self.keba_listen.port, **options)
        self.boxes.append(await box.__aenter__())
        return box

    def settings(self, wallbox=None, **settings):
        wallboxes = [
            {"id": "abcd"[number], "address": str(box.address), "poll_seconds": 30, **(wallbox or {})}
            for number, box in enumerate(self.boxes)
            if isinstance(box, KebaSimulator)
        ]
        common = {"site": "house-1", "state": str(self.folder / "state"), "keba_listen": str(self.keba_listen)}
        return {**common, "wallboxes": wallboxes, **settings}

    def configure(self, **settings):
        self.config = EmsConfig.model_validate(self.settings(**settings))

    async def start(self, prices=(), **settings):
        if not self.boxes:
            await self.add_box()
        self.configure(**settings)
        await self.restart()
        if prices:
            self.set_prices(*prices)
        if isinstance(self.clock, SimulatedClock):
            await self.clock.advance(6)
        return self.ems

    async def charging(self, **settings):
        """Start with a car that draws full power."""
        await self.start(**settings)
        self.box.plug_in()
        self.ems.request_charge(60, None, self.config.wallboxes[0].id)
        await self.wait(52)
        return self.ems

    async def until(self, condition):
        """Wait in real time, for what an outside program or a thread does."""
        async with asyncio.timeout(60):
            while not condition():
                await asyncio.sleep(0.005)

    async def restart(self, *, keeps_limits=False):
        """A real source restores its limit before control starts. `keeps_limits` does so for those of `limit`."""
        orders = self.ems.limits.orders if keeps_limits else {}
        await self.stop_ems()
        ems = Ems(self.config, self.clock)
        ems.limits.orders |= orders
        self.ems = await ems.__aenter__()
        return self.ems

    def set_prices(self, *cents):
        self.ems.prices.update(hourly(*cents), False, self.clock.now())
        self.ems.replanner.replan()

    def limit(self, max_w=None, phase="yellow", source="test", **more):
        self.ems.keeper.set(source, Order(phase=phase, max_w=max_w, received_at=self.clock.now(), **more))

    def measure_house(self, power_w):
        """A reading of the house's meter, taken now."""
        now_s = self.clock.monotonic_s()
        reading = Reading() if power_w is None else Reading.measured(power_w, now_s, HOUSE_READING_LASTS_S)
        self.ems.controller.set_house_power(reading)

    async def wait(self, seconds):
        await self.clock.advance(seconds)

    async def wait_until_hour(self, hours):
        await self.clock.advance((at(hours) - self.clock.now()).total_seconds())

    async def stop_ems(self):
        ems, self.ems = self.ems, None
        if ems:
            await ems.__aexit__(None, None, None)

    async def close(self):
        try:
            await self.stop_ems()
        finally:
            for box in self.boxes:
                await box.stop()
