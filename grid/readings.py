"""Meter values, and which of them stand for a given moment: the live ones, and else yesterday's."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from statistics import median
from typing import Literal

from pydantic import Field

from ..base.config import ConfigModel, Seconds
from ..base.offsets import with_offset
from .network import Element, Network

Quantity = Literal["p", "q", "v"]

_GENERATORS = ("sgen", "gen", "asymmetric_sgen")
_YESTERDAY_WITHIN = timedelta(minutes=30)
_PLAUSIBLE_PU = (0.5, 1.5)
_SMALLEST_DEVIATION_KW = 0.02


class EstimatorSettings(ConfigModel):
    live_seconds: Seconds = Field(default=900, lt=12 * 3600)
    """A value counts as live up to this age."""
    power_factor: float = Field(default=0.95, gt=0, le=1)
    """Assumed for consumption without a reactive power."""
    live_power_error: float = Field(default=0.01, gt=0)
    """This and the next three are standard deviations, as a share of the value."""
    live_voltage_error: float = Field(default=0.001, gt=0)
    yesterday_power_error: float = Field(default=0.3, gt=0)
    yesterday_voltage_error: float = Field(default=0.02, gt=0)


@dataclass(frozen=True, slots=True)
class Reading:
    """Power in kW or kvar, signed as pandapower signs that table; voltage per unit."""

    at: datetime
    element: Element
    quantity: Quantity
    value: float
    side: str = ""
    deviation: float | None = None

    def __post_init__(self) -> None:
        with_offset(self.at)


@dataclass(frozen=True)
class Measurement:
    """What a node consumes, what flows into a terminal, or a node's voltage; in kW, kvar or per unit."""

    where: Literal["node", "terminal"]
    place: int
    quantity: Quantity
    value: float
    deviation: float
    live: bool
    label: str


@dataclass
class Snapshot:
    at: datetime
    measurements: list[Measurement] = field(default_factory=list[Measurement])
    notes: list[str] = field(default_factory=list[str])


def take_snapshot(
    network: Network,
    readings: Iterable[Reading],
    at: datetime,
    settings: EstimatorSettings,
    controlled_kw: Mapping[int, float] | None = None,
) -> Snapshot:
    """`controlled_kw` is the live power of controlled devices by node, which is added to yesterday's values."""
    snapshot = Snapshot(at)
    chosen = _choose(readings, at, settings, snapshot.notes)
    powers = [abs(each.value) for each in chosen if each.quantity == "p" and each.element in network.nodes]
    typical_kw = median(powers) if powers else 0.0
    own: dict[tuple[Element, Quantity], Measurement] = {}
    for reading in chosen:
        if reading.element not in network.nodes and reading.element not in network.terminals_of:
            snapshot.notes.append(f"{reading.element} is not energised in the network; its values are left out")
            continue
        measurement = _measurement(network, reading, reading.at > at - timedelta(hours=12), typical_kw, settings)
        if measurement.where == "terminal" or reading.quantity == "v":
            snapshot.measurements.append(measurement)
        else:
            own[reading.element, reading.quantity] = measurement
    _assume_reactive_power(own, settings, snapshot.notes)
    snapshot.measurements += _node_sums(network, own, controlled_kw or {})
    snapshot.notes = list(dict.fromkeys(snapshot.notes))
    return snapshot


def _choose(readings: Iterable[Reading], at: datetime, settings: EstimatorSettings, notes: list[str]) -> list[Reading]:
    yesterday = at - timedelta(days=1)
    best: dict[tuple[Element, str, Quantity], tuple[tuple[bool, timedelta], Reading]] = {}
    for reading in readings:
        if 0 <= (at - reading.at).total_seconds() <= settings.live_seconds:
            rank = (False, at - reading.at)
        elif abs(reading.at - yesterday) <= _YESTERDAY_WITHIN:
            rank = (True, abs(reading.at - yesterday))
        else:
            continue
        key = (reading.element, reading.side, reading.quantity)
        if reading.quantity == "v" and not _PLAUSIBLE_PU[0] < reading.value < _PLAUSIBLE_PU[1]:
            notes.append(f"a voltage of {reading.value:.3g} pu at {reading.element} is left out; is its unit right?")
        elif key not in best or rank < best[key][0]:
            best[key] = (rank, reading)
    return [reading for _, reading in best.values()]


def _measurement(
    network: Network, reading: Reading, live: bool, typical_kw: float, settings: EstimatorSettings
) -> Measurement:
    if reading.deviation is not None:
        deviation = reading.deviation
    elif reading.quantity == "v":
        deviation = settings.live_voltage_error if live else settings.yesterday_voltage_error
    else:
        # A house that drew nothing yesterday is no more certain today than its neighbours.
        error = settings.live_power_error if live else settings.yesterday_power_error
        deviation = max(error * max(abs(reading.value), typical_kw), _SMALLEST_DEVIATION_KW)
    label = f"{reading.quantity} of {reading.element} {reading.side}".strip()
    if reading.side:
        place = network.terminals_of[reading.element][reading.side]
        return Measurement("terminal", place, reading.quantity, reading.value, deviation, live, label)
    sign = -1 if reading.element.table in _GENERATORS and reading.quantity != "v" else 1
    node = network.nodes[reading.element]
    return Measurement("node", node, reading.quantity, sign * reading.value, deviation, live, label)


def _assume_reactive_power(
    own: dict[tuple[Element, Quantity], Measurement], settings: EstimatorSettings, notes: list[str]
) -> None:
    lacking = [(element, active) for (element, _), active in own.items() if (element, "q") not in own]
    for element, active in lacking:
        value = max(active.value, 0) * math.tan(math.acos(settings.power_factor))
        deviation = max(active.deviation, settings.yesterday_power_error * abs(active.value))
        label = f"assumed q of {element}"
        own[element, "q"] = replace(active, quantity="q", value=value, deviation=deviation, live=False, label=label)
    if lacking:
        notes.append(
            f"{len(lacking)} meters give no reactive power; a power factor of {settings.power_factor} is assumed"
        )


def _node_sums(
    network: Network, own: dict[tuple[Element, Quantity], Measurement], controlled_kw: Mapping[int, float]
) -> list[Measurement]:
    """What each node consumes, where a value for its bus or values for all its devices say so."""
    buses_at: dict[int, list[Element]] = {}
    for bus in network.buses:
        buses_at.setdefault(network.nodes[bus], []).append(bus)
    sums: list[Measurement] = []
    for node, buses in buses_at.items():
        devices = network.devices_at.get(node, [])
        # At a slack, the grid's own infeed is one more device, and one without a meter.
        is_slack = node in network.slacks
        for quantity in ("p", "q"):
            metered = [bus for bus in buses if (bus, quantity) in own or bus.index in network.occupied_buses]
            controlled = controlled_kw.get(node, 0.0) if quantity == "p" else 0.0
            for meters in (metered, [] if is_slack else devices):
                if meters and all((meter, quantity) in own for meter in meters):
                    sums.append(_sum([own[meter, quantity] for meter in meters], controlled))
            if node in controlled_kw and not metered and not is_slack:
                label = f"{quantity} of the sites at {buses[0]}"
                sums.append(Measurement("node", node, quantity, controlled, _SMALLEST_DEVIATION_KW, True, label))
    return sums


def _sum(parts: list[Measurement], controlled_kw: float) -> Measurement:
    live = all(part.live for part in parts)
    holds_controlled = live or any(part.live and part.value > 0 for part in parts)
    return replace(
        parts[0],
        value=sum(part.value for part in parts) + (0 if holds_controlled else controlled_kw),
        deviation=math.hypot(*(part.deviation for part in parts)),
        live=live,
        label=" + ".join(part.label for part in parts),
    )
