"""Limits at the wallbox, and the record of them."""

import csv
import io
import json
import random
import threading
from datetime import timedelta
from itertools import pairwise

import pytest
from pytest import approx

from smgwkit.base.config import dump_config
from smgwkit.base.errors import InputError
from smgwkit.ems.planning import plan
from smgwkit.ems.records.export import to_csv
from smgwkit.lab.devices.car import Car
from smgwkit.wire.messages import Announcement
from support.house import FULL_W, at

SECTION_14A = {"section_14a": {}}


@pytest.mark.parametrize(
    ("settings", "limit", "house_w", "power_w"),
    [
        pytest.param({}, {"phase": "green"}, None, FULL_W, id="green is free"),
        pytest.param({}, {"phase": "yellow"}, None, 6000, id="yellow is 6 kW"),
        pytest.param({}, {"phase": "red"}, None, 0, id="red is 0 kW"),
        pytest.param({"limits": {"red_w": 5000}}, {"phase": "red"}, None, 5000, id="a configured quota"),
        pytest.param({}, {"min_w": 2000}, None, FULL_W, id="Pmin alone is no cap"),
        pytest.param({}, {"max_w": 3500}, None, 0, id="below the three-phase minimum"),
        pytest.param({}, {"max_w": 4000}, -2500, 6500, id="PV counts on top"),
        pytest.param({"limits": SECTION_14A}, {"phase": "red"}, 1000, 4200, id="household load is exempt"),
        pytest.param({}, {"max_w": 7000, "scope": "site"}, 1000, 6000, id="Pmax at the meter"),
        pytest.param({"house": {"connection_max_w": 10_000}}, {"phase": "green"}, 3000, 7000, id="the connection"),
        pytest.param(
            {"limits": {"section_14a": {"heat_pumps_w": [15_000]}}}, {"phase": "red"}, None, 9360, id="a heat pump"
        ),
        pytest.param({"limits": SECTION_14A}, {"max_w": 0}, None, 0, id="a figure is not scaled"),
        pytest.param(
            {"limits": {"section_14a": {"raise_to_minimum": True}}}, {"max_w": 0}, None, 4200, id="a guaranteed minimum"
        ),
    ],
)
async def test_the_power_under_a_limit(house, settings, limit, house_w, power_w):
    ems = await house.start(**settings)
    house.box.plug_in()
    await house.wait(15)
    house.measure_house(house_w)
    house.limit(**limit)
    ems.request_charge(30, None)
    await house.wait(60)
    assert house.box.power_w == house.box.peak_w() == approx(power_w, abs=1)


async def test_below_the_three_phase_minimum_one_phase_is_used(house):
    await house.add_box(phase_switch=True)
    await house.charging(wallbox={"switches_phases": True})
    house.limit(3500)
    since = house.clock.now() + timedelta(seconds=7)
    await house.wait(60)
    assert house.box.power_w / 230 == approx(15.2, abs=0.05)
    assert house.box.peak_w(since) <= 3500

    house.limit(phase="green")
    await house.wait(120)
    assert house.box.power_w == 16 * 230
    await house.wait(300)
    assert (house.box.power_w, house.box.pacing_violations) == (FULL_W, [])


async def test_a_high_voltage_does_not_break_a_limit_in_watts(house):
    await house.add_box(volts=245)
    await house.charging()
    house.limit(6000)
    await house.wait(10)
    assert house.box.power_w == approx(6000, abs=1)


async def test_a_stale_house_reading_no_longer_counts_as_surplus(house):
    await house.charging()
    house.measure_house(FULL_W - 2500)
    await house.wait(10)
    house.measure_house(FULL_W - 2500)
    house.limit(4000)
    await house.wait(20)
    assert house.box.power_w == approx(6500, abs=1)
    await house.wait(120)
    assert house.box.power_w == 0


async def test_sources_combine_to_the_strictest(house):
    ems = await house.charging()
    house.limit(8000, source="one")
    house.limit(5000, "red", source="two")
    await house.wait(20)
    assert (ems.in_force.phase, house.box.power_w) == ("red", approx(5000, abs=1))
    ems.keeper.set("two", None)
    await house.wait(20)
    assert house.box.power_w == approx(8000, abs=1)
    ems.controller.set_shed("a", True)
    await house.wait(7)
    assert house.box.power_w == 0


@pytest.mark.parametrize("max_w", [-1, float("nan")])
async def test_a_negative_limit_is_refused_and_the_previous_one_stands(house, max_w):
    ems = await house.charging()
    house.limit(6000)
    with pytest.raises(InputError, match="previous limit stands"):
        house.limit(max_w)
    await house.wait(20)
    assert (ems.in_force.max_w, house.box.power_w) == (6000, approx(6000, abs=1))


async def test_an_announced_limit_is_planned_around(house):
    ems = await house.start((10, 20, 30))
    house.box.plug_in()
    house.limit(phase="green", announced=[Announcement(id=1, phase="red", max_w=0, start=at(0.01), end=at(1))])
    await house.wait(60)
    charge = ems.request_charge(11, at(3))
    await house.wait_until_hour(2.1)
    assert house.box.peak_w(at(0), at(1)) == 0
    assert charge.cost_eur == approx(2.2, abs=0.02)


async def test_pmin_draws_a_charge_forward(house):
    ems = await house.start((90, 10))
    house.box.plug_in()
    ems.request_charge(8, at(2))
    await house.wait(60)
    assert house.box.power_w == 0
    house.limit(min_w=5000)
    await house.wait_until_hour(0.9)
    assert min(power_w for _, _, power_w in house.box.spans(at(0.03))) == approx(5000, abs=1)


async def test_power_returns_gradually_under_section_14a(house):
    await house.charging(limits=SECTION_14A)
    house.limit(phase="red")
    await house.wait(60)
    steps_before, released = len(house.box.trace), house.clock.now()
    house.limit(phase="green")
    await house.wait(300)
    powers_w = [sample.power_w for sample in house.box.trace[steps_before:]]
    assert powers_w == sorted(powers_w) and len(powers_w) == 7 and powers_w[-1] == FULL_W
    assert house.box.peak_w(released, released + timedelta(seconds=30)) <= 4200


async def test_a_limit_does_not_wait_for_a_busy_planner(house, monkeypatch):
    ems = await house.charging()
    entered, may_finish = threading.Event(), threading.Event()

    def slow_plan(*arguments, **options):
        entered.set()
        may_finish.wait()
        return plan(*arguments, **options)

    monkeypatch.setattr("smgwkit.ems.loop.replanning.plan", slow_plan)
    ems.replanner.replan()
    try:
        await house.clock.in_thread(entered.wait)
        house.limit(0, "red")
        await house.until(lambda: house.box.commands[-1].text == "ena 0")
        assert ems.replanner.plan is None
    finally:
        may_finish.set()


async def test_each_limit_is_recorded_with_its_measurement(house, smgwkit, tmp_path):
    ems = await house.charging()
    came = house.clock.now()
    house.limit(6000, id=7)
    await house.wait(100)
    house.limit(0, "red", id=8)
    await house.wait(100)
    house.limit(phase="green")

    yellow, red = await ems.recorder.read()
    assert (yellow.command_id, yellow.received_at, yellow.ended_at) == (7, came, red.started_at)
    assert 0 < (yellow.applied_at - came).total_seconds() <= 6
    assert 9 <= (yellow.measured_at - came).total_seconds() <= 15
    assert (yellow.power_before_w, yellow.power_w, yellow.obeyed) == (FULL_W, approx(6000, abs=1), True)
    assert (red.peak_w, red.obeyed, red.unmeasured) == (0, True, False)

    (tmp_path / "ems.yaml").write_text(dump_config(house.config))
    rows = list(csv.DictReader(io.StringIO(smgwkit("ems", "records", tmp_path / "ems.yaml", "--format", "csv").out)))
    assert [(row["max_w"], row["peak_w"], row["obeyed"]) for row in rows] == [
        ("6000", "6000", "yes"),
        ("0", "0", "yes"),
    ]
    later = (red.started_at + timedelta(seconds=1)).isoformat()
    listed = smgwkit("ems", "records", tmp_path / "ems.yaml", "--from", later, "--format", "json")
    assert [record["command_id"] for record in json.loads(listed.out)["records"]] == [8]


async def test_the_record_shows_a_breach_and_a_missing_measurement(house):
    ems = await house.charging()
    house.limit(0, "red")
    await house.wait(60)
    house.box.reboot()
    ems.charge_point().measure_in(7)
    await house.wait(120)
    house.box.silent = True
    house.limit(5000)
    await house.wait(120)
    breached, unknown = await ems.recorder.read()
    assert (breached.obeyed, breached.peak_w) == (False, FULL_W)
    assert (unknown.obeyed, unknown.unmeasured) == (None, True)


async def test_records_are_kept_for_two_years(house):
    await house.start()
    for days in (729, 4, 0):
        house.limit(1000 + days)
        house.limit(phase="green")
        await house.stop_ems()
        await house.wait(days * 86400)
        await house.restart()
        if days == 4:
            assert len(await house.ems.recorder.read()) == 2
    assert [record.max_w for record in await house.ems.recorder.read()] == [1004, 1000]


async def test_the_export_holds_no_formula(house):
    ems = await house.start()
    house.limit(0, source="=1+1\n;x", min_w=-300, id=2**62)
    [row] = csv.DictReader(io.StringIO(to_csv(await ems.recorder.read(), delimiter=";")), delimiter=";")
    assert row["source"].startswith("'=1+1") and "\n" not in row["source"]
    assert (row["min_w"], row["command_id"]) == ("-300", f"'{2**62}")


@pytest.mark.parametrize("seed", range(2))
async def test_no_order_of_events_takes_two_cars_past_a_limit(house, seed):
    rng = random.Random(seed)
    boxes = [await house.add_box(phase_switch=True), await house.add_box(phase_switch=True)]
    ems = await house.start([rng.randrange(40) for _ in range(4)], wallbox={"switches_phases": seed % 2 == 1})
    limits = []
    for _ in range(40):
        number = rng.randrange(2)
        box, name = boxes[number], "ab"[number]
        match rng.choice(["limit", "limit", "limit", "request", "request", "stop", "swap", "restart"]):
            case "limit":
                limits.append((house.clock.now(), rng.choice([0, 3500, 4200, 6000, 9000, 12_000, 30_000])))
                house.limit(limits[-1][1])
            case "request":
                ems.request_charge(rng.randrange(1, 30), rng.choice([None, at(4)]), name)
            case "stop":
                ems.stop_charge(name)
            case "restart":
                order = ems.limits.orders.get("test")
                ems = await house.restart()
                ems.keeper.set("test", order)
            case _:
                box.unplug()
                await house.wait(15)
        if box.car is None:
            box.plug_in(Car(phases=rng.choice([1, 3, 3]), draw_share=rng.choice([1, 0.95])))
        await house.wait(rng.choice([0.3, 3, 20, 100]))

    for (since, max_w), (until, _) in pairwise([*limits, (house.clock.now(), 0)]):
        since += timedelta(seconds=9)
        for moment in (since, *(sample.at for box in boxes for sample in box.trace)):
            assert not since <= moment < until or sum(box.power_at(moment) for box in boxes) <= max_w, moment
