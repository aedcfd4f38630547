"""Find the parts of a CSV file: its separator, its headings, its rows and the column with the prices."""

import csv
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice, zip_longest
from typing import NamedTuple

from ...base.errors import InputError
from .cells import bare_number, is_clock, is_time, tidy
from .series import MAX_SLOTS

_SEARCHED_ROWS = 60
_DATE_LIKE = re.compile(r"\d{1,4}[./-]\d\d?[./-]\d")
# In the order of preference. DE/AT/LU was the bidding zone until October 2018.
_PRICE_HEADINGS = (
    r"^(deutschland|germany) ?/ ?luxemb",
    r"^de ?/ ?at ?/ ?lu|^(deutschland|germany) ?/ ?(\S{1,2}sterreich|austria)",
    r"^day.?ahead (au[ck]tion|price|preis)(?!.*exaa).*de.lu",
    r"day.?ahead(?!.*exaa)",
    r"day.?ahead",
    r"^(?!.*co2).*(pre?i[sc]e?|eur|€|ct|cent)",
)


class Row(NamedTuple):
    line: int
    cells: list[str]

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


@dataclass(frozen=True)
class Table:
    title: str  # Whatever stands above the headings.
    headings: list[str]
    rows: list[Row]
    time_columns: list[int]
    skipped_lines: list[int]

    def column_named(self, pattern: str) -> int | None:
        return next((index for index, heading in enumerate(self.headings) if re.search(pattern, heading, re.I)), None)

    def price_columns(self, wanted: str | None) -> list[int]:
        """The column to read, and for Germany the one to read where that is empty."""
        width = max(len(row.cells) for row in self.rows)
        others = [index for index in range(width) if index not in self.time_columns]
        filled = [index for index in others if any(bare_number(row.cell(index)) for row in self.rows)]
        names = {index: self.headings[index] if index < len(self.headings) else "" for index in others}
        if wanted is not None:
            found = [index for index in others if wanted.casefold() in names[index].casefold()]
            found = [index for index in found if wanted.casefold() == names[index].casefold()] or found
        else:
            matches = [[i for i in others if re.search(pattern, names[i], re.I)] for pattern in _PRICE_HEADINGS]
            if german := matches[0][:1] + matches[1][:1]:
                return german
            found = next(filter(None, matches), filled or others[:1])
            found = [index for index in found if index in filled] or found[:1]
        if len(found) != 1:
            choices = ", ".join(repr(names[index][:60]) for index in others[:20]) or "none"
            raise InputError(f"cannot tell which column holds the prices; name one with --column. There are: {choices}")
        return found


def read_table(text: str) -> Table:
    separator = _find_separator(text)
    rows = list(islice(_rows(text, separator), 2 * MAX_SLOTS + 1))
    if len(rows) > 2 * MAX_SLOTS:
        raise InputError(f"more than the limit of {2 * MAX_SLOTS:,} rows")
    first = next(index for index, row in enumerate(rows) if _is_data(row))
    time_columns = _time_columns(rows[first])
    while first and len(rows[first - 1].cells) > 1 and _DATE_LIKE.match(rows[first - 1].cell(time_columns[0])):
        first -= 1  # A faulty first row is no heading.

    above = [row.cells for row in rows[:first]]
    # Energy-Charts puts the units in a second row of headings, with nothing in its first cell.
    count = 2 if len(above) > 1 and not rows[first - 1].cell(time_columns[0]) and len(above[-2]) > 1 else 1
    headings = [" ".join(parts).strip() for parts in zip_longest(*above[-count:], fillvalue="")]
    if sum(map(bool, headings)) < 2 and len(headings) < len(rows[first].cells):
        headings, count = [], 0
    title = " ".join(cell for cells in above[: len(above) - count] for cell in cells)
    is_end = [bool(re.search(r"\b(bis|ende?|to|until)\b", each.replace("_", " "), re.I)) for each in headings]
    # Where the same moment stands in UTC and in local time, the second is not the end.
    in_utc = [index for index in time_columns if "utc" in Row(0, headings).cell(index).lower()]
    starts = {index for index in time_columns if is_time(rows[first].cell(index)) and not any(is_end[index:][:1])}
    if starts & set(in_utc) and starts - set(in_utc):
        time_columns = in_utc
    time_columns.sort(key=lambda index: (any(is_end[index : index + 1]), is_clock(rows[first].cell(index))))

    data: list[Row] = []
    skipped: list[int] = []
    for row in rows[first:]:
        time_cell = row.cell(time_columns[0])
        if row.cells[0].startswith("#") or (time_cell and not re.search(r"\d", time_cell)):
            skipped.append(row.line)  # A comment, a sum, or the headings again where files were joined.
        elif len(row.cells) == 1 and not re.match(r"\d", time_cell) and not is_time(time_cell):
            skipped.append(row.line)
        elif headings and any(row.cells[len(headings) :]) and separator == ",":
            raise InputError(f"line {row.line}: more cells than headings; with decimal commas, separate by semicolons")
        else:
            data.append(row)
    if not data:
        raise InputError("there is no row with a time and a price in it")
    if len(data) > 1 and len(data[-1].cells) < len(data[-2].cells) and not text.endswith("\n"):
        raise InputError(f"line {data[-1].line}: the file ends in the middle of a row")
    return Table(title, headings, data, time_columns, skipped)


def _rows(text: str, separator: str) -> Iterator[Row]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        for cells in reader:
            # A spreadsheet that did not split the file saves each whole row as one quoted cell.
            if cells and separator in cells[0] and not any(cells[1:]):
                cells = next(csv.reader([cells[0].replace("\n", " ")], delimiter=separator))
            if any(tidied := [tidy(cell) for cell in cells]):
                yield Row(reader.line_num, tidied)
    except csv.Error as error:
        raise InputError(f"line {reader.line_num}: not valid CSV ({error})") from error


def _time_columns(row: Row) -> list[int]:
    """A plain number counts as a time only where the row spells none out: 45000 may be a day, or megawatts."""
    times = [index for index, cell in enumerate(row.cells) if is_time(cell) or is_clock(cell)]
    spelled = [index for index in times if not re.fullmatch(r"\d+([.,]\d+)?", row.cells[index])]
    return spelled or [index for index in times if index < min(2, len(row.cells) - 1)]


def _is_data(row: Row) -> bool:
    times = _time_columns(row)
    has_time = any(is_time(row.cells[index]) for index in times if index < 4)
    values = [bare_number(cell) for index, cell in enumerate(row.cells) if index not in times]
    has_value = any(value is None or re.fullmatch(r"[-+.,\de]+", value) for value in values)
    is_caption = row.cells[0].endswith(":") or row.cells[0].startswith("#")
    return has_time and has_value and not is_caption


def _find_separator(text: str) -> str:
    start = text[:50_000]
    for separator in ";\t,|":
        if any(_is_data(row) for row in islice(_rows(start, separator), _SEARCHED_ROWS)):
            return separator
    raise InputError(
        "found no row with a time and a price. Known are the CSV files of SMARD, ENTSO-E and Energy-Charts, "
        "two columns such as '2025-05-11 00:00;12,5', ENTSO-E's XML, and the JSON of aWATTar, Energy-Charts and Tibber"
    )
