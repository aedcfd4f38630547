"""Made-up prices with the daily shape of the German market, for runs that have no price file."""

import math
import random
from datetime import UTC, datetime, timedelta

from ...base.errors import InputError
from ...base.times import BERLIN
from .slots import PriceSlot

GENERATED_LABEL = "generated prices, not market data"


def generate_prices(start: datetime, hours: float = 72, *, seed: int = 0, slot_minutes: int = 15) -> list[PriceSlot]:
    """Spot prices from the slot that holds `start`. Show `GENERATED_LABEL` wherever they are shown.

    A slot's price depends only on its time and the seed, so calls that overlap agree.
    """
    if slot_minutes not in (15, 30, 60):
        raise InputError(f"a price slot lasts 15, 30 or 60 minutes, not {slot_minutes}")
    step_s = slot_minutes * 60
    first = math.floor(start.timestamp() / step_s)
    last = math.ceil((start.timestamp() + hours * 3600) / step_s)
    starts = (datetime.fromtimestamp(index * step_s, UTC) for index in range(first, last))
    return [
        PriceSlot(start=moment, end=moment + timedelta(seconds=step_s), eur_per_kwh=_price(moment, seed))
        for moment in starts
    ]


def _price(moment: datetime, seed: int) -> float:
    local = moment.astimezone(BERLIN)
    hour = local.hour + local.minute / 60
    summer = 0.5 - 0.5 * math.cos(2 * math.pi * (local.timetuple().tm_yday + 10) / 365)
    day = local.toordinal()
    today, tomorrow = random.Random(f"{seed}/{day}"), random.Random(f"{seed}/{day + 1}")
    wind = today.random() * (1 - hour / 24) + tomorrow.random() * hour / 24
    sun = (0.1 + 0.9 * summer) * today.uniform(0.5, 1.1)
    demand = 0.6 if local.weekday() >= 5 else 1.0

    def bump(centre_h: float, width_h: float) -> float:
        return math.exp(-((((hour - centre_h + 12) % 24 - 12) / width_h) ** 2))

    eur_per_mwh = 115 - 45 * wind - 22 * bump(3.5, 2.5) - 125 * sun * bump(13.3, 3.2)
    eur_per_mwh += demand * (45 * bump(7.8, 1.7) + 70 * bump(18 + 2.5 * summer, 2))
    eur_per_mwh += random.Random(f"{seed}/{moment.timestamp()}").gauss(0, 3)
    return round(eur_per_mwh / 1000, 5)
