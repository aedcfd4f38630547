"""Loss detection: a transformer's meter against the sum of its sites, between instants at which all were read."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal
from enum import StrEnum
from itertools import pairwise
from typing import Self

from pydantic import Field, field_validator, model_validator

from ...base.config import ConfigModel, Seconds
from ...wire.meters.reports import EXPORT_WH, IMPORT_WH, Value


class MeteringPoint(ConfigModel):
    """A point is named with its gateway, so that no gateway can report for another."""

    gateway: str
    metering_point: str

    @field_validator("gateway")
    @classmethod
    def _in_capitals(cls, gateway: str) -> str:
        return gateway.strip().upper()


class FeederConfig(ConfigModel):
    name: str
    transformer: MeteringPoint
    sites: tuple[MeteringPoint, ...] = Field(min_length=1)
    tolerance_percent: float = Field(default=5, ge=0, le=100)
    """The share of the energy that flowed which cables and the meters' own errors may account for."""
    tolerance_wh: float = Field(default=20, ge=0)
    """Added to that for each window, for the meters' resolution."""
    window_seconds: Seconds = Field(default=900, ge=1)
    """The shortest span to judge. Meters that count in large steps need a long one."""

    @property
    def points(self) -> tuple[MeteringPoint, ...]:
        return (self.transformer, *self.sites)

    @model_validator(mode="after")
    def _points_differ(self) -> Self:
        if len(set(self.points)) < len(self.points):
            raise ValueError("a metering point is listed twice")
        return self


class Verdict(StrEnum):
    BALANCED = "balanced"
    LOSS = "loss"
    SURPLUS = "surplus"  # The sites used more than came in: unmetered generation, or a site on another feeder.
    UNKNOWN = "unknown"


@dataclass(frozen=True)
class Balance:
    feeder: str
    start: datetime
    end: datetime
    verdict: Verdict
    supplied_wh: float | None = None
    metered_wh: float | None = None
    loss_wh: float | None = None
    remark: str = ""


_Counter = tuple[str | None, str | None, str]  # meter, serial number, OBIS code


class _Point:
    """One metering point's energy counters at each instant at which all of them were read."""

    def __init__(self, name: str, values: Sequence[Value]) -> None:
        self.name = name
        self.counters: dict[datetime, dict[_Counter, Decimal]] = {}
        energy = [value for value in values if value.kind == "reading" and value.obis in (IMPORT_WH, EXPORT_WH)]
        self.instants = {value.at for value in energy}
        for value in energy:
            if value.value is not None and value.unit == "Wh":
                self.counters.setdefault(value.at, {})[value.meter, value.serial, value.obis] = value.value
        directions = {value.obis for value in energy}
        for value in energy:
            sound = {(meter, obis) for meter, _, obis in self.counters.get(value.at, {})}
            if (value.meter, value.obis) not in sound or {obis for _, obis in sound} != directions:
                self.counters.pop(value.at, None)

    def energy_wh(self, instants: Sequence[datetime]) -> tuple[Decimal, Decimal] | None:
        """Net and gross energy from the first instant to the last, or None if a counter changed unseen."""
        net = gross = Decimal(0)
        for start, end in pairwise(at for at in instants if at in self.counters):
            before, after = self.counters[start], self.counters[end]
            # At an orderly exchange both meters are read, so one side's counters are all among the other's.
            running = before.keys() & after.keys()
            if not running or running not in (before.keys(), after.keys()):
                return None
            for counter in running:
                energy = after[counter] - before[counter]
                if energy < 0:
                    return None
                net, gross = net + (energy if counter[2] == IMPORT_WH else -energy), gross + energy
        return net, gross


def balance_feeder(feeder: FeederConfig, values: Mapping[MeteringPoint, Sequence[Value]]) -> list[Balance]:
    """Nothing is interpolated: a gap makes a window longer, and what no window covers is `unknown`."""
    points = [_Point(each.metering_point, values.get(each, ())) for each in feeder.points]
    instants = sorted({at for point in points for at in point.instants})
    common = [place for place, at in enumerate(instants) if all(at in point.counters for point in points)]
    if not instants:
        return []
    if not common:
        return [_unknown(feeder, points, instants)]
    balances = [
        _judge(feeder, points, instants[first : last + 1]) for first, last in _windows(feeder, instants, common)
    ]
    before, after = instants[: common[0] + 1], instants[common[-1] :]
    return [
        *([_unknown(feeder, points, before)] if len(before) > 1 else []),
        *balances,
        *([_unknown(feeder, points, after)] if len(after) > 1 else []),
    ]


def _windows(feeder: FeederConfig, instants: Sequence[datetime], common: Sequence[int]) -> Iterator[tuple[int, int]]:
    first = common[0]
    for last in common[1:]:
        if (instants[last] - instants[first]).total_seconds() >= feeder.window_seconds:
            yield first, last
            first = last


def _unknown(feeder: FeederConfig, points: Sequence[_Point], instants: Sequence[datetime]) -> Balance:
    lacking = ", ".join(point.name for point in points if not all(at in point.counters for at in instants))
    return Balance(
        feeder.name, instants[0], instants[-1], Verdict.UNKNOWN, remark=f"readings are lacking from {lacking}"
    )


def _judge(feeder: FeederConfig, points: Sequence[_Point], instants: Sequence[datetime]) -> Balance:
    start, end = instants[0], instants[-1]
    energies: list[tuple[Decimal, Decimal]] = []
    for point in points:
        if (energy := point.energy_wh(instants)) is None:
            return Balance(
                feeder.name, start, end, Verdict.UNKNOWN, remark=f"the meter of {point.name} changed or fell"
            )
        energies.append(energy)
    supplied, metered = energies[0][0], sum(net for net, _ in energies[1:])
    flowed = max(energies[0][1], sum(gross for _, gross in energies[1:]))
    allowed_wh = feeder.tolerance_wh + float(flowed) * feeder.tolerance_percent / 100
    loss_wh = float(supplied - metered)
    verdict = Verdict.LOSS if loss_wh > allowed_wh else Verdict.SURPLUS if loss_wh < -allowed_wh else Verdict.BALANCED
    return Balance(feeder.name, start, end, verdict, float(supplied), float(metered), loss_wh)
