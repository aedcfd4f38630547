"""Max-min fair quotas: all sites rise together, and each stops where a line, a transformer or a voltage stops it."""

from dataclasses import dataclass

import numpy as np
from pydantic import Field

from ..base.config import ConfigModel
from .estimation import Estimate
from .numerics import Flags, Floats, Phasors

QUOTA_STEP_W = 100

# Sites on other branches still nudge a full line through the voltage, so filling first stops this far short.
_FIRST_STOP = 0.98
_SHARE_OF_BLAME = 0.2
_PROBE_W = 100.0
_LEVELS_AT_ONCE = 16


class Threshold(ConfigModel):
    loading_percent: float = Field(gt=0)
    voltage_pu: float = Field(gt=0.5, lt=1)


@dataclass(frozen=True)
class Strain:
    """The worst place against a threshold. A ratio of 1 is just at it."""

    ratio: float
    description: str


class WhatIf:
    """The estimated feeder, with other powers at the controlled sites."""

    def __init__(self, estimate: Estimate, nodes: list[int], present_w: Floats, max_w: Floats) -> None:
        self._estimate = estimate
        self._network = network = estimate.network
        self._placing = np.zeros((len(nodes), network.size))
        self._placing[np.arange(len(nodes)), nodes] = 1 / (1000 * network.base_kva)
        self._base = network.consumption(estimate.voltages) - present_w @ self._placing
        # A quota helps only where the sites' power flows, and only while the branch's own flow runs the same way.
        idle, probed = self._voltages(np.array([0 * max_w, np.full(len(max_w), _PROBE_W)]))
        added_w = 1000 * network.base_kva * (network.active_flows(probed) - network.active_flows(idle))
        self._direction: Floats = np.where(np.abs(added_w) > _SHARE_OF_BLAME * _PROBE_W, np.sign(added_w), 0)
        self._is_lowered: Flags = np.abs(probed) < np.abs(idle) - 1e-7

    def _voltages(self, powers_w: Floats) -> Phasors:
        return self._network.power_flow(self._base + powers_w @ self._placing, self._estimate.voltages)

    def _values(self, powers_w: Floats) -> Floats:
        """For each row of site powers: all loadings in percent, then all voltage drops per unit."""
        voltages = self._voltages(powers_w)
        is_loaded = self._network.active_flows(voltages) * self._direction > 0
        values = [self._network.loading_percent(voltages) * is_loaded, (1 - np.abs(voltages)) * self._is_lowered]
        return np.nan_to_num(np.hstack(values), nan=1e6)

    def ratios(self, powers_w: Floats, threshold: Threshold) -> Floats:
        counts = [len(self._network.terminals), self._network.size]
        return self._values(powers_w) / np.repeat([threshold.loading_percent, 1 - threshold.voltage_pu], counts)

    def strain(self, powers_w: Floats, threshold: Threshold) -> Strain:
        ratios = self.ratios(powers_w[np.newaxis], threshold)[0]
        worst, terminals = int(ratios.argmax()), self._network.terminals
        ratio = float(ratios[worst])
        if ratio > 1000:
            return Strain(ratio, "the voltage collapses")
        if worst < len(terminals):
            return Strain(ratio, f"{terminals[worst].branch} at {ratio * threshold.loading_percent:.0f}%")
        buses = (str(bus) for bus in self._network.buses if self._network.nodes[bus] == worst - len(terminals))
        return Strain(ratio, f"{next(buses, 'an open line end')} at {1 - ratio * (1 - threshold.voltage_pu):.3f} pu")


def fair_quotas(what_if: WhatIf, guaranteed_w: Floats, max_w: Floats, target: Threshold) -> Floats:
    """Quotas that all sites can use at once within `target`. No site ever gets less than its guarantee."""
    quotas = guaranteed_w.copy()
    rising: Flags = quotas < max_w
    # What the guarantees alone overfill may not get much worse, but need not hold back sites that are elsewhere.
    at_guarantees = what_if.ratios(quotas[np.newaxis], target)[0]
    stops = np.maximum(_FIRST_STOP, at_guarantees)
    while rising.any():
        low_w, high_w = float(quotas[rising].min()), float(max_w[rising].max())
        broken: Flags = np.zeros(len(stops), dtype=np.bool_)
        while high_w - low_w > 1:
            levels = np.linspace(low_w, high_w, _LEVELS_AT_ONCE + 1)[1:]
            cases = np.where(rising, np.clip(levels[:, np.newaxis], quotas, max_w), quotas)
            beyond = what_if.ratios(cases, target) > stops + 1e-6
            if not beyond.any():
                low_w = high_w
                break
            first = int(beyond.any(axis=1).argmax())
            low_w, high_w, broken = float(levels[first - 1]) if first else low_w, float(levels[first]), beyond[first]
        quotas = np.where(rising, np.clip(low_w, quotas, max_w), quotas)
        if not broken.any():
            break
        probes = quotas + np.vstack([np.zeros(len(quotas)), _PROBE_W * np.identity(len(quotas))])
        ratios = what_if.ratios(probes, target)[:, broken]
        effects: Floats = ratios[1:] - ratios[0]
        # The first time, a place blames those who load it most. When even its slack is used up, it blames the rest.
        relaxed = np.maximum(1, at_guarantees + 1 - _FIRST_STOP)
        suspects = rising[:, np.newaxis] | (stops[broken] < relaxed[broken])
        scale = np.where(suspects, effects, -np.inf).max(axis=0)
        blamed: Flags = np.count_nonzero(effects >= _SHARE_OF_BLAME * scale, axis=1) > 0
        if (stops[broken] >= relaxed[broken]).all() and not (blamed & rising).any():
            break
        rising &= ~blamed & (quotas < max_w)
        stops[broken] = relaxed[broken]
    return np.where(quotas < max_w, np.maximum(guaranteed_w, quotas // QUOTA_STEP_W * QUOTA_STEP_W), max_w)
