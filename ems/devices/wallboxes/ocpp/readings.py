"""Making one reading out of OCPP's sampled values, which come in several units, by phase or in total."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from ....planning.ratings import NOMINAL_VOLTS

POWER, ENERGY, CURRENT, VOLTAGE = "Power.Active.Import", "Energy.Active.Import.Register", "Current.Import", "Voltage"

_PHASES = {"L1": "1", "L2": "2", "L3": "3", "L1-N": "1", "L2-N": "2", "L3-N": "3", None: "total"}
_FLOWING_A = 1


@dataclass(frozen=True)
class Samples:
    power_w: float | None
    energy_kwh: float | None
    volts: float | None
    active_phases: int
    is_whole: bool
    """If not, `power_w` takes the phases that were left out to carry as much as the highest one."""


def by_time(entries: Sequence[Mapping[str, Any]]) -> dict[str, list[Mapping[str, str]]]:
    """The samples of one moment may be spread over several entries of a message."""
    samples: dict[str, list[Mapping[str, str]]] = {}
    for entry in entries:
        samples.setdefault(entry["timestamp"], []).extend(entry["sampled_value"])
    return samples


def read_samples(samples: Sequence[Mapping[str, str]], phases: int = 1) -> Samples:
    """Of a charger that supplies so many phases. What is no plain number, or not of the outlet, is left out."""
    values: dict[str, dict[str, float]] = {POWER: {}, ENERGY: {}, CURRENT: {}, VOLTAGE: {}}
    for sample in samples:
        measurand, phase = sample.get("measurand", ENERGY), _PHASES.get(sample.get("phase"))
        if measurand not in values or phase is None or sample.get("format") == "SignedData":
            continue
        if sample.get("location") not in (None, "Outlet", "Cable") and measurand != VOLTAGE:
            continue
        try:
            value = float(sample.get("value", "")) * (1000 if sample.get("unit") in ("kW", "kWh") else 1)
        except ValueError:
            continue
        if 0 <= value < (1e12 if measurand == ENERGY else 1e6):
            values[measurand][phase] = value

    voltages = [volts for volts in values[VOLTAGE].values() if volts > 100]
    volts = sum(voltages) / len(voltages) if voltages else None
    currents_a = {phase: current_a for phase, current_a in values[CURRENT].items() if phase != "total"}
    by_current_w = {phase: current_a * (volts or NOMINAL_VOLTS) for phase, current_a in currents_a.items()}
    power_w, is_whole = _power_w((values[POWER], by_current_w), phases)
    energy_wh = _total(values[ENERGY])
    # A charger that reports one phase only says nothing about the others.
    active_phases = sum(current_a > _FLOWING_A for current_a in currents_a.values()) if len(currents_a) == 3 else 0
    return Samples(power_w, None if energy_wh is None else energy_wh / 1000, volts, active_phases, is_whole)


def _power_w(candidates: Sequence[dict[str, float]], phases: int) -> tuple[float | None, bool]:
    """From the first that covers all phases. Every car draws on L1, so only that says something about the others."""
    for by_phase in candidates:
        if "total" in by_phase or len(by_phase) >= phases:
            return _total(by_phase), True
    for by_phase in candidates:
        if "1" in by_phase:
            highest_w = max(by_phase.values())
            return sum(by_phase.values()) + (phases - len(by_phase)) * highest_w, not highest_w
    return None, False


def _total(by_phase: dict[str, float]) -> float | None:
    return by_phase.get("total", sum(by_phase.values())) if by_phase else None
