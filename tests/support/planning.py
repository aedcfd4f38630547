"""Short ways to write plan requests, and a check of any plan that trusts nothing but its periods."""

from datetime import UTC, datetime, timedelta
from itertools import pairwise

import pytest

from smgwkit.ems.planning import Limit, PlanRequest, PowerSpan, Vehicle
from smgwkit.wire.prices.slots import PriceSlot

START = datetime(2025, 5, 10, 22, tzinfo=UTC)


def at(hours):
    return START + timedelta(hours=hours)


def prices(cents, slot_h=1):
    return [
        PriceSlot(start=at(i * slot_h), end=at((i + 1) * slot_h), eur_per_kwh=ct / 100) for i, ct in enumerate(cents)
    ]


def hourly_w(powers_w):
    return [PowerSpan(start=at(i), end=at(i + 1), power_w=power_w) for i, power_w in enumerate(powers_w)]


def limit(start_h, end_h, max_w=None, **more):
    return Limit(start=at(start_h), end=at(end_h), max_w=max_w, **more)


def car(energy_kwh, departure_h, id="a", **more):
    return Vehicle(id=id, energy_kwh=energy_kwh, departure=at(departure_h), **more)


def request(cents, *cars, now_h=0, slot_h=1, **more):
    return PlanRequest(now=at(now_h), prices=prices(cents, slot_h), vehicles=cars, **more)


def in_hours(device_plan):
    """Each period as (start, end, watts)."""
    return [
        (
            round((p.start - START) / timedelta(hours=1), 4),
            round((p.end - START) / timedelta(hours=1), 4),
            round(p.power_w),
        )
        for p in device_plan.periods
    ]


def _value_at(spans, moment, name):
    return next((getattr(span, name) for span in spans if span.start <= moment < span.end), 0)


def check_charging(asked, answer):
    """At every instant the limits hold, and the energies and the cost are what the periods add up to."""
    for vehicle, planned in zip(asked.vehicles, answer.vehicles, strict=True):
        assert all(one.end <= other.start for one, other in pairwise(planned.periods))
        for period in planned.periods:
            assert max(asked.now, vehicle.arrival or asked.now) <= period.start < period.end <= vehicle.departure
            assert any(low - 1e-3 <= period.power_w <= high + 1e-3 for low, high in vehicle.ranges_w)
        energy_kwh = sum(period.hours * period.power_w for period in planned.periods) / 1000 * vehicle.efficiency
        assert planned.energy_kwh == pytest.approx(energy_kwh, abs=1e-4)
        assert planned.energy_kwh + planned.shortfall_kwh == pytest.approx(vehicle.energy_kwh, abs=1e-5)

    spans = [*asked.prices, *asked.limits, *asked.base_load, *(p for each in answer.vehicles for p in each.periods)]
    cost_eur = 0
    for start, end in pairwise(sorted({edge for span in spans for edge in (span.start, span.end)})):
        cars_w = sum(each.power_at(start) for each in answer.vehicles)
        base_w = _value_at(asked.base_load, start, "power_w")
        if not cars_w:
            continue
        for each in asked.limits:
            if each.start <= start < each.end:
                assert cars_w <= each.max_w + max(0, -base_w) + 1e-2
        assert asked.connection_max_w is None or cars_w + base_w <= asked.connection_max_w + 1e-2
        price = _value_at(asked.prices, start, "eur_per_kwh")
        hours = (end - start) / timedelta(hours=1)
        cost_eur += hours * added_eur_per_hour(cars_w, base_w, price, asked.feed_in_eur_per_kwh)
    assert answer.cost_eur == pytest.approx(cost_eur, abs=1e-5)
    assert answer.violations == [] or asked.connection_max_w is not None


def added_eur_per_hour(cars_w, base_w, price, feed_in):
    from_pv_w = min(cars_w, max(0, -base_w))
    return (from_pv_w * feed_in + (cars_w - from_pv_w) * price) / 1000
