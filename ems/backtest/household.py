"""A whole household, day after day in quarter-hours: planned, and beside it the same house without an EMS."""

import time as timer
from collections.abc import Sequence
from dataclasses import dataclass, field
from datetime import date, datetime, time
from functools import lru_cache
from pathlib import Path
from typing import Annotated, Literal, Self, cast

import numpy as np
from pydantic import Field, ValidationError, model_validator

from ...base.config import ConfigModel
from ...base.errors import InputError
from ...wire.prices.slots import EurPerKwh, PriceSlot
from ...wire.prices.tariff import Tariff
from ..planning import Device, Limit, PlanRequest, PowerSpan
from ..planning.device import Weather
from ..planning.kinds import device_kinds
from ..planning.planner import Schedule, find_schedule, find_violations, loaded_with, uncontrolled_schedule
from ..planning.request import MAX_DEVICES, build_site
from ..planning.site import Floats, Run, Site
from ..planning.spans import Watts
from .daily import DAY, DailyLimit, days_between, limits_between, on, parse_time_of_day, window
from .nights import Progress
from .prices import is_covered, overlapping
from .surroundings import generate_day

# The next day's prices are out by then.
_PLANNING_TIME = time(14)
_TIME_LIMIT_S = 20
EXAMPLE_HOUSEHOLD = Path(__file__).with_name("example_household.yaml")
HOUSES = ("uncontrolled", "planned")

_day_of = lru_cache(maxsize=4)(generate_day)


class Household(ConfigModel):
    version: Literal[1] = 1
    devices: Annotated[list[dict[str, object]], Field(min_length=1, max_length=MAX_DEVICES // 2)]
    """As in a plan request, with times of day for times and without forecasts."""
    yearly_load_kwh: Annotated[float, Field(ge=0, le=1e6)] = 3500
    connection_max_w: Watts | None = None
    feed_in_eur_per_kwh: EurPerKwh = 0
    """Not paid while the file's price is negative."""
    tariff: Tariff = Tariff()
    limits: tuple[DailyLimit, ...] | None = None
    """Without this field, yellow and red phases are generated."""
    seed: int = 0

    @model_validator(mode="after")
    def _has_possible_devices(self) -> Self:
        day = date(2025, 1, 1)
        weather = _day_of(day, seed=0, yearly_load_kwh=0).weather
        for number, fields in enumerate(self.devices, start=1):
            try:
                _device_for(fields, day, weather)
            except ValidationError as error:
                fault = error.errors()[0]
                raise ValueError(": ".join([f"device {number}", *map(str, fault["loc"]), fault["msg"]])) from None
            except ValueError as error:
                raise ValueError(f"device {number}: {error}") from None
        if len({str(fields["id"]) for fields in self.devices}) < len(self.devices):
            raise ValueError("two devices have the same id")
        limits_between(self.limits or (), weather[0].start, weather[-1].end)
        return self


@dataclass(frozen=True)
class HouseDay:
    figures: dict[str, float]
    edges_s: Floats
    net_w: Floats
    periods: dict[str, list[PowerSpan]]  # By device.


@dataclass(frozen=True)
class Day:
    start: datetime
    end: datetime
    prices: Sequence[PriceSlot]
    limits: Sequence[Limit]
    houses: dict[str, HouseDay]


@dataclass
class HouseholdResult:
    days: list[Day] = field(default_factory=list[Day])
    skipped: list[date] = field(default_factory=list[date])  # For a gap in the prices.

    def totals(self) -> dict[str, dict[str, float]]:
        return {
            house: {
                name: round(sum(day.houses[house].figures[name] for day in self.days), 4)
                for name in self.days[0].houses[house].figures
            }
            for house in HOUSES
        }


def replay_household(spot: Sequence[PriceSlot], household: Household, progress: Progress = iter) -> HouseholdResult:
    """Each day at 14:00, plan up to the end of the next day and carry out 24 hours of it. Forecasts come true."""
    prices, result = household.tariff.apply(spot), HouseholdResult()
    states: dict[str, list[Device]] = {house: [] for house in HOUSES}
    for day in progress(days_between(spot[0].start, spot[-1].end)):
        start, end = window(day, _PLANNING_TIME, _PLANNING_TIME)
        if not is_covered(spot, start, end):
            result.skipped += [day] * (spot[0].start <= start and end <= spot[-1].end)
            continue
        around = [
            _day_of(each, seed=household.seed, yearly_load_kwh=household.yearly_load_kwh) for each in (day, day + DAY)
        ]
        until = min(on(day + 2 * DAY, time(0)), spot[-1].end)
        weather = [each for part in around for each in part.weather if each.end > start]
        generated = [limit for part in around for limit in part.limits]
        request = PlanRequest(
            now=start,
            until=until,
            prices=overlapping(prices, start, until),
            limits=generated if household.limits is None else limits_between(household.limits, start, until),
            base_load=[span for part in around for span in part.base_load if span.end > start],
            connection_max_w=household.connection_max_w,
            feed_in_eur_per_kwh=household.feed_in_eur_per_kwh,
            unpaid_feed_in=[slot for slot in overlapping(spot, start, until) if slot.eur_per_kwh < 0],
        )
        houses: dict[str, HouseDay] = {}
        for house in HOUSES:
            devices = _todays_devices(household, states[house], day, weather)
            houses[house], states[house] = _live(request.model_copy(update={"devices": devices}), end, house)
        result.days.append(Day(start, end, overlapping(prices, start, end), request.limits, houses))
    if not result.days:
        raise InputError(f"the prices cover no whole day from {_PLANNING_TIME:%H:%M} to {_PLANNING_TIME:%H:%M}")
    return result


def _device_for(fields: dict[str, object], day: date, weather: Sequence[Weather]) -> Device:
    kinds = device_kinds()
    if (kind := kinds.get(str(fields.get("kind")))) is None:
        raise ValueError(f"its kind must be one of {', '.join(sorted(kinds))}")
    if names := kind.window_fields:
        if not all(name in fields for name in names):
            raise ValueError(f"it needs {names[0]} and {names[1]} as times of day")
        opens, closes = (parse_time_of_day(fields[name]) for name in names)
        times = window(day if opens >= _PLANNING_TIME else day + DAY, opens, closes)
        fields = {**fields, names[0]: times[0], names[1]: max(times)}
    return kind.model_validate(kind.with_weather(fields, weather))


def _todays_devices(household: Household, left: list[Device], day: date, weather: Sequence[Weather]) -> list[Device]:
    """A device with a time window comes anew each day, beside yesterday's if that is still open. Others go on."""
    now = on(day, _PLANNING_TIME)
    devices = [each for each in left if each.window_fields and (each.deadline() or now) > now]
    states = {each.id: cast(dict[str, object], dict(each)) for each in left if not each.window_fields}
    return devices + [_device_for(states.get(str(fields["id"]), fields), day, weather) for fields in household.devices]


def _live(request: PlanRequest, end: datetime, house: str) -> tuple[HouseDay, list[Device]]:
    """Carry out a house's schedule up to `end`."""
    devices = request.all_devices
    site = build_site(request)
    site = site.cut_at([Run(0, site.seconds(end), 0)])
    if house == "planned":
        schedule = find_schedule(site, devices, timer.monotonic() + _TIME_LIMIT_S)
    else:
        schedule = uncontrolled_schedule(site, devices)
    end_s = site.seconds(end)
    past = site.until(end_s)
    done = [
        [run._replace(end_s=min(run.end_s, end_s)) for run in runs if run.start_s < end_s] for runs in schedule.runs
    ]
    loaded = loaded_with(past, devices, done)

    periods: dict[str, list[PowerSpan]] = {}
    unmet = 0
    for device, runs in zip(devices, done, strict=True):
        answer = device.answer(past, runs)
        periods.setdefault(device.id, []).extend(answer.periods)
        unmet += bool(answer.problems) and (device.deadline() or end) <= end
    states = [device.after(past, runs) for device, runs in zip(devices, done, strict=True)]
    return HouseDay(_figures(loaded, schedule, unmet), loaded.edges_s, loaded.net_w, periods), states


def _figures(site: Site, schedule: Schedule, unmet: int) -> dict[str, float]:
    broken = {binding: np.full(len(site), False) for binding in (True, False)}
    for violation in find_violations(site):
        broken[violation.binding] |= site.between(violation.start, violation.end)
    energy_kwh = site.net_w / 1000 * site.hours
    return {
        "cost_eur": float(site.bill_eur().sum()),
        "bought_kwh": float(np.maximum(energy_kwh, 0).sum()),
        "fed_in_kwh": float(np.maximum(-energy_kwh, 0).sum()),
        "red_violation_h": float(site.hours[broken[True]].sum()),
        "yellow_violation_h": float(site.hours[broken[False]].sum()),
        "unmet_wishes": unmet,
        "fallback_days": int(schedule.method == "fallback"),
    }
