"""System frequency after a loss of generation, and the load that must be shed to hold 49.5 Hz (thesis, section 4.4)."""

from bisect import bisect_left
from collections.abc import Callable
from dataclasses import dataclass

from ...link.web.charts import Panel, Series, render_chart
from .report import Cell, StudyReport, Table

Controller = Callable[[float, float], bool]
"""Takes the time in seconds and the frequency in Hz, and says whether its load is off."""

NOMINAL_HZ = 50.0
FLOOR_HZ = 49.5
SYSTEM_LOAD_MW = 22_000
DELAYS_S = (0.0, 0.2, 0.5, 1.0, 1.5, 2.0, 3.0, 5.0)

# The thesis's block diagram is not in the copy at hand, so these are assumed.
_DROOP = 0.09
_GOVERNOR_S = 0.2
_LEAD_S = 2.0
_LAG_S = 12.0
_TURBINE_S = 0.3
_DAMPING = 1.0

_STEP_S = 0.01
_DURATION_S = 20
_RESOLUTION_MW = 10


@dataclass(frozen=True)
class Case:
    loss_mw: int
    inertia_s: int
    thesis_shed_mw: int
    thesis_lowest_hz: float | None = None

    def __str__(self) -> str:
        return f"{self.loss_mw:,} MW, H = {self.inertia_s} s"


CASES = (Case(1320, 9, 200, 49.42), Case(1320, 3, 500), Case(1800, 9, 700), Case(1800, 3, 1000))


def simulate(case: Case, controller: Controller | None = None, shed_mw: float = 0, delay_s: float = 0) -> list[float]:
    """The frequency every 10 ms from the loss on, for one busbar. The controller reads it `delay_s` late."""
    deviation = governor = lagged = turbine = 0.0
    late_steps = round(delay_s / _STEP_S)
    frequencies: list[float] = []
    for step in range(round(_DURATION_S / _STEP_S)):
        frequencies.append(NOMINAL_HZ * (1 + deviation))
        is_off = controller is not None and controller(step * _STEP_S, frequencies[max(0, step - late_steps)])
        imbalance = turbine + (shed_mw * is_off - case.loss_mw) / SYSTEM_LOAD_MW - _DAMPING * deviation
        deviation += _STEP_S * imbalance / (2 * case.inertia_s)
        governor += _STEP_S * (-deviation / _DROOP - governor) / _GOVERNOR_S
        lagged += _STEP_S * (governor - lagged) / _LAG_S
        turbine += _STEP_S * (lagged + (governor - lagged) * _LEAD_S / _LAG_S - turbine) / _TURBINE_S
    return frequencies


def needed_load_mw(case: Case, make_controller: Callable[[], Controller], delay_s: float) -> int | None:
    """The least load that holds 49.5 Hz, or None where the frequency is below that before anything is shed."""

    def holds(steps: int) -> bool:
        return min(simulate(case, make_controller(), steps * _RESOLUTION_MW, delay_s)) >= FLOOR_HZ

    enough = 2 * case.loss_mw // _RESOLUTION_MW
    return bisect_left(range(enough), True, key=holds) * _RESOLUTION_MW if holds(enough) else None


def frequency_study(make_controller: Callable[[], Controller]) -> StudyReport:
    needed = {case: [needed_load_mw(case, make_controller, delay_s) for delay_s in DELAYS_S] for case in CASES}
    free = {case: simulate(case) for case in CASES}
    lowest = {
        case: [round(min(simulate(case, make_controller(), case.thesis_shed_mw, delay_s)), 3) for delay_s in DELAYS_S]
        for case in CASES
    }
    summary: list[list[Cell]] = [
        [str(case), round(min(free[case]), 2), case.thesis_lowest_hz, needed[case][0], case.thesis_shed_mw]
        for case in CASES
    ]
    by_delay = ["loss and inertia", *(f"{delay_s:g} s" for delay_s in DELAYS_S)]

    def over_time(case: Case, frequencies: list[float]) -> Series:
        return Series(str(case), [(step * _STEP_S, hz) for step, hz in enumerate(frequencies)][::10], "line")

    controlled = [over_time(case, simulate(case, make_controller(), needed[case][0] or 0)) for case in CASES]
    courses = [
        Panel("Without load control", "Hz", [over_time(case, free[case]) for case in CASES], include_zero=False),
        Panel("With the needed load, no delay", "Hz", controlled, include_zero=False),
    ]
    loads = [Series(str(case), list(zip(DELAYS_S, needed[case], strict=True)), "line") for case in CASES]
    minima = [Series(str(case), list(zip(DELAYS_S, lowest[case], strict=True)), "line") for case in CASES]
    delays = [
        Panel("Load needed to hold 49.5 Hz", "MW", loads),
        Panel("Lowest frequency with the thesis's load", "Hz", minima, include_zero=False),
    ]
    return StudyReport(
        "Frequency after a loss of generation",
        [
            Table(
                "Without delay",
                ["loss and inertia", "lowest Hz, no control", "thesis Hz", "MW to hold 49.5 Hz", "thesis MW"],
                summary,
            ),
            Table("MW to hold 49.5 Hz, by delay", by_delay, [[str(case), *needed[case]] for case in CASES]),
            Table("Lowest Hz with the thesis's MW, by delay", by_delay, [[str(case), *lowest[case]] for case in CASES]),
        ],
        [
            "One busbar with 22 GW of load. The thesis's block diagram is missing from the copy at hand, so droop "
            "0.09, governor 0.2 s, lead 2 s over lag 12 s, turbine 0.3 s and damping 1 are assumed. Every difference "
            "from the thesis may come from these values.",
            "The EMS's own controller reads the frequency every 10 ms. All shed load is in load group I, which goes "
            "off at 49.7 Hz: the other groups go off at 49.5 Hz or below, too late to hold 49.5 Hz.",
            "A dash means that no load is enough, because the frequency passes 49.5 Hz before the delay is over. The "
            "thesis finds no effect left after 5 s at H = 9 s and after 2 s at H = 3 s, and little harm below 0.2 s.",
        ],
        [
            render_chart(courses, title="Frequency", x_label="seconds after the loss"),
            render_chart(delays, title="The effect of delay", x_label="delay in seconds"),
        ],
    )
