"""A home battery. It charges from PV or the grid, and serves the house but never the grid."""

from collections.abc import Mapping, Sequence
from typing import Annotated, Self

import numpy as np
from pydantic import Field, model_validator

from ..answer import DevicePlan
from ..device import Device
from ..live import Leeway, Live, Reading, Role
from ..program import Flow, Program
from ..site import TIE_COST, Run, Site
from ..spans import Watts

_KilowattHours = Annotated[float, Field(ge=0, le=1e6)]
_GAUGE_ERROR = 0.05


class BatteryPlan(DevicePlan):
    stored_at_end_kwh: float


class Battery(Device):
    """One that does not take part stores the surplus and covers the base load, whatever the price."""

    needs_quarter_hours = True
    turn = 70
    title = ("Battery", "Batterie")
    role = Role.STORAGE
    readings = (Reading("stored_kwh", "kWh", "Stored", "Gespeichert"),)
    section_14a = "battery"

    kind: str = "battery"
    capacity_kwh: _KilowattHours
    stored_kwh: _KilowattHours
    reserve_kwh: _KilowattHours = 0
    max_charge_w: Watts
    max_discharge_w: Watts
    efficiency: Annotated[float, Field(ge=0.1, le=1)] = 0.95  # Each way.
    wear_eur_per_kwh: Annotated[float, Field(ge=0, le=1)] = 0.02  # What a discharged kWh must gain at least.

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if max(self.stored_kwh, self.reserve_kwh) > self.capacity_kwh:
            raise ValueError("stored_kwh and reserve_kwh cannot exceed capacity_kwh")
        return self

    @property
    def _lowest_kwh(self) -> float:
        return min(self.reserve_kwh, self.stored_kwh)

    def add_to(self, program: Program, site: Site) -> list[Flow]:
        count, hours = len(site), site.hours
        wear = self.wear_eur_per_kwh / site.price_scale + TIE_COST
        charge = program.add_columns(count, upper=self.max_charge_w / 1000)
        discharge = program.add_columns(count, cost=wear * hours, upper=self.max_discharge_w / 1000)
        # What is left at the end is valued at the lowest price, so the plan neither dumps energy nor hoards it.
        cost = np.append(np.zeros(count - 1), -max(0, site.import_cost.min() - wear) * self.efficiency)
        first = program.add_columns(1, lower=self.stored_kwh, upper=self.stored_kwh)
        after = program.add_columns(count, cost=cost, lower=self._lowest_kwh, upper=self.capacity_kwh)
        before = np.concatenate([first, after[:-1]])
        gain, loss = (charge, hours * self.efficiency), (discharge, -hours / self.efficiency)
        program.add_rows((before, 1.0), gain, loss, (after, -1.0), lower=0, upper=0)
        # It may do both within one interval, and must stay in bounds whichever comes first.
        program.add_rows((before, 1.0), gain, upper=self.capacity_kwh)
        program.add_rows((before, 1.0), loss, lower=self._lowest_kwh)
        return [
            Flow(charge, np.full(count, self.max_charge_w * 1.0), ((0, self.max_charge_w),), np.full(count, True)),
            Flow(
                discharge,
                np.full(count, self.max_discharge_w * 1.0),
                ((0, self.max_discharge_w),),
                np.full(count, False),
                -1,
            ),
        ]

    def unplanned(self, site: Site) -> list[Run]:
        wanted_w = np.clip(-site.net_w, -self.max_discharge_w, np.minimum(self.max_charge_w, site.headroom_w()))
        stored_kwh, powers_w = self.stored_kwh, list[float]()
        for power_w, hours in zip(wanted_w.tolist(), site.hours.tolist(), strict=True):
            kwh_per_w = hours / 1000 * (self.efficiency if power_w > 0 else 1 / self.efficiency)
            next_kwh = min(max(stored_kwh + power_w * kwh_per_w, self._lowest_kwh), self.capacity_kwh)
            powers_w.append((next_kwh - stored_kwh) / kwh_per_w)
            stored_kwh = next_kwh
        return site.runs(np.array(powers_w))

    def answer(self, site: Site, runs: Sequence[Run]) -> DevicePlan:
        stored_kwh = round(self.after(site, runs).stored_kwh, 4)
        return BatteryPlan(id=self.id, kind=self.kind, periods=site.periods(runs), stored_at_end_kwh=stored_kwh)

    def after(self, site: Site, runs: Sequence[Run]) -> Self:
        kept = [run._replace(power_w=run.power_w * self.efficiency ** np.sign(run.power_w)) for run in runs]
        stored_kwh = self.stored_kwh + float(site.energy_kwh(kept).sum())
        return self.model_copy(update={"stored_kwh": min(max(stored_kwh, 0.0), self.capacity_kwh)})

    @classmethod
    def with_readings(cls, fields: dict[str, object], readings: Mapping[str, float]) -> dict[str, object]:
        capacity_kwh, stored_kwh = fields.get("capacity_kwh"), readings.get("stored_kwh", 0)
        if isinstance(capacity_kwh, int | float) and capacity_kwh < stored_kwh <= capacity_kwh * (1 + _GAUGE_ERROR):
            return {**fields, "stored_kwh": capacity_kwh}
        return {**fields, **readings}

    def rated_w(self) -> float:
        return max(self.max_charge_w, self.max_discharge_w)

    def leeway(self, live: Live) -> Leeway:
        """It offers only what it can keep up until the next reading."""
        usable_kwh = (self.stored_kwh - self._lowest_kwh) * self.efficiency
        lowest_w = -_lasting_w(self.max_discharge_w, usable_kwh, live.poll_s)
        highest_w = _lasting_w(self.max_charge_w, self.capacity_kwh - self.stored_kwh, live.poll_s)
        wanted_w = -live.rest_w if live.planned_w is None else live.planned_w
        return Leeway(lowest_w, min(max(wanted_w, lowest_w), highest_w), highest_w)


def _lasting_w(full_w: float, energy_kwh: float, duration_s: float) -> float:
    """In a few steps: a smooth taper would change the setpoint with every reading."""
    return next((each for each in (full_w, full_w / 4, full_w / 16) if each * duration_s <= energy_kwh * 3.6e6), 0.0)
