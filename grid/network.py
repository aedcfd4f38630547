"""A network as the calculations see it: admittances between nodes, ratings, and the user's names for things."""

import unicodedata
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..base.config_faults import suggest
from .numerics import Floats, Phasors, Places, Sparse, splu

_POWER_FLOW_ROUNDS = 60


@dataclass(frozen=True)
class Element:
    """A row of a pandapower table."""

    table: str
    index: int
    name: str

    def __str__(self) -> str:
        return f"{self.table} {self.index}" + (f" ({self.name})" if self.name else "")


@dataclass(frozen=True)
class Terminal:
    """One end of a line, or one winding of a transformer."""

    branch: Element
    side: str
    node: int
    far_node: int
    rated_current_pu: float


@dataclass(eq=False)
class Network:
    """Buses that closed switches join are one node. Powers are per unit of `base_kva`, and positive when consumed."""

    base_kva: float
    admittances: Sparse
    no_load_voltages: Phasors
    nominal_kv: Floats
    slacks: Places
    terminals: list[Terminal]
    terminal_admittances: Sparse
    """Times the node voltages, this gives the current into each terminal."""
    nodes: dict[Element, int]
    """The node of each energised bus, and of each load, generator and storage on one."""
    occupied_buses: set[int]
    """The indexes of the buses with such a device."""
    elements: list[Element]
    """All that can be named, with what is switched off."""

    @property
    def size(self) -> int:
        return len(self.no_load_voltages)

    @cached_property
    def buses(self) -> list[Element]:
        return [element for element in self.nodes if element.table == "bus"]

    @cached_property
    def devices_at(self) -> dict[int, list[Element]]:
        devices: dict[int, list[Element]] = {}
        for element, node in self.nodes.items():
            if element.table != "bus":
                devices.setdefault(node, []).append(element)
        return devices

    @cached_property
    def terminals_of(self) -> dict[Element, dict[str, int]]:
        places: dict[Element, dict[str, int]] = {}
        for place, terminal in enumerate(self.terminals):
            places.setdefault(terminal.branch, {})[terminal.side] = place
        return places

    @cached_property
    def _by_key(self) -> dict[tuple[str, str], set[Element]]:
        found: dict[tuple[str, str], set[Element]] = {}
        for element in self.elements:
            found.setdefault((element.table, f"#{element.index}"), set()).add(element)
            for key in (
                str(element.index),
                f"{element.index}.0",
                element.name,
            ):  # A column with gaps is saved as floats.
                found.setdefault((element.table, _folded(key)), set()).add(element)
        return found

    def find(self, table: str, key: str) -> Element:
        """Look up by name or index. Raise ValueError unless exactly one element is meant."""
        found = sorted(self._by_key.get((table, _folded(key)), ()), key=lambda each: each.index) if key else []
        if not found:
            hint = suggest(key, [each.name for each in self.elements if each.table == table and each.name])
            question = f"; did you mean {hint!r}?" if hint else ""
            raise ValueError(f"the network has no {table} with the name or index {key[:60]!r}{question}")
        if len(found) > 1:
            raise ValueError(f"{key!r} may mean {found[0]} or {found[1]}; write the index, as in #{found[0].index}")
        return found[0]

    def consumption(self, voltages: Phasors) -> Phasors:
        return -voltages * np.conj(self.admittances @ voltages)

    def loading_percent(self, voltages: Phasors) -> Floats:
        """Each terminal's current against its rating. Each row of `voltages` is one case."""
        return 100 * np.abs(self.terminal_admittances @ voltages.T).T / self._ratings

    def active_flows(self, voltages: Phasors) -> Floats:
        """The active power into each terminal."""
        at_terminals = voltages[..., [terminal.node for terminal in self.terminals]]
        return (at_terminals * np.conj((self.terminal_admittances @ voltages.T).T)).real

    @cached_property
    def _ratings(self) -> Floats:
        return np.array([terminal.rated_current_pu for terminal in self.terminals])

    @cached_property
    def _factorised(self) -> tuple[Places, Any]:
        others = np.setdiff1d(np.arange(self.size), self.slacks)
        return others, splu(self.admittances[others][:, others].tocsc())

    def power_flow(self, consumption: Phasors, start: Phasors) -> Phasors:
        """Solve one case for each row of `consumption`, at the slack voltages of `start`. No solution gives NaN.

        Sharing out quotas takes hundreds of cases in each control step. This fixed-point form solves them together
        on one factorisation, where pandapower would rebuild its matrices for each.
        """
        others, factors = self._factorised
        voltages = np.tile(start, (len(consumption), 1))
        fed = self.admittances[others][:, self.slacks] @ start[self.slacks]
        steps = np.zeros(len(consumption))
        with np.errstate(all="ignore"):
            for _ in range(_POWER_FLOW_ROUNDS):
                currents = -np.conj(consumption[:, others] / voltages[:, others]) - fed
                solved: Phasors = factors.solve(currents.T).T
                steps = np.abs(solved - voltages[:, others]).max(axis=1)
                voltages[:, others] = solved
                if steps.max() < 1e-8:
                    break
        voltages[~(steps < 1e-6)] = np.nan
        return voltages


def _folded(name: str) -> str:
    return " ".join(unicodedata.normalize("NFKC", name).split()).casefold()
