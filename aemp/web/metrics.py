"""The health check, and metrics for Prometheus. No metric names a site, so their number does not grow with a fleet."""

# pyright: reportUnusedFunction=false

from collections.abc import Iterator, Mapping
from typing import Any

from fastapi import APIRouter
from fastapi.responses import JSONResponse, Response
from prometheus_client import CONTENT_TYPE_LATEST, CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from ..service import Aemp

_GROUP_GAUGES = {
    "sites": ("sites", "Enrolled sites."),
    "connected": ("connected_sites", "Sites with an MQTT session."),
    "obeying": ("obeying_sites", "Connected sites whose latest reading is within their quota."),
    "violating": ("violating_sites", "Sites whose latest reading is beyond their quota."),
    "power_w": ("power_watts", "The sum of the connected sites' latest readings."),
    "reducible_w": ("reducible_watts", "By how much the connected sites could lower their power."),
    "increasable_w": ("increasable_watts", "By how much the connected sites could raise their power."),
}


def monitoring_routes(aemp: Aemp) -> APIRouter:
    routes, registry, collector = APIRouter(), CollectorRegistry(), _FleetCollector(aemp)
    ProcessCollector(registry=registry)
    registry.register(collector)

    @routes.get("/health")
    async def health() -> Response:
        """It needs no login, and so names the parts that fail, but not why. InfluxDB can catch up later."""
        failing = aemp.problems().keys()
        status = "failing" if failing - {"influx"} else "degraded" if failing else "ok"
        return JSONResponse({"status": status, "failing": sorted(failing)}, 503 if status == "failing" else 200)

    @routes.get("/metrics")
    async def metrics() -> Response:
        collector.spooled_lines = await aemp.clock.in_thread(aemp.store.spool_length)
        return Response(generate_latest(registry), media_type=CONTENT_TYPE_LATEST)

    return routes


class _FleetCollector(Collector):
    def __init__(self, aemp: Aemp) -> None:
        self.spooled_lines = 0
        self._aemp = aemp

    def collect(self) -> Iterator[Metric]:
        aemp = self._aemp
        groups, problems = aemp.groups(), aemp.problems()
        for field, (name, meaning) in _GROUP_GAUGES.items():
            values = {(group.kind, group.name): getattr(group, field) for group in groups}
            yield _family(name, meaning, ["kind", "group"], values)
        phases = {(str(phase),): count for phase, count in groups[0].phases.items()}
        yield _family("phase_sites", "Sites in each phase.", ["phase"], phases)
        waiting = sum(site.connected and not site.acknowledged for site in aemp.fleet.sites.values())
        if aemp.traffic_light:
            yield _family("unacknowledged_sites", "Connected sites that owe an acknowledgement.", [], {(): waiting})
        parts = {(part,): part not in problems for part in aemp.checks}
        yield _family("part_up", "1 while the part works.", ["part"], parts)
        yield _family(
            "remote_fronts", "Fronts that run alone and report.", [], {(): len(aemp.exchange.presence.remotes)}
        )
        yield _family("spooled_lines", "Lines that wait for InfluxDB.", [], {(): self.spooled_lines})
        yield _family("messages_total", "Messages to and from sites.", ["outcome", "kind"], aemp.exchange.counts)
        if reports := aemp.reports:
            flags = {feeder.name: reports.flagged.get(feeder.name) for feeder in reports.config.feeders}
            losses = {(name,): (flag.loss_wh or 0) if flag else 0 for name, flag in flags.items()}
            meaning = "The loss of a feeder's latest window while it is flagged, and negative for a surplus."
            yield _family("flagged_loss_watt_hours", meaning, ["feeder"], losses)
        if aemp.front:
            events = {(event,): count for event, count in aemp.front.counts.items()}
            yield _family("front_events_total", "What the own front refused, slowed or closed.", ["event"], events)


def _family(name: str, meaning: str, labels: list[str], values: Mapping[Any, float]) -> Metric:
    kind = CounterMetricFamily if name.endswith("_total") else GaugeMetricFamily
    family = kind(f"smgwkit_aemp_{name}", meaning, labels=labels)
    for label_values, value in values.items():
        family.add_metric(label_values, float(value))
    return family
