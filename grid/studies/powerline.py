"""Flooding against routing, beside table 3 and figure 10 of the REMPLI final report."""

from statistics import fmean

import numpy as np

from ...link.web.charts import Panel, Series, render_chart
from ..powerline.channel import SLOT_S, PowerlineChannel, random_area, ring
from ..powerline.polling import FloodingMaster, routing_cycle
from .report import Cell, StudyReport, Table

NODES = 100
_LAYOUTS = {"ring": ring, "random area": random_area}
_STEEP_DB = 60
_SHALLOW_DB = 20
_REPORTED_SLOTS = {"ring": (477.2, 430.9, 410.6), "random area": (462.7, 421.1, 391.2)}  # Routing, bad, good.
_SETTLING_CYCLES = 10
_RECOVERED = 1.03


def calibrated(name: str, budget_db: float, seed: int) -> PowerlineChannel:
    """The channel whose reach gives routing the reported cycle. Flooding has no part in choosing it."""
    reaches: list[float] = np.geomspace(1.5, 20, 200).tolist()
    channels = (_LAYOUTS[name](NODES, reach, budget_db, np.random.default_rng(seed)) for reach in reaches)
    return min(channels, key=lambda channel: abs(routing_cycle(channel) - _REPORTED_SLOTS[name][0]))


def polling_cycles(master: FloodingMaster, count: int) -> list[int]:
    return [master.polling_cycle() for _ in range(count)]


def _comparison(name: str, seed: int, cycles: int, rng: np.random.Generator) -> list[list[Cell]]:
    def flooding_cycle(channel: PowerlineChannel, adds_up: bool) -> float:
        master = FloodingMaster(channel, rng, adds_up=adds_up)
        return fmean(polling_cycles(master, _SETTLING_CYCLES + cycles)[_SETTLING_CYCLES:])

    channels = [calibrated(name, budget_db, seed) for budget_db in (_STEEP_DB, _SHALLOW_DB)]
    routing = [*(routing_cycle(channel) for channel in channels), _REPORTED_SLOTS[name][0]]
    rows: list[list[Cell]] = [[f"{name}, routing", *(round(slots) for slots in routing), None, None, None]]
    for place, case in enumerate(("strongest signal only", "signals add up"), start=1):
        flooding = [*(flooding_cycle(channel, place == 2) for channel in channels), _REPORTED_SLOTS[name][place]]
        changes = [round(100 * (ours / routed - 1), 1) for ours, routed in zip(flooding, routing, strict=True)]
        rows.append([f"{name}, flooding, {case}", *(round(slots) for slots in flooding), *changes])
    return rows


def powerline_study(*, seed: int = 0, cycles: int = 30) -> StudyReport:
    rng = np.random.default_rng(seed)
    rows = [row for name in _LAYOUTS for row in _comparison(name, seed, cycles, rng)]
    master = FloodingMaster(calibrated("ring", _SHALLOW_DB, seed), rng)
    before = polling_cycles(master, 2 * _SETTLING_CYCLES)[_SETTLING_CYCLES:]
    master.channel = calibrated("random area", _SHALLOW_DB, seed)
    after = polling_cycles(master, _SETTLING_CYCLES + cycles)
    settled = fmean(after[_SETTLING_CYCLES:])
    slow_cycles = next(number for number, slots in enumerate(after) if slots <= _RECOVERED * settled)
    recovery: list[list[Cell]] = [
        ["first cycle, slots", after[0], "about 800"],
        ["second cycle, slots", after[1], "about 600"],
        ["cycles until within 3% of the new mean", slow_cycles, "5 to 7"],
        ["time until then, s", round(sum(after[:slow_cycles]) * SLOT_S, 1), "30 to 40"],
        ["settled cycle, s", round(settled * SLOT_S, 1), "4 to 5"],
    ]
    points = [(float(number), float(slots)) for number, slots in enumerate(before + after[:20], 1 - len(before))]
    chart = render_chart(
        [Panel("Polling cycle", "slots", [Series("flooding", points, "line")], height_px=200)],
        title="The ring becomes a tree after cycle 0",
        x_label="polling cycle",
    )
    return StudyReport(
        "Powerline: flooding against routing on 100 nodes",
        [
            Table(
                "Polling cycle in 10 ms slots, and its change against routing",
                ["case", "steep", "shallow", "report", "steep %", "shallow %", "report %"],
                rows,
            ),
            Table("Recovery after the ring becomes a tree, shallow channel", ["figure", "ours", "report"], recovery),
        ],
        [
            "The report does not give its channel matrices. Ours lose 60 dB (steep) or 20 dB (shallow) over their "
            "reach, and the reach is chosen so that routing takes about as long as in the report. The routing rows "
            "therefore agree by construction; the flooding rows and the recovery do not. Flooding gains only where "
            "many links are neither good nor dead, so its gain depends on a slope that we can only assume.",
            "Routing is the upper bound, as in the report: the master knows every link's error rate at no cost.",
            "The report does not give its rule for adapting the repeater levels. Ours adds one each way after a "
            "failure, and drops one after two polls in a row that did not need it. The recovery time depends on that "
            "rule.",
        ],
        [chart],
    )
