"""What the planner answers."""

from collections.abc import Sequence
from datetime import datetime
from typing import Literal

from pydantic import SerializeAsAny

from ...wire.prices.slots import Span
from .spans import Model, PowerSpan


class DevicePlan(Model):
    """Outside its periods a device is off. `problems` says which of its wishes the plan cannot meet."""

    id: str
    kind: str
    periods: Sequence[SerializeAsAny[PowerSpan]]
    problems: Sequence[str] = ()

    def power_at(self, moment: datetime) -> float:
        return next((period.power_w for period in self.periods if period.start <= moment < period.end), 0.0)

    def next_change(self, moment: datetime) -> datetime | None:
        return next((edge for period in self.periods for edge in (period.start, period.end) if edge > moment), None)


class VehiclePlan(DevicePlan):
    """The energy is what reaches the battery, after losses."""

    energy_kwh: float
    shortfall_kwh: float
    shortfall_reason: Literal["departed", "time", "limits", "shared"] | None
    starts: int


class Violation(Span):
    """A limit that the plan cannot keep. `power_w` is the worst power of the span."""

    kind: Literal["devices_above_max", "site_above_max", "site_below_min", "feed_in_above_max"]
    binding: bool
    limit_w: float
    power_w: float


class Plan(Model):
    cost_eur: float  # What the devices add to the bill. PV surplus that they use costs the payment that it forgoes.
    bill_eur: float  # Of the whole house up to the end of the plan.
    vehicles: Sequence[VehiclePlan]
    devices: Sequence[SerializeAsAny[DevicePlan]]
    violations: Sequence[Violation]
    method: Literal["sorted", "solver", "fallback", "uncontrolled"]
    optimal: bool
    estimated_eur_per_kwh: float | None  # What was assumed for times without a price, if there are any.
    notes: Sequence[str]
