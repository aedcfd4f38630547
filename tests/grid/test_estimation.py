from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandapower
import pandapower.estimation
import pytest

from smgwkit.grid import Reading, estimate_state, network_from_pandapower
from smgwkit.grid.observability import UnobservableError
from support.feeders import HOUSES, NOW, YESTERDAY, feeder, house_readings, solved, station_readings

pytestmark = pytest.mark.filterwarnings("ignore")


def voltage_error(estimate, net):
    return max(abs(value - net.res_bus.vm_pu[bus.index]) for bus, value in estimate.voltage_pu.items())


def loading_error(estimate, net):
    loadings = estimate.loading_percent.items()
    return max(abs(value - net[f"res_{each.table}"].loading_percent[each.index]) for each, value in loadings)


def test_exact_values_give_pandapowers_power_flow_across_switches_and_three_windings():
    net, _ = feeder()
    spare, twin, dead = pandapower.create_buses(net, 3, 0.4)
    high = pandapower.create_bus(net, 110)
    third = pandapower.create_bus(net, 10)
    net.ext_grid.bus = high
    pandapower.create_transformer3w(net, high, 0, third, "63/25/38 MVA 110/20/10 kV", tap_pos=1)
    pandapower.create_switch(net, 7, twin, "b")
    pandapower.create_line(net, twin, spare, 0.1, "NAYY 4x50 SE", parallel=2)
    pandapower.create_switch(net, 13, pandapower.create_line(net, spare, 13, 0.1, "NAYY 4x50 SE"), "l", closed=False)
    pandapower.create_line(net, 1, dead, 0.1, "NAYY 4x50 SE", in_service=False)
    pandapower.create_sgen(net, spare, 0.02, 0.001)
    pandapower.create_loads(net, [third, high, twin], [20, 5, 0.004], [2, 1, 0])
    network = network_from_pandapower(solved(net))
    readings = [Reading(NOW, network.find("bus", "supply"), "v", net.res_bus.vm_pu[0])]
    readings.append(Reading(NOW, network.find("bus", str(twin)), "p", 4))  # Only one of two joined buses.
    for table in ("load", "sgen"):
        for row in net[table].itertuples():
            element = network.find(table, str(row.Index))
            readings += [Reading(NOW, element, "p", 1000 * row.p_mw), Reading(NOW, element, "q", 1000 * row.q_mvar)]
    estimate = estimate_state(network, readings, NOW)
    assert len(estimate.voltage_pu) == len(net.bus) - 1
    assert voltage_error(estimate, net) < 1e-6
    assert loading_error(estimate, net) < 1e-3


def test_without_outliers_it_agrees_with_pandapowers_estimator():
    net, network = feeder()
    solved(net, {"a3": 700, "b5": -400})
    readings = [replace(each, deviation=0.5) for each in house_readings(network)]
    live = station_readings(net, network, voltages=("busbar", "a6"))
    readings += [replace(each, deviation=0.001 if each.quantity == "v" else 0.1) for each in live]
    for each in readings:
        scale = 1 if each.quantity == "v" else 1000
        table, index = each.element.table, each.element.index
        table, index = ("bus", int(net.load.bus[index])) if table == "load" else (table, index)
        pandapower.create_measurement(
            net, each.quantity, table, each.value / scale, each.deviation / scale, index, each.side or None
        )
    for quantity in "pq":
        pandapower.create_measurement(net, quantity, "bus", 0, 1e-6, 1)
    assert pandapower.estimation.estimate(net, init="results", zero_injection=None)
    ours = estimate_state(network, readings, NOW).voltage_pu
    assert np.allclose(list(ours.values()), net.res_bus_est.vm_pu, atol=1e-6, rtol=0)


def test_a_live_overload_is_believed_though_every_value_of_yesterday_disagrees():
    net, network = feeder()
    solved(net, dict.fromkeys(HOUSES, 11000))
    estimate = estimate_state(network, house_readings(network) + station_readings(net, network), NOW)
    assert estimate.suspects == []
    assert estimate.loading_percent[network.find("trafo", "station")] == pytest.approx(
        net.res_trafo.loading_percent[0], abs=3
    )
    assert voltage_error(estimate, net) < 0.002


def test_a_broken_live_meter_is_named_and_outweighed():
    net, network = feeder()
    live = station_readings(solved(net, {"a4": 3000}), network, voltages=("busbar", "a2", "a6", "b6", "a4"))
    live[-1] = replace(live[-1], value=0.85)
    estimate = estimate_state(network, house_readings(network) + live, NOW)
    assert estimate.suspects == ["v of bus 5 (a4)"]
    assert voltage_error(estimate, net) < 0.001


def test_a_wild_value_of_yesterday_gives_way():
    net, network = feeder()
    earlier = house_readings(network)
    earlier[10] = replace(earlier[10], value=60)
    estimate = estimate_state(network, earlier + station_readings(solved(net), network, voltages=("busbar", "a6")), NOW)
    assert voltage_error(estimate, net) < 0.002


def test_live_site_powers_put_todays_cars_in_their_places():
    net, network = feeder()
    readings = house_readings(network) + station_readings(solved(net, {"a5": 11000, "a6": 11000}), network)
    cars = {network.nodes[network.find("bus", name)]: 11.0 for name in ("a5", "a6")}
    assert voltage_error(estimate_state(network, readings, NOW), net) > 0.003
    assert voltage_error(estimate_state(network, readings, NOW, controlled_kw=cars), net) < 1e-5


def test_one_silent_house_follows_from_the_station_and_two_are_named():
    net, network = feeder()
    live = station_readings(solved(net), network)
    assert voltage_error(estimate_state(network, house_readings(network, houses=HOUSES[1:]) + live, NOW), net) < 1e-5
    with pytest.raises(UnobservableError, match=r"active power at bus 2 \(a1\), bus 3 \(a2\); add 1 or more"):
        estimate_state(network, house_readings(network, houses=HOUSES[2:]) + live, NOW)


def test_no_voltage_or_only_stale_values_get_a_message():
    _, network = feeder()
    with pytest.raises(UnobservableError, match="no voltage"):
        estimate_state(network, house_readings(network), NOW)
    with pytest.raises(UnobservableError, match="no value is live"):
        estimate_state(network, house_readings(network, YESTERDAY - timedelta(hours=2)), NOW)
