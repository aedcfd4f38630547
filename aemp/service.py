"""The aEMP: its parts put together, and the calls that steer it."""

import logging
import math
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from datetime import datetime

from filelock import FileLock, Timeout

from ..base.address import Address
from ..base.errors import InputError, ProtocolError, StorageError
from ..base.imports import require_extra
from ..base.times import with_offset
from ..link.administration.gwa_api import request_tunnel
from ..link.clock import Clock
from ..link.protection import AempProtection, Layer
from ..link.service import Service
from ..wire.messages import Flexibility, Hello, Phase, Status
from .broker.outside import Broker, OutsideBroker
from .config import AempConfig, Role
from .fleet.models import (
    CommandView,
    GroupView,
    KeysRequest,
    KeysView,
    PhaseRequest,
    Reading,
    SiteView,
    checked,
    moment,
)
from .fleet.state import Fleet, Site
from .fleet.views import group_views, site_view
from .front.roster import Roster
from .front.service import Front
from .metering.receiver import ReportReceiver
from .prices.sender import PriceSender
from .sites.exchange import Exchange
from .sites.key_keeper import KeyKeeper
from .sites.traffic_light import TrafficLight
from .sites.tunnel_keeper import TunnelKeeper
from .storage.recorder import Recorder
from .storage.store import Store, Tags
from .trading.book import TradeBook
from .trading.relay import TradeRelay, TradeRelayConfig

log = logging.getLogger(__name__)

MAX_READINGS = 100_000
_FORGET_EVERY_S = 3600.0
_MAX_AHEAD_S = 86_400.0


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
        # Each says what is wrong with a part, or None.
        self.checks: dict[str, Callable[[], object]] = {}
        self._keys: KeyKeeper | None = None

    @property
    def address(self) -> Address:
        """Where gateways open their tunnels."""
        if self.front is None:
            raise InputError("this aEMP ends no tunnels itself")
        return self.front.end.listener.address

    async def start(self) -> None:
        config, clock = self.config, self.clock
        await clock.in_thread(self._open_state)
        self.recorder = await self.add(Recorder(self.store, self.fleet, clock))
        broker = await self._start_broker()
        self.exchange = exchange = Exchange(config, self.fleet, self.recorder, self._protection, broker, clock)
        exchange.on(Status.kind, self._take_reading)
        exchange.on(Flexibility.kind, self._take_flexibility)
        exchange.on(Hello.kind, self._take_hello)
        self.checks["database"] = lambda: self.recorder.error
        self.checks["broker"] = lambda: None if exchange.bus.channel else "not connected"
        if config.protection.token:
            self._keys = await self.add(KeyKeeper(self._protection, self.fleet, exchange, clock, self._welcome))
            exchange.on_accepted = self._keys.save_marks
        if config.role is not Role.SUPPLIER:
            light = TrafficLight(config, self.fleet, exchange, self.recorder, self.store, clock)
            self.traffic_light = await self.add(light)
        if config.role is not Role.GRID_OPERATOR:
            self.prices = await self.add(PriceSender(config.prices, self.fleet, exchange, self.recorder, clock))
        await self.add(exchange)
        self.roster.on_change.append(self._take_roster)
        await self.add(self.roster)
        if config.tunnel:
            self.front = exchange.front = Front(
                config.tunnel.with_state(config.state),
                config.front,
                self.roster,
                exchange.bus,
                exchange.presence,
                clock,
            )
            await self.add(self.front)
            log.info("taking tunnels on %s for %d site(s)", self.address, len(self.fleet.sites))
        await self._start_optional_parts()
        self.spawn(self._forget_old_records())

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
        number = await self._grid_operator().issue(request, issuer)
        return await self.clock.in_thread(self.store.command, number)

    async def cancel(self, command: int) -> CommandView:
        await self.command(command)
        await self._grid_operator().cancel(command)
        return await self.command(command)

    async def command(self, command: int) -> CommandView:
        await self._catch_up()
        return await self.clock.in_thread(self.store.command, command)

    async def commands(self, limit: int = 100, before: int | None = None) -> list[CommandView]:
        """The newest first, without their deliveries."""
        await self._catch_up()
        return await self.clock.in_thread(self.store.commands, limit, before)

    async def readings(
        self, site: str, since: datetime | None = None, until: datetime | None = None, limit: int = MAX_READINGS
    ) -> list[Reading]:
        """The newest `limit` of the span, the oldest first."""
        span_s = (with_offset(since).timestamp() if since else 0, with_offset(until).timestamp() if until else math.inf)
        await self._catch_up()
        return await self.clock.in_thread(self.store.readings, self.fleet.site(site).name, *span_s, limit)

    def site(self, name: str) -> SiteView:
        view = self.view(self.fleet.site(name))
        if keys := self._protection.site(name).status():
            view.keys = KeysView.model_validate(keys, from_attributes=True)
        return view

    def sites(self, transformer: str | None = None, substation: str | None = None) -> list[SiteView]:
        return [self.view(site) for site in self.fleet.group(transformer, substation)]

    def view(self, site: Site) -> SiteView:
        return site_view(self.fleet, site, self.roster.gateway_ids[site.name], self._now_s())

    def groups(self) -> list[GroupView]:
        return group_views(self.fleet)

    def problems(self) -> dict[str, str]:
        return {part: str(problem) for part, check in self.checks.items() if (problem := check())}

    async def rotate_keys(self, site: str, layer: Layer | str = "working", compromised: bool = False) -> SiteView:
        """Begin to replace the site's key of `layer`, using the layer above. `keys.pending` is None once done."""
        self.fleet.site(site)
        if self._keys is None:
            raise InputError("this aEMP has no token; see protection.token in its config")
        request = checked(KeysRequest, {"layer": str(layer), "compromised": compromised})
        await self._keys.rotate(site, Layer(request.layer), request.compromised)
        return self.site(site)

    def _open_state(self) -> None:
        config, now_s = self.config, self._now_s()
        try:
            lock = FileLock(config.state / "lock", timeout=0, mode=0o600, thread_local=False)
            self.cleanup.enter_context(lock)
        except Timeout:
            raise StorageError(f"{config.state}: another aEMP is using this folder") from None
        except OSError as error:
            raise StorageError(f"{config.state}: {error.strerror}") from error
        self._protection = AempProtection(
            config.protection, state_path=config.state / "protection.db", now=moment(now_s)
        )
        self.cleanup.callback(self._protection.close)
        self.store = Store(config.state / "aemp.db", config.influx.max_spooled_lines if config.influx else None)
        self.cleanup.callback(self.store.close)
        self.fleet = Fleet(config, now_s, *self.store.counters())
        self.fleet.enrol(self.roster.sites, now_s)
        self.fleet.restore(self.store.orders_to_restore(self.fleet.sites), now_s)
        flexibility = self.store.flexibility()
        for name, site in self.fleet.sites.items():
            site.flexibility = flexibility.get(name)
            for latest in self.store.readings(name, 0, now_s + 1, 1):
                site.power_w, site.power_at_s = latest.power_w, latest.at.timestamp()

    async def _start_broker(self) -> Broker:
        if self.config.broker.urls:
            return OutsideBroker(self.config.broker, self.clock)
        from .broker.embedded import EmbeddedBroker

        return await self.add(EmbeddedBroker(self.clock))

    async def _start_optional_parts(self) -> None:
        config, clock = self.config, self.clock
        if config.trading:
            await self._relay_trades(config.trading)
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
            self.checks["influx"] = lambda: writer.error
        if config.web:
            from .web.server import web_server

            server = await self.add(web_server(self, config.web))
            self.web_address = server.address
            log.info("the console and the API are at %s", server.url)

    async def _relay_trades(self, config: TradeRelayConfig) -> None:
        sites = self.fleet.sites

        def quota_of(name: str) -> tuple[str, float] | None:
            order = sites[name].current if name in sites else None
            if order and order.phase is Phase.YELLOW and order.max_w is not None:
                return str(order.command), order.max_w
            return None

        def forward(sender: str, payload: bytes) -> None:
            for name, message in relay.receive(sender, payload, self.clock.now()):
                self.exchange.send(name, "trade", message)

        self.trade_relay = relay = TradeRelay(config, lambda name: name in sites and sites[name].connected, quota_of)
        self.exchange.on("trade", forward)
        self.fleet.shift_w = lambda name, at_s: relay.shift_w(name, moment(at_s))
        await self.add(TradeBook(relay, self.config.state / "trades.json", self.clock))

    def _grid_operator(self) -> TrafficLight:
        if self.traffic_light is None:
            raise InputError("this aEMP is a supplier, which may send prices but no phases")
        return self.traffic_light

    async def _catch_up(self) -> None:
        """Let a query see all that has happened. With a full disk it sees what is stored."""
        with suppress(StorageError):
            await self.recorder.saved()

    def _take_roster(self) -> None:
        self.fleet.enrol(self.roster.sites, self._now_s())
        self.recorder.save()
        for name, site in self.fleet.sites.items():
            if not site.connected and self.exchange.presence.fronts_of(name):
                self._welcome(name)  # A front has learnt of it first.

    def _welcome(self, name: str) -> None:
        for front in self.exchange.presence.fronts_of(name)[:1]:
            self.exchange.presence.subscribed(name, front)

    def _take_hello(self, name: str, payload: bytes) -> None:
        if Hello.decode(payload).prices:
            self._welcome(name)
        elif self.traffic_light:
            self.traffic_light.repeat(name)

    def _take_reading(self, name: str, payload: bytes) -> None:
        site, status, now_s = self.fleet.sites[name], Status.decode(payload), self._now_s()
        if status.at.timestamp() > now_s + _MAX_AHEAD_S:
            raise ProtocolError(f"its reading is dated {status.at.isoformat()}; check its clock")
        phase, quota_w = self.fleet.observe(site, status, now_s)
        self.recorder.batch.readings.append((_tags(site), status, phase if self.traffic_light else None, quota_w))

    def _take_flexibility(self, name: str, payload: bytes) -> None:
        site, report = self.fleet.sites[name], Flexibility.decode(payload)
        self.fleet.report_flexibility(site, report)
        self.recorder.batch.flexibility.append((_tags(site), report))

    async def _forget_old_records(self) -> None:
        while True:
            await self.clock.sleep(_FORGET_EVERY_S)
            ages_s = (self.config.retention_seconds, self.config.command_retention_seconds)
            try:
                await self.clock.in_thread(self.store.forget, *(self._now_s() - age_s for age_s in ages_s))
            except StorageError as error:
                log.warning("old records could not be deleted: %s", error)

    def _now_s(self) -> float:
        return self.clock.now().timestamp()


def _tags(site: Site) -> Tags:
    return {"site": site.name, "transformer": site.config.transformer, "substation": site.config.substation}
