"""The JSON replies of aWATTar, Energy-Charts and Tibber, and our own list of slots."""

import json
from collections.abc import Callable
from datetime import UTC, datetime, timedelta
from typing import Annotated, Any, cast

from pydantic import BaseModel, ConfigDict, Field, ValidationError

from ...base.errors import InputError, WrongValueError
from .generated import GENERATED_LABEL
from .series import Entry, PriceSeries, ReadOptions, Unit, find_unit, to_slots
from .slots import UtcTime

_Price = Annotated[float, Field(strict=True)] | None
_Seconds = Annotated[float, Field(ge=0, le=7e9)]
_Milliseconds = Annotated[float, Field(ge=0, le=7e12)]


class _Reply(BaseModel):
    model_config = ConfigDict(allow_inf_nan=False, defer_build=True)

    def entries(self, options: ReadOptions, notes: list[str]) -> list[Entry]:
        raise NotImplementedError


def _unit(text: str | None, options: ReadOptions) -> Unit:
    unit = options.unit or (find_unit(text.replace("megawatt_hour", "MWh")) if text else Unit.EUR_PER_MWH)
    if unit is None:
        raise InputError(f"the unit {text!r} is not known; name one with --unit")
    return unit


def _converted(price: float | None, unit: Unit) -> float | None:
    return None if price is None else unit.to_eur_per_kwh(price)


def _moment(seconds: float) -> datetime:
    return datetime(1970, 1, 1, tzinfo=UTC) + timedelta(seconds=seconds)


class _AwattarPrice(_Reply):
    start_timestamp: _Milliseconds
    end_timestamp: _Milliseconds
    marketprice: _Price
    unit: str | None = None


class _Awattar(_Reply):
    data: list[_AwattarPrice]

    def entries(self, options: ReadOptions, notes: list[str]) -> list[Entry]:
        return [
            Entry(
                _moment(each.start_timestamp / 1000),
                _moment(each.end_timestamp / 1000),
                _converted(each.marketprice, _unit(each.unit, options)),
                f"entry {number}",
            )
            for number, each in enumerate(self.data, start=1)
        ]


class _EnergyCharts(_Reply):
    unix_seconds: list[_Seconds] | None
    price: list[_Price] | None
    unit: str | None = None

    def entries(self, options: ReadOptions, notes: list[str]) -> list[Entry]:
        times, prices, unit = self.unix_seconds or [], self.price or [], _unit(self.unit, options)
        if len(times) != len(prices):
            raise WrongValueError(f"it has {len(times)} times but {len(prices)} prices")
        return [
            Entry(_moment(seconds), None, _converted(price, unit), f"entry {number}")
            for number, (seconds, price) in enumerate(zip(times, prices, strict=True), start=1)
        ]


class _TibberPrice(_Reply):
    startsAt: UtcTime
    total: _Price
    currency: str = "EUR"


class _TibberEdge(_Reply):
    node: _TibberPrice


class _TibberRange(_Reply):
    nodes: list[_TibberPrice] = []
    edges: list[_TibberEdge] = []


class _TibberPriceInfo(_Reply):
    today: list[_TibberPrice] | None = None
    tomorrow: list[_TibberPrice] | None = None
    range: _TibberRange | None = None


class _TibberSubscription(_Reply):
    priceInfo: _TibberPriceInfo | None = None
    priceInfoRange: _TibberRange | None = None

    def prices(self) -> list[_TibberPrice]:
        info = self.priceInfo or _TibberPriceInfo()
        prices = [*(info.today or []), *(info.tomorrow or [])]
        for past in filter(None, (info.range, self.priceInfoRange)):
            prices += [*past.nodes, *(edge.node for edge in past.edges)]
        return prices


class _TibberHome(_Reply):
    currentSubscription: _TibberSubscription | None = None


class _TibberViewer(_Reply):
    home: _TibberHome | None = None
    homes: list[_TibberHome] = []


class _Tibber(_Reply):
    viewer: _TibberViewer

    def entries(self, options: ReadOptions, notes: list[str]) -> list[Entry]:
        subscriptions = [home.currentSubscription for home in (self.viewer.home, *self.viewer.homes) if home]
        homes = [prices for each in subscriptions if each and (prices := each.prices())]
        if len(homes) > 1:
            notes.append(f"It has prices for {len(homes)} homes; the first is used.")
        prices = homes[0] if homes else []
        if foreign := {each.currency for each in prices} - {"EUR"}:
            raise InputError(f"the prices are in {min(foreign)}; only euros are read")
        return [Entry(each.startsAt, None, each.total, f"the entry {each.startsAt.isoformat()}") for each in prices]


class _OwnSlot(_Reply):
    start: UtcTime
    end: UtcTime
    eur_per_kwh: _Price


class _Own(_Reply):
    slots: list[_OwnSlot]

    def entries(self, options: ReadOptions, notes: list[str]) -> list[Entry]:
        return [Entry(each.start, each.end, each.eur_per_kwh, f"slot {n}") for n, each in enumerate(self.slots, 1)]


_FORMATS: list[tuple[str, type[_Reply], Callable[[dict[str, Any]], bool]]] = [
    ("Energy-Charts JSON", _EnergyCharts, lambda top: "unix_seconds" in top),
    ("Tibber JSON", _Tibber, lambda top: "viewer" in top),
    ("aWATTar JSON", _Awattar, lambda top: isinstance(top.get("data"), list)),
    ("smgwkit JSON", _Own, lambda top: "slots" in top),
]


def read_json(text: str, options: ReadOptions) -> PriceSeries:
    top = _top_object(text)
    for name, model, matches in _FORMATS:
        if matches(top):
            try:
                reply = model.model_validate(top)
            except ValidationError as error:
                fault = error.errors()[0]
                # A missing field may mean another format, which happens to share a key with this one.
                kind = InputError if fault["type"] == "missing" else WrongValueError
                raise kind(f"{name}: {'.'.join(map(str, fault['loc']))}: {fault['msg']}") from error
            notes: list[str] = []
            slots = to_slots(reply.entries(options, notes), notes)
            label = GENERATED_LABEL if top.get("format") == GENERATED_LABEL else name
            return PriceSeries(slots, label, notes, is_retail=model is _Tibber or top.get("is_retail") is True)
    raise InputError("this JSON is none of the known price formats: aWATTar, Energy-Charts, Tibber or smgwkit")


def _top_object(text: str) -> dict[str, Any]:
    try:
        parsed = json.loads(text)
    except json.JSONDecodeError as error:
        raise InputError(f"line {error.lineno}: not valid JSON ({error.msg}); is the file complete?") from error
    except (RecursionError, ValueError) as error:
        raise InputError("the JSON is nested too deeply or holds a number that is too long") from error
    top = cast(dict[str, Any], parsed) if isinstance(parsed, dict) else {}
    # GraphQL, which Tibber speaks, wraps its answer in `data` and reports errors beside it.
    if errors := top.get("errors"):
        raise InputError(f"the provider reports an error: {json.dumps(errors)[:300]}")
    return cast(dict[str, Any], top["data"]) if isinstance(top.get("data"), dict) else top
