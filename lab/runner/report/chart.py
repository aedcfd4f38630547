"""The report's main chart: prices, quotas, power, faults and tunnels."""

from collections.abc import Iterable
from datetime import datetime
from itertools import pairwise

from ....link.web.charts import Band, Colour, Panel, Series, render_chart, steps
from ....wire.prices.slots import slots_between
from ..record import Ordered, Result

_MAX_SITES = 4
_MAX_DOTS = 2000
_LANE_PX = 16
_FAULT_COLOURS: tuple[Colour, ...] = ("purple", "orange", "teal", "grey", "green", "blue")


def render_run_chart(result: Result) -> str:
    start, end = result.started_at, result.ended_at
    if end <= start:
        return ""
    # The user's own devices and the sites that have failed are what a reader came for.
    failed = [each.evidence.site for each in result.verdicts if each.evidence and not each.passed]
    sites = list(dict.fromkeys([*failed, *result.readings]))[:_MAX_SITES] or [next(iter(result.power))]
    prices = steps((each.start, each.end, each.eur_per_kwh * 100) for each in slots_between(result.prices, start, end))
    panels = [Panel("Price", "ct/kWh", [Series(result.price_source, prices)])]
    panels += [Panel(f"Power of {site}", "kW", _power(result, site)) for site in sites]
    if len(result.power) > 1:
        sums = [Series("sum", _sum(result), fill=True), Series("quotas", _quotas(result), colour="red", dashed=True)]
        panels.append(Panel(f"Power of all {len(result.power)} sites", "kW", sums))
    if result.faults:
        standing = [(each.opened_at, each.closed_at or end, 1000.0) for each in result.tunnels if each.site == sites[0]]
        panels.append(_faults(result))
        panels.append(Panel("Open tunnels", "", [Series(sites[0], _added(standing, result), fill=True)], height_px=70))
    bands = [
        Band(first, last, order.phase, f"{order.phase} phase")  # pyright: ignore[reportArgumentType]
        for first, last, order in _orders(result, sites[0])
        if order.phase != "green"
    ]
    return render_chart(panels, bands=bands, x_range=(start, end))


def _orders(result: Result, site: str) -> list[tuple[datetime, datetime, Ordered]]:
    orders = result.ordered.get(site, [])
    spans = pairwise([*(order.at for order in orders), result.ended_at])
    return [(*span, order) for span, order in zip(spans, orders, strict=True)]


def _power(result: Result, site: str) -> list[Series]:
    spans = [(first, last, power_w / 1000) for first, last, power_w in result.power[site]]
    readings = [each for each in result.readings.get(site, []) if each.at >= result.started_at]
    readings = readings[:: len(readings) // _MAX_DOTS + 1]
    dots = [(each.at, each.power_w / 1000) for each in readings if each.power_w is not None]
    if result.sources.get(site) == "reports":
        label = "as the device reports" if dots else "the device has reported no power"
        series = [Series(label, steps(spans), fill=True), Series("", dots, kind="dots", colour="blue")]
    else:
        series = [Series("at the wallbox", steps(spans, between=0), fill=True)]
        series += [Series("as the device reports", dots, kind="dots", colour="teal")] if dots else []
    quotas = [(first, last, each.max_w / 1000) for first, last, each in _orders(result, site) if each.max_w is not None]
    series.append(Series("quota", steps(quotas), colour="red", dashed=True))
    if unmeasured := [(each.at, 0.0) for each in readings if each.power_w is None]:
        series.append(Series("no measurement", unmeasured, kind="dots", colour="grey"))
    evidence = [each.evidence for each in result.verdicts if each.evidence and not each.passed]
    marks = [
        (each.at, each.power_w / 1000)
        for each in evidence
        if each.site == site and each.source != "simulators" and each.at and each.power_w is not None
    ]
    return series + ([Series("failed here", marks, kind="dots", colour="red")] if marks else [])


def _faults(result: Result) -> Panel:
    """Each kind has a numbered lane, with a dot at each start, since many last only a moment."""
    names = dict.fromkeys(fault.name for fault in result.faults)
    series: list[Series] = []
    for lane, name in enumerate(names, start=1):
        faults = [fault for fault in result.faults if fault.name == name]
        colour = _FAULT_COLOURS[(lane - 1) % len(_FAULT_COLOURS)]
        spans = steps((fault.started_at, fault.ended_at or result.ended_at, lane) for fault in faults)
        series.append(Series(f"{lane}: {name}", spans, colour=colour))
        series.append(Series("", [(fault.started_at, lane) for fault in faults], kind="dots", colour=colour))
    return Panel("Faults", "", series, height_px=_LANE_PX * (len(names) + 2))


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
