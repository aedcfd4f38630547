"""Making one reading out of OCPP's sampled values, which come in several units, by phase or in total."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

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


def read_samples(samples: Sequence[Mapping[str, str]]) -> Samples:
    """Samples that are no plain numbers, or not of the outlet, are left out."""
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
    currents_a = [current_a for phase, current_a in values[CURRENT].items() if phase != "total"]
    power_w, energy_wh = _total(values[POWER]), _total(values[ENERGY])
    if power_w is None and currents_a:
        power_w = sum(currents_a) * (volts or NOMINAL_VOLTS)
    # A charger that reports one phase only says nothing about the others.
    active_phases = sum(current_a > _FLOWING_A for current_a in currents_a) if len(currents_a) == 3 else 0
    return Samples(power_w, None if energy_wh is None else energy_wh / 1000, volts, active_phases)


def _total(by_phase: dict[str, float]) -> float | None:
    return by_phase.get("total", sum(by_phase.values())) if by_phase else None
