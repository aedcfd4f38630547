"""One self-contained HTML page for the runs of a scenario."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from html import escape
from itertools import pairwise
from pathlib import Path

from ...base.times import BERLIN
from ...link.charts import Band, Panel, Series, render_chart, render_page, steps
from ...wire.prices.slots import slots_between
from .formats import spell_costs, title_of
from .record import Result
from .sequence import SEQUENCE_CSS, render_sequence

_MAX_LOG_LINES = 1000
_MAX_FAILURES = 5
_CSS = """
th,td{text-align:left;vertical-align:top}td:first-child{white-space:nowrap}
.pass,.fail{font-size:13px;font-weight:600;padding:1px 8px;border-radius:1em;color:#fff;vertical-align:1px}
.pass{background:#1b7f46}.fail{background:#c9302a}tr:has(.fail){background:#d93a2f22}
.marks{display:flex;flex-wrap:wrap;gap:4px 20px}.aside{font-size:13px;opacity:.75}
.failures{border-left:4px solid #c9302a;padding:1px 12px;background:#d93a2f18;overflow-wrap:anywhere}
summary{cursor:pointer;font-weight:600;margin:.7em 0}section{border-top:1px solid #8885;margin-top:1.5em}
@media (max-width:600px){
.rows tbody,.rows tr,.rows td{display:block}.rows tr:first-child,.rows td:empty{display:none}
.rows tr{border-bottom:1px solid #8885;padding:6px 0}.rows td{border:0;padding:0;overflow-wrap:anywhere}
.rows td::before{content:attr(data-label) " ";opacity:.65}.rows td[data-label=""]{float:right}
.rows td:first-child{white-space:normal}}
"""


def render_report(results: list[Result]) -> str:
    first = results[0]
    summary = _marks((f'<a href="#run{n}">{escape(each.label)}</a>', each.passed) for n, each in enumerate(results))
    held = [verdict.passed for result in results for verdict in result.verdicts]
    body = [
        f"<style>{_CSS}{SEQUENCE_CSS}</style><p>{escape(first.description)}</p>",
        f"<p><b>{sum(held)} of {len(held)} expectations held.</b></p>{summary}{_failures(results)}",
        f"<p class='aside'>Prices: {escape(first.price_source)}. Seed {first.seed}. Times are German local time. "
        "The gateway and the wallbox are simulated, and this is no certification.</p>",
        *(f'<section id="run{number}">{_run(result)}</section>' for number, result in enumerate(results)),
    ]
    return render_page(f"smgwkit: {first.name}", "\n".join(body))


def _failures(results: list[Result]) -> str:
    """What a reader came for, before any chart."""
    items = [
        f'<p><a href="#run{number}">{escape(result.label)}</a>, {escape(Path(each.location).name)}<br>'
        f"<b>Expected:</b> {escape(each.expected)}<br><b>Observed:</b> {escape(each.observed)}</p>"
        for number, result in enumerate(results)
        for each in result.verdicts
        if not each.passed
    ]
    if len(items) > _MAX_FAILURES:
        items[_MAX_FAILURES:] = [f"<p>{len(items) - _MAX_FAILURES} more are in the tables below.</p>"]
    return f'<div class="failures">{"".join(items)}</div>' if items else ""


def _run(result: Result) -> str:
    parts = [f"<h2>{escape(title_of(result))} {_mark(result.passed)}</h2>"]
    if criteria := result.criteria:
        parts.append(_marks((escape(name), all(each.passed for each in group)) for name, group in criteria.items()))
    parts += [f"<p>{escape(spell_costs(result.costs))}.</p>"] if result.costs else []
    parts.append(_chart(result))
    parts += [f"<h3>{escape(heading)}</h3>{html}" for heading, html in result.sections]
    verdicts = [(_Html(_mark(each.passed)), each.at, each.expected, each.observed) for each in result.verdicts]
    parts.append(_folded("Expectations", _table(("", "Time", "Expected", "Observed"), verdicts), is_open=True))
    if faults := [(f.name, f.target, f.started_at, f.ended_at or "", f.fired, f.evidence) for f in result.faults]:
        headings = ("Fault", "Where", "From", "Until", "Fired", "First seen")
        parts.append(_folded("Faults", _table(headings, faults), is_open=True))
    if len(result.power) > 1:
        energies = [(site, f"{result.energy_kwh(site):.1f}") for site in result.power]
        parts.append(_folded("Energy for each car", _table(("Site", "kWh"), energies)))
    parts.append(_folded("Messages", render_sequence(result), is_open=True))
    tunnels = [(t.site, t.aemp, t.opened_at, t.closed_at or "", t.wan_tls, t.reason) for t in result.tunnels]
    parts.append(_folded("Tunnels", _table(("Site", "aEMP", "Opened", "Closed", "WAN leg", "Why it closed"), tunnels)))
    shown = f"the first {_MAX_LOG_LINES} of " if len(result.log) > _MAX_LOG_LINES else ""
    log = _table(("Time", "Part", "Message"), result.log[:_MAX_LOG_LINES])
    return "\n".join([*parts, _folded(f"Log ({shown}{len(result.log)} lines)", log)])


def _chart(result: Result) -> str:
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


class _Html(str):
    """Markup of our own. Every other cell is escaped."""


def _mark(passed: bool) -> str:
    return '<span class="pass">pass</span>' if passed else '<span class="fail">FAIL</span>'


def _marks(labelled: Iterable[tuple[str, bool]]) -> str:
    return f'<p class="marks">{"".join(f"<span>{html} {_mark(passed)}</span>" for html, passed in labelled)}</p>'


def _table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    def cell(value: object) -> str:
        if isinstance(value, datetime):
            return f"{value.astimezone(BERLIN):%a&nbsp;%H:%M:%S}"
        return value if isinstance(value, _Html) else escape(str(value))

    def cells(row: Sequence[object]) -> str:
        # On a phone each row is a block, and each cell shows its heading.
        return "".join(f'<td data-label="{name}">{cell(value)}</td>' for name, value in zip(headings, row, strict=True))

    head, body = "".join(f"<th>{each}</th>" for each in headings), "".join(f"<tr>{cells(row)}</tr>" for row in rows)
    return f'<table class="rows"><tr>{head}</tr>{body}</table>'


def _folded(heading: str, html: str, *, is_open: bool = False) -> str:
    return f"<details{' open' * is_open}><summary>{escape(heading)}</summary>{html}</details>"
