"""The true state of a lab's feeder, from pandapower's power flow. No code of the control loop takes part in it."""

import math
import random
import threading
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

from ..base.errors import InputError
from ..base.files import write_atomically
from ..grid.network import Element
from ..grid.network_file import empty_network, network_from_pandapower, pandapower, quietly, read_tables
from ..grid.readings import Reading
from .spec.feeder import FeederSpec

_METERED_DEVICES = ("load", "sgen", "gen", "storage", "motor")
# Rebuilding the matrices takes most of a power flow's time, and only the wallboxes change.
_ONLY_POWERS_CHANGE = {"bus_pq": True, "trafo": False, "gen": False}


@dataclass(frozen=True)
class FeederState:
    """The worst places, and what the meters at the supply show as (element, side, quantity, value)."""

    loading_percent: float
    branch: str
    voltage_pu: float
    bus: str
    meters: tuple[tuple[Element, str, Any, float], ...] = ()


class Feeder:
    def __init__(self, spec: FeederSpec, sites: Sequence[str], folder: Path, seed: int) -> None:
        if unknown := spec.buses.keys() - set(sites):
            raise InputError(f"feeder.buses: the lab has no site {min(unknown)!r}")
        self.network_file = spec.network or folder / "feeder.json"
        with quietly():
            self._net = net = read_tables(spec.network) if spec.network else _streets(spec, sites)
            if not spec.network:
                write_atomically(self.network_file, pandapower.to_json(net))
        self._network = network_from_pandapower(net, str(self.network_file))
        self.buses = {site: self._bus_of(site, spec.buses.get(site, site)) for site in sites}
        self._wallboxes = pandapower.create_loads(net, [bus.index for bus in self.buses.values()], 0.0)
        self._states: dict[tuple[float, ...], FeederState] = {}
        self._lock = threading.Lock()
        self._can_recycle = False
        if not self.state(dict.fromkeys(sites, 0)).voltage_pu:
            raise InputError(f"{self.network_file}: the power flow has no solution even with no car charging")
        self._yesterday = self._household_values(spec.yesterday_error, random.Random(seed))

    def state(self, wallboxes_w: Mapping[str, float]) -> FeederState:
        powers_w = tuple(wallboxes_w[site] for site in self.buses)
        with self._lock:
            if powers_w not in self._states:
                self._states[powers_w] = self._solve(powers_w)
            return self._states[powers_w]

    def readings(self, wallboxes_w: Mapping[str, float], now: datetime) -> list[Reading]:
        """What a grid operator knows: the supply points now, and the households a day ago."""
        meters = ((now, self.state(wallboxes_w).meters), (now - timedelta(days=1), self._yesterday))
        return [Reading(at, each, quantity, value, side) for at, rows in meters for each, side, quantity, value in rows]

    def _bus_of(self, site: str, key: str) -> Element:
        try:
            bus = self._network.find("bus", key)
        except ValueError as error:
            raise InputError(f"feeder.buses, site {site}: {error}") from None
        if bus not in self._network.nodes:
            raise InputError(f"feeder.buses, site {site}: {bus} is not energised")
        return bus

    def _solve(self, powers_w: Sequence[float]) -> FeederState:
        net, network = self._net, self._network
        net.load.loc[self._wallboxes, "p_mw"] = [power_w / 1e6 for power_w in powers_w]
        recycle, self._can_recycle = _ONLY_POWERS_CHANGE if self._can_recycle else None, False
        try:
            with quietly():
                pandapower.runpp(net, numba=False, calculate_voltage_angles=True, recycle=recycle)
        except pandapower.LoadflowNotConverged:
            return FeederState(math.inf, "the whole feeder, whose voltage collapses", 0, "every bus")
        self._can_recycle = True
        loadings = {
            branch: float(net[f"res_{branch.table}"].loading_percent[branch.index])
            for branch in network.terminals_of
            if branch.table != "impedance"
        }
        voltages = {bus: float(net.res_bus.vm_pu[bus.index]) for bus in network.buses}
        branch, bus = max(loadings, key=loadings.__getitem__, default=None), min(voltages, key=voltages.__getitem__)
        loading_percent = loadings[branch] if branch else 0
        return FeederState(loading_percent, str(branch), voltages[bus], str(bus), self._supply_values())

    def _supply_values(self) -> tuple[tuple[Element, str, Any, float], ...]:
        """Meters stand at each transformer's low side, and on the lines that leave the external grid."""
        values: list[tuple[Element, str, Any, float]] = []
        for end in self._network.terminals:
            if end.side == "lv" or (end.branch.table == "line" and end.node in self._network.slacks):
                flow = self._net[f"res_{end.branch.table}"].loc[end.branch.index]
                bus = next(bus for bus in self._network.buses if self._network.nodes[bus] == end.node)
                values += [
                    (end.branch, end.side, "p", 1000 * float(flow[f"p_{end.side}_mw"])),
                    (end.branch, end.side, "q", 1000 * float(flow[f"q_{end.side}_mvar"])),
                    (bus, "", "v", float(flow[f"vm_{end.side}_pu"])),
                ]
        return tuple(values)

    def _household_values(self, error: float, rng: random.Random) -> tuple[tuple[Element, str, Any, float], ...]:
        values: list[tuple[Element, str, Any, float]] = []
        for device in (each for each in self._network.nodes if each.table in _METERED_DEVICES):
            power, kilo = self._net[f"res_{device.table}"].loc[device.index], 1000 * (1 + rng.uniform(-error, error))
            values += [(device, "", "p", kilo * float(power.p_mw)), (device, "", "q", kilo * float(power.q_mvar))]
        return tuple(values)


def _streets(spec: FeederSpec, sites: Sequence[str]) -> Any:
    net = empty_network()
    supply, busbar = pandapower.create_buses(net, 2, [20, 0.4], name=["20 kV supply", "0.4 kV busbar"])
    pandapower.create_ext_grid(net, supply, vm_pu=1.01)
    losses = {"vkr_percent": 1.2, "vk_percent": 4, "pfe_kw": 0.003 * spec.transformer_kva, "i0_percent": 0.3}
    pandapower.create_transformer_from_parameters(
        net, supply, busbar, spec.transformer_kva / 1000, 20, 0.4, name="station", **losses
    )
    houses = pandapower.create_buses(net, len(sites), 0.4, name=list(sites))
    per_street = math.ceil(len(sites) / spec.streets)
    starts = [houses[number - 1] if number % per_street else busbar for number in range(len(sites))]
    pandapower.create_lines(net, starts, houses, spec.span_m / 1000, "NAYY 4x150 SE", name=[f"to {n}" for n in sites])
    pandapower.create_loads(net, houses, spec.household_w / 1e6, spec.household_w / 3e6, name=list(sites))
    return net
