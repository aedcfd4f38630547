"""The energy manager of one house: its parts, put together."""

import logging
import random
from collections.abc import Sequence
from datetime import datetime

from ..base.address import Address
from ..base.errors import InputError
from ..base.imports import require_extra
from ..link.clock import Clock
from ..link.service import Service
from ..wire.messages import Phase, Prices
from .config import EmsConfig
from .control.limits import InForce, Limits, Order
from .control.sharing import Controller
from .devices.household.service import Household
from .devices.wallboxes.charge import Charge
from .devices.wallboxes.charge_point import ChargePoint
from .devices.wallboxes.config import WallboxKind
from .devices.wallboxes.interface import Wallbox
from .devices.wallboxes.keba.driver import KebaWallbox
from .devices.wallboxes.keba.socket import KebaSocket
from .field_devices import FieldDevices
from .loop.replanning import Replanner
from .planning import PowerSpan
from .records.obedience import Recorder
from .records.prices import PriceBook
from .records.store import Store
from .sources.aemp.config import AempLinkConfig, Sends
from .sources.aemp.outbox import Outbox
from .sources.aemp.reporting import Reporter
from .sources.aemp.steering import Steering
from .sources.aemp.trading import SiteTrading
from .sources.aemp.uplink import Uplink

log = logging.getLogger(__name__)


class Ems(Service):
    """Use it with `async with`. It has resumed its charges and limits before any tunnel opens."""

    def __init__(self, config: EmsConfig, clock: Clock | None = None, *, rng: random.Random | None = None) -> None:
        super().__init__()
        clock = clock or Clock()
        self.config = config
        self.clock = clock
        self.store = Store(config.state, clock)
        self.prices = PriceBook(config.tariff, self.store)
        self.limits = Limits(config.limits, len(config.wallboxes), [each.example() for each in config.devices])
        self.controller = Controller(self.limits, config.house, clock)
        self.replanner = Replanner(config, self.controller, self.limits, self.prices, clock)
        self.recorder = Recorder(self.controller, self.limits, self.store, clock)
        self.charge_points: dict[str, ChargePoint] = {}
        rng = rng or random.Random()
        self.uplinks = {each.name: Uplink(each, config.site, config.state, clock, rng) for each in config.aemps}
        self.reporters: dict[str, Reporter] = {}
        self.web_address: Address | None = None
        self.web_url: str | None = None
        self.ocpp_address: Address | None = None
        self._has_new_prices = False

    async def start(self) -> None:
        await self.add(self.store)
        self.prices.restore()
        await self.recorder.restore()
        await self._start_wallboxes()
        for aemp in self.config.aemps:
            await self._prepare_link(aemp)
        await self._start_optional_parts()
        self.controller.listeners.append(self.recorder.observe)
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

    def charge_point(self, wallbox: str | None = None) -> ChargePoint:
        """With one wallbox, its id may be left out."""
        if wallbox is None and len(self.charge_points) == 1:
            return next(iter(self.charge_points.values()))
        if wallbox not in self.charge_points:
            raise InputError(f"name one of this site's wallboxes: {', '.join(self.charge_points) or 'it has none'}")
        return self.charge_points[wallbox]

    def request_charge(self, energy_kwh: float, departure: datetime | None, wallbox: str | None = None) -> Charge:
        """Charge as cheaply as possible until `departure`, or with None at once. It replaces a running charge."""
        return self.charge_point(wallbox).request(energy_kwh, departure)

    def stop_charge(self, wallbox: str | None = None) -> None:
        self.charge_point(wallbox).stop()

    async def settle(self) -> None:
        """Wait until the latest request has its plan, and is on disk if the disk allows."""
        await self.replanner.wait_for_plan()
        await self.store.try_flush()

    def set_limit(self, source: str, order: Order | None) -> None:
        """Set or lift what one source demands. The devices' commands have left before anything else is done."""
        self.limits.set(source, order)
        self.controller.update()
        self.replanner.replan()
        self.store.put(f"limit/{source}", order)
        self._log_limit(source)

    def restore_limit(self, source: str) -> None:
        """Take up what `source` demanded before the restart. Each source asks for this as it starts."""
        if not self.store.was_read:
            log.warning("%s: the stored limit cannot be read, so red holds until a new one comes", source)
            self.limits.set(source, Order(phase=Phase.RED, received_at=self.clock.now()))
        elif order := self.store.get(f"limit/{source}", Order):
            self.limits.set(source, order)
            self._log_limit(source)

    def set_house_power(self, power_w: float | None) -> None:
        """The power at the grid connection; import is positive. A reading lasts for two minutes."""
        self.controller.set_house_power(power_w)

    def set_forecast(self, base_load: Sequence[PowerSpan]) -> None:
        """The house's expected power without the controlled devices. It is negative for a PV surplus."""
        self.replanner.forecast = sorted(base_load, key=lambda span: span.start)
        self.replanner.replan()

    def shed(self, device_id: str, is_shed: bool) -> None:
        """Force a device to 0 W at once, or release it."""
        (self.controller.shed.add if is_shed else self.controller.shed.discard)(device_id)
        self.controller.update()

    async def _start_wallboxes(self) -> None:
        boxes: dict[str, Wallbox] = {}
        if kebas := [each for each in self.config.wallboxes if each.kind is WallboxKind.KEBA]:
            socket = await self.add(KebaSocket(self.config.keba_listen, self.clock))
            boxes |= {each.id: KebaWallbox(each, socket, self.clock) for each in kebas}
        if chargers := [each for each in self.config.wallboxes if each.kind is WallboxKind.OCPP]:
            require_extra("ocpp", "ocpp")
            from .devices.wallboxes.ocpp.server import OcppServer

            server = await self.add(OcppServer(self.config.ocpp, chargers, self.clock))
            self.ocpp_address = server.address
            boxes |= server.wallboxes
        for each in self.config.wallboxes:
            self.charge_points[each.id] = ChargePoint(
                each,
                boxes[each.id],
                self.prices,
                self.store,
                self.clock,
                on_change=self.controller.update,
                replan=self.replanner.replan,
            )
            await self.add(boxes[each.id])
        self.controller.devices += self.charge_points.values()

    async def _prepare_link(self, aemp: AempLinkConfig) -> None:
        uplink = self.uplinks[aemp.name]
        if Sends.GRID in aemp.sends:
            self.restore_limit(aemp.name)
            await self.add(Steering(uplink, self.limits, self.controller, self.set_limit, self.store, self.clock))
        if aemp.trading:
            parts = (self.limits, self.controller, self.replanner, self.clock)
            await self.add(SiteTrading(aemp.trading, self.config.state, uplink, *parts))
        if Sends.PRICES in aemp.sends:
            uplink.handlers[Prices.kind] = lambda payload: self._take_prices(uplink, payload)
        outbox, points = Outbox(uplink, self.store, self.clock), list(self.charge_points.values())
        reporter = Reporter(uplink, outbox, self.controller, self.limits, points, self.clock)
        self.reporters[aemp.name] = await self.add(reporter)

    async def _start_optional_parts(self) -> None:
        """Further devices, sources of limits and kinds of message join here, before control and tunnels start."""
        self.field_devices = FieldDevices(self)
        self.household = await self.add(Household(self, self.field_devices.actuators))
        await self.add(self.field_devices)

    async def _start_interfaces(self) -> None:
        if self.config.web:
            from .interfaces.web.app import serve_page

            server = await self.add(serve_page(self, self.config.web))
            self.web_address, self.web_url = server.address, server.url
        if self.config.home_assistant:
            from .interfaces.home_assistant import HomeAssistant

            await self.add(HomeAssistant(self, self.config.home_assistant))

    def _take_prices(self, uplink: Uplink, payload: bytes) -> None:
        message = Prices.decode(payload)
        self._has_new_prices |= self.prices.update(
            message.slots, message.generated, self.clock.now(), retail=message.retail
        )
        if self._has_new_prices and not message.more:  # A plan on half the prices would start cars too early.
            self._has_new_prices = False
            self.replanner.replan()
            self.spawn(uplink.remember_accepted())

    def _log_limit(self, source: str) -> None:
        if source not in self.limits.orders:
            log.info("%s: lifted", source)
            return
        demand, minimum_w = self.limits.demand_of(source, self.clock.now()), self.limits.minimum_w
        log.info("%s: %s, %s", source, demand.phase, "no limit" if demand.max_w is None else f"{demand.max_w:g} W")
        if demand.min_w is not None:
            log.info("%s: Pmin is %g W", source, demand.min_w)
        if minimum_w and demand.max_w is not None and demand.max_w < minimum_w:
            log.warning("%s: this is below the %g W that section 14a guarantees; it is obeyed", source, minimum_w)
