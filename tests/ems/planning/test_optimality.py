"""The planner against brute force."""

from functools import cache
from itertools import groupby, product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from smgwkit.ems.planning import plan
from support.planning import added_eur_per_hour, at, car, check_charging, hourly_w, in_hours, limit, request

HOURS = 4


# Made once: a strategy that is built inside a composite is validated again for each example.
PRICES = st.lists(st.integers(-2, 6).map(lambda n: 7 * n), min_size=HOURS, max_size=HOURS)


@cache
def kilowatts(low, high):
    return st.integers(low, high).map(lambda kw: kw * 1000)


@st.composite
def requests(draw, most_cars):
    """Powers are whole kilowatts, and times whole half-hours."""
    cars = []
    for name in "abc"[: draw(st.integers(min(2, most_cars), most_cars))]:
        switches = draw(st.booleans()) and name == "a"
        min_w, max_w = (3000, 6000) if switches else sorted((draw(kilowatts(0, 4)), draw(kilowatts(2, 6))))
        arrival_h, departure_h = draw(st.integers(0, 2)) / 2, draw(st.integers(2, 2 * HOURS)) / 2
        more = {"min_w": min_w, "max_w": max_w, "switches_phases": switches, "arrival": at(arrival_h)}
        cars.append(
            car(draw(st.integers(0, 130)) / 10, departure_h, name, efficiency=draw(st.sampled_from([1, 0.8])), **more)
        )
    limits = [
        limit(start / 2, (start + draw(st.integers(1, 8))) / 2, draw(kilowatts(0, 10)))
        for start in draw(st.lists(st.integers(0, 5), max_size=3))
    ]
    return request(
        draw(PRICES),
        *cars,
        now_h=draw(st.sampled_from([0, 0.5])),
        limits=limits,
        base_load=hourly_w(draw(st.lists(kilowatts(-6, 3), max_size=HOURS))),
        connection_max_w=draw(st.none() | kilowatts(2, 12)),
        feed_in_eur_per_kwh=draw(st.sampled_from([0, 0.08])),
    )


def best_of_all_settings(asked):
    """List every setting of the cars in whole kilowatts, and find for how long to hold each.

    With whole kilowatts for every bound, no finer setting can do better.
    """
    costs, energies, halves = [], [], []
    for half in range(2 * HOURS):
        moment = at(half / 2)
        base_w = asked.base_load[half // 2].power_w if half // 2 < len(asked.base_load) else 0
        room_w = [each.max_w + max(0, -base_w) for each in asked.limits if each.start <= moment < each.end]
        room_w += [] if asked.connection_max_w is None else [max(0, asked.connection_max_w - base_w)]
        choices = [
            {0, *(w for low, high in each.ranges_w for w in range(int(low), int(high) + 1, 1000))}
            if max(each.arrival, asked.now) <= moment < each.departure
            else {0}
            for each in asked.vehicles
        ]
        for setting in product(*choices):
            if all(sum(setting) <= each for each in room_w):
                price = asked.prices[half // 2].eur_per_kwh
                costs.append(added_eur_per_hour(sum(setting), base_w, price, asked.feed_in_eur_per_kwh))
                energies.append([w / 1000 * each.efficiency for w, each in zip(setting, asked.vehicles, strict=True)])
                halves.append(half)
    energy = np.array(energies).T
    rows = np.vstack([energy, np.arange(2 * HOURS)[:, None] == halves])
    tops = [each.energy_kwh for each in asked.vehicles] + [0.5] * 2 * HOURS
    most_kwh = -linprog(-energy.sum(axis=0), rows, tops).fun
    return most_kwh, linprog(costs, np.vstack([rows, -energy.sum(axis=0)]), [*tops, 1e-9 - most_kwh]).fun


@settings(max_examples=150)
@given(requests(most_cars=1) | requests(most_cars=3))
def test_it_delivers_the_most_energy_at_the_least_cost(asked):
    answer = plan(asked, time_limit_s=100)
    check_charging(asked, answer)
    most_kwh, least_eur = best_of_all_settings(asked)
    assert answer.optimal
    assert sum(each.energy_kwh for each in answer.vehicles) == pytest.approx(most_kwh, abs=1e-4)
    assert answer.cost_eur == pytest.approx(least_eur, abs=1e-4)


@given(requests(most_cars=3))
def test_the_fallback_obeys_every_limit(asked):
    answer = plan(asked, time_limit_s=0)
    assert (answer.method, answer.optimal) == ("fallback", False)
    check_charging(asked, answer)


@cache
def schedules_and_starts(energy_kwh, charging):
    schedules_kw = [each for each in product(range(4), repeat=6) if sum(each) == energy_kwh]
    starts = [sum(is_on for is_on, _ in groupby([charging, *map(bool, each)])) - charging for each in schedules_kw]
    return np.array(schedules_kw), starts


@settings(max_examples=150)
@given(st.lists(st.sampled_from([10, 20, 20, 30]), min_size=6, max_size=6), st.integers(1, 18), st.booleans())
def test_no_schedule_of_whole_hours_is_cheaper_or_as_cheap_with_fewer_starts(cents, energy_kwh, charging):
    schedules_kw, counts = schedules_and_starts(energy_kwh, charging)
    best_ct, starts = min(zip(schedules_kw @ cents, counts, strict=True))
    answer = plan(request(cents, car(energy_kwh, 6, min_w=1000, max_w=3000, charging=charging)))
    assert answer.cost_eur * 100 == pytest.approx(best_ct)
    assert answer.vehicles[0].starts == starts, in_hours(answer.vehicles[0])
