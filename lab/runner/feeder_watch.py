"""A run's feeder: its state at every change of a wallbox's power, and its part of the report."""

from datetime import datetime
from itertools import pairwise
from math import isfinite
from typing import TYPE_CHECKING

from ...base.times import BERLIN
from ...link.web.charts import Band, Panel, Series, render_chart, render_table, steps
from ..laboratory import Lab
from ..spec.feeder import FeederSpec
from .record import Result

if TYPE_CHECKING:
    from ...grid.control import GridControl
    from ..feeder import FeederState


class FeederWatch:
    def __init__(self, spec: FeederSpec, lab: Lab) -> None:
        from ..feeder import Feeder  # It needs the extra `grid`.

        self.feeder = Feeder(spec, list(lab.sites), lab.folder, lab.spec.seed)
        # The end of each time that an expectation has judged, by its start.
        self.judged: dict[datetime, datetime] = {}
        self._control: GridControl | None = None
        self._control_changes: list[datetime] = []
        self._lab = lab

    async def start_control(self, control: "GridControl") -> None:
        self._control = control
        self._control_changes.append(self._lab.clock.now())
        await control.start()

    async def stop_control(self) -> None:
        if control := self._control:
            self._control = None
            self._control_changes.append(self._lab.clock.now())
            await control.stop()

    def wallboxes_w(self, moment: datetime) -> dict[str, float]:
        return {name: site.wallbox.power_at(moment) for name, site in self._lab.sites.items()}

    def states(self, start: datetime, end: datetime) -> list[tuple[datetime, datetime, "FeederState"]]:
        changes = {at for site in self._lab.sites.values() for at, _ in site.wallbox.trace if start < at < end}
        spans = pairwise([start, *sorted(changes), end])
        return [(first, last, self.feeder.state(self.wallboxes_w(first))) for first, last in spans]

    def report(self, result: Result) -> tuple[str, str]:
        start, end = result.started_at, result.ended_at
        states = [span for span in self.states(start, end) if isfinite(span[2].loading_percent)]
        loading = steps((first, last, state.loading_percent) for first, last, state in states)
        voltage = steps((first, last, 100 * state.voltage_pu) for first, last, state in states)
        rating = Series("rating", [(start, 100), (end, 100)], colour="red", dashed=True)
        panels = [
            Panel("Highest loading", "%", [Series("pandapower's power flow", loading, fill=True), rating]),
            Panel("Lowest voltage", "% of nominal", [Series("any bus", voltage)], include_zero=False, height_px=90),
        ]
        changes = [*self._control_changes, end]
        bands = [Band(*span, "teal", "grid control runs") for span in zip(changes[::2], changes[1::2], strict=False)]
        chart = render_chart(panels, bands=bands, x_range=(start, end)) if end > start else ""
        return "The feeder", chart + self._table(self.judged or {start: end})

    def _table(self, times: dict[datetime, datetime]) -> str:
        spans = list(times.items())
        peaks = [max(state.loading_percent for _, _, state in self.states(*span)) for span in spans]
        rows = [
            ("Highest loading", [f"{peak:.0f}%" for peak in peaks]),
            *(
                (f"The car of {name}", [f"{site.wallbox.energy_between_kwh(*span):.1f} kWh" for span in spans])
                for name, site in self._lab.sites.items()
            ),
        ]
        headings = [f"{a.astimezone(BERLIN):%a %H:%M} to {b.astimezone(BERLIN):%a %H:%M}" for a, b in spans]
        return render_table(["", *headings], ([name, *cells] for name, cells in rows))
