"""A message sequence diagram of one site, as its gateway saw it."""

import re
from dataclasses import dataclass
from datetime import datetime
from html import escape
from textwrap import shorten

from ....base.times import BERLIN
from ..record import Message, Result

MAX_ROWS = 250
_ROW_PX, _TIME_PX, _LANE_PX, _LETTER_PX = 24, 120, 250, 7
_ROUTINE = ("/up/status", "/up/flexibility")

SEQUENCE_CSS = """
.sequence{overflow:auto;max-height:75vh;border:1px solid #8885;border-radius:6px}
.sequence svg{font:12px system-ui,sans-serif;fill:currentColor;display:block}
.sequence .lanes{position:sticky;top:0;background:Canvas;font-weight:600;font-size:14px}
.sequence text{paint-order:stroke;stroke:Canvas;stroke-width:3px}.sequence .note text{stroke:none}
.sequence line{stroke:currentColor}.sequence .life{stroke:#8886}.sequence .time{opacity:.65}
.sequence .mqtt{color:#2f7ed8}.sequence .note rect{fill:#e8b40033}
"""


@dataclass
class _Row:
    at: datetime
    source: str | None
    target: str | None
    text: str
    kind: str = ""
    repeats: int = 1


def render_sequence(result: Result) -> str:
    if not result.messages:
        return "<p>No message passed through a gateway of ours.</p>"
    sites = dict.fromkeys(message.site for message in result.messages)
    site = next((charted for charted in result.power if charted in sites), next(iter(sites)))
    rows = _rows(result, site)
    peers = dict.fromkeys(each.peer for each in result.messages if each.peer not in ("ems", "gwa"))
    x_of = {lane: _TIME_PX + 30 + index * _LANE_PX for index, lane in enumerate(["ems", "gateway", "gwa", *peers])}
    width, height = max(x_of.values()) + 60, (min(len(rows), MAX_ROWS) + 1) * _ROW_PX
    names = {"ems": "EMS", "gateway": "Gateway", "gwa": "GWA", "aemp": "aEMP"}
    heads = "".join(_text(x, 19, names.get(lane, lane), "middle") for lane, x in x_of.items())
    lines = "".join(f'<line class="life" x1="{x}" x2="{x}" y2="{height}"/>' for x in x_of.values())
    drawn = "".join(_draw(row, (index + 1) * _ROW_PX, x_of, width) for index, row in enumerate(rows[:MAX_ROWS]))
    more = f"<p>The first {MAX_ROWS} of {len(rows)} rows are shown.</p>" if len(rows) > MAX_ROWS else ""
    whose = f"<p>At the gateway of {escape(site)}.</p>" if len(sites) > 1 else ""
    return (
        f'{whose}<div class="sequence" tabindex="0"><svg class="lanes" width="{width}" height="28">{heads}</svg>'
        f'<svg width="{width}" height="{height}" role="img" aria-label="Messages">{lines}{drawn}</svg></div>{more}'
    )


def _rows(result: Result, site: str) -> list[_Row]:
    rows = [_Row(note.at, None, None, note.text) for note in result.notes]
    rows += [row for message in result.messages if message.site == site and (row := _row(message))]
    merged: list[_Row] = []
    for row in sorted(rows, key=lambda row: row.at):
        # Retries and readings come in runs, and each run is one row.
        recent = merged[-2:] if row.text.endswith(_ROUTINE) else merged[-1:]
        same = [each for each in recent if (each.source, each.target, each.text) == (row.source, row.target, row.text)]
        if same and row.source:
            same[0].repeats += 1
        else:
            merged.append(row)
    return merged


def _row(message: Message) -> _Row | None:
    _, peer, event = message
    text = re.sub(r" \(QoS.*", "", event.summary)
    if event.layer == "mqtt":  # The gateway relays it, so one leg tells the whole story.
        if peer == "ems" or text.startswith(("PUBACK", "SUBACK")):
            return None
        ends = ("ems", peer) if event.direction == "out" else (peer, "ems")
        return _Row(event.time, *ends, text.replace(f"sites/{message.site}", "\u2026"), "mqtt")
    if event.direction == "state":
        if event.layer == "tcp" and event.summary.startswith(("connected", "accepted")):
            return None
        return _Row(event.time, "gateway", peer, text.split(", peer")[0], "both")
    if event.layer in ("socks", "http"):
        ends = ("gateway", peer) if event.direction == "out" else (peer, "gateway")
        return _Row(event.time, *ends, f"SOCKS {text.removeprefix('SOCKSv5 ')}" if event.layer == "socks" else text)
    return None


def _draw(row: _Row, y: int, x_of: dict[str, int], width: int) -> str:
    time = f'<text class="time" x="6" y="{y}">{row.at.astimezone(BERLIN):%a %H:%M:%S}</text>'
    if row.source is None or row.target is None:
        box = f'<rect x="{_TIME_PX}" y="{y - 15}" width="{width - _TIME_PX - 8}" height="20" rx="4"/>'
        return f'{time}<g class="note">{box}{_text(_TIME_PX + 8, y, row.text, "start")}</g>'
    start, end = x_of[row.source], x_of[row.target]
    heads = [(end, start), (start, end)] if row.kind == "both" else [(end, start)]
    arrows = "".join(f'<path d="M{tip} {y + 3}l{-7 if tip > tail else 7} -3v6z"/>' for tip, tail in heads)
    times = f" (\u00d7{row.repeats})" if row.repeats > 1 else ""
    label = _fitted(row.text, width - min(start, end) - _LETTER_PX * (len(times) + 2)) + times
    line = f'<line x1="{start}" x2="{end}" y1="{y + 3}" y2="{y + 3}"/>'
    text = _text(min(start, end) + 10, y - 1, label, "start")
    return f'{time}<g class="{row.kind}"><title>{escape(row.text)}</title>{line}{arrows}{text}</g>'


def _fitted(text: str, room_px: int) -> str:
    return shorten(text, room_px // _LETTER_PX, placeholder=" \u2026")


def _text(x: int, y: int, text: str, anchor: str) -> str:
    return f'<text x="{x}" y="{y}" text-anchor="{anchor}">{escape(text)}</text>'
