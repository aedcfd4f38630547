"""A small low-voltage feeder, and meter values taken from pandapower's power flow of it."""

import copy
from datetime import UTC, datetime, timedelta
from functools import cache

import pandapower

from smgwkit.grid.network_file import empty_network, network_from_pandapower
from smgwkit.grid.readings import Reading

NOW = datetime(2025, 5, 11, 18, tzinfo=UTC)
YESTERDAY = NOW - timedelta(days=1)
HOUSES = [f"{street}{number}" for street in "ab" for number in range(1, 7)]


@cache
def _feeder(rating_kva, street_a_ka):
    net = empty_network()
    supply = pandapower.create_bus(net, 20, name="supply")
    busbar = pandapower.create_bus(net, 0.4, name="busbar")
    pandapower.create_ext_grid(net, supply, vm_pu=1.01)
    pandapower.create_transformer_from_parameters(
        net, supply, busbar, rating_kva / 1000, 20, 0.4, 1.2, 4, 0.3, 0.3, shift_degree=150, name="station"
    )
    buses = pandapower.create_buses(net, len(HOUSES), 0.4, name=HOUSES)
    starts = [busbar if name[1] == "1" else bus - 1 for name, bus in zip(HOUSES, buses, strict=True)]
    ratings = [street_a_ka if name[0] == "a" else 0.27 for name in HOUSES]
    pandapower.create_lines_from_parameters(net, starts, buses, 0.05, 0.208, 0.08, 260, ratings, name=HOUSES)
    pandapower.create_loads(net, buses, 0.0015, 0.0005, name=HOUSES)
    return net, network_from_pandapower(net)


def feeder(rating_kva=100, street_a_ka=0.27):
    """Two streets of six houses: as pandapower's network, and as ours."""
    net, network = _feeder(rating_kva, street_a_ka)
    return copy.deepcopy(net), network


def solved(net, extra_w=None):
    """pandapower's power flow with more power at some houses."""
    base_mw = net.load.p_mw.copy()
    net.load.p_mw = base_mw + [(extra_w or {}).get(name, 0) / 1e6 for name in net.load.name]
    pandapower.runpp(net, numba=False, calculate_voltage_angles=True)
    net.load.p_mw = base_mw
    return net


def house_readings(network, at=YESTERDAY, houses=HOUSES):
    values = (("p", 1.5), ("q", 0.5))
    return [Reading(at, network.find("load", name), quantity, value) for name in houses for quantity, value in values]


def station_readings(net, network, at=NOW, voltages=("busbar",)):
    station, result = network.find("trafo", "station"), net.res_trafo.iloc[0]
    buses = [network.find("bus", name) for name in voltages]
    return [
        Reading(at, station, "p", 1000 * result.p_lv_mw, "lv"),
        Reading(at, station, "q", 1000 * result.q_lv_mvar, "lv"),
        *(Reading(at, bus, "v", net.res_bus.vm_pu[bus.index]) for bus in buses),
    ]
