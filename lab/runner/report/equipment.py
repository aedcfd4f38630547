"""The report's charts of the first site's household, frequency and meter readings."""

from collections.abc import Sequence
from datetime import datetime
from itertools import pairwise

from ....link.web.charts import Band, Colour, Panel, Series, render_chart, steps
from ....wire.messages import Phase
from ....wire.meters.reports import IMPORT_WH
from ...devices.household import HeatPumpSimulator
from ...laboratory import Site
from ..expectations.metering import reported
from ..run import Run

_COLOURS: tuple[Colour, ...] = ("blue", "orange", "green", "purple", "teal", "yellow", "grey", "red")


def equipment_sections(run: Run) -> list[tuple[str, str]]:
    site, span = run.lab.site, (run.result.started_at, run.result.ended_at)
    sections: list[tuple[str, str]] = []
    if span[1] <= span[0]:
        return sections
    if site.equipment.devices or site.equipment.frequency_meter or site.equipment.grid_meter:
        sections.append((f"The site {site.name}, by its simulators' own meters", _household(run, site, span)))
    aemp = next(iter(run.lab.aemps.values()))
    if site.equipment.meters and aemp.is_running and not aemp.program:
        panels = [panel for name in site.equipment.meters if (panel := _readings(run, site, name))]
        sections += [("TAF 7 readings, as the EMP has them", render_chart(panels, x_range=span))] if panels else []
    return sections


def _held(trace: Sequence[tuple[datetime, float]], end: datetime, scale: float = 0.001):
    return steps((at, until, value * scale) for (at, value), (until, _) in pairwise([*trace, (end, 0)]) if until > at)


def _household(run: Run, site: Site, span: tuple[datetime, datetime]) -> str:
    (start, end), equipment = span, site.equipment
    states = run.grid_states.get(site.name, [])
    ends = [*(state[0] for state in states[1:]), end]
    limited = [(*state, until) for state, until in zip(states, ends, strict=False) if state[1] is not Phase.GREEN]
    total = equipment.trace(start)
    # A bound far from the power would flatten the chart.
    reach_w = 1.5 * max(abs(power_w) for _, power_w in total)
    house = [Series("at the meter", _held(total, end), fill=True)]
    sides: tuple[tuple[str, Colour, list[tuple[datetime, datetime, float]]], ...] = (
        ("Pmax", "red", [(at, until, max_w) for at, _, _, max_w, until in limited]),
        ("Pmin", "purple", [(at, until, min_w) for at, _, min_w, _, until in limited]),
    )
    for label, colour, bounds in sides:
        if near := [(at, until, power_w / 1000) for at, until, power_w in bounds if abs(power_w) <= reach_w]:
            house.append(Series(label, steps(near), colour=colour, dashed=True))
    traces = [(name, trace) for name, trace in equipment.traces().items() if any(power_w for _, power_w in trace)]
    devices = [
        Series(name, _held(trace, end), colour=_COLOURS[place % len(_COLOURS)])
        for place, (name, trace) in enumerate(traces)
    ]
    panels = [Panel("House", "kW", house), *([Panel("Devices", "kW", devices)] if devices else [])]
    if equipment.frequency_meter:
        frequency = _held([(start, 50.0), *run.frequencies.get(site.name, [])], end, 1)
        panels.insert(0, Panel("Frequency", "Hz", [Series("grid", frequency)], include_zero=False, height_px=110))
    for name, device in equipment.devices.items():
        if isinstance(device, HeatPumpSimulator) and len(device.temperatures) > 10:
            indoors = Series(name, device.temperatures, kind="line", colour="orange")
            panels.append(Panel("Indoors", "°C", [indoors], include_zero=False, height_px=110))
    bands = [
        Band(at, until, "red" if phase is Phase.RED else "yellow", f"{phase} phase") for at, phase, *_, until in limited
    ]
    return render_chart(panels, bands=bands, x_range=span)


def _readings(run: Run, site: Site, meter: str) -> Panel | None:
    values = [each for each in reported(run, site, meter, 7) if each.obis == IMPORT_WH]
    counts = [(each.at, None if each.value is None else float(each.value) / 1000) for each in values]
    series = [Series("import", counts, kind="line")]
    if gaps := [(each.at, 0.0) for each in values if each.value is None]:
        series.append(Series("gap", gaps, kind="dots", colour="red"))
    return Panel(meter, "kWh", series, height_px=110) if values else None
