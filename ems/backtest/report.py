"""A backtest's figures as a table, and as a page with charts that needs no other file."""

from collections.abc import Iterable, Sequence
from datetime import datetime, timedelta
from html import escape
from itertools import accumulate

from ...base.times import BERLIN
from ...link.web.charts import Band, Panel, Series, render_chart, render_page, render_table, steps
from ...wire.prices.slots import PriceSlot
from ..planning import Limit, PowerSpan
from .household import HOUSES, Day, HouseholdResult
from .nights import WAYS, NightsResult

Table = tuple[list[str], list[list[str]]]

_WAY_NAMES = {"at_once": "at once", "heuristic": "heuristic", "plan": "plan"}
_FIGURES = {
    "cost_eur": ("cost, EUR", 2),
    "energy_kwh": ("charged, kWh", 1),
    "shortfall_kwh": ("missing, kWh", 1),
    "bought_kwh": ("bought, kWh", 0),
    "fed_in_kwh": ("fed in, kWh", 0),
    "red_violation_h": ("outside a red limit, h", 2),
    "yellow_violation_h": ("outside a yellow limit, h", 2),
    "unmet_wishes": ("unmet wishes, device-days", 0),
    "fallback_days": ("days on the fallback plan", 0),
}


def totals_table(totals: dict[str, dict[str, float]]) -> Table:
    names = next(iter(totals.values()))
    rows = [
        [_FIGURES[name][0], *(f"{figures[name]:.{_FIGURES[name][1]}f}" for figures in totals.values())]
        for name in names
    ]
    return ["", *(_WAY_NAMES.get(way, way) for way in totals)], rows


def describe_nights(result: NightsResult) -> str:
    commute, nights = result.commute, result.nights
    return (
        f"{len(nights)} nights from {nights[0].day} to {nights[-1].day}: {commute.energy_kwh:g} kWh at up to "
        f"{commute.max_w / 1000:g} kW between {commute.arrival:%H:%M} and {commute.departure:%H:%M} Berlin time."
    )


def describe_household(result: HouseholdResult) -> str:
    first, last = (moment.astimezone(BERLIN).date() for moment in (result.days[0].start, result.days[-1].end))
    return (
        f"{len(result.days)} days from {first} to {last}, in quarter-hours. Weather and household load are generated, "
        "and so are the grid phases unless the house names its limits. The planner knows all of them a day ahead."
    )


def nights_page(result: NightsResult, source: str) -> str:
    nights = result.nights
    times = [nights[0].request.now, *(night.request.end for night in nights)]
    sums = [_running_sum(_WAY_NAMES[way], times, (night.charges[way].cost_eur for night in nights)) for way in WAYS]
    sums[-1] = Series(sums[-1].label, sums[-1].points, "line", dashed=True)  # It often lies on the heuristic's line.
    savings = [(n.request.now, n.charges["at_once"].cost_eur - n.charges["plan"].cost_eur) for n in nights]
    overview = [
        Panel("Cost so far", "EUR", sums, height_px=200),
        Panel("Saving of the plan each night", "EUR", [Series("", savings, "dots", "green")]),
    ]

    night = sorted(zip(savings, nights, strict=True), key=lambda pair: pair[0][1])[len(nights) // 2][1]
    span = (night.request.now, night.request.end)
    detail = [_price_panel(night.request.prices)]
    for way, colour in zip(WAYS, ("blue", "orange", "green"), strict=True):
        series = Series("", _kilowatts(night.charges[way].periods, *span), colour=colour, fill=True)
        detail.append(Panel(f"Power: {_WAY_NAMES[way]}", "kW", [series], height_px=70))
    charts = [
        render_chart(overview),
        render_chart(
            detail, title=f"The night of median saving, {night.day}", x_range=span, bands=_bands(night.request.limits)
        ),
    ]
    return _page("Backtest of charging", f"{source}. {describe_nights(result)}", result.totals(), charts)


def household_page(result: HouseholdResult, source: str) -> str:
    days = result.days
    times = [days[0].start, *(day.end for day in days)]

    def so_far(*names: str) -> list[Series]:
        return [
            _running_sum(house, times, (sum(day.houses[house].figures[name] for name in names) for day in days))
            for house in HOUSES
        ]

    overview = [
        Panel("Cost so far", "EUR", so_far("cost_eur"), height_px=180),
        Panel("Outside a red limit so far", "h", so_far("red_violation_h"), height_px=90),
        Panel("Outside a yellow limit so far", "h", so_far("yellow_violation_h"), height_px=90),
    ]
    worst = max(days, key=lambda day: day.houses["uncontrolled"].figures["red_violation_h"])
    charts = [render_chart(overview), _day_chart(worst)]
    return _page("Backtest of a household", f"{source}. {describe_household(result)}", result.totals(), charts)


def _day_chart(day: Day) -> str:
    meter: list[Series] = []
    for name, house in day.houses.items():
        edges = [day.start + timedelta(seconds=seconds) for seconds in house.edges_s.tolist()]
        meter.append(Series(name, steps(zip(edges, edges[1:], (house.net_w / 1000).tolist(), strict=False))))
    devices = [
        Series(name, _kilowatts(sorted(periods, key=lambda period: period.start), day.start, day.end))
        for name, periods in day.houses["planned"].periods.items()
    ]
    panels = [
        _price_panel(day.prices),
        Panel("At the meter", "kW", meter),
        Panel("Planned", "kW", devices, height_px=180),
    ]
    title = f"The uncontrolled house's worst day, from {day.start.astimezone(BERLIN).date()}"
    return render_chart(panels, title=title, bands=_bands(day.limits), x_range=(day.start, day.end))


def _page(title: str, summary: str, totals: dict[str, dict[str, float]], charts: list[str]) -> str:
    return render_page(title, f"<p>{escape(summary)}</p>{render_table(*totals_table(totals))}{''.join(charts)}")


def _running_sum(label: str, times: Sequence[datetime], values: Iterable[float]) -> Series:
    return Series(label, list(zip(times, accumulate(values, initial=0.0), strict=True)), "line")


def _price_panel(prices: Sequence[PriceSlot]) -> Panel:
    points = steps((slot.start, slot.end, slot.eur_per_kwh * 100) for slot in prices)
    return Panel("Price", "ct/kWh", [Series("", points, colour="grey")], include_zero=False, height_px=100)


def _kilowatts(
    periods: Sequence[PowerSpan], start: datetime, end: datetime
) -> list[tuple[datetime | float, float | None]]:
    return [(start, 0), *steps(((each.start, each.end, each.power_w / 1000) for each in periods), between=0), (end, 0)]


def _bands(limits: Sequence[Limit]) -> list[Band]:
    return [
        Band(limit.start, limit.end, *(("red", "binding limit") if limit.binding else ("yellow", "advisory limit")))
        for limit in limits
        if limit.end
    ]
