"""From the exchange's price to the household's: fees, levies, VAT, and grid fees that vary with the time of day."""

import re
from collections.abc import Iterable, Iterator
from datetime import UTC, datetime, timedelta
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ...base.config import ConfigModel
from ...base.times import BERLIN
from .slots import PriceSlot

_QUARTER_HOUR = timedelta(minutes=15)
_DAY = range(0, 1440, 15)

_Cents = Annotated[float, Field(ge=0, le=1000)]


def _as_time_of_day(value: object) -> str:
    if not (match := re.fullmatch(r"([01]?[0-9]|2[0-3]|24(?!:[1-9]))(?::(00|15|30|45))?", str(value).strip())):
        raise ValueError("write a time of day on a quarter-hour, such as 17:00")
    return f"{int(match[1]):02}:{match[2] or '00'}"


class GridFeeZone(ConfigModel):
    """Daily hours by Berlin's clocks. A zone whose end lies before its start runs over midnight."""

    start: Annotated[str, BeforeValidator(_as_time_of_day)]
    end: Annotated[str, BeforeValidator(_as_time_of_day)]
    ct_per_kwh: _Cents
    quarters: tuple[Literal[1, 2, 3, 4], ...] = (1, 2, 3, 4)
    """The quarters of the year in which it applies."""

    @model_validator(mode="after")
    def _has_length(self) -> Self:
        if self.start == self.end:
            raise ValueError("start and end are the same; for the whole day write 00:00 and 24:00")
        return self

    def covers(self, quarter: int, minute_of_day: int) -> bool:
        time = f"{minute_of_day // 60:02}:{minute_of_day % 60:02}"
        inside = self.start <= time < self.end if self.start < self.end else not self.end <= time < self.start
        return inside and quarter in self.quarters


class Tariff(ConfigModel):
    """Every amount is net. VAT goes on their sum with the spot price, also where that is negative."""

    version: Literal[1] = 1
    supplier_ct_per_kwh: Annotated[float, Field(ge=-1000, le=1000)] = 0
    levies_ct_per_kwh: _Cents = 0
    """Electricity tax, concession fee and levies together."""
    grid_fee_ct_per_kwh: _Cents = 0
    """The standard level, which holds outside the zones."""
    grid_fee_zones: Annotated[tuple[GridFeeZone, ...], Field(max_length=100)] = ()
    """The low and high levels of section 14a's module 3."""
    vat_percent: Annotated[float, Field(ge=0, le=100)] = 0

    @model_validator(mode="after")
    def _zones_do_not_overlap(self) -> Self:
        for quarter, minute in ((quarter, minute) for quarter in (1, 2, 3, 4) for minute in _DAY):
            if sum(zone.covers(quarter, minute) for zone in self.grid_fee_zones) > 1:
                raise ValueError(
                    f"two grid fee zones overlap at {minute // 60:02}:{minute % 60:02} in quarter {quarter}"
                )
        return self

    def apply(self, slots: Iterable[PriceSlot]) -> list[PriceSlot]:
        """The household's prices. A slot is split where the grid fee changes within it."""
        added_ct, factor = self.supplier_ct_per_kwh + self.levies_ct_per_kwh, 1 + self.vat_percent / 100
        return [
            slot.model_copy(
                update={
                    "start": start,
                    "end": end,
                    "eur_per_kwh": round((slot.eur_per_kwh + (added_ct + fee_ct) / 100) * factor, 12),
                }
            )
            for slot in slots
            for start, end, fee_ct in self._grid_fees(slot.start, slot.end)
        ]

    def module_3_faults(self) -> list[str]:
        """Where the zones depart from the rules for module 3 (BK8-22/010-A). They are applied all the same."""
        zones, standard_ct = self.grid_fee_zones, self.grid_fee_ct_per_kwh
        if not zones:
            return []
        lows = {zone.ct_per_kwh for zone in zones if zone.ct_per_kwh < standard_ct}
        highs = [zone for zone in zones if zone.ct_per_kwh > standard_ct]
        quarters = {quarter for zone in zones for quarter in zone.quarters}
        high_hours = [sum(zone.covers(q, minute) for zone in highs for minute in _DAY) / 4 for q in quarters]
        rounding_ct = 0.005  # Fees are published to a hundredth of a cent.
        rules = {
            "has one low and one high level": len(lows) == 1 and len({zone.ct_per_kwh for zone in highs}) == 1,
            "has its low level at 10 to 40 % of the standard": all(
                0.1 * standard_ct - rounding_ct <= low <= 0.4 * standard_ct + rounding_ct for low in lows
            ),
            "has its high level at no more than 200 % of the standard": all(
                zone.ct_per_kwh <= 2 * standard_ct + rounding_ct for zone in highs
            ),
            "has its high level for at least 2 h a day": min(high_hours, default=0) >= 2,
            "applies in at least two quarters": len(quarters) >= 2,
        }
        return [f"Module 3 {rule}; this tariff does not." for rule, holds in rules.items() if not holds]

    def _grid_fee_ct(self, moment: datetime) -> float:
        local = moment.astimezone(BERLIN)
        quarter, minute = (local.month + 2) // 3, local.hour * 60 + local.minute
        fees_ct = (zone.ct_per_kwh for zone in self.grid_fee_zones if zone.covers(quarter, minute))
        return next(fees_ct, self.grid_fee_ct_per_kwh)

    def _grid_fees(self, start: datetime, end: datetime) -> Iterator[tuple[datetime, datetime, float]]:
        fee_ct = self._grid_fee_ct(start)
        moment = datetime.fromtimestamp(start.timestamp() // 900 * 900, UTC)
        while self.grid_fee_zones and (moment := moment + _QUARTER_HOUR) < end:
            if (next_ct := self._grid_fee_ct(moment)) != fee_ct:
                yield start, moment, fee_ct
                start, fee_ct = moment, next_ct
        yield start, end, fee_ct
