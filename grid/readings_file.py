"""The CSV file of meter values, as programs and spreadsheets save it."""

import csv
import io
import math
import re
from collections.abc import Iterator
from datetime import UTC, datetime, tzinfo
from pathlib import Path

from ..base.errors import InputError
from ..base.text import read_text
from ..base.times import BERLIN
from .network import Element, Network
from .readings import Quantity, Reading

MAX_READINGS_BYTES = 50_000_000

_REQUIRED = ("time", "element", "id", "quantity", "value")
_OPTIONAL = ("side", "std_dev")
_TABLES = ("bus", "load", "sgen", "gen", "storage", "motor", "line", "trafo", "trafo3w", "impedance")
_POWER_UNITS: dict[str, tuple[Quantity, float]] = {
    "p_w": ("p", 0.001),
    "p_kw": ("p", 1),
    "p_mw": ("p", 1000),
    "q_var": ("q", 0.001),
    "q_kvar": ("q", 1),
    "q_mvar": ("q", 1000),
}
_VOLTAGE_UNITS = ("v_pu", "v_v", "v_kv")
_NO_VALUE = ("", "-", "n/a", "na", "nan", "null", "#n/a", "#nv")
_GERMAN_DATE = re.compile(r"^(\d{1,2})\.(\d{1,2})\.(\d{4}),? ")
_MAYBE_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2}[.,]\d{3}")
_TITLE_LINES = 20

Row = dict[str, str]


def read_readings(path: Path | str, network: Network, zone: tzinfo | None = None) -> list[Reading]:
    """Read the columns time, element, id, quantity and value, and perhaps side and std_dev.

    A time without an offset is local to `zone`, by default Berlin.
    """
    path = Path(path)
    rows = list(_rows(read_text(path, max_bytes=MAX_READINGS_BYTES), path))
    decimal_mark = _decimal_mark(rows)
    zone = zone or BERLIN
    times: dict[str, datetime] = {}
    readings: dict[tuple[datetime, Element, Quantity, str], tuple[int, Reading]] = {}
    for line, row in rows:
        try:
            if row["value"].lower() in _NO_VALUE:
                continue
            if row["time"] not in times:
                times[row["time"]] = parse_time(row["time"], zone)
            reading = _reading(row, times[row["time"]], network, decimal_mark)
            key = (reading.at, reading.element, reading.quantity, reading.side)
            first_line, first = readings.setdefault(key, (line, reading))
            if first != reading:
                raise ValueError(f"line {first_line} gives another value for the same thing and time")
        except ValueError as error:
            raise InputError(f"{path}:{line}: {error}") from None
    if not readings:
        raise InputError(f"{path}: holds no values")
    return [reading for _, reading in readings.values()]


def _rows(text: str, path: Path) -> Iterator[tuple[int, Row]]:
    delimiter, skipped, names = _header(text, path)
    lines = io.StringIO(text)
    for _ in range(skipped):
        lines.readline()
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=False)
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            if not any(cells) or cells[0].startswith("#") or _column_names(cells) == names:
                continue
            if any(cells[len(names) :]):
                raise csv.Error("more cells than the header has; is a decimal comma unquoted?")
            row = dict.fromkeys((*_REQUIRED, *_OPTIONAL), "") | dict(zip(names, cells, strict=False))
            if len(cells) <= names.index("value"):
                raise csv.Error("the row ends before its value")
            yield skipped + reader.line_num, row | {"delimiter": delimiter}
    except csv.Error as error:
        raise InputError(f"{path}:{skipped + reader.line_num}: {error}") from None


def _column_names(cells: list[str]) -> list[str]:
    return [re.sub(r"[-\s]+", "_", cell.strip().lower()) for cell in cells]


def _header(text: str, path: Path) -> tuple[str, int, list[str]]:
    for number, line in enumerate(text[:100_000].split("\n")[:_TITLE_LINES], start=1):
        for delimiter in ",;\t|":
            names = _column_names([cell.strip(' "') for cell in line.split(delimiter)])
            if set(_REQUIRED) <= set(names):
                if twice := [name for name in (*_REQUIRED, *_OPTIONAL) if names.count(name) > 1]:
                    raise InputError(f"{path}:{number}: the column {twice[0]} is there twice")
                return delimiter, number, names
    raise InputError(f"{path}: found no header with the columns {', '.join(_REQUIRED)}")


def _decimal_mark(rows: list[tuple[int, Row]]) -> str | None:
    """Tell it from the first number that can be read in one way only."""
    for _, row in rows:
        for cell in (row["value"], row["std_dev"]):
            marks = re.findall("[.,]", cell)
            if marks and marks.count(marks[-1]) == 1 and not _MAYBE_THOUSANDS.fullmatch(cell):
                return marks[-1]
    return "." if rows and rows[0][1]["delimiter"] == "," else None


def _number(cell: str, decimal_mark: str | None) -> float:
    text = re.sub(r"(?<=\d)[\s'\u2019](?=\d{3})", "", cell).replace("\u2212", "-")
    if decimal_mark is None and re.search("[.,]", text):
        raise ValueError(f"{cell[:40]!r} may have decimals or thousands; write one more decimal, or no separator")
    mark = decimal_mark or "."
    thousands = "," if mark == "." else "."
    if re.fullmatch(rf"[-+]?[1-9]\d{{0,2}}([{thousands}]\d{{3}})+([{mark}]\d*)?", text):
        if mark not in text:
            raise ValueError(f"{cell[:40]!r} may have decimals or thousands; write it with no thousands separator")
        text = text.replace(thousands, "")
    if not re.fullmatch(rf"[-+]?(\d+[{mark}]?\d*|[{mark}]\d+)([eE][-+]?\d+)?", text[:50], re.ASCII) or len(text) > 50:
        raise ValueError(f"{cell[:40]!r} is not a number with the decimal mark {mark!r} that this file uses")
    number = float(text.replace(",", "."))
    if not abs(number) < 1e10:
        raise ValueError(f"{cell!r} is too large for a measurement")
    return number


def parse_time(text: str, zone: tzinfo) -> datetime:
    """Read ISO 8601, or day.month.year with a time. Raise ValueError for anything else."""
    spelled = _GERMAN_DATE.sub(lambda date: f"{date[3]}-{date[2]:0>2}-{date[1]:0>2} ", " ".join(text.upper().split()))
    try:
        moment = datetime.fromisoformat(re.sub(r" (\d:)", r" 0\1", spelled.replace(" UTC", "Z")))
    except ValueError:
        moment = None
    if moment is None or ":" not in spelled or not 1970 <= moment.year <= 2200:
        raise ValueError(f"{text[:40]!r} is not a time such as 2025-05-11T18:00+02:00 or 11.05.2025 18:00")
    if moment.tzinfo is None:
        moment = moment.replace(tzinfo=zone)
        if moment.utcoffset() != moment.replace(fold=1).utcoffset():
            raise ValueError(f"{text!r} lies in the hour of a clock change; write it with its offset")
    return moment.astimezone(UTC)


def _reading(row: Row, at: datetime, network: Network, decimal_mark: str | None) -> Reading:
    table, unit, side = row["element"].lower(), row["quantity"].lower(), row["side"].lower()
    if table not in _TABLES:
        raise ValueError(f"the element {row['element'][:40]!r} is none of {', '.join(_TABLES)}")
    element = network.find(table, row["id"])
    sides = network.terminals_of.get(element)
    if sides and side not in sides:
        raise ValueError(f"a value of {element} needs the side {' or '.join(sides)}")
    if unit in _POWER_UNITS:
        quantity, factor = _POWER_UNITS[unit]
    elif unit in _VOLTAGE_UNITS:
        node = network.terminals[sides[side]].node if sides else network.nodes.get(element, 0)
        nominal_kv = float(network.nominal_kv[node])
        quantity, factor = "v", {"v_pu": 1, "v_kv": 1 / nominal_kv, "v_v": math.sqrt(3) / 1000 / nominal_kv}[unit]
    else:
        raise ValueError(
            f"the quantity {row['quantity'][:40]!r} is none of {', '.join([*_POWER_UNITS, *_VOLTAGE_UNITS])}"
        )
    deviation = None if row["std_dev"].lower() in _NO_VALUE else _number(row["std_dev"], decimal_mark) * factor
    if deviation is not None and deviation < 1e-9:
        raise ValueError("std_dev must be above 0")
    return Reading(
        at, element, quantity, _number(row["value"], decimal_mark) * factor, side if sides else "", deviation
    )
