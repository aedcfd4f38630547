"""The aEMP: its parts, put together."""

import logging
from collections.abc import Iterable, Mapping
from datetime import datetime

from ..base.address import Address
from ..base.errors import InputError
from ..base.imports import require_extra
from ..link.administration.gwa_api import request_tunnel
from ..link.clock import Clock
from ..link.protection import AempProtection, Layer
from ..link.service import Service
from ..wire.messages import Phase
from .broker.outside import Broker, OutsideBroker
from .config import AempConfig, Role
from .desk import MAX_READINGS, Desk
from .fleet.models import (
    CommandView,
    GroupView,
    PhaseRequest,
    Reading,
    SiteView,
    checked,
)
from .front.roster import Roster
from .front.service import Front
from .health import Health, open_recovery, troubled_sites
from .metering.receiver import ReportReceiver
from .prices.sender import PriceSender
from .sites.exchange import Exchange
from .sites.intake import Intake
from .sites.key_keeper import KeyKeeper
from .sites.traffic_light import TrafficLight
from .sites.tunnel_keeper import TunnelKeeper
from .storage.folder import forget_old_records, locked, restore_fleet
from .storage.recorder import Recorder
from .storage.store import Store
from .trading.book import TradeBook
from .trading.joining import relay_trades
from .trading.relay import TradeRelay

log = logging.getLogger(__name__)


class Aemp(Service):
    """Use it with `async with`. Its calls work once it has started."""

    def __init__(self, config: AempConfig, clock: Clock | None = None) -> None:
        super().__init__()
        self.config = config
        self.clock = clock or Clock()
        self.roster = Roster(config, self.clock)
        self.front: Front | None = None
        self.traffic_light: TrafficLight | None = None
        self.prices: PriceSender | None = None
        self.reports: ReportReceiver | None = None
        self.trade_relay: TradeRelay | None = None
        self.web_address: Address | None = None
        self.health = Health()

    @property
    def address(self) -> Address:
        """Where gateways open their tunnels."""
        if self.front is None:
            raise InputError("this aEMP ends no tunnels itself")
        return self.front.end.listener.address

    async def start(self) -> None:
        config, clock = self.config, self.clock
        await clock.in_thread(self._open_state)
        fleet, store = self.fleet, self.store
        self.recorder = recorder = await self.add(Recorder(store, fleet, clock))
        self.exchange = exchange = Exchange(
            fleet,
            recorder,
            self._protection,
            await self._start_broker(),
            clock,
            heartbeat_s=config.heartbeat_seconds,
            readings_per_day=config.max_readings_per_day,
        )
        self.health.checks["database"] = lambda: recorder.error
        self.health.checks["broker"] = lambda: None if exchange.bus.channel else "not connected"
        self.health.checks["sites_file"] = lambda: self.roster.problem(has_had_sites=bool(fleet.absent))
        keys = None
        if config.protection.token:
            keys = await self.add(KeyKeeper(self._protection, fleet, exchange, clock, exchange.welcome))
            exchange.on_accepted = keys.save_marks
        if config.role is not Role.SUPPLIER:
            light = TrafficLight(config.resend_seconds, fleet, exchange, recorder, store, clock)
            self.traffic_light = await self.add(light)
            self.health.checks["sites"] = lambda: troubled_sites(fleet, clock.now().timestamp())
            self.health.checks["recovery"] = lambda: open_recovery(fleet)
        if config.role is not Role.GRID_OPERATOR:
            self.prices = await self.add(PriceSender(config.prices, fleet, exchange, recorder, clock))
        Intake(fleet, self.roster, exchange, self.traffic_light, recorder, clock)
        self.desk = Desk(fleet, self.roster, self.traffic_light, self._protection, keys, store, recorder, clock)
        await self.add(exchange)
        await self.add(self.roster)
        if config.tunnel:
            tunnel = config.tunnel.with_state(config.state)
            self.front = exchange.front = Front(
                tunnel, config.front, self.roster, exchange.bus, exchange.presence, clock
            )
            await self.add(self.front)
            log.info("taking tunnels on %s for %d site(s)", self.address, len(fleet.sites))
        await self._start_optional_parts()
        self.spawn(forget_old_records(store, config.retention_seconds, config.command_retention_seconds, clock))

    async def set_phase(
        self,
        phase: Phase | str,
        *,
        sites: Iterable[str] | None = None,
        transformer: str | None = None,
        substation: str | None = None,
        start: datetime | None = None,
        end: datetime | None = None,
        max_w: float | None = None,
        min_w: float | None = None,
        quotas_w: Mapping[str, float] | None = None,
    ) -> CommandView:
        """Order a phase, by default for all sites and from now on. It is on disk on return."""
        names = [sites] if isinstance(sites, str) else None if sites is None else list(sites)
        target = {"sites": names, "transformer": transformer, "substation": substation}
        everyone = quotas_w is None and all(each is None for each in target.values())
        terms = {"start": start, "end": end, "max_w": max_w, "min_w": min_w, "quotas_w": dict(quotas_w or {})}
        return await self.issue(checked(PhaseRequest, {"phase": phase, "all": everyone, **target, **terms}), "python")

    async def issue(self, request: PhaseRequest, issuer: str) -> CommandView:
        return await self.desk.issue(request, issuer)

    async def cancel(self, command: int) -> CommandView:
        return await self.desk.cancel(command)

    async def command(self, command: int) -> CommandView:
        return await self.desk.command(command)

    async def commands(self, limit: int = 100, before: int | None = None) -> list[CommandView]:
        """The newest first, without their deliveries."""
        return await self.desk.commands(limit, before)

    async def readings(
        self, site: str, since: datetime | None = None, until: datetime | None = None, limit: int = MAX_READINGS
    ) -> list[Reading]:
        """The newest `limit` of the span, the oldest first."""
        return await self.desk.readings(site, since, until, limit)

    def site(self, name: str) -> SiteView:
        return self.desk.site(name)

    def sites(self, transformer: str | None = None, substation: str | None = None) -> list[SiteView]:
        return self.desk.sites(transformer, substation)

    def groups(self) -> list[GroupView]:
        return self.desk.groups()

    def problems(self) -> dict[str, str]:
        return self.health.problems()

    async def rotate_keys(self, site: str, layer: Layer | str = "working", compromised: bool = False) -> SiteView:
        """Begin to replace the site's key of `layer`, using the layer above. `keys.pending` is None once done."""
        return await self.desk.rotate_keys(site, layer, compromised)

    def _open_state(self) -> None:
        config, now = self.config, self.clock.now()
        self.cleanup.enter_context(locked(config.state))
        self._protection = AempProtection(config.protection, state_path=config.state / "protection.db", now=now)
        self.cleanup.callback(self._protection.close)
        self.store = Store(config.state / "aemp.db", config.influx.max_spooled_lines if config.influx else None)
        self.cleanup.callback(self.store.close)
        steers = config.role is not Role.SUPPLIER
        self.fleet = restore_fleet(self.store, config, self.roster.sites, now.timestamp(), steers=steers)

    async def _start_broker(self) -> Broker:
        if self.config.broker.urls:
            return OutsideBroker(self.config.broker, self.clock)
        from .broker.embedded import EmbeddedBroker

        return await self.add(EmbeddedBroker(self.clock))

    async def _start_optional_parts(self) -> None:
        config, clock = self.config, self.clock
        if config.trading:
            self.trade_relay = relay_trades(config.trading, self.fleet, self.exchange, clock)
            await self.add(TradeBook(self.trade_relay, config.state / "trades.json", clock))
        if (gwa := config.gwa) and (front := self.front):

            async def request(gateway_id: str) -> datetime:
                return (await request_tunnel(gwa, front.end.credentials, front.end.trust, clock, gateway_id)).expires_at

            await self.add(
                TunnelKeeper(request, config.renew_before_seconds, self.roster, self.fleet, self.exchange, clock)
            )
        elif any(site.hks4 for site in self.roster.sites.values()):
            log.warning("some sites have hks4, but the config names no gwa to ask for their tunnels")
        if config.reports:
            self.reports = await self.add(ReportReceiver(config.reports.with_state(config.state / "reports"), clock))
        if config.influx:
            require_extra("influx", "influxdb_client")
            from .storage.influx import InfluxWriter

            writer = await self.add(InfluxWriter(config.influx, self.store, self.recorder, self.groups, clock))
            self.health.checks["influx"] = lambda: writer.error
        if config.web:
            from .web.server import web_server

            parts = (self.desk, self.health, self.exchange, self.front, self.prices, self.reports)
            server = await self.add(web_server(config.web, config.role, *parts))
            self.web_address = server.address
            log.info("the console and the API are at %s", server.url)
