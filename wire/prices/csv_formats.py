"""Price tables: SMARD, ENTSO-E (old and new), Energy-Charts, and plain columns from a spreadsheet."""

import re
from collections import Counter
from datetime import UTC, datetime, timedelta, timezone, tzinfo
from itertools import pairwise
from zoneinfo import ZoneInfo

from ...base.errors import InputError, WrongValueError
from ...base.times import BERLIN
from . import cells
from .cells import Label
from .entsoe_xml import missing_sequence
from .series import HOUR, DateOrder, Entry, PriceSeries, ReadOptions, Unit, find_unit, to_slots
from .table import Row, Table, read_table

_DAY = timedelta(days=1)
# Without a unit, prices that all lie this near to zero can only be euros per kWh.
_SURELY_EUR_PER_KWH = 1.5
_UTC_NAME = re.compile(r"(?<![A-Z])(?:UTC|GMT)(?: ?([+-][01]?[0-9])(?::00)?)?(?![A-Z0-9])")

_Labels = tuple[Label, Label | None]


def read_csv(text: str, options: ReadOptions) -> PriceSeries:
    table = read_table(text)
    name = _format_name(table)
    notes: list[str] = []
    if table.skipped_lines:
        notes.append(
            f"{len(table.skipped_lines)} row(s) without a time were left out, from line {table.skipped_lines[0]}."
        )
    rows = _chosen_rows(table, options, notes)
    prices = _prices(table, rows, options, notes)
    labels = _labels(table, rows, options.date_order, usual=DateOrder.DAY_FIRST if "ENTSO-E" in name else None)
    entries = _entries(rows, labels, prices, _zones(table, rows), notes)
    if name == "SMARD CSV":
        entries = _spread_hours(entries, notes)
    return PriceSeries(to_slots(entries, notes), name, notes)


def _format_name(table: Table) -> str:
    if table.column_named(r"^MTU") is not None:
        return "ENTSO-E CSV"
    if table.column_named(r"^Datum von|^(Deutschland|Germany)/|(Auflösungen|resolutions)$") is not None:
        return "SMARD CSV"
    return "Energy-Charts CSV" if table.column_named(r"Day Ahead Au[ck]tion") is not None else "plain CSV"


def _chosen_rows(table: Table, options: ReadOptions, notes: list[str]) -> list[Row]:
    """ENTSO-E mixes bidding zones and auctions in one table."""
    rows = table.rows
    if (area := table.column_named(r"^area$")) is not None and len(areas := {row.cell(area) for row in rows}) > 1:
        rows = [row for row in rows if row.cell(area).upper().endswith("DE-LU")]
        if not rows:
            raise InputError(f"it mixes the bidding zones {', '.join(sorted(areas))[:200]}; download one")
        notes.append("Of several bidding zones, DE-LU is used.")
    column = table.column_named(r"^currency$")
    if column is not None and (foreign := {row.cell(column).upper() for row in rows} - {"", "EUR"}):
        raise InputError(f"the prices are in {min(foreign)[:40]}; only euros are read")
    if (column := table.column_named(r"^sequence$")) is None:
        return rows
    sequences = [int(match[0]) if (match := re.search(r"[0-9]{1,3}", row.cell(column))) else 1 for row in rows]
    if options.sequence not in sequences:
        raise missing_sequence(options.sequence, set(sequences))
    if len(set(sequences)) > 1:
        notes.append(f"Of several auctions, sequence {options.sequence} is used.")
    return [row for row, sequence in zip(rows, sequences, strict=True) if sequence == options.sequence]


def _prices(table: Table, rows: list[Row], options: ReadOptions, notes: list[str]) -> list[float | None]:
    columns = table.price_columns(options.column)
    numbers = [next(filter(None, (cells.bare_number(row.cell(column)) for column in columns)), None) for row in rows]
    marks = cells.decimal_marks(list(filter(None, numbers)))
    prices: list[float | None] = []
    for row, number in zip(rows, numbers, strict=True):
        try:
            prices.append(cells.parse_number(number, marks) if number else None)
        except InputError as error:
            raise type(error)(f"line {row.line}: {error}") from None

    heading = Row(0, table.headings).cell(columns[0])
    texts = (heading, " ".join(rows[0].cells), table.title)
    unit = options.unit or next(filter(None, map(find_unit, texts)), None)
    if unit is None:
        if any(abs(price) > _SURELY_EUR_PER_KWH for price in prices if price):
            raise InputError(
                "it does not say in which unit the prices are. Write EUR/MWh, ct/kWh or EUR/kWh "
                "in the column's heading, or pass --unit"
            )
        unit = Unit.EUR_PER_KWH
        notes.append("It names no unit; by their size the prices are taken as EUR/kWh.")
    return [None if price is None else unit.to_eur_per_kwh(price) for price in prices]


def _time_texts(table: Table, row: Row) -> list[str]:
    """The row's start, and its end if it has one. A time of day belongs to the date before it."""
    texts: list[str] = []
    date = ""
    for part in (part for column in table.time_columns for part in cells.split_range(row.cell(column)) if part):
        if not cells.is_clock(part):
            date = re.sub(r"[t, ]+\d\d?:\d\d.*", "", part)
            texts.append(part)
        elif texts and texts[-1] == date:
            texts[-1] = f"{date} {part}"
        else:
            texts.append(f"{date} {part}")
    return texts[:2] or [""]


def _labels(table: Table, rows: list[Row], order: DateOrder | None, *, usual: DateOrder | None) -> list[_Labels]:
    texts = [_time_texts(table, row) for row in rows]

    def parsed(order: DateOrder) -> list[_Labels]:
        labels: list[_Labels] = []
        for row, row_texts in zip(rows, texts, strict=True):
            try:
                start, *end = (cells.parse_time(text, order) for text in row_texts)
            except ValueError as error:
                raise WrongValueError(f"line {row.line}: {' to '.join(row_texts)[:90]!r} is no time") from error
            labels.append((start, end[0] if end else None))
        return labels

    if order or not any(cells.is_ambiguous_date(each[0]) for each in texts):
        return parsed(order or DateOrder.DAY_FIRST)
    # Read the wrong way round, consecutive days lie a month apart, or do not exist.
    readings: dict[DateOrder, list[_Labels]] = {}
    faults: list[InputError] = []
    for each in DateOrder:
        try:
            readings[each] = parsed(each)
        except InputError as error:
            faults.append(error)
    if not readings:
        raise faults[0]
    walls = {each: [label.wall for pair in labels for label in pair if label] for each, labels in readings.items()}
    spans = {each: max(moments) - min(moments) for each, moments in walls.items()}
    if len(spans) == 1 or len(set(spans.values())) > 1 or len(set(map(tuple, walls.values()))) == 1:
        return readings[min(spans, key=lambda each: spans[each])]
    if usual is None:
        raise InputError(
            f"line {rows[0].line}: {texts[0][0]!r} is ambiguous; pass --date-order day-first or month-first"
        )
    return readings[usual]


def _zones(table: Table, rows: list[Row]) -> list[tzinfo]:
    """Each row's zone, for times that name none: Berlin's, unless a column, a heading or the title names another."""
    column = next((index for index, cell in enumerate(rows[0].cells) if _UTC_NAME.fullmatch(cell.upper())), None)
    if column is not None:
        return [_zone_in(row.cell(column)) for row in rows]
    # A title may also say when the file was made, so only a statement about the zone counts there.
    stated = re.search(r"(?:zone|(?:times?|zeiten|zeitangaben)(?: are| sind)? in)\W{1,3}(\S+)", table.title, re.I)
    headings = Row(0, table.headings)
    start_columns = [table.time_columns[0], *(i for i in table.time_columns[1:2] if cells.is_clock(rows[0].cell(i)))]
    named = " ".join(map(headings.cell, start_columns))
    return [_zone_in(f"{named} {stated[1] if stated else ''}")] * len(rows)


def _zone_in(text: str) -> tzinfo:
    text = text.upper()
    if match := _UTC_NAME.search(text):
        return timezone(int(match[1] or 0) * HOUR)
    if re.search(r"\bEES?T\b", text):
        return ZoneInfo("Europe/Athens")
    return ZoneInfo("Europe/Lisbon") if re.search(r"\bWES?T\b", text) else BERLIN


def _entries(
    rows: list[Row], labels: list[_Labels], prices: list[float | None], zones: list[tzinfo], notes: list[str]
) -> list[Entry]:
    lines = list(zip(rows, labels, prices, zones, strict=True))
    if sum(later.wall < earlier.wall for (earlier, _), (later, _) in pairwise(labels)) > len(labels) / 2:
        lines.reverse()
    entries: list[Entry] = []
    seen: Counter[datetime] = Counter()
    missing = 0
    for row, (label, end_label), price, zone in lines:
        # When the clocks go back, the first row with a label is summer time and the second is winter time.
        local = label.wall.replace(tzinfo=label.zone or zone, fold=seen[label.wall] % 2)
        start = local.astimezone(UTC)
        if start.astimezone(local.tzinfo).replace(tzinfo=UTC) != label.wall:
            missing += 1
            continue
        seen[label.wall] += 1
        end = _end(start, label, end_label, zone, row) if end_label else None
        entries.append(Entry(start, end, price, f"line {row.line}"))
    if missing:
        notes.append(f"{missing} row(s) in the hour that the change to summer time skips were left out.")
    return entries


def _end(start: datetime, label: Label, end_label: Label, zone: tzinfo, row: Row) -> datetime:
    """The first moment after the start that the end's label can mean."""
    wall = end_label.wall + timedelta(minutes=end_label.wall.minute % 15 == 14)  # 00:59 means up to 01:00.
    if wall.date() < label.wall.date() or (wall < label.wall and wall.hour == 0):
        wall += _DAY  # A time of day without its date, or SMARD's slip in spring.
    ends = [wall.replace(tzinfo=end_label.zone or zone, fold=fold).astimezone(UTC) for fold in (0, 1)]
    if end_label.zone is None and wall - label.wall <= HOUR:
        ends.append(start + (wall - label.wall))
    if not (later := [end for end in ends if end > start]):
        raise WrongValueError(f"line {row.line}: the end does not come after the start")
    return min(later)


def _spread_hours(entries: list[Entry], notes: list[str]) -> list[Entry]:
    """Among quarter-hours, SMARD puts an hourly price in the first row and dashes in the other three."""
    priced = [entry for entry in entries if entry.eur_per_kwh is not None]
    finer_days = {entry.start.astimezone(BERLIN).date() for entry in priced if entry.start.minute}
    hours = {entry.start: entry for entry in priced if entry.start.astimezone(BERLIN).date() not in finer_days}
    kept: list[Entry] = []
    for entry in sorted(entries, key=lambda entry: entry.start):
        hour = entry.start.replace(minute=0)
        if entry.start.minute and hour in hours:
            hours[hour] = hours[hour]._replace(end=entry.end or hour + HOUR)
        elif hour not in hours or entry.eur_per_kwh != hours[hour].eur_per_kwh:
            kept.append(entry)
    if any(entry.start.minute and entry.start.replace(minute=0) in hours for entry in entries):
        notes.append("Hourly prices stand in rows of quarter-hours; each is taken for its whole hour.")
    return [*kept, *hours.values()]
