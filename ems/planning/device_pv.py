"""A PV system. The planner can only curtail it: for a feed-in limit, a least power, or a negative price."""

from collections.abc import Sequence
from datetime import datetime
from typing import Self

import numpy as np
from pydantic import model_validator

from .answer import DevicePlan
from .device import Device, Weather
from .program import Flow, Program
from .site import TIE_COST, Floats, Run, Site, edges_of, total_kwh
from .spans import PowerSpan, PowerSpans, Watts


class PvPlan(DevicePlan):
    """Its periods have negative power: what it may generate."""

    curtailed_kwh: float


class Pv(Device):
    """Its runs are the power that is curtailed. One that does not take part is never curtailed."""

    turn = 90

    kind: str = "pv"
    forecast: PowerSpans  # Positive.
    peak_w: Watts | None = None  # Caps the forecast.

    @model_validator(mode="after")
    def _generates(self) -> Self:
        if any(span.power_w < 0 for span in self.forecast):
            raise ValueError("a PV forecast gives the generation as positive power")
        return self

    @classmethod
    def with_weather(cls, fields: dict[str, object], weather: Sequence[Weather]) -> dict[str, object]:
        peak_w = cls.model_validate({**fields, "forecast": []}).peak_w
        if peak_w is None:
            raise ValueError("a backtest needs the PV's peak_w")
        forecast = [
            PowerSpan(start=each.start, end=each.end, power_w=each.sun * peak_w) for each in weather if each.sun
        ]
        return {**fields, "forecast": forecast}

    def moments(self, now: datetime) -> list[datetime]:
        return edges_of(self.forecast)

    def fixed_w(self, site: Site) -> Floats:
        return -np.minimum(site.sample_power(self.forecast), np.inf if self.peak_w is None else self.peak_w)

    def limited_w(self, site: Site, power_w: Floats) -> Floats:
        # Surplus that is curtailed no longer comes on top of a limit on devices.
        return np.minimum(power_w, site.surplus_w)

    def add_to(self, program: Program, site: Site) -> list[Flow]:
        upper_w = -self.fixed_w(site)
        curtailed = program.add_columns(len(site), cost=20 * TIE_COST * site.hours, upper=upper_w / 1000)
        return [Flow(curtailed, upper_w, ((0, float(upper_w.max())),), site.surplus_w > 0)]

    def unplanned(self, site: Site) -> list[Run]:
        return site.runs(np.clip(-site.room_w(on_devices=False, sign=-1), 0, -self.fixed_w(site)))

    def answer(self, site: Site, runs: Sequence[Run]) -> DevicePlan:
        site = site.cut_at(runs)
        periods = site.periods(site.runs(self.fixed_w(site) + site.sample(runs)))
        return PvPlan(id=self.id, kind=self.kind, periods=periods, curtailed_kwh=round(total_kwh(runs), 4))
