"""One request to charge a car, and how far it has come."""

from collections.abc import Sequence
from datetime import datetime, time, timedelta
from typing import Literal

from pydantic import BaseModel

from ....base.times import BERLIN
from ...planning import ChargingPeriod
from ...records.prices import PriceBook

MAX_ENERGY_KWH = 500
MAX_AHEAD = timedelta(days=14)

Outcome = Literal["done", "stopped", "unplugged"]


class Charge(BaseModel):
    energy_kwh: float
    """To go into the battery."""
    departure: datetime | None
    """None asks for a charge at once."""
    requested_at: datetime
    started_at: datetime | None = None
    """Since when both the request and the car were there."""
    delivered_kwh: float = 0
    metered_kwh: float = 0
    cost_eur: float | None = 0
    """So far. None once energy has flowed at an unknown price."""
    outcome: Outcome | None = None
    ended_at: datetime | None = None
    periods: Sequence[ChargingPeriod] = ()
    shortfall_kwh: float = 0
    shortfall_reason: str | None = None
    unplanned: bool = False
    """Planning failed, so it charges at once within the limits."""

    @property
    def remaining_kwh(self) -> float:
        return max(0.0, self.energy_kwh - self.delivered_kwh)

    def is_at_once(self, now: datetime) -> bool:
        """It follows no plan, and takes all that it can get."""
        return self.unplanned or self.departure is None or self.departure <= now

    def periods_from(self, now: datetime) -> list[tuple[datetime, datetime, float]]:
        """What is left of the plan, as (start, end, power_w)."""
        return [(max(period.start, now), period.end, period.power_w) for period in self.periods if period.end > now]

    def planned_kwh(self, now: datetime) -> float:
        return sum(_energy_kwh(*span) for span in self.periods_from(now))

    def expected_cost_eur(self, prices: PriceBook, now: datetime) -> float | None:
        """What was spent, and what the rest of the plan will cost."""
        costs = [self.cost_eur, *(prices.cost_eur(*span[:2], _energy_kwh(*span)) for span in self.periods_from(now))]
        return None if None in costs else sum(cost or 0 for cost in costs)

    def at_once_cost_eur(self, prices: PriceBook, now: datetime, full_w: float) -> float | None:
        """The same energy at full power from the start, with no limit."""
        energy_kwh = self.metered_kwh + self.planned_kwh(now)
        if self.started_at is None or not energy_kwh:
            return None
        end = self.started_at + timedelta(hours=energy_kwh * 1000 / full_w)
        return prices.cost_eur(self.started_at, end, energy_kwh)


def next_departure(time_of_day: time, now: datetime) -> datetime:
    """The next time that German clocks show `time_of_day`."""
    today = now.astimezone(BERLIN).date()
    moments = (datetime.combine(today + timedelta(days=days), time_of_day, BERLIN) for days in (0, 1))
    return next(moment.astimezone(now.tzinfo) for moment in moments if moment.timestamp() > now.timestamp())


def _energy_kwh(start: datetime, end: datetime, power_w: float) -> float:
    return (end - start).total_seconds() * power_w / 3.6e6
