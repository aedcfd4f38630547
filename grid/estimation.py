"""State estimation by iteratively re-weighted least squares.

A feeder has hardly more measurements than unknowns, so a plain robust estimator cannot tell a broken live meter from
a day that differs from yesterday, and may discard just the reading that shows an overload. Hence two stages: a live
value loses weight only where other live values contradict it; then yesterday's values give way, by Huber's weights.
"""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np

from ..base.errors import InputError
from ..base.offsets import with_offset
from .network import Element, Network
from .numerics import Flags, Floats, Phasors, Places, Sparse, sparse, splu
from .observability import UnobservableError, node_of, require_observable
from .readings import EstimatorSettings, Measurement, Reading, Snapshot, take_snapshot

_HUBER_DEVIATIONS = 1.5
_SUSPECT_DEVIATIONS = 4.0
_MAX_ROUNDS = 100
_HUBER_ROUNDS = 10
_LONGEST_STEP = 0.2
_SETTLED_PU = 1e-6
_MAX_SCREENINGS = 20
_SCALING_ROUNDS = 4
_EXACT_PU = 1e-8


@dataclass(frozen=True, eq=False)
class Estimate:
    network: Network
    at: datetime
    voltages: Phasors
    live_count: int
    earlier_count: int
    suspects: list[str]
    """Live values that other live values contradict."""
    notes: list[str]

    @property
    def voltage_pu(self) -> dict[Element, float]:
        return {bus: float(abs(self.voltages[self.network.nodes[bus]])) for bus in self.network.buses}

    @property
    def loading_percent(self) -> dict[Element, float]:
        loading = self.network.loading_percent(self.voltages)
        return {branch: float(loading[list(ends.values())].max()) for branch, ends in self.network.terminals_of.items()}

    def summary(self) -> list[str]:
        voltages, loadings = self.voltage_pu, self.loading_percent
        lowest, highest = min(voltages, key=voltages.__getitem__), max(voltages, key=voltages.__getitem__)
        fullest = max(loadings, key=loadings.__getitem__)
        return [
            f"at {self.at.isoformat()}, from {self.live_count} live and {self.earlier_count} earlier or assumed values",
            f"voltage from {voltages[lowest]:.3f} pu at {lowest} to {voltages[highest]:.3f} pu at {highest}",
            f"highest loading {loadings[fullest]:.0f}% at {fullest}",
            *(f"other live values contradict the {suspect}; check that meter" for suspect in self.suspects),
            *self.notes,
        ]

    def data(self) -> dict[str, object]:
        return {
            "version": 1,
            "at": self.at.isoformat(),
            "buses": [
                {"index": bus.index, "name": bus.name, "voltage_pu": round(value, 5)}
                for bus, value in self.voltage_pu.items()
            ],
            "branches": [
                {"element": each.table, "index": each.index, "name": each.name, "loading_percent": round(value, 2)}
                for each, value in self.loading_percent.items()
            ],
            "live_values": self.live_count,
            "earlier_values": self.earlier_count,
            "suspects": self.suspects,
            "notes": self.notes,
        }


def estimate_state(
    network: Network,
    readings: Iterable[Reading],
    at: datetime,
    settings: EstimatorSettings | None = None,
    controlled_kw: Mapping[int, float] | None = None,
) -> Estimate:
    """Estimate voltages and loading at `at`. Raise UnobservableError rather than guess."""
    snapshot = take_snapshot(network, readings, with_offset(at), settings or EstimatorSettings(), controlled_kw)
    if not snapshot.measurements:
        raise UnobservableError(
            f"the network is unobservable: no value is live at {at.isoformat()} or from a day before"
        )
    measurements = snapshot.measurements + _empty_nodes(network, snapshot)
    require_observable(network, measurements)
    fit = _Fit(network, measurements)
    suspects = fit.screen_live_values()
    fit.weigh_earlier_values()
    live_count = sum(each.live for each in snapshot.measurements)
    labels = [measurements[place].label for place in suspects]
    return Estimate(
        network, at, fit.voltages, live_count, len(snapshot.measurements) - live_count, labels, snapshot.notes
    )


def _empty_nodes(network: Network, snapshot: Snapshot) -> list[Measurement]:
    """A node to which nothing is connected consumes exactly nothing."""
    metered = {each.place for each in snapshot.measurements if each.where == "node" and each.quantity != "v"}
    empty = set(range(network.size)) - metered - set(network.devices_at) - set(network.slacks.tolist())
    return [Measurement("node", node, quantity, 0, 0, False, "") for node in sorted(empty) for quantity in ("p", "q")]


class _Fit:
    def __init__(self, network: Network, measurements: list[Measurement]) -> None:
        self.voltages: Phasors = network.no_load_voltages.copy()
        self._network = network
        self._is_voltage = np.array([each.quantity == "v" for each in measurements])
        self._is_active = np.array([each.quantity == "p" for each in measurements])
        self._live = np.array([each.live for each in measurements])
        self.earlier: Flags = ~self._live & np.array([each.deviation > 0 for each in measurements])
        scale = np.where(self._is_voltage, 1, network.base_kva)
        self._values: Floats = np.array([each.value for each in measurements]) / scale
        self.deviations: Floats = np.maximum(np.array([each.deviation for each in measurements]) / scale, _EXACT_PU)
        self._nodes = np.array([node_of(network, each) for each in measurements])
        rows = [each.place + (network.size if each.where == "terminal" else 0) for each in measurements]
        self._admittances = sparse.vstack([-network.admittances, network.terminal_admittances]).tocsr()[rows].tocoo()
        self._unknowns = np.setdiff1d(np.arange(2 * network.size), network.slacks)
        # A value depends on its own node's voltage, and on those that drive its current: by angle, then by magnitude.
        driven = np.concatenate([np.arange(len(measurements)), self._admittances.row])
        driving = np.concatenate([self._nodes, self._admittances.col])
        states = np.concatenate([driving, driving + network.size])
        self._is_unknown: Flags = np.isin(states, self._unknowns)
        self._rows: Places = np.tile(driven, 2)[self._is_unknown]
        self._columns: Places = np.searchsorted(self._unknowns, states[self._is_unknown])

    def screen_live_values(self) -> list[int]:
        """Lower the weight of live values that even a very different day cannot reconcile. Return which."""
        live = np.flatnonzero(self._live)
        if len(live) < 2:
            return []
        live_power = np.abs(self._values[self._live & self._is_active])
        feed = [each.rated_current_pu for each in self._network.terminals if each.node in self._network.slacks]
        capacity = sum(rating for rating in feed if math.isfinite(rating))
        # How far today's total may lie from yesterday's. A small live total can hide loads and generators that cancel.
        swing = max(live_power.max(), capacity / 4) if live_power.size else capacity
        share = swing / (2 * math.sqrt(max(1, np.count_nonzero(self.earlier & self._is_active))))
        loose = np.maximum(3 * self.deviations, np.where(self._is_voltage, 0, share))
        suspects: dict[int, None] = {}
        for _ in range(_MAX_SCREENINGS):
            factors, residuals = self.solve(np.where(self.earlier, loose, self.deviations))
            units = np.zeros((factors.shape[0], len(live)))
            units[live, np.arange(len(live))] = 1
            redundancy = factors.solve(units)[live, np.arange(len(live))]
            # A value that nothing else checks has no redundancy, and no residual to judge it by.
            normalised = np.abs(residuals[live]) / np.sqrt(np.maximum(redundancy, 1e-9))
            if normalised.max() <= _SUSPECT_DEVIATIONS:
                break
            # Where two values check only each other, neither can be blamed, and both lose weight.
            for place in np.flatnonzero(normalised > 0.99 * normalised.max()):
                self.deviations[live[place]] *= math.sqrt(
                    1 + normalised[place] ** 2 / max(redundancy[place], 1e-9) * 100
                )
                suspects[int(live[place])] = None
        return list(suspects)

    def weigh_earlier_values(self) -> None:
        """Widen yesterday's powers together by how much today differs, then each that still stands out."""
        deviations = self.deviations.copy()
        for _ in range(_SCALING_ROUNDS):
            misfit = np.abs(self.solve(deviations)[1])
            before = deviations.copy()
            for kind in (self._is_active, ~self._is_active & ~self._is_voltage):
                if (group := self.earlier & kind).any():
                    deviations[group] *= max(1.0, float(np.median(misfit[group])))
            if (deviations < 1.1 * before).all():
                break
        self.solve(deviations, huber=self.earlier)

    def solve(self, deviations: Floats, huber: Flags | None = None) -> tuple[Any, Floats]:
        """Gauss-Newton steps on the augmented matrix, which stays well conditioned beside exact values.

        Return its factors, and the residuals in standard deviations.
        """
        count, size = len(self._values), self._network.size
        widened, damping, last_step = deviations, 1.0, np.zeros(2 * size)
        for number in range(_MAX_ROUNDS):
            residuals, slopes = self._linearise()
            if huber is not None and number < _HUBER_ROUNDS:
                excess = np.abs(residuals) / deviations / _HUBER_DEVIATIONS
                widened = deviations * np.sqrt(np.where(huber, np.maximum(excess, 1), 1))
            try:
                factors = splu(self._augmented(slopes / widened[self._rows]))
            except RuntimeError:
                break
            solution: Floats = factors.solve(np.concatenate([residuals / widened, np.zeros(len(self._unknowns))]))
            step = np.zeros(2 * size)
            step[self._unknowns] = solution[count:]
            step_size = float(np.abs(step).max())
            if not math.isfinite(step_size):
                break
            # Large residuals can make the steps swing to and fro.
            if step @ last_step < -0.5 * (last_step @ last_step):
                damping /= 2
            last_step, step = step, step * damping / max(1, step_size / _LONGEST_STEP)
            self.voltages = self.voltages * (1 + step[size:] / np.abs(self.voltages)) * np.exp(1j * step[:size])
            if step_size < _SETTLED_PU:
                return factors, solution[:count]
        raise InputError("no state of the network fits these measurements; check their units and signs")

    def _augmented(self, slopes: Floats) -> Sparse:
        """The matrix [[1, H], [H transposed, 0]] for the weighted Jacobian H."""
        count = len(self._values)
        diagonal, columns = np.arange(count), self._columns + count
        places = (np.concatenate([diagonal, self._rows, columns]), np.concatenate([diagonal, columns, self._rows]))
        shape = (count + len(self._unknowns),) * 2
        return sparse.csc_matrix((np.concatenate([np.ones(count), slopes, slopes]), places), shape=shape)

    def _linearise(self) -> tuple[Floats, Floats]:
        """The residuals, and the Jacobian's entries at `_rows` and `_columns`."""
        entries, at_node = self._admittances, self.voltages[self._nodes]
        # Turned by -90 degrees, reactive power becomes the real part.
        turn = np.where(self._is_voltage, 0, np.where(self._is_active, 1, -1j))
        own: Phasors = turn * at_node * np.conj(entries @ self.voltages)
        shares: Phasors = (turn * at_node)[entries.row] * np.conj(entries.data * self.voltages[entries.col])
        by_angle = [-own.imag, shares.imag]
        by_magnitude = [own.real / np.abs(at_node) + self._is_voltage, shares.real / np.abs(self.voltages[entries.col])]
        residuals = self._values - np.where(self._is_voltage, np.abs(at_node), own.real)
        return residuals, np.concatenate(by_angle + by_magnitude)[self._is_unknown]
