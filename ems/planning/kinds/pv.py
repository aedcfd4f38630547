"""A PV system. The planner can only curtail it: for a feed-in limit, a least power, or a negative price."""

from collections.abc import Mapping, Sequence
from datetime import datetime, timedelta
from typing import Self

import numpy as np
from pydantic import model_validator

from ..answer import DevicePlan
from ..device import Device, Weather
from ..live import Leeway, Live, Role
from ..program import Flow, Program
from ..site import TIE_COST, Floats, Run, Site, edges_of, total_kwh
from ..spans import PowerSpan, PowerSpans, Watts
from ..sun import sun_height

_HOUR = timedelta(hours=1)
_FORECAST_HOURS = 72
_USUAL_CLEARNESS = 0.45
_TELLING_HEIGHT = 0.15
# What a capped system could deliver is unknown, so room is made for this much more, reading by reading.
_PROBE_SHARE = 0.02


class PvPlan(DevicePlan):
    """Its periods have negative power: what it may generate."""

    curtailed_kwh: float


class Pv(Device):
    """Its runs are the power that is curtailed. One that does not take part is never curtailed."""

    turn = 90
    title = ("PV system", "PV-Anlage")
    role = Role.GENERATOR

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

    @classmethod
    def with_readings(cls, fields: dict[str, object], readings: Mapping[str, float]) -> dict[str, object]:
        return {"forecast": (), **fields}

    def rated_w(self) -> float:
        return self.peak_w or 0

    def for_plan(self, live: Live) -> Self:
        """Without a forecast: the sun's course, under the present sky for 12 hours and under an average one after."""
        if self.forecast and self.forecast[-1].end > live.now:
            return self
        clearness = _USUAL_CLEARNESS
        if (height := sun_height(live.now)) > _TELLING_HEIGHT:
            clearness = max(max(0.0, -live.power_w) / self.rated_w() / height, clearness * self._is_curtailed(live))
        first = live.now.replace(minute=0, second=0, microsecond=0)
        forecast: list[PowerSpan] = []
        for hours in range(_FORECAST_HOURS):
            start = first + hours * _HOUR
            if share := sun_height(start + _HOUR / 2) * (clearness if hours < 12 else _USUAL_CLEARNESS):
                forecast.append(PowerSpan(start=start, end=start + _HOUR, power_w=min(1, share) * self.rated_w()))
        return self.model_copy(update={"forecast": forecast})

    def planned_w(self, plan: DevicePlan, moment: datetime) -> float | None:
        """Only a curtailment is a setpoint: more sun than was forecast is welcome."""
        expected_w = next((span.power_w for span in self.forecast if span.start <= moment < span.end), 0)
        power_w = plan.power_at(moment)
        return power_w if -power_w < min(expected_w, self.rated_w()) - 1 else None

    def leeway(self, live: Live) -> Leeway:
        may_give_more = live.setpoint_w > -self.rated_w() and sun_height(live.now) > 0
        available_w = -live.power_w + _PROBE_SHARE * self.rated_w() * may_give_more
        wanted_w = -self.rated_w() if live.planned_w is None else live.planned_w
        return Leeway(-min(max(0.0, available_w), self.rated_w()), wanted_w, 0)

    def _is_curtailed(self, live: Live) -> bool:
        return live.setpoint_w > -self.rated_w() and live.power_w <= live.setpoint_w + 0.01 * self.rated_w()
