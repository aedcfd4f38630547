import json
from datetime import datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pydantic import ValidationError

from smgwkit.base.errors import InputError
from smgwkit.base.times import BERLIN
from smgwkit.ems.planning import Limit, PlanRequest, Vehicle, direct_minimum_power_w, minimum_power_w, plan
from smgwkit.wire.prices.generated import generate_prices
from smgwkit.wire.prices.slots import PriceSlot
from support.planning import START, at, car, check_charging, hourly_w, in_hours, limit, request

SIX_HOURS = [20, 60, 10, 80, 40, 90]
CASES = {
    "part of a slot": (request(SIX_HOURS, car(16.5, 6)), 220, [(0, 0.5, 11000), (2, 3, 11000)]),
    "start inside a slot": (
        request(SIX_HOURS, car(22, 6), now_h=0.5),
        440,
        [(0.5, 1, 11000), (2, 3, 11000), (4, 4.5, 11000)],
    ),
    "a lone cheap quarter-hour": (request([30, 10, 30, 30], car(2.75, 1), slot_h=0.25), 27.5, [(0.25, 0.5, 11000)]),
    "zero and negative prices": (request([0, -40, 5], car(11, 3)), -440, [(1, 2, 11000)]),
    "an announced limit": (request([10, 20, 30], car(11, 3), limits=[limit(0, 1, 0)]), 220, [(1, 2, 11000)]),
    "overlapping limits": (
        request([10, 20], car(11, 2), limits=[limit(0, 2, 8000), limit(0, 1, 5000)]),
        170,
        [(0, 1, 5000), (1, 1.75, 8000)],
    ),
    "less than the minimum for a whole slot": (request([10, 20], car(1.1, 2)), 11, [(0, 0.1, 11000)]),
    "the car draws less than planned": (request([10] * 4, car(14.72, 4, max_w=7073)), 147.2, [(0, 2.0812, 7073)]),
    "PV counts on top of a limit": (
        request([10], car(6.5, 1), limits=[limit(0, 1, 4000)], base_load=hourly_w([-2500])),
        40,
        [(0, 1, 6500)],
    ),
    "household load is exempt": (
        request([10], car(4.2, 1), limits=[limit(0, 1, 4200)], base_load=hourly_w([1000])),
        42,
        [(0, 1, 4200)],
    ),
    "household load counts at the connection": (
        request([10, 20], car(11, 2), connection_max_w=11000, base_load=hourly_w([5500, 0])),
        165,
        [(0, 1, 5500), (1, 1.5, 11000)],
    ),
    "losses": (request([10, 20], car(9.9, 2, efficiency=0.9)), 110, [(0, 1, 11000)]),
    "a surplus below the minimum is topped up": (
        request([30, 20], car(4.14, 2), base_load=hourly_w([-3000, 0]), feed_in_eur_per_kwh=0.08),
        3 * 8 + 1.14 * 30,
        [(0, 1, 4140)],
    ),
    "a pause is bridged at no cost": (
        request([10, 20, 10, 30, 20], car(27, 5)),
        320,
        [(0, 1, 11000), (1, 2, 5000), (2, 3, 11000)],
    ),
    "a part of a slot joins the run after it": (request([20, 10], car(16.5, 2)), 220, [(0.5, 2, 11000)]),
    "a car that does not take part": (request([30, 10], car(11, 2, takes_part=False)), 330, [(0, 1, 11000)]),
}


@pytest.mark.parametrize(("asked", "cost_ct", "periods"), CASES.values(), ids=CASES)
def test_one_car(asked, cost_ct, periods):
    answer = plan(asked)
    check_charging(asked, answer)
    assert answer.cost_eur * 100 == pytest.approx(cost_ct)
    assert in_hours(answer.vehicles[0]) == periods
    assert answer.vehicles[0].shortfall_kwh == 0


def test_time_without_a_price_gets_a_stated_estimate_that_is_never_zero():
    answer = plan(request([12, 5, 1, -2], car(11, 48)))
    assert in_hours(answer.vehicles[0]) == [(3, 4, 11000)]
    assert answer.estimated_eur_per_kwh == 0.12
    assert "44 h" in answer.notes[0]
    assert plan(request([0, -2], car(33, 48))).cost_eur == pytest.approx(11 * (0.30 - 0.02))
    assert in_hours(plan(request([], car(11, 48))).vehicles[0]) == [(0, 1, 11000)]


def test_two_cars_under_one_limit():
    asked = request([10, 20, 30], car(11, 3), car(11, 3, "b"), limits=[limit(0, 3, 11000)])
    answer = plan(asked)
    check_charging(asked, answer)
    assert answer.cost_eur == pytest.approx(3.30)
    assert [each.starts for each in answer.vehicles] == [1, 1]


def test_cars_take_turns_in_a_slot_under_a_limit_below_their_minimums_together():
    asked = request([10, 90], car(2.1, 2), car(2.1, 2, "b"), limits=[limit(0, 2, 4200)])
    answer = plan(asked)
    assert sorted(in_hours(each) for each in answer.vehicles) == [[(0, 0.5, 4200)], [(0.5, 1, 4200)]]


def test_cars_charge_in_one_piece_at_a_flat_price():
    cars = [car(7 + index, 12, str(index)) for index in range(4)]
    answer = plan(request([10] * 48, *cars, slot_h=0.25, limits=[limit(0, 12, 11000)]))
    assert [each.starts for each in answer.vehicles] == [1, 1, 1, 1]


def test_a_car_that_does_not_take_part_goes_first():
    answer = plan(request([30, 10, 20], car(11, 3), car(11, 3, "b", takes_part=False), limits=[limit(0, 3, 11000)]))
    assert [in_hours(each) for each in answer.vehicles] == [[(1, 2, 11000)], [(0, 1, 11000)]]


@pytest.mark.parametrize("takes_part", [True, False])
@pytest.mark.parametrize(("limit_w", "last_end_h"), [(30000, 5), (11000, 10)])
def test_without_prices_cars_charge_as_early_as_they_can(takes_part, limit_w, last_end_h):
    cars = [car(55, 168, name, takes_part=takes_part) for name in "ab"]
    answer = plan(request([], *cars, limits=[limit(0, 168, limit_w)]))
    assert max(in_hours(each)[-1][1] for each in answer.vehicles) == last_end_h
    assert [each.starts for each in answer.vehicles] == [1, 1]


def test_a_dozen_cars_keep_a_limit_that_no_number_of_them_fills():
    cars = [car(20 + index, 6, str(index)) for index in range(12)]
    asked = request(SIX_HOURS, *cars, limits=[limit(0, 6, 57000)])
    answer = plan(asked, time_limit_s=100)
    check_charging(asked, answer)
    assert answer.cost_eur == pytest.approx((57 * (10 + 20 + 40 + 60 + 80) + 21 * 90) / 100, abs=1e-3)


def test_below_the_three_phase_minimum():
    limits = [limit(0, 1, 3500)]
    [period] = plan(request([10], car(11, 1, switches_phases=True), limits=limits)).vehicles[0].periods
    assert (period.phases, round(period.current_a, 1)) == (1, 15.2)
    assert plan(request([10], car(11, 1), limits=limits)).vehicles[0].periods == []


@pytest.mark.parametrize(
    ("asked", "missing_kwh", "reason"),
    [
        (request([10], car(20, 1)), 9, "time"),
        (request([10], car(11, 1), limits=[limit(0, 1, 6000)]), 5, "limits"),
        (request([10], car(11, 1), car(11, 1, "b"), limits=[limit(0, 1, 11000)]), 5.5, "shared"),
        (request([10], car(11, -1)), 11, "departed"),
    ],
)
def test_a_shortfall_says_how_much_and_why(asked, missing_kwh, reason):
    answer = plan(asked)
    assert (answer.vehicles[0].shortfall_kwh, answer.vehicles[0].shortfall_reason) == (missing_kwh, reason)
    assert f"{missing_kwh:.2f} kWh will be missing" in answer.notes[0]


def test_the_night_of_the_clock_change_has_an_hour_more():
    now, departure = datetime(2025, 10, 26, 0, tzinfo=BERLIN), datetime(2025, 10, 26, 6, tzinfo=BERLIN)
    asked = PlanRequest(
        now=now, prices=generate_prices(now, 8), vehicles=[Vehicle(id="a", energy_kwh=100, departure=departure)]
    )
    assert plan(asked).vehicles[0].energy_kwh == 77


def test_a_negative_limit_is_refused():
    with pytest.raises(ValidationError, match="greater than or equal to 0"):
        Limit(start=START, max_w=-1)


def test_the_minimum_power_of_section_14a():
    assert [minimum_power_w(count) for count in range(6)] == [0, 4200, 7560, 10500, 13020, 15120]
    assert minimum_power_w(9) == minimum_power_w(8, batteries=1) == 4200 + 8 * 1890
    assert minimum_power_w(1, heat_pumps_w=[15000]) == minimum_power_w(1, heat_pumps_w=[7500, 7500]) == 9360
    assert minimum_power_w(heat_pumps_w=[11000]) == minimum_power_w(1, heat_pumps_w=[3000]) == 4200
    assert minimum_power_w(heat_pumps_w=[15000], cooling_w=[20000]) == 8000 + 3360
    assert [direct_minimum_power_w(22000, heats_or_cools=each) for each in (False, True)] == [4200, 8800]
    with pytest.raises(InputError):
        minimum_power_w(-1)


FILE = {
    "now": "2025-05-11T00:00:00+02:00",
    "prices": [{"start": "2025-05-11T00:00:00+02:00", "end": "2025-05-11T02:00:00+02:00", "eur_per_kwh": 0.21}],
    "limits": [{"start": "2025-05-11T00:00:00+02:00", "end": "2025-05-11T01:00:00+02:00", "max_w": 4200}],
    "vehicles": [
        {"id": "a", "energy_kwh": 20, "departure": "2025-05-11T02:00:00+02:00", "min_w": 4140, "max_w": 11000}
    ],
}


SPAN = {"start": FILE["now"], "end": 2_000_000_000}


@pytest.mark.parametrize(
    "change",
    [
        {"now": 2025},
        {"until": "2000000000"},
        {"prices": [SPAN | {"eur_per_kwh": 0.2}]},
        {"limits": [SPAN | {"max_w": 0}]},
        {"base_load": [SPAN | {"power_w": 0}]},
        {"unpaid_feed_in": [SPAN]},
        {"vehicles": [FILE["vehicles"][0] | {"departure": 1_747_000_000}]},
        {"devices": [{"kind": "appliance", "id": "w", "programme": [{"minutes": 5, "power_w": 9}], "latest_end": 7}]},
    ],
    ids=lambda change: next(iter(change)),
)
def test_a_number_is_no_time(change):
    with pytest.raises(ValidationError, match="is no ISO 8601 time"):
        PlanRequest.model_validate(FILE | change)


def test_the_command_answers_a_shortfall_with_success(smgwkit, tmp_path):
    (path := tmp_path / "request.json").write_text(json.dumps(FILE))
    outcome = smgwkit("plan", path, "--format", "json")
    answer = json.loads(outcome.out)
    assert (outcome.status, answer["cost_eur"]) == (0, pytest.approx(15.2 * 0.21))
    [vehicle] = answer["vehicles"]
    assert (vehicle["id"], vehicle["energy_kwh"], vehicle["shortfall_kwh"]) == ("a", 15.2, 4.8)
    assert [(datetime.fromisoformat(p["start"]), p["power_w"]) for p in vehicle["periods"]] == [
        (at(0), 4200),
        (at(1), 11000),
    ]
    assert "4.80 kWh will be missing" in smgwkit("plan", path).out


@pytest.mark.parametrize(
    ("change", "complaint"),
    [
        ({"now": "2025-05-11T00:00:00"}, "now"),
        ({"prices": FILE["prices"] * 2}, "overlap"),
        ({"vehicles": FILE["vehicles"] * 2}, "'a' is used 2 times"),
        ({"vehicles": [FILE["vehicles"][0] | {"max_w": 100}]}, "above max_w"),
        ({"limits": [FILE["limits"][0] | {"max_w": -1}]}, "max_w"),
        ({"limits": [{"start": FILE["now"]}]}, "max_w"),
        (
            {"limits": FILE["limits"] * 2500, "vehicles": [FILE["vehicles"][0] | {"id": n} for n in range(100)]},
            "250,000",
        ),
        ({"devices": [{"kind": "sauna"}]}, "must be one of appliance, battery"),
        ({"devices": [{"kind": "battery", "id": "b"}]}, "capacity_kwh"),
    ],
)
def test_the_command_names_what_is_wrong_with_a_request(smgwkit, tmp_path, change, complaint):
    (path := tmp_path / "request.json").write_text(json.dumps(FILE | change))
    outcome = smgwkit("plan", path, "--format", "json")
    assert (outcome.status, outcome.out) == (2 if complaint == "250,000" else 1, "")
    assert "request.json" in outcome.err
    assert complaint in outcome.err


@given(st.lists(st.floats(0, 24).map(at), min_size=6, max_size=6, unique=True), st.floats(0, 90))
def test_any_times_give_a_valid_plan(times, energy_kwh):
    edges = sorted(times)
    slots = [PriceSlot(start=edges[i], end=edges[i + 1], eur_per_kwh=[0.3, 0.1, 0.2, -0.1, 0.2][i]) for i in range(5)]
    cars = [Vehicle(id=str(i), energy_kwh=energy_kwh, departure=times[i]) for i in range(3)]
    limits = [Limit(start=edges[1], end=edges[4], max_w=13000)]
    asked = PlanRequest(now=edges[0], prices=slots, limits=limits, vehicles=cars)
    answer = plan(asked, time_limit_s=100)
    check_charging(asked, answer)
    assert answer.method == "solver"
