"""The report's main chart: prices, quotas, power and tunnels."""

from collections.abc import Iterable
from datetime import datetime
from itertools import pairwise

from ....link.web.charts import Band, Panel, Series, render_chart, steps
from ....wire.prices.slots import slots_between
from ..record import Result


def render_run_chart(result: Result) -> str:
    start, end = result.started_at, result.ended_at
    if end <= start:
        return ""
    site = next(iter(result.power))
    orders = result.ordered.get(site, [])
    spans = list(zip(pairwise([*(order.at for order in orders), end]), orders, strict=True))
    prices = steps((each.start, each.end, each.eur_per_kwh * 100) for each in slots_between(result.prices, start, end))
    quota = steps((*span, order.max_w / 1000) for span, order in spans if order.max_w is not None)
    power = steps(((first, last, power_w / 1000) for first, last, power_w in result.power[site]), between=0)
    standing = [(each.opened_at, each.closed_at or end, 1) for each in result.tunnels if each.site == site]
    panels = [
        Panel("Price", "ct/kWh", [Series(result.price_source, prices)]),
        Panel(
            f"Power of {site}",
            "kW",
            [Series("at the wallbox", power, fill=True), Series("quota", quota, colour="red", dashed=True)],
        ),
    ]
    if len(result.power) > 1:
        sums = [Series("sum", _sum(result), fill=True), Series("quotas", _quotas(result), colour="red", dashed=True)]
        panels.append(Panel(f"Power of all {len(result.power)} sites", "kW", sums))
    if result.faults:
        changes = [(opened, closed, 1000.0) for opened, closed, _ in standing]
        panels.append(Panel("Open tunnels", "", [Series(site, _added(changes, result), fill=True)], height_px=70))
    bands = [Band(*span, order.phase, f"{order.phase} phase") for span, order in spans if order.phase != "green"]  # pyright: ignore[reportArgumentType]
    return render_chart(panels, bands=bands, x_range=(start, end))


def _sum(result: Result) -> list[tuple[datetime, float]]:
    return _added([span for spans in result.power.values() for span in spans], result)


def _quotas(result: Result) -> list[tuple[datetime, float | None]]:
    """Their sum in kW, while every site has one."""
    changes = [(order.at, site, order.max_w) for site, orders in result.ordered.items() for order in orders]
    quotas_w, points = dict[str, float](), dict[datetime, float | None]()
    for moment, site, max_w in sorted(changes, key=lambda change: change[0]):
        if max_w is None:
            quotas_w.pop(site, None)
        else:
            quotas_w[site] = max_w
        points[moment] = sum(quotas_w.values()) / 1000 if len(quotas_w) == len(result.power) else None
    return [*points.items(), (result.ended_at, None)]


def _added(spans: Iterable[tuple[datetime, datetime, float]], result: Result) -> list[tuple[datetime, float]]:
    """The steps of the sum of overlapping spans, in thousands."""
    changes = {result.started_at: 0.0, result.ended_at: 0.0}
    for start, end, value in spans:
        changes[start] = changes.get(start, 0) + value
        changes[end] = changes.get(end, 0) - value
    total, points = 0.0, list[tuple[datetime, float]]()
    for moment in sorted(changes):
        total += changes[moment] if moment < result.ended_at else 0
        points.append((moment, round(total / 1000, 3)))
    return points
