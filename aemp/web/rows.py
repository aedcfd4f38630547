"""The API's answers as rows for a terminal, in which nothing unknown looks like green or 0 W."""

from typing import Any

from ..fleet.models import CommandView, Delivery, GroupView, SiteView
from .formats import UNKNOWN, command_marks, delivery_remarks

Row = dict[str, Any]


def command_row(record: Row) -> Row:
    command = CommandView.model_validate(record)
    marks = [words for words, _ in command_marks(command)]
    return _remarked(record, ["cancelled", *marks] if command.cancelled_at else marks)


def delivery_row(record: Row) -> Row:
    return _remarked(record, [f"{word}: {cause}" for word, cause in delivery_remarks(Delivery.model_validate(record))])


def site_row(record: Row) -> Row:
    site = SiteView.model_validate(record)
    remarks = [
        site.in_doubt and "in doubt",
        site.stale and "the reading is stale",
        site.power_w is None and site.estimated_w is not None and f"estimated at up to {site.estimated_w:.0f} W",
        site.problem,
    ]
    unknown = {"phase": UNKNOWN, "max_w": None} if site.in_doubt else {}
    return _remarked(record | unknown, [each for each in remarks if isinstance(each, str)])


def group_row(record: Row) -> Row:
    group = GroupView.model_validate(record)
    # An aEMP of the first release gives its sums without their age.
    is_reported = group.oldest_flexibility_at if "oldest_flexibility_at" in record else group.connected
    unreported = {} if is_reported else {"reducible_w": None, "increasable_w": None}
    phases = record["phases"] | {UNKNOWN: group.in_doubt}
    return record | unreported | {"power_w": group.known_power_w, "phases": phases}


def _remarked(record: Row, remarks: list[str]) -> Row:
    # No-break spaces belong in pages. A terminal would show them escaped.
    return record | {"remarks": "; ".join(remarks).replace("\N{NO-BREAK SPACE}", " ") or None}
