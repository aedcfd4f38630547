"""Made-up weather, household load and grid phases for a backtest. The same seed and day give the same values."""

import math
import random
from dataclasses import dataclass
from datetime import date, time, timedelta

from ...base.times import BERLIN
from ..planning import Limit, PowerSpan
from ..planning.device import Weather
from ..planning.sun import hour_angle, sun_height
from .daily import DAY, on, window

_QUARTER_HOUR = timedelta(minutes=15)
_LOAD_BY_HOUR = (5, 4, 4, 4, 4, 5, 9, 12, 11, 10, 10, 11, 13, 12, 10, 9, 10, 14, 18, 19, 17, 14, 11, 7)


@dataclass(frozen=True)
class Surroundings:
    """One calendar day."""

    weather: list[Weather]
    base_load: list[PowerSpan]
    limits: list[Limit]


def generate_day(day: date, *, seed: int, yearly_load_kwh: float) -> Surroundings:
    chance = random.Random(f"{seed}/{day}")
    season = -math.cos(2 * math.pi * (day.timetuple().tm_yday - 18) / 365)  # -1 in January, 1 in July.
    clearness = chance.uniform(0.08, 0.8 + 0.08 * season)
    spell_k = sum(random.Random(f"{seed}/spell/{day - DAY * back}").gauss(0, 1.5) for back in range(5))
    mean_load_w = yearly_load_kwh * 1000 / 8760 * (1 - 0.12 * season)

    weather: list[Weather] = []
    base_load: list[PowerSpan] = []
    start, midnight = on(day, time(0)), on(day + DAY, time(0))
    while start < midnight:
        end = start + _QUARTER_HOUR
        middle = start + _QUARTER_HOUR / 2
        outdoor_c = 9.8 + 9 * season + spell_k + (2 + 3 * clearness) * math.cos(hour_angle(middle) - 0.7)
        sun = sun_height(middle) * clearness * chance.uniform(0.9, 1.1)
        weather.append(Weather(start=start, end=end, outdoor_c=round(outdoor_c, 1), sun=round(sun, 3)))
        shape = _LOAD_BY_HOUR[start.astimezone(BERLIN).hour] * 24 / sum(_LOAD_BY_HOUR)
        base_load.append(PowerSpan(start=start, end=end, power_w=round(mean_load_w * shape * chance.uniform(0.6, 1.4))))
        start = end
    return Surroundings(weather, base_load, _phases(day, chance, is_bright=season > 0 and clearness > 0.65))


def _phases(day: date, chance: random.Random, *, is_bright: bool) -> list[Limit]:
    """Pmax on some evenings, Pmin on some nights, and a feed-in limit on bright days. Red ones are binding."""

    def limit(start_h: int, end_h: int, is_red: bool, **power_w: float) -> Limit:
        start, end = window(day, time(start_h), time(end_h))
        return Limit.model_validate({"start": start, "end": end, "scope": "site", "binding": is_red, **power_w})

    limits: list[Limit] = []
    evening, night, noon = chance.random(), chance.random(), chance.random()
    if evening < 0.4:
        limits.append(limit(17, 21, False, max_w=6000))
    if evening < 0.12:
        limits.append(limit(18, 20, True, max_w=3000))
    if night < 0.15:
        limits.append(limit(3, 5, night < 0.05, min_w=1500))
    if is_bright:
        limits.append(limit(11, 15, noon < 0.4, max_feed_in_w=2500))
    return limits
