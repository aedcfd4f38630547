"""The health check, and metrics for Prometheus. No metric names a site, so their number does not grow with a fleet."""

# pyright: reportUnusedFunction=false

from collections.abc import Iterator, Mapping
from typing import Any

from fastapi import APIRouter
from fastapi.responses import JSONResponse, Response
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ..desk import Desk
from ..front.service import Front
from ..health import DEGRADING, Health
from ..metering.receiver import ReportReceiver
from ..sites.exchange import Exchange

_GROUP_GAUGES = {
    "sites": ("sites", "Enrolled sites."),
    "connected": ("connected_sites", "Sites with an MQTT session."),
    "obeying": ("obeying_sites", "Connected sites whose latest reading is within their quota, and not stale."),
    "violating": ("violating_sites", "Sites whose latest reading is beyond their quota."),
    "troubled": ("troubled_sites", "Connected sites at which commands do not take hold."),
    "in_doubt": ("in_doubt_sites", "Sites that may hold a limit which the database has lost."),
    "unmeasured": ("unmeasured_sites", "Connected sites that power_watts lacks."),
    "known_power_w": ("power_watts", "The sum of the connected sites' latest readings, where any is known."),
    "reducible_w": ("reducible_watts", "By how much the connected sites could lower their power."),
    "increasable_w": ("increasable_watts", "By how much the connected sites could raise their power."),
}


def monitoring_routes(collector: "FleetCollector", health: Health) -> APIRouter:
    routes, registry = APIRouter(), CollectorRegistry()
    ProcessCollector(registry=registry)
    registry.register(collector)

    @routes.get("/health", name="health")
    async def check_health() -> Response:
        """It needs no login, and so names the parts that fail, but not why."""
        failing = health.problems().keys()
        status = "failing" if failing - DEGRADING else "degraded" if failing else "ok"
        return JSONResponse({"status": status, "failing": sorted(failing)}, 503 if status == "failing" else 200)

    @routes.get("/metrics")
    async def metrics() -> Response:
        await collector.refresh()
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    return routes


class FleetCollector(Collector):
    def __init__(
        self, desk: Desk, health: Health, exchange: Exchange, front: Front | None, reports: ReportReceiver | None
    ) -> None:
        self._spooled_lines = 0
        self._desk = desk
        self._health = health
        self._exchange = exchange
        self._front = front
        self._reports = reports

    async def refresh(self) -> None:
        """Read what `collect` must not wait for."""
        self._spooled_lines = await self._desk.clock.in_thread(self._desk.store.spool_length)

    def collect(self) -> Iterator[Metric]:
        desk = self._desk
        groups, problems = desk.groups(), self._health.problems()
        for field, (name, meaning) in _GROUP_GAUGES.items():
            values = {(group.kind, group.name): getattr(group, field) for group in groups}
            yield _family(name, meaning, ["kind", "group"], values)
        phases = {(str(phase),): count for phase, count in groups[0].phases.items()}
        yield _family("phase_sites", "Sites in each phase, without those in doubt.", ["phase"], phases)
        waiting = sum(site.connected and not site.acknowledged for site in desk.fleet.sites.values())
        if desk.traffic_light:
            yield _family("unacknowledged_sites", "Connected sites that owe an acknowledgement.", [], {(): waiting})
        parts = {(part,): part not in problems for part in self._health.checks}
        yield _family("part_up", "1 while the part works.", ["part"], parts)
        yield _family(
            "remote_fronts", "Fronts that run alone and report.", [], {(): len(self._exchange.presence.remotes)}
        )
        yield _family("spooled_lines", "Lines that wait for InfluxDB.", [], {(): self._spooled_lines})
        yield _family("messages_total", "Messages to and from sites.", ["outcome", "kind"], self._exchange.counts)
        if reports := self._reports:
            flags = {feeder.name: reports.flagged.get(feeder.name) for feeder in reports.config.feeders}
            losses = {(name,): (flag.loss_wh or 0) if flag else 0 for name, flag in flags.items()}
            meaning = "The loss of a feeder's latest window while it is flagged, and negative for a surplus."
            yield _family("flagged_loss_watt_hours", meaning, ["feeder"], losses)
        if self._front:
            events = {(event,): count for event, count in self._front.counts.items()}
            yield _family("front_events_total", "What the own front refused, slowed or closed.", ["event"], events)


def _family(name: str, meaning: str, labels: list[str], values: Mapping[Any, float | None]) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"smgwkit_aemp_{name}", meaning, labels=labels)
    for label_values, value in values.items():
        if value is not None:
            family.add_metric(label_values, float(value))
    return family
