"""Charts as inline SVG, with no script and nothing to fetch.

Positions are percentages and letters are pixels, so a chart fills any width and its text keeps its size.
The markup has no `style` attribute: put `CHART_CSS` in the page or in a style sheet.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from html import escape
from typing import Literal

from ...base.times import BERLIN

X = datetime | float
Colour = Literal["blue", "orange", "green", "purple", "red", "teal", "yellow", "grey"]

_COLOURS: tuple[Colour, ...] = ("blue", "orange", "green", "purple", "red", "teal", "yellow", "grey")
_WIDTH = 2000  # Of the stretched drawing inside a panel.
_MAX_TICKS = 8
_CLOCK_STEPS_S = (1, 2, 5, 10, 15, 30, 60, 120, 300, 600, 900, 1800, 3600, 7200, 10800, 21600, 43200)

CHART_CSS = """
.chart{margin:1em 0;font:12px/1.4 system-ui,sans-serif;container-type:inline-size}
.chart figcaption{font-size:15px;font-weight:600}
.chart-head{display:flex;flex-wrap:wrap;gap:2px 14px;margin:12px 0 8px;overflow-wrap:anywhere}
.chart-head b{font-size:13px;margin-right:auto}
.chart-head svg{margin-right:5px}
.chart-plot{padding:0 20px 0 44px}
.chart-plot>svg{display:block;overflow:visible}
.chart text{fill:currentColor;opacity:.8}
.chart-grid{stroke:currentColor;opacity:.14}
.chart-zero{stroke:currentColor;opacity:.45}
.chart-line{fill:none;stroke:var(--c);stroke-width:1.8;stroke-linejoin:round;vector-effect:non-scaling-stroke}
.chart-dots{stroke-width:6;stroke-linecap:round}
.chart-dashed{stroke-dasharray:5 4}
.chart-fill{fill:var(--c);opacity:.22}
.chart-band{fill:var(--c)}
.chart-marker{stroke:currentColor;stroke-dasharray:2 3}
.chart-blue{--c:#2f7ed8}.chart-orange{--c:#e07514}.chart-green{--c:#2a9d55}.chart-purple{--c:#9a63d6}
.chart-red{--c:#e0443e}.chart-teal{--c:#12a0a8}.chart-yellow{--c:#dbaf00}.chart-grey{--c:#868c96}
@container (max-width:520px){.chart-minor{display:none}.chart-head b{flex-basis:100%}}
"""

_PAGE_CSS = """
:root{color-scheme:light dark}
body{font:15px/1.5 system-ui,sans-serif;max-width:68em;margin:0 auto;padding:12px 16px}
h1{font-size:1.5em}h2{font-size:1.2em}
table{border-collapse:collapse;display:block;overflow-x:auto;font-variant-numeric:tabular-nums}
th,td{padding:4px 10px;border-bottom:1px solid #8885;text-align:right}
th:first-child,td:first-child{text-align:left;padding-left:0}
@media(max-width:600px){th,td{padding-inline:5px}}
"""


@dataclass(frozen=True)
class Series:
    """Points in the order of x. A value of None leaves a gap. A step holds its value up to the next point."""

    label: str
    points: Sequence[tuple[X, float | None]]
    kind: Literal["step", "line", "dots"] = "step"
    colour: Colour | None = None
    fill: bool = False
    dashed: bool = False


@dataclass(frozen=True)
class Panel:
    title: str
    unit: str
    series: Sequence[Series]
    include_zero: bool = True
    height_px: int = 130


@dataclass(frozen=True)
class Band:
    """A coloured background behind every panel, such as a grid phase."""

    start: X
    end: X
    colour: Colour
    label: str = ""


def steps(spans: Iterable[tuple[X, X, float | None]], *, between: float | None = None) -> list[tuple[X, float | None]]:
    """Turn ordered (start, end, value) spans into a step series' points, with `between` where there is no span."""
    points: list[tuple[X, float | None]] = []
    for start, end, value in spans:
        if points and points[-1][0] == start:
            points.pop()
        points += [(start, value), (end, between)]
    return points


def render_chart(
    panels: Sequence[Panel],
    *,
    title: str = "",
    bands: Sequence[Band] = (),
    x_range: tuple[X, X] | None = None,
    x_label: str | None = None,
    marker: X | None = None,
    language: Literal["en", "de"] = "en",
) -> str:
    """An HTML figure of stacked panels over one x axis: times, shown as in Berlin, or numbers."""
    xs = list(x_range or (x for panel in panels for series in panel.series for x, _ in series.points))
    is_time = bool(xs) and isinstance(xs[0], datetime)
    numbers = [number for number in map(_number, xs) if math.isfinite(number)]
    low, high = min(numbers, default=0.0), max(numbers, default=1.0)
    axis = _Scale(low, high if high > low else low + 1)
    ticks = _time_ticks(axis, language) if is_time else _number_ticks(axis, _MAX_TICKS, language)
    backdrop = _backdrop(axis, ticks, bands, marker)

    parts = [f"<figcaption>{escape(title)}</figcaption>"] if title else []
    parts += [_panel(panel, axis, backdrop, language) for panel in panels]
    # A narrow screen shows every other label, and among them the first date.
    first_kept = next((index for index, (_, text) in enumerate(ticks) if ":" not in text), 0)
    labels = "".join(
        f'<text x="{axis.share(x):.2%}" y="16" text-anchor="middle" class="{"chart-minor" * (index % 2)}">{text}</text>'
        for index, (x, text) in enumerate(ticks, start=first_kept)
    )
    if x_label is None:
        x_label = {"en": "Berlin time", "de": "Berliner Zeit"}[language] if is_time else ""
    labels += f'<text x="50%" y="33" text-anchor="middle">{escape(x_label)}</text>'
    parts.append(f'<div class="chart-plot"><svg width="100%" height="38">{labels}</svg></div>')
    if keys := dict.fromkeys((band.colour, band.label) for band in bands if band.label):
        swatch = '<rect class="chart-fill chart-{}" width="18" height="10"/>'
        parts.append(f'<div class="chart-head">{"".join(_key(swatch.format(escape(c)), t) for c, t in keys)}</div>')
    return f'<figure class="chart">{"".join(parts)}</figure>'


def render_page(title: str, body_html: str, *, language: Literal["en", "de"] = "en") -> str:
    """A whole page for a report, light or dark as the reader prefers. The caller escapes `body_html`."""
    return (
        f'<!doctype html>\n<html lang="{language}"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width,initial-scale=1">'
        f"<title>{escape(title)}</title><style>{_PAGE_CSS}{CHART_CSS}</style></head>\n"
        f"<body><h1>{escape(title)}</h1>\n{body_html}\n</body></html>\n"
    )


def render_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """The figures beside a chart, escaped."""
    head = "".join(f"<th>{escape(heading)}</th>" for heading in headings)
    body = "".join(f"<tr>{''.join(f'<td>{escape(str(cell))}</td>' for cell in row)}</tr>" for row in rows)
    return f"<table><tr>{head}</tr>{body}</table>"


@dataclass(frozen=True)
class _Scale:
    low: float
    high: float

    def share(self, value: float) -> float:
        return (value - self.low) / (self.high - self.low)


def _number(x: X) -> float:
    return x.timestamp() if isinstance(x, datetime) else x


def _backdrop(axis: _Scale, ticks: list[tuple[float, str]], bands: Sequence[Band], marker: X | None) -> str:
    def upright(x: float, style: str) -> str:
        return f'<line class="{style}" x1="{axis.share(x):.2%}" x2="{axis.share(x):.2%}" y2="100%"/>'

    parts = [upright(x, "chart-grid") for x, _ in ticks]
    # The group is translucent and not each band, so that red within yellow stays red.
    parts.append('<g class="chart-fill">')
    for band in sorted(bands, key=lambda band: band.colour == "red"):
        left, right = max(0, axis.share(_number(band.start))), min(1, axis.share(_number(band.end)))
        if right > left:
            place = f'x="{left:.3%}" width="{right - left:.3%}" height="100%"'
            parts.append(f'<rect class="chart-band chart-{escape(band.colour)}" {place}/>')
    parts.append("</g>")
    if marker is not None and axis.low <= _number(marker) <= axis.high:
        parts.append(upright(_number(marker), "chart-marker"))
    return "".join(parts)


def _key(symbol: str, label: str) -> str:
    return f'<span><svg width="18" height="10" aria-hidden="true">{symbol}</svg>{escape(label)}</span>'


def _panel(panel: Panel, axis: _Scale, backdrop: str, language: str) -> str:
    values = [y for series in panel.series for _, y in series.points if y is not None and math.isfinite(y)]
    scale = _value_scale([*values, 0] if panel.include_zero or not values else values)
    height = panel.height_px
    grid = ""
    is_count = not panel.unit and all(value == int(value) for value in values)
    most = min(5, max(1, int(scale.high - scale.low))) if is_count else 5
    for value, text in _number_ticks(scale, most, language):
        y = height * (1 - scale.share(value))
        grid += f'<line class="chart-{"grid" if value else "zero"}" x2="100%" y1="{y:.1f}" y2="{y:.1f}"/>'
        grid += f'<text x="-6" y="{y + 4:.1f}" text-anchor="end">{text}</text>'

    keys = drawing = ""
    for index, series in enumerate(panel.series):
        colour = f"chart-{escape(series.colour or _COLOURS[index % len(_COLOURS)])}"
        style = f"chart-line {colour}{' chart-dashed' * series.dashed}{' chart-dots' * (series.kind == 'dots')}"
        if series.label:
            keys += _key(
                f'<path class="{style}" d="{"M9 5h0" if series.kind == "dots" else "M0 5h18"}"/>', series.label
            )
        for stroke in _strokes(series, axis, scale, height):
            path = "L".join(f"{x:.1f} {y:.1f}" for x, y in stroke)
            if series.fill:
                floor = height * (1 - scale.share(0))
                drawing += f'<path class="chart-fill {colour}" d="M{path}V{floor:.1f}H{stroke[0][0]:.1f}Z"/>'
            drawing += f'<path class="{style}" d="M{path}h0"/>'

    heading = escape(f"{panel.title} ({panel.unit})" if panel.unit else panel.title)
    return (
        f'<div class="chart-head"><b>{heading}</b>{keys}</div><div class="chart-plot">'
        f'<svg width="100%" height="{height}" role="img" aria-label="{heading}">{backdrop}{grid}'
        f'<svg y="-3" height="{height + 6}" viewBox="0 -3 {_WIDTH} {height + 6}" preserveAspectRatio="none">'
        f"{drawing}</svg></svg></div>"
    )


def _strokes(series: Series, axis: _Scale, scale: _Scale, height: int) -> list[list[tuple[float, float]]]:
    """The unbroken parts of a series, in the coordinates of the drawing."""
    strokes: list[list[tuple[float, float]]] = [[]]
    for moment, value in series.points:
        x, stroke = _WIDTH * axis.share(_number(moment)), strokes[-1]
        if series.kind == "step":
            x = min(max(x, -10), _WIDTH + 10)  # A limit without end would overflow the browser's numbers.
            if stroke:
                stroke.append((x, stroke[-1][1]))
        if value is None or not math.isfinite(value):
            strokes.append([])
            continue
        stroke.append((x, height * (1 - scale.share(value))))
        if series.kind == "dots":
            strokes.append([])
    return [_thinned(stroke) for stroke in strokes if stroke]


def _thinned(stroke: list[tuple[float, float]]) -> list[tuple[float, float]]:
    """Keep the first, last, lowest and highest point of each column, so that a long series stays small and true."""
    if len(stroke) <= 2 * _WIDTH:
        return stroke
    columns: dict[int, list[tuple[float, float]]] = {}
    for point in stroke:
        columns.setdefault(int(point[0] / 2), []).append(point)
    kept: list[tuple[float, float]] = []
    for column in columns.values():
        by_height = sorted(column, key=lambda point: point[1])
        kept += [column[0], *sorted((by_height[0], by_height[-1])), column[-1]]
    return kept


def _round_step(least: float) -> float:
    power = 10 ** math.floor(math.log10(least))
    return next(power * factor for factor in (1, 2, 5, 10) if power * factor >= least * (1 - 1e-9))


def _value_scale(values: list[float]) -> _Scale:
    low, high = min(values), max(values)
    if high - low <= 1e-9 * max(1, abs(high)):
        low, high = (low - 1, high + 1) if low else (0, 1)
    step = _round_step((high - low) / 5)
    margin = (high - low) * 0.04
    return _Scale(max(low - margin, math.floor(low / step) * step), min(high + margin, math.ceil(high / step) * step))


def _number_ticks(scale: _Scale, most: int, language: str) -> list[tuple[float, str]]:
    step = _round_step((scale.high - scale.low) / most)
    divisor, suffix = (1e6, "M") if step >= 1e6 else (1e3, "k") if step >= 1e4 else (1, "")
    digits = max(0, -math.floor(math.log10(step / divisor) + 1e-9))
    values = (n * step for n in range(math.ceil(scale.low / step - 1e-9), math.floor(scale.high / step + 1e-9) + 1))
    point = "," if language == "de" else "."
    return [(value, f"{value / divisor:.{digits}f}{suffix * bool(value)}".replace(".", point)) for value in values]


def _time_ticks(axis: _Scale, language: str) -> list[tuple[float, str]]:
    """Ticks on round times of the wall clock. Midnight shows the date."""
    least_s = (axis.high - axis.low) / _MAX_TICKS
    date_format = "%d.%m." if language == "de" else "%d %b"
    first = datetime.fromtimestamp(axis.low, BERLIN).replace(hour=0, minute=0, second=0, microsecond=0, fold=0)
    if least_s > 14 * 86400:
        months = next((count for count in (1, 2, 3, 6) if count * 31 * 86400 >= least_s), 12)
        months *= math.ceil(least_s / (366 * 86400))
        last_year = datetime.fromtimestamp(axis.high, BERLIN).year
        counts = range(first.year * 12, last_year * 12 + 12, months)
        moments = [datetime(count // 12, count % 12 + 1, 1, tzinfo=BERLIN) for count in counts]
        date_format = "%m/%Y" if language == "de" else "%b %Y"
    elif least_s > _CLOCK_STEPS_S[-1]:
        days = next(count for count in (1, 2, 4, 7, 14) if count * 86400 >= least_s)
        moments = [first + timedelta(days=days * index) for index in range(_MAX_TICKS + 2)]
    else:
        step_s = next(step for step in _CLOCK_STEPS_S if step >= least_s)
        if step_s <= 3600:  # Counted in UTC, which shows the hour that comes twice.
            counts = range(math.ceil(axis.low / step_s), math.floor(axis.high / step_s) + 1)
            moments = [datetime.fromtimestamp(count * step_s, BERLIN) for count in counts]
        else:
            moments = [first + timedelta(seconds=step_s * index) for index in range(_MAX_TICKS + 14)]
    clock_format = "%H:%M:%S" if least_s <= 30 else "%H:%M"
    shown = {x: datetime.fromtimestamp(x, BERLIN) for x in map(_number, moments) if axis.low <= x <= axis.high}
    return [
        (x, moment.strftime(clock_format if moment.hour or moment.minute or moment.second else date_format))
        for x, moment in shown.items()
    ]
