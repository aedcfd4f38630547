"""The experiment of the thesis's table 7.1: how the voltage error falls as more meters report live."""

import math
from datetime import UTC, datetime, timedelta
from importlib import import_module
from typing import Any

import numpy as np

from ...link.web.charts import Panel, Series, render_chart
from ..estimation import estimate_state
from ..network import Element, Network
from ..network_file import network_from_pandapower, pandapower, quietly
from ..numerics import Floats
from ..readings import Reading
from .report import Cell, StudyReport, Table

# Live meters, and the thesis's standard deviation of the voltage error in percent (figures 7.8 and 7.9).
THESIS_ERRORS = {0: 3, 1: 0.7, 2: 0.14, 3: 0.13, 7: 0.1, 12: 0.1, 23: 0.002}

_GENERATORS = 22
_VARIATION = 0.5
_START = datetime(2025, 5, 11, tzinfo=UTC)


def _benchmark() -> Any:
    """The smaller half of MV Oberrhein at full load, with its generation gathered in 22 plants as in the thesis."""
    halves = import_module("pandapower.networks").mv_oberrhein(separation_by_sub=True)
    net = min(halves, key=lambda half: len(half.bus))
    pandapower.runpp(net, numba=False)
    total_mw = net.sgen.p_mw.sum()
    by_distance = net.sgen.bus.drop_duplicates().map(net.res_bus.vm_pu).sort_values().index
    net.sgen = net.sgen.loc[by_distance[_spread(len(by_distance), _GENERATORS)]].copy()
    net.sgen["p_mw"] = total_mw / _GENERATORS
    return net


def _spread(available: int, wanted: int) -> list[int]:
    """Evenly spaced places in a list that begins at the far end of the network."""
    return [place * available // wanted for place in range(wanted)]


def _meter(net: Any, network: Network, at: datetime, rng: np.random.Generator) -> dict[Element, list[Reading]]:
    """Vary every load and plant about its daily profile, and read each meter from pandapower's power flow."""
    hour = at.hour + at.minute / 60
    load = 0.35 + 0.3 * math.exp(-(((hour - 12) / 4) ** 2)) + 0.6 * math.exp(-(((hour - 19) / 2.5) ** 2))
    generation = 0.3 + 0.5 * math.exp(-(((hour - 13) / 3.5) ** 2))
    for table, level in (("load", load), ("sgen", generation)):
        net[table]["scaling"] = level * rng.uniform(1 - _VARIATION, 1 + _VARIATION, len(net[table]))
    pandapower.runpp(net, numba=False)
    meters: dict[Element, list[Reading]] = {}
    for table in ("trafo", "sgen", "load"):
        for index, result in net[f"res_{table}"].loc[net[table].index].iterrows():
            element = network.find(table, f"#{index}")
            side, infix = ("lv", "_lv") if table == "trafo" else ("", "")
            meters[element] = [
                Reading(at, element, "p", 1000 * result[f"p{infix}_mw"], side),
                Reading(at, element, "q", 1000 * result[f"q{infix}_mvar"], side),
            ]
            if table != "load":
                voltage = result.vm_lv_pu if side else net.res_bus.vm_pu[net.sgen.bus[index]]
                meters[element].append(Reading(at, element, "v", voltage, side))
    return meters


def voltage_errors_percent(samples: int, seed: int) -> dict[int, Floats]:
    """For each number of live meters, the error at every bus at `samples` moments spread over ten days."""
    rng = np.random.default_rng(seed)
    errors: dict[int, list[float]] = {count: [] for count in THESIS_ERRORS}
    with quietly():
        net = _benchmark()
        network = network_from_pandapower(net)
        for quarter_hour in rng.choice(960, samples, replace=False).tolist():
            at = _START + timedelta(minutes=15 * quarter_hour)
            yesterday = _meter(net, network, at - timedelta(days=1), rng)
            today = _meter(net, network, at, rng)
            supply, *plants = (element for element in today if element.table != "load")
            for count, found in errors.items():
                live = [supply, *(plants[place] for place in _spread(len(plants), count - 1))] if count else []
                readings = [each for meter in today for each in (today if meter in live else yesterday)[meter]]
                for bus, estimated in estimate_state(network, readings, at).voltage_pu.items():
                    found.append(100 * (estimated / net.res_bus.vm_pu[bus.index] - 1))
    return {count: np.array(found) for count, found in errors.items()}


def estimation_study(*, seed: int = 0, samples: int = 96) -> StudyReport:
    errors = voltage_errors_percent(samples, seed)
    rows: list[list[Cell]] = [
        [case, count, round(float(found.std()), 4), THESIS_ERRORS[count], round(float(np.abs(found).max()), 3)]
        for case, (count, found) in enumerate(errors.items(), start=1)
    ]
    ours = Series("ours", [(float(count), float(found.std())) for count, found in errors.items()], "line")
    theirs = Series("thesis", [(float(count), error) for count, error in THESIS_ERRORS.items()], "line", "orange")
    panels = [Panel("Ours, MV Oberrhein", "%", [ours]), Panel("Thesis, UKGDS", "%", [theirs])]
    return StudyReport(
        "State estimation from yesterday's values and a few live ones",
        [
            Table(
                "Voltage error in percent",
                ["case", "live meters", "our deviation", "thesis deviation", "our largest"],
                rows,
            )
        ],
        [
            "The network differs, so compare the trend and not the level. The thesis uses an 11 kV UKGDS network "
            "with 77 nodes. Ours is the 70-bus half of pandapower's 20 kV benchmark MV Oberrhein, with its "
            "generation gathered in 22 equal plants. Its voltage varies far less from one day to the next, as case 1 "
            "shows.",
            f"At {samples} of the 960 quarter-hours of ten days, every load and plant lies up to 50% off an assumed "
            "daily profile, independently today and yesterday. pandapower's power flow gives the true values. The "
            "first live meter is at the supply point, the second at the plant with the lowest voltage, the rest are "
            "spread evenly. Each gives P, Q and V without noise, as in the thesis.",
            "Our estimator allows a live voltage an error of 0.1%, as a real meter has, and so does not follow these "
            "noise-free values as closely as it could.",
        ],
        [render_chart(panels, title="Standard deviation of the voltage error", x_label="live meters")],
    )
