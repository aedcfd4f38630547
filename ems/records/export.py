"""The records of limits as rows for a spreadsheet."""

import csv
import io
from collections.abc import Iterable
from datetime import datetime

from ...base.text import printable
from .limit_record import LimitRecord


def to_csv(records: Iterable[LimitRecord], *, delimiter: str = ",") -> str:
    """Power is in whole watts, so no spreadsheet has to guess the decimal mark."""
    columns = list(LimitRecord.model_fields)
    columns.insert(columns.index("ended_at") + 1, "obeyed")  # Later columns go behind it, so none moves.
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter)
    writer.writerow(columns)
    writer.writerows(to_cells(record, columns) for record in records)
    return text.getvalue()


def to_cells(record: LimitRecord, columns: Iterable[str]) -> list[object]:
    return [_cell(getattr(record, column)) for column in columns]


def _cell(value: object) -> object:
    match value:
        case None:
            return ""
        case bool():
            return "yes" if value else "no"
        case int() if value >= 10**15:
            return f"'{value}"  # A spreadsheet would round it.
        case int() | float():
            return round(value)
        case datetime():
            return value.isoformat(timespec="seconds")
        case _:
            text = printable(str(value))
            return f"'{text}" if text.lstrip().startswith(("=", "+", "-", "@")) else text
