"""One self-contained HTML page for a run of the checks."""

from collections.abc import Sequence
from datetime import datetime
from html import escape
from importlib.metadata import version

from ...base.text import printable
from ...base.times import BERLIN
from ...link.web.charts import render_page
from .examining.evidence import Evidence
from .model import Report, Result, Status
from .output import FEW_STEPS, NOTICE, bytes_text, recipe_of, summary_text, vendor_lines
from .session import Findings

_CSS = """
body{overflow-wrap:anywhere}h2{margin-top:1.6em;break-after:avoid}h3{font-size:1em;margin:0}p{margin:.3em 0}
dl{display:grid;grid-template-columns:max-content 1fr;gap:2px 16px;margin:.4em 0}dt{opacity:.75}dd{margin:0}
article{border-left:4px solid var(--tone);padding:4px 12px;margin:12px 0;break-inside:avoid}
.pass{--tone:#1b7f46}.fail{--tone:#c9302a}.should{--tone:#9a5b00}.not-tested{--tone:#6b6b6b}
article.fail,.verdict{background:color-mix(in srgb,var(--tone) 9%,transparent)}
.verdict{border-left:4px solid var(--tone);padding:8px 12px;margin:12px 0}
.mark{font-size:13px;padding:1px 8px;border-radius:1em;color:#fff;background:var(--tone);white-space:nowrap}
.aside,time{font-size:13px;opacity:.75}code{font-size:13px}li code{display:block}
ol{margin:.3em 0;padding-left:2em;font-size:14px}summary{cursor:pointer;font-size:14px}
nav{display:flex;flex-wrap:wrap;gap:4px 20px}
@media (max-width:600px){dl{display:block}dt{font-size:13px;margin-top:4px}}
@media print{:root{color-scheme:light}body{font-size:12px}nav,article:not(.fail) details:not([open]){display:none}
.fail ::details-content{content-visibility:visible}article.fail{break-inside:auto}
.mark{color:var(--tone);background:none;border:1px solid}}
"""
_HEADINGS = {Status.FAIL: "Failed", Status.NOT_TESTED: "Not tested", Status.PASS: "Passed"}


def render_findings(found: Findings, *, command: str, strict: bool, ended_at: datetime, dialect_yaml: str = "") -> str:
    listed = [(report, result) for report in found.reports for result in report.results]
    listed.sort(key=lambda each: each[1].status is Status.FAIL and each[1].check.level != "must")
    groups = {status: [each for each in listed if each[1].status is status] for status in _HEADINGS}
    groups = {status: group for status, group in groups.items() if group}
    links = "".join(f'<a href="#{status}">{_HEADINGS[status]} ({len(group)})</a>' for status, group in groups.items())
    body = [f"<style>{_CSS}</style>", _verdict(found, strict=strict), _facts(found, command, ended_at)]
    body.append(f"<p><b>{NOTICE}</b></p><nav>{links}</nav>")
    for status, group in groups.items():
        body.append(f'<h2 id="{status}">{_HEADINGS[status]}</h2>')
        body += [_article(report, result, names_subject=len(found.reports) > 1) for report, result in group]
    body += [f"<h2>Its dialect</h2><pre style='white-space:pre-wrap'>{escape(dialect_yaml)}</pre>"] * bool(dialect_yaml)
    body.append(
        "<p class='aside'>REQ ids are from the detail specifications to BSI TR-03109-1 v2.0, and other clauses from "
        "BSI TR-03116-3 (2023). Times are German local time. A * stands for a byte that may be a credential.</p>"
    )
    return render_page(f"smgwkit check: {' and '.join(report.title for report in found.reports)}", "\n".join(body))


def _text(text: str) -> str:
    return escape(printable(text, 4000))


def _verdict(found: Findings, *, strict: bool) -> str:
    faults = sum(len(report.faults(strict=strict)) for report in found.reports)
    advice = sum(len(report.faults(strict=True)) for report in found.reports)
    tone, words = "pass", "No check failed."
    if faults:
        tone, words = "fail", f"The device failed {faults} {'check' if faults == 1 else 'checks'} that it must pass."
    elif found.caveat:
        tone, words = "not-tested", ""
    elif advice:
        tone, words = "should", "No MUST failed, but the device does not follow every SHOULD."
    summaries = "".join(f"<p>{_text(summary_text(report))}</p>" for report in found.reports)
    return f'<div class="verdict {tone}"><p><b>{words} {found.caveat or ""}</b></p>{summaries}</div>'


def _facts(found: Findings, command: str, ended_at: datetime) -> str:
    start, end = found.reports[0].started_at.astimezone(BERLIN), ended_at.astimezone(BERLIN)
    facts = {
        "When": f"{start:%Y-%m-%d, %H:%M:%S} to {end:%H:%M:%S %Z}",
        "Version": f"smgwkit {version('smgwkit')}",
        "Command": f"<code>{_text(command)}</code>",
        "Dialect": _text(" ".join(vendor_lines(found.reports, found.vendor))),
    }
    return _definitions(facts)


def _definitions(html_by_term: dict[str, str]) -> str:
    return f"<dl>{''.join(f'<dt>{term}</dt><dd>{html}</dd>' for term, html in html_by_term.items() if html)}</dl>"


def _article(report: Report, result: Result, *, names_subject: bool) -> str:
    check, failed = result.check, result.status is Status.FAIL
    tone = f"{result.status}{' should' * (failed and check.level != 'must')}"
    label = f"{check.level.upper()} failed" if failed else result.status.replace("-", " ")
    subject = f" · {report.title}" * names_subject
    clause = f"{check.name} · {', '.join(check.requirements)} ({check.level}){subject}"
    parts = [f'<h3><span class="mark">{label}</span> {_text(check.title)}</h3><p class="aside">{_text(clause)}</p>']
    if failed:
        recipe = recipe_of(result, report.role) or ""
        parts.append(_definitions({"Seen": _text(result.detail), "Fix": _text(check.fix), "Recipe": _text(recipe)}))
    else:
        parts.append(f"<p>{_text(result.detail)}</p>")
    if result.evidence:
        shown = " open" * (failed and len(result.evidence) <= FEW_STEPS)  # A long one would bury the next failure.
        summary = f"<summary>Evidence ({len(result.evidence)})</summary>"
        parts.append(f"<details{shown}>{summary}{_steps(result.evidence)}</details>")
    return f'<article class="{tone}">{"".join(parts)}</article>'


def _steps(evidence: Sequence[Evidence]) -> str:
    def item(step: Evidence) -> str:
        moment = f"{step.at.astimezone(BERLIN):%H:%M:%S.%f}"[:-3]
        data = f"<code>{_text(bytes_text(step.data))}</code>" if step.data else ""
        return f"<li><time>{moment}</time> {_text(step.did)}: <b>{_text(step.saw)}</b>{data}</li>"

    return f"<ol>{''.join(map(item, evidence))}</ol>"
