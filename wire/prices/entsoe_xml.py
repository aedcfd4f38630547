"""ENTSO-E's price document (type A44), as its API and its web page give it out."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from xml.etree.ElementTree import Element, ParseError

from defusedxml.ElementTree import fromstring

from ...base.errors import InputError, WrongValueError
from .series import HOUR, MAX_SLOTS, Entry, NoPricesError, PriceSeries, ReadOptions, find_unit, to_slots

_GERMANY = "10Y1001A1001A82H"
_DAY_AHEAD = "A01"
# Until then Germany's main auction was hourly, and quarter-hours came from the EXAA auction.
_QUARTER_HOURS_SINCE = datetime(2025, 9, 30, 22, tzinfo=UTC)


@dataclass(frozen=True)
class _Period:
    series: Element
    element: Element
    start: datetime
    end: datetime
    step: timedelta

    @property
    def zone(self) -> str:
        return _text(self.series, "in_Domain.mRID", "")


def missing_sequence(wanted: int, present: set[int]) -> InputError:
    if wanted == 1 and present == {2}:
        return NoPricesError(
            "it holds only sequence 2, the EXAA auction, and not sequence 1, the price that tariffs follow. "
            "To use it all the same, pass --sequence 2"
        )
    return NoPricesError(f"it holds no sequence {wanted}, only {', '.join(map(str, sorted(present)))}")


def read_xml(text: str, options: ReadOptions) -> PriceSeries:
    root = _parse(text)
    periods = [
        _period(series, element)
        for series in root.iterfind("{*}TimeSeries")
        if _text(series, "contract_MarketAgreement.type", _DAY_AHEAD) == _DAY_AHEAD
        for element in series.iterfind("{*}Period")
    ]
    if not periods:
        raise NoPricesError("there is no day-ahead price in it")
    notes: list[str] = []
    if len(zones := {period.zone for period in periods}) > 1:
        if _GERMANY not in zones:
            raise InputError(f"it mixes the bidding zones {', '.join(sorted(zones))}; download one")
        periods = [period for period in periods if period.zone == _GERMANY]
        notes.append("Of several bidding zones, DE-LU is used.")
    if sum((period.end - period.start) / period.step for period in periods) > MAX_SLOTS:
        raise InputError(f"more than the limit of {MAX_SLOTS:,} prices")

    sequences = _sequences(periods)
    if options.sequence not in sequences:
        raise missing_sequence(options.sequence, set(sequences))
    if len(set(sequences)) > 1:
        notes.append(f"Of several auctions, sequence {options.sequence} is used.")
    chosen = [period for period, sequence in zip(periods, sequences, strict=True) if sequence == options.sequence]
    entries = [entry for period in chosen for entry in _entries(period, options)]
    return PriceSeries(to_slots(entries, notes), "ENTSO-E A44 XML", notes)


def _parse(text: str) -> Element:
    try:
        root = fromstring(text, forbid_dtd=True)
    except ParseError as error:
        raise InputError(f"not valid XML ({error}); is the file complete?") from error
    except (ValueError, LookupError) as error:
        raise InputError("XML with a document type, such as a web page, is no price document") from error
    name = root.tag.rpartition("}")[2]
    if name == "Acknowledgement_MarketDocument":
        reason = root.findtext("{*}Reason/{*}text", "no reason given").strip()[:300]
        raise (NoPricesError if "no matching data" in reason.lower() else InputError)(f"ENTSO-E answers: {reason}")
    if name != "Publication_MarketDocument" or _text(root, "type", "A44") != "A44":
        raise InputError("this XML is not ENTSO-E's price document, type A44")
    return root


def _text(element: Element, name: str, default: str | None = None) -> str:
    text = (element.findtext("/".join(f"{{*}}{part}" for part in name.split("/"))) or "").strip() or default
    if text is None:
        raise InputError(f"a {element.tag.rpartition('}')[2]} has no {name}")
    return text


def _whole_number(text: str) -> int:
    if not re.fullmatch(r"[0-9]{1,9}", text):
        raise WrongValueError(f"{text[:40]!r} is no position")
    return int(text)


def _period(series: Element, element: Element) -> _Period:
    texts = [_text(element, f"timeInterval/{edge}") for edge in ("start", "end")]
    try:
        start, end = (datetime.fromisoformat(text) for text in texts)
        if start.tzinfo is None or end.tzinfo is None or end <= start:
            raise ValueError
        start, end = start.astimezone(UTC), end.astimezone(UTC)
    except (ValueError, OverflowError):
        raise WrongValueError(f"{texts[0][:40]!r} to {texts[1][:40]!r} is no time interval") from None
    resolution = _text(element, "resolution")
    if not (match := re.fullmatch(r"PT([1-9][0-9]{0,2})([MH])", resolution)):
        raise InputError(f"the resolution {resolution[:40]!r} is not known")
    return _Period(series, element, start, end, timedelta(minutes=int(match[1]) * (60 if match[2] == "H" else 1)))


def _sequences(periods: list[_Period]) -> list[int]:
    """Older documents do not number the auctions. There the hourly one is the main one."""
    labels = [_text(each.series, "classificationSequence_AttributeInstanceComponent.position", "") for each in periods]
    hourly_days = {each.start for each, label in zip(periods, labels, strict=True) if each.step == HOUR and label < "2"}
    has_both = any(each.step < HOUR and each.start in hourly_days for each in periods)

    def guess(period: _Period) -> int:
        is_exaa = has_both and period.zone == _GERMANY and period.start < _QUARTER_HOURS_SINCE
        return 2 if period.step < HOUR and (period.start in hourly_days or is_exaa) else 1

    return [_whole_number(label) if label else guess(period) for period, label in zip(periods, labels, strict=True)]


def _entries(period: _Period, options: ReadOptions) -> Iterator[Entry]:
    named = (
        f"{_text(period.series, 'currency_Unit.name', 'EUR')}/{_text(period.series, 'price_Measure_Unit.name', 'MWH')}"
    )
    if (unit := options.unit or find_unit(named)) is None:
        raise InputError(f"the prices are in {named[:40]}; only euros are read")
    place = f"the period from {period.start.isoformat()}"
    count = (period.end - period.start) // period.step
    prices: dict[int, float] = {}
    for point in period.element.iterfind("{*}Point"):
        position, amount = _whole_number(_text(point, "position")), _text(point, "price.amount")
        try:
            price = unit.to_eur_per_kwh(float(amount))
        except ValueError:
            raise WrongValueError(f"{place}: {amount[:40]!r} is no price") from None
        if not 1 <= position <= count:
            raise WrongValueError(f"{place}: position {position} lies outside its {count} steps")
        if prices.setdefault(position, price) != price:
            raise WrongValueError(f"{place}: position {position} has two prices, or one that is no number")
    # Curve type A03 leaves out a point that repeats the one before it. In any other, that is a gap.
    repeats = _text(period.series, "curveType", "A01") == "A03"
    last = None
    for index in range(count):
        last = prices.get(index + 1, last if repeats else None)
        start = period.start + index * period.step
        yield Entry(start, start + period.step, last, place)
