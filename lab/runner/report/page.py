"""One self-contained HTML page for the runs of a scenario."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from html import escape
from pathlib import Path

from ....base.times import BERLIN
from ....link.web.charts import render_page
from ..record import Result
from ..spelling import spell_time
from .chart import render_run_chart
from .formats import spell_costs, title_of
from .sequence import SEQUENCE_CSS, render_sequence

_MAX_LOG_LINES = 1000
_MAX_FAILURES = 5
_SIMULATED = "The gateway and the wallbox are simulated"
_REPORTED = "The power of your device is what it reported, which the lab did not measure. The gateway is simulated"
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
        f"{_REPORTED if 'reports' in first.sources.values() else _SIMULATED}, and this is no certification.</p>",
        *(f'<section id="run{number}">{_run(result)}</section>' for number, result in enumerate(results)),
    ]
    return render_page(f"smgwkit: {first.name}", "\n".join(body))


def _failures(results: list[Result]) -> str:
    """What a reader came for, before any chart."""
    items = [
        f'<p><a href="#run{number}">{escape(result.label)}</a>, {escape(Path(each.location).name)}<br>'
        f"<b>Expected:</b> {escape(each.expected)}<br><b>Observed:</b> {escape(each.observed)}<br>"
        f"<b>Judged at:</b> {spell_time(each.at)}</p>"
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
    parts.append(render_run_chart(result))
    parts += [f"<h3>{escape(heading)}</h3>{html}" for heading, html in result.sections]
    verdicts = [(_Html(_mark(each.passed)), each.at, each.expected, each.observed) for each in result.verdicts]
    parts.append(_folded("Expectations", _table(("", "Time", "Expected", "Observed"), verdicts), is_open=True))
    if faults := [(f.name, f.target, f.started_at, f.ended_at or "", f.fired, f.evidence) for f in result.faults]:
        headings = ("Fault", "Where", "From", "Until", "Fired", "First seen")
        parts.append(_folded("Faults", _table(headings, faults), is_open=True))
    if len(result.power) > 1:
        energies = [(site, f"{result.energy_kwh(site):.1f}") for site in result.power]
        parts.append(
            _folded(
                "Energy for each site" if "reports" in result.sources.values() else "Energy for each car",
                _table(("Site", "kWh"), energies),
            )
        )
    parts.append(_folded("Messages", render_sequence(result), is_open=True))
    tunnels = [(t.site, t.aemp, t.opened_at, t.closed_at or "", t.han_tls, t.wan_tls, t.reason) for t in result.tunnels]
    headings = ("Site", "aEMP", "Opened", "Closed", "HAN leg", "WAN leg", "Why it closed")
    parts.append(_folded("Tunnels", _table(headings, tunnels)))
    shown = f"the first {_MAX_LOG_LINES} of " if len(result.log) > _MAX_LOG_LINES else ""
    log = _table(("Time", "Part", "Message"), result.log[:_MAX_LOG_LINES])
    return "\n".join([*parts, _folded(f"Log ({shown}{len(result.log)} lines)", log)])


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
