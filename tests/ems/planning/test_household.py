import math
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from smgwkit.ems.planning import Device, DevicePlan, PlanRequest, plan
from smgwkit.ems.planning.program import Flow
from support.planning import at, car, hourly_w, in_hours, limit, request

BATTERY = {"kind": "battery", "id": "battery", "capacity_kwh": 4, "stored_kwh": 0, "efficiency": 1}
BATTERY |= {"max_charge_w": 4000, "max_discharge_w": 4000}
HEAT_PUMP = {"kind": "heat_pump", "id": "heat", "max_w": 4000, "cop": 3, "cop_per_k": 0, "indoor_c": 20, "outdoor_c": 0}
HEAT_PUMP |= {"heat_loss_w_per_k": 150, "heat_capacity_kwh_per_k": 5, "min_c": 20, "max_c": 22}
WASHER = {"kind": "appliance", "id": "washer", "latest_end": at(4)}
WASHER |= {"programme": [{"minutes": 60, "power_w": 2000}, {"minutes": 30, "power_w": 400}]}


def pv(*powers_w, **more):
    return {"kind": "pv", "id": "pv", "forecast": hourly_w(powers_w), **more}


def planned(cents, *devices, cars=(), time_limit_s=100, **more):
    return plan(request(cents, *cars, devices=devices, **more), time_limit_s=time_limit_s)


def kwh(device_plan, start_h, end_h):
    return sum(max(0, min(end, end_h) - max(start, start_h)) * w for start, end, w in in_hours(device_plan)) / 1000


def test_a_battery_moves_cheap_energy_to_the_dear_hour_but_not_into_the_grid():
    answer = planned([10, 50], BATTERY, base_load=hourly_w([0, 1000]), feed_in_eur_per_kwh=0.4)
    assert (kwh(answer.devices[0], 0, 1), kwh(answer.devices[0], 1, 2)) == pytest.approx((1, -1))
    assert answer.bill_eur == pytest.approx(0.10)


def test_a_battery_rests_where_its_losses_eat_the_gain():
    assert planned([40, 45], BATTERY | {"efficiency": 0.9}, base_load=hourly_w([0, 1000])).devices[0].periods == []


def test_a_battery_that_does_not_take_part_follows_the_surplus():
    answer = planned([10, 10, 50], BATTERY | {"takes_part": False}, base_load=hourly_w([-1000, 1000, 1000]))
    assert in_hours(answer.devices[0]) == [(0, 1, 1000), (1, 2, -1000)]


def test_a_heat_pump_heats_ahead_within_the_band():
    [heat] = planned([10] * 4 + [60] * 2, HEAT_PUMP).devices
    assert kwh(heat, 4, 6) == 0
    indoor_c, temperatures_c = 20, []
    for minute in range(360):
        indoor_c += (3 * heat.power_at(at(minute / 60)) - 150 * indoor_c) / 5000 / 60
        temperatures_c.append(indoor_c)
    assert min(temperatures_c) == pytest.approx(20, abs=0.03)
    assert max(temperatures_c) == pytest.approx(heat.highest_c, abs=0.03)
    assert 21 < heat.highest_c <= 22


def test_a_heat_pump_that_does_not_take_part_holds_its_temperature_and_the_broken_limit_is_told():
    answer = planned([10, 60], HEAT_PUMP | {"takes_part": False}, limits=[limit(1, 2, 0)])
    assert in_hours(answer.devices[0]) == [(0, 2, 1000)]
    assert [(v.kind, v.start, v.end, v.power_w) for v in answer.violations] == [
        ("devices_above_max", at(1), at(2), 1000)
    ]


def test_comfort_gives_way_to_red_but_not_to_yellow():
    red = planned([10] * 3, HEAT_PUMP, limits=[limit(0, 3, 0, scope="site")])
    assert (red.devices[0].periods, red.violations) == ([], [])
    assert red.devices[0].lowest_c == pytest.approx(20 * math.exp(-0.09), abs=0.01)
    assert "below 20 °C for 3 h" in red.notes[0]
    yellow = planned([10] * 3, HEAT_PUMP, limits=[limit(0, 3, 0, scope="site", binding=False)])
    assert yellow.devices[0].problems == []
    assert [(each.kind, each.binding) for each in yellow.violations] == [("site_above_max", False)]


def test_yellow_holds_even_where_that_costs_money():
    answer = planned([1, 90], cars=[car(11, 2)], limits=[limit(0, 1, 5000, scope="site", binding=False)])
    assert (kwh(answer.vehicles[0], 0, 1), answer.violations) == (5, [])


def test_a_least_power_holds_at_every_instant():
    answer = planned([10, 90], BATTERY, base_load=hourly_w([500, 500]), limits=[limit(1, 2, min_w=2000)])
    assert (in_hours(answer.devices[0]), answer.violations) == ([(1, 2, 1500)], [])


def test_limits_that_cannot_hold_are_told():
    limits = [limit(0, 1, 1000, scope="site"), limit(1, 2, min_w=9000)]
    answer = planned([10, 10], BATTERY, base_load=hourly_w([3000, 0]), limits=limits)
    assert [(each.kind, each.limit_w, each.power_w) for each in answer.violations] == [
        ("site_above_max", 1000, 3000),
        ("site_below_min", 9000, 4000),
    ]
    assert "binding limit cannot be kept" in answer.notes[0]


def test_pv_is_stored_before_it_is_curtailed():
    answer = planned([30, 30], pv(8000, 0), BATTERY, feed_in_max_w=3000, feed_in_eur_per_kwh=0.08)
    assert (answer.devices[0].curtailed_kwh, answer.devices[1].stored_at_end_kwh, answer.violations) == (1, 4, [])


def test_pv_is_curtailed_only_if_it_takes_part():
    assert in_hours(planned([30], pv(8000), feed_in_max_w=3000).devices[0]) == [(0, 1, -3000)]
    [violation] = planned([30], pv(8000, takes_part=False), feed_in_max_w=3000).violations
    assert (violation.kind, violation.limit_w, violation.power_w) == ("feed_in_above_max", 3000, 8000)


@pytest.mark.parametrize(
    ("change", "limits", "periods"),
    [
        ({}, [], [(2, 3, 2000), (3, 3.5, 400)]),
        ({}, [limit(2.5, 3, 1000, scope="site")], [(1.5, 2.5, 2000), (2.5, 3, 400)]),
        ({}, [limit(0, 4, 0)], [(2, 3, 2000), (3, 3.5, 400)]),
        ({"takes_part": False}, [], [(0, 1, 2000), (1, 1.5, 400)]),
        ({"started_at": at(-0.75)}, [], [(0, 0.25, 2000), (0.25, 0.75, 400)]),
        ({}, [limit(0, 4, 1000, scope="site")], []),
        ({"latest_end": at(1)}, [], []),
    ],
)
def test_an_appliance_runs_once_and_unbroken_or_says_why_not(change, limits, periods):
    [washer] = planned([30, 40, 10, 20], WASHER | change, limits=limits).devices
    assert in_hours(washer) == periods
    assert bool(washer.problems) == (not periods)


def test_a_new_kind_of_device_needs_only_its_own_class():
    class Dump(Device):
        kind: str = "dump"

        def add_to(self, program, site):
            columns = program.add_columns(len(site), upper=1)
            return [Flow(columns, np.full(len(site), 1000.0), ((0, 1000),), np.full(len(site), True))]

        def unplanned(self, site):
            return []

        def answer(self, site, runs):
            return DevicePlan(id=self.id, kind=self.kind, periods=site.periods(runs))

    assert in_hours(planned([5, -5], {"kind": "dump", "id": "x"}).devices[0]) == [(1, 2, 1000)]


def test_a_request_survives_being_written_as_json():
    asked = request([10] * 4, car(5, 4), devices=[BATTERY, HEAT_PUMP, WASHER, pv(1000)])
    assert PlanRequest.model_validate_json(asked.model_dump_json()).model_dump_json() == asked.model_dump_json()


def _four(values):
    return st.lists(values, min_size=4, max_size=4)


@settings(max_examples=25)
@given(
    _four(st.integers(-20, 60)), _four(st.integers(0, 9000)), _four(st.integers(500, 9000)), st.sampled_from([0, 100])
)
def test_a_whole_house_keeps_red_limits_at_every_instant(cents, sun_w, limits_w, time_limit_s):
    limits = [limit(h, h + 1, max_w, scope="site", max_feed_in_w=2000) for h, max_w in enumerate(limits_w)]
    devices = (BATTERY | {"stored_kwh": 1, "efficiency": 0.9}, HEAT_PUMP | {"min_w": 900}, WASHER, pv(*sun_w))
    more = {"limits": limits, "base_load": hourly_w([500] * 4), "feed_in_eur_per_kwh": 0.08}
    answer = planned(cents, *devices, cars=[car(9, 4, switches_phases=True)], time_limit_s=time_limit_s, **more)
    assert answer.method == ("solver" if time_limit_s else "fallback")
    assert answer.violations == []
    plans = [*answer.vehicles, *answer.devices]
    edges = {edge for each in plans for period in each.periods for edge in (period.start, period.end)}
    stored_kwh, bill_eur = 1, 0
    for start, end in pairwise(sorted(edges | {at(hour) for hour in range(5)})):
        hour, hours = int((start - at(0)).total_seconds() // 3600), (end - start).total_seconds() / 3600
        net_w = 500 + sum(each.power_at(start) for each in plans)
        assert -2000.1 <= net_w <= limits_w[hour] + 0.1
        bill_eur += net_w / 1000 * hours * (cents[hour] / 100 if net_w > 0 else 0.08)
        battery_w = answer.devices[0].power_at(start)
        stored_kwh += battery_w / 1000 * hours * (0.9 if battery_w > 0 else 1 / 0.9)
        assert -1e-4 <= stored_kwh <= 4 + 1e-4
    assert answer.bill_eur == pytest.approx(bill_eur, abs=1e-5)
