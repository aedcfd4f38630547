"""The energy manager of one house: its parts, put together."""

import random
from datetime import datetime

from ..base.address import Address
from ..link.clock import Clock
from ..link.service import Service
from .config import EmsConfig
from .control.limits import InForce, Limits
from .devices.actuators.service import Actuators
from .devices.household.service import Household
from .devices.wallboxes.charge import Charge
from .devices.wallboxes.charge_point import ChargePoint
from .devices.wallboxes.service import Wallboxes
from .interfaces.view import Viewer
from .loop.controller import Controller
from .loop.limit_keeper import LimitKeeper
from .loop.replanning import Replanner
from .records.base_load import BaseLoadMemory
from .records.obedience import Recorder
from .records.prices import PriceBook
from .records.store import Store
from .sources.aemp.link import AempLink
from .sources.aemp.uplink import Uplink
from .sources.frequency.joining import Switches, respond_to_frequency
from .sources.grid_meter import obey_grid_meter
from .sources.house_meter import HouseMeter


class Ems(Service):
    """Use it with `async with`. It has resumed its charges and limits before any tunnel opens."""

    def __init__(self, config: EmsConfig, clock: Clock | None = None, *, rng: random.Random | None = None) -> None:
        super().__init__()
        self.config = config
        self.clock = clock = clock or Clock()
        self.store = store = Store(config.state, clock)
        self.prices = prices = PriceBook(config.tariff, store)
        self.limits = limits = Limits(config.limits, len(config.wallboxes), [each.example() for each in config.devices])
        self.controller = controller = Controller(limits, config.house, clock)
        self.replanner = replanner = Replanner(config.house, config.planner_seconds, controller, limits, prices, clock)
        self.keeper = LimitKeeper(limits, controller, replanner, store, clock)
        self.recorder = Recorder(controller, limits, store, clock)
        self.wallboxes = Wallboxes(
            config.wallboxes, config.keba_listen, config.ocpp, controller, replanner.replan, prices, store, clock
        )
        rng = rng or random.Random()
        self.uplinks = {each.name: Uplink(each, config.site, config.state, clock, rng) for each in config.aemps}
        self.links: dict[str, AempLink] = {}
        self.web_address: Address | None = None
        self.web_url: str | None = None

    async def start(self) -> None:
        await self.add(self.store)
        self.prices.restore()
        await self.recorder.restore()
        self.controller.listeners.append(self.recorder.observe)  # First, since the reporters send what it has judged.
        await self._start_sources(await self._start_devices())
        self.controller.start()
        self.cleanup.callback(self.controller.stop)
        await self.add(self.replanner)
        for uplink in self.uplinks.values():
            await self.add(uplink)
        await self._start_interfaces()

    @property
    def in_force(self) -> InForce:
        return self.controller.in_force

    @property
    def connected(self) -> bool:
        """Whether the link to every aEMP stands."""
        return all(uplink.connected for uplink in self.uplinks.values())

    @property
    def ocpp_address(self) -> Address | None:
        return self.wallboxes.ocpp_address

    def charge_point(self, wallbox: str | None = None) -> ChargePoint:
        return self.wallboxes.point(wallbox)

    def request_charge(self, energy_kwh: float, departure: datetime | None, wallbox: str | None = None) -> Charge:
        """Charge as cheaply as possible until `departure`, or with None at once. It replaces a running charge."""
        return self.charge_point(wallbox).request(energy_kwh, departure)

    def stop_charge(self, wallbox: str | None = None) -> None:
        self.charge_point(wallbox).stop()

    async def settle(self) -> None:
        """Wait until the latest request has its plan, and is on disk if the disk allows."""
        await self.replanner.wait_for_plan()
        await self.store.try_flush()

    async def _start_devices(self) -> Switches | None:
        config, controller, clock = self.config, self.controller, self.clock
        await self.add(self.wallboxes)
        actuators = config.switching and Actuators(config.switching, controller, clock)
        driver = actuators and actuators.driver
        parts = (driver, controller, self.replanner.replan, self.store, clock)
        self.household = await self.add(Household(config.devices, config.house.replan_seconds, *parts))
        if actuators:
            await self.add(actuators)
        return driver

    async def _start_sources(self, switches: Switches | None) -> None:
        """Before control and the tunnels start, so that each stored limit holds from the first moment."""
        config, controller, clock = self.config, self.controller, self.clock
        cars = list(self.wallboxes.points.values())
        for name, uplink in self.uplinks.items():
            parts = (self.keeper, controller, self.replanner, self.recorder, self.prices, cars, self.store, clock)
            self.links[name] = await self.add(AempLink(uplink, config.state, *parts))
        if config.grid_meter:
            self.spawn(obey_grid_meter(config.grid_meter, self.keeper, clock).run())
        if config.house_meter and config.house_meter.allowed:
            controller.listeners.append(BaseLoadMemory(controller.house, self.store, clock).observe)
        if config.house_meter:
            self.spawn(HouseMeter(config.house_meter, clock, controller.set_house_power).run())
        if config.frequency_response:
            self.spawn(respond_to_frequency(config.frequency_response, controller, switches, clock).run())

    async def _start_interfaces(self) -> None:
        config = self.config
        self.viewer = Viewer(
            config.site,
            self.clock,
            self.controller,
            self.limits,
            self.replanner,
            self.prices,
            self.recorder,
            self.store,
            self.wallboxes.points,
            self.household.devices,
            list(self.links.values()),
        )
        if config.web:
            from .interfaces.web.app import serve_page

            server = await self.add(serve_page(config.web, self.viewer, self.settle))
            self.web_address, self.web_url = server.address, server.url
        if config.home_assistant:
            from .interfaces.home_assistant import HomeAssistant

            parts = (self.viewer.describe, self.wallboxes, self.store, self.clock)
            assistant = await self.add(HomeAssistant(config.home_assistant, config.site, *parts))
            self.controller.listeners.append(assistant.take_news)
