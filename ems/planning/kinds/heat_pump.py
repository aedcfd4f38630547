"""A heat pump that keeps a house within a comfort band. The house is one thermal mass with one loss to outdoors."""

from collections.abc import Sequence
from datetime import datetime
from typing import Annotated, Self

import numpy as np
from pydantic import AfterValidator, Field, model_validator

from ....wire.prices.slots import Span
from ..answer import DevicePlan
from ..device import Device, Weather
from ..live import Leeway, Live, Reading
from ..program import Flow, Program
from ..site import TIE_COST, WISH_COST, Floats, Run, Site, edges_of, joined
from ..spans import MAX_SPANS, Watts, in_order

_Celsius = Annotated[float, Field(ge=-60, le=95)]
_COP_AT_C = 7
_NOTICED_K = 0.05
_HYSTERESIS_K = 0.2
_CATCH_UP_H = 0.5


class TemperatureSpan(Span):
    celsius: _Celsius


class HeatPumpPlan(DevicePlan):
    lowest_c: float
    highest_c: float


class HeatPump(Device):
    """One that does not take part holds `min_c`, like a thermostat."""

    needs_quarter_hours = True
    turn = 30
    title = ("Heat pump", "Wärmepumpe")
    readings = (Reading("indoor_c", "°C", "Indoors", "Innen", 20), Reading("outdoor_c", "°C", "Outdoors", "Außen"))
    section_14a = "heat_pump"

    kind: str = "heat_pump"
    max_w: Watts  # Electric, as is min_w.
    min_w: Watts = 0
    cop: Annotated[float, Field(ge=1, le=10)] = 3.5  # At 7 degrees outdoors.
    cop_per_k: Annotated[float, Field(ge=0, le=0.5)] = 0.08
    heat_loss_w_per_k: Annotated[float, Field(ge=1, le=1e6)]
    heat_capacity_kwh_per_k: Annotated[float, Field(ge=0.01, le=1e4)]
    indoor_c: _Celsius
    min_c: _Celsius = 20
    max_c: _Celsius = 23
    outdoor_c: _Celsius  # Where the forecast says nothing.
    outdoor_forecast: Annotated[Sequence[TemperatureSpan], Field(max_length=MAX_SPANS), AfterValidator(in_order)] = ()

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if self.min_w > self.max_w or self.min_c > self.max_c:
            raise ValueError("min_w is above max_w, or min_c is above max_c")
        return self

    @classmethod
    def with_weather(cls, fields: dict[str, object], weather: Sequence[Weather]) -> dict[str, object]:
        forecast = [TemperatureSpan(start=each.start, end=each.end, celsius=each.outdoor_c) for each in weather]
        return {**fields, "outdoor_c": weather[-1].outdoor_c, "outdoor_forecast": forecast}

    def moments(self, now: datetime) -> list[datetime]:
        return edges_of(self.outdoor_forecast)

    def add_to(self, program: Program, site: Site) -> list[Flow]:
        count = len(site)
        kept, drift_k, k_per_kw = self._response(site)
        power = program.add_columns(count, cost=TIE_COST * site.hours, upper=self.max_w / 1000)
        first = program.add_columns(1, lower=self.indoor_c, upper=self.indoor_c)
        # The weather alone may warm the house past the band. The heat pump may not.
        ceiling_c = [max(self.indoor_c, self.max_c)]
        for share, drift in zip(kept.tolist(), drift_k.tolist(), strict=True):
            ceiling_c.append(max(self.max_c, share * ceiling_c[-1] + drift + 1e-9))
        after = program.add_columns(count, lower=-np.inf, upper=np.array(ceiling_c[1:]))
        before = np.concatenate([first, after[:-1]])
        program.add_rows((after, 1.0), (before, -kept), (power, -k_per_kw), lower=drift_k, upper=drift_k)
        # An hour without a kWh of heat weighs less than a wish, or a long cold spell would outweigh a binding limit.
        cold_cost = WISH_COST / 10 * self.heat_capacity_kwh_per_k / self.cop * site.hours
        program.add_rows((after, 1.0), (program.add_columns(count, cost=cold_cost), 1.0), lower=self.min_c)
        return [Flow(power, np.full(count, self.max_w * 1.0), ((self.min_w, self.max_w),), np.full(count, True))]

    def unplanned(self, site: Site) -> list[Run]:
        tops_w = np.minimum(site.headroom_w(), self.max_w)
        table = np.column_stack([site.edges_s[:-1], site.edges_s[1:], tops_w, *self._response(site)])
        indoor_c, runs = self.indoor_c, list[Run]()
        for start_s, end_s, top_w, kept, drift_k, k_per_kw in table.tolist():
            indoor_c = kept * indoor_c + drift_k
            mean_w = min(1000 * (self.min_c - indoor_c) / k_per_kw, top_w)
            if mean_w > 0 and top_w >= self.min_w:
                power_w = max(mean_w, self.min_w)
                runs.append(Run(start_s, start_s + (end_s - start_s) * mean_w / power_w, power_w))
                indoor_c += k_per_kw * mean_w / 1000
        return joined(runs)

    def answer(self, site: Site, runs: Sequence[Run]) -> DevicePlan:
        indoor_c = self._temperatures_c(site, runs)
        lowest_c, highest_c = round(float(indoor_c.min()), 2), round(float(indoor_c.max()), 2)
        cold_h = site.hours[indoor_c < self.min_c - _NOTICED_K].sum()
        problems = [f"the house is below {self.min_c:g} °C for {cold_h:.3g} h, down to {lowest_c:.1f} °C"]
        return HeatPumpPlan(
            id=self.id,
            kind=self.kind,
            periods=site.periods(runs),
            problems=problems if cold_h else [],
            lowest_c=lowest_c,
            highest_c=highest_c,
        )

    def after(self, site: Site, runs: Sequence[Run]) -> Self:
        return self.model_copy(update={"indoor_c": float(self._temperatures_c(site, runs)[-1])})

    def rated_w(self) -> float:
        return self.max_w

    def leeway(self, live: Live) -> Leeway:
        """Whatever the plan says, the measured temperature keeps it within the band."""
        is_on = live.setpoint_w > 0
        if self.indoor_c >= self.max_c - (0 if is_on else min(_HYSTERESIS_K, self.max_c - self.min_c)):
            return Leeway()
        cop = max(1, self.cop + self.cop_per_k * (self.outdoor_c - _COP_AT_C))
        lacking_wh = 1000 * self.heat_capacity_kwh_per_k * (self.min_c - self.indoor_c)
        heat_w = self.heat_loss_w_per_k * (self.min_c - self.outdoor_c) + lacking_wh / _CATCH_UP_H
        needed_w = min(max(0.0, heat_w / cop), self.max_w)
        if needed_w < self.min_w:
            needed_w = self.min_w if self.indoor_c < self.min_c + _HYSTERESIS_K * is_on else 0
        return Leeway(0, max(needed_w, live.planned_w or 0), self.max_w, needed_w, self.min_w)

    def _response(self, site: Site) -> tuple[Floats, Floats, Floats]:
        """Over each interval, the temperature becomes: kept * temperature + drift + kelvin per kW * power."""
        spans = [(site.seconds(each.start), site.seconds(each.end), each.celsius) for each in self.outdoor_forecast]
        outdoor_c = site.sample(spans, default=self.outdoor_c)
        loss_kw_per_k = self.heat_loss_w_per_k / 1000
        lost = -np.expm1(-site.hours * loss_kw_per_k / self.heat_capacity_kwh_per_k)
        cop = np.maximum(1, self.cop + self.cop_per_k * (outdoor_c - _COP_AT_C))
        return 1 - lost, lost * outdoor_c, lost * cop / loss_kw_per_k

    def _temperatures_c(self, site: Site, runs: Sequence[Run]) -> Floats:
        """At the end of each interval."""
        kept, drift_k, k_per_kw = self._response(site)
        added_k = drift_k + k_per_kw * site.energy_kwh(runs) / site.hours
        indoor_c = [self.indoor_c]
        for share, added in zip(kept.tolist(), added_k.tolist(), strict=True):
            indoor_c.append(share * indoor_c[-1] + added)
        return np.array(indoor_c[1:])
