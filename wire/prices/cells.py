"""Times and numbers as providers and spreadsheets spell them."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta, timezone
from typing import NamedTuple

from ...base.errors import InputError, WrongValueError
from .series import DateOrder

_MONTHS = ("jan", "feb", "mar mär mrz", "apr", "may mai", "jun", "jul", "aug", "sep", "oct okt", "nov", "dec dez")
_MONTH_NUMBERS = {name: number for number, names in enumerate(_MONTHS, start=1) for name in names.split()}
_ZONES = ("z utc gmt wet", "west bst cet mez", "cest mesz eet", "eest")
_ZONE_HOURS = {name: hours for hours, names in enumerate(_ZONES) for name in names.split()}
_NO_VALUE = {"", "-", "--", "\u2013", "\u2014", "n/a", "n/e", "#n/a", "#nv", "na", "nan", "null", "none", "k.a."}

_CLOCK = (
    r"(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:\.\d{1,9})?))? ?(?P<half>[ap]m)?(?: ?uhr)?"
    rf" ?\(?(?P<zone>{'|'.join(_ZONE_HOURS)})?(?P<offset>[+-]\d\d?(?::?\d\d)?)?\)?"
)
_DATES = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    r"(?P<day>\d\d?)\. ?(?P<month>\d\d?)\. ?(?P<year>\d{4}|\d\d)",
    r"(?P<one>\d\d?)[/-](?P<other>\d\d?)[/-](?P<year>\d{4}|\d\d)",
    r"(?P<month>[a-zä]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    r"(?P<day>\d\d?)\.?[ -](?P<month>[a-zä]{3,9})\.?[ -](?P<year>\d{4}|\d\d)",
)
_TIMES = [re.compile(rf"(?:[a-z]{{2,10}}\.?,? )??{date}(?:(?:t|,? ){_CLOCK})?") for date in _DATES]
_CLOCK_ALONE = re.compile(_CLOCK)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class Label(NamedTuple):
    """A time as written. The wall clock's reading is kept as if it were UTC."""

    wall: datetime
    zone: timezone | None


def tidy(cell: str) -> str:
    """Without any kind of padding, and without the marks by which a spreadsheet keeps text as text."""
    return " ".join(cell.replace("\u200b", "").replace("\ufeff", "").split()).removeprefix("=").strip("'\"")


def split_range(cell: str) -> list[str]:
    """The start, and the end if the cell holds both."""
    return re.split(r" (?:-|\u2013|bis|to) |(?<=^\d\d:\d\d)[-\u2013](?=\d\d:\d\d$)", cell.lower(), maxsplit=1)


def is_clock(cell: str) -> bool:
    return bool(_CLOCK_ALONE.fullmatch(split_range(cell)[0]))


def is_time(cell: str) -> bool:
    text = split_range(cell)[0]
    return _counted_time(text) is not None or any(pattern.fullmatch(text) for pattern in _TIMES)


def is_ambiguous_date(text: str) -> bool:
    return bool(_TIMES[2].fullmatch(text))


def parse_time(text: str, order: DateOrder) -> Label:
    """Raises ValueError."""
    match = next(filter(None, (pattern.fullmatch(text) for pattern in _TIMES)), None)
    if match is None:
        if label := _counted_time(text):
            return label
        raise ValueError(text)
    parts = match.groupdict()
    if "one" in parts:
        parts["day"], parts["month"] = (parts["one"], parts["other"])[:: 1 if order == DateOrder.DAY_FIRST else -1]
    month = int(parts["month"]) if parts["month"].isdigit() else _MONTH_NUMBERS.get(parts["month"][:3], 0)
    year = int(parts["year"]) + (2000 if len(parts["year"]) == 2 else 0)
    hour, minute = int(parts["hour"] or 0), int(parts["minute"] or 0)
    if not 1970 < year < 2200 or minute > 59 or hour * 60 + minute > 1440 or (parts["half"] and hour > 12):
        raise ValueError(text)
    if parts["half"]:
        hour = hour % 12 + (12 if parts["half"] == "pm" else 0)
    # Filling a column downwards makes a spreadsheet drift to 00:59:59.999.
    minute += round(float(parts["second"] or 0) / 60)
    wall = datetime(year, month, int(parts["day"]), tzinfo=UTC) + timedelta(hours=hour, minutes=minute)
    return Label(wall, _zone(parts["zone"], parts["offset"]))


def _zone(name: str | None, offset: str | None) -> timezone | None:
    if offset:
        digits = offset[1:].replace(":", "")
        hours, minutes = (digits, "0") if len(digits) <= 2 else (digits[:-2], digits[-2:])
        return timezone(timedelta(hours=int(hours), minutes=int(minutes)) * (-1 if offset[0] == "-" else 1))
    return timezone(timedelta(hours=_ZONE_HOURS[name])) if name else None


def _counted_time(text: str) -> Label | None:
    """Unix seconds or milliseconds, or a spreadsheet's count of days."""
    if re.fullmatch(r"1[0-9]{9}(000)?", text):
        return Label(datetime.fromtimestamp(int(text[:10]), UTC), UTC)
    if re.fullmatch(r"[45][0-9]{4}([.,][0-9]{1,20})?", text):
        minutes = round(float(text.replace(",", ".")) * 1440)
        return Label(datetime(1899, 12, 30, tzinfo=UTC) + timedelta(minutes=minutes), None)
    return None


def bare_number(cell: str) -> str | None:
    """The cell without its unit and with a plain minus sign. None if it marks a missing value."""
    text = re.sub(r"(€|euro?|ct|cent)( ?/ ?[mk]wh)?|[ '\u2019]", "", cell.lower())
    if text in _NO_VALUE:
        return None
    return re.sub(r"^\((.+)\)$|^(.+)-$", r"-\1\2", text.replace("\u2212", "-").replace("\u2013", "-"))


def decimal_marks(numbers: Sequence[str]) -> set[str]:
    """The marks that some number of the column uses in a way that cannot set off thousands."""
    plain = (number for number in numbers if not _THOUSANDS.fullmatch(number))
    return {match[0] for number in plain if (match := re.search(r"[.,](?=[^.,]*$)", number))}


def parse_number(number: str, marks: set[str]) -> float:
    """Raises InputError."""
    if _THOUSANDS.fullmatch(number):
        if len(marks) > 1:
            raise InputError(f"{number!r} is ambiguous in a column with both decimal commas and points; use one")
        if marks and number[-4] not in marks:
            number = number.replace(number[-4], "")
    elif re.fullmatch(r"[+-]?\d{1,3}((\.\d{3})+,|(,\d{3})+\.)\d+", number):
        number = re.sub(r"[.,](?=.*[.,])", "", number)
    if not re.fullmatch(r"[+-]?(\d+[.,]?\d*|[.,]\d+)(e[+-]?\d{1,3})?", number[:100]) or len(number) > 100:
        raise WrongValueError(f"{number[:40]!r} is no price")
    return float(number.replace(",", "."))
