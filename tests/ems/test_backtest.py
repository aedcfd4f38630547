import json

import pytest

from support.price_documents import energy_charts


@pytest.fixture
def backtest(smgwkit, tmp_path):
    def run(prices, *options):
        (path := tmp_path / "<b>prices.json").write_text(energy_charts(prices))
        outcome = smgwkit("backtest", path, "--report", tmp_path / "chart.html", "--format", "json", *options)
        return json.loads(outcome.out) if outcome.status == 0 else outcome.err

    return run


def test_the_year_2025_gives_the_reference_figures(smgwkit, shared_data):
    [path] = (shared_data / "prices").glob("*2025_full_year*")
    result = json.loads(smgwkit("backtest", path, "--no-report", "--format", "json").out)
    assert result["nights"] == 364
    assert [round(result[way]["cost_eur"], 2) for way in ("at_once", "heuristic", "plan")] == [943.98, 563.47, 563.47]


def test_the_heuristic_is_surprised_by_a_limit_that_the_plan_foresees(backtest, tmp_path):
    options = ("--arrival", "0:00", "--departure", "4:00", "--energy-kwh", 22, "--limit", "02:00-04:00=5500")
    result = backtest([400, 300, 100, 200], *options)
    assert [(result[way]["cost_eur"], result[way]["shortfall_kwh"]) for way in ("at_once", "heuristic", "plan")] == [
        (7.7, 0),
        (1.65, 11),
        (4.95, 0),
    ]
    page = (tmp_path / "chart.html").read_text()
    assert "&lt;b&gt;prices.json" in page
    assert "<svg" in page
    assert "http" not in page


def test_a_night_with_a_gap_is_left_out_and_named(backtest):
    result = backtest([100] * 20 + [None] + [100] * 51)
    assert (result["nights"], result["skipped"], result["plan"]["cost_eur"]) == (1, ["2025-05-11"], 2)


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ((), "cover no whole stay"),
        (("--example-house",), "cover no whole day"),
        (("--example-house", "--max-w", 5), "stand in its file"),
        (("--arrival", "25:00"), "no time of day"),
        (("--limit", "evening"), "no daily limit"),
        (("--energy-kwh", "nan"), "energy_kwh"),
    ],
)
def test_what_cannot_be_replayed_is_refused(backtest, options, complaint):
    assert complaint in backtest([100] * 24, *options)


def test_a_house_carries_its_state_and_its_open_wishes_into_the_next_day(backtest, tmp_path):
    (house := tmp_path / "house.yaml").write_text("""
yearly_load_kwh: 0
limits: [{start: "12:00", end: "14:00", max_w: 0, scope: site}]
devices:
  - {kind: appliance, id: w, earliest_start: "12:00", latest_end: "18:00", programme: [{minutes: 60, power_w: 1000}]}
  - {kind: battery, id: b, capacity_kwh: 1, stored_kwh: 1, max_charge_w: 0, max_discharge_w: 500, efficiency: 1,
     takes_part: false}
""")
    result = backtest(([300] * 16 + [100] + [300] * 7) * 4, "--house", house)
    free, planned = result["uncontrolled"], result["planned"]
    # Three noons fall within the replay. The battery halves the first two runs of the uncontrolled house.
    assert (result["days"], free["bought_kwh"], free["cost_eur"], free["red_violation_h"]) == (3, 2, 0.6, 3)
    assert (planned["bought_kwh"], planned["cost_eur"], planned["red_violation_h"]) == (2, 0.2, 0)
    house.write_text("devices: [{kind: pv, id: roof}]")
    assert "device 1: a backtest needs the PV's peak_w" in backtest([1] * 48, "--house", house)


def test_the_example_house_pays_less_and_keeps_the_red_limits(backtest, tmp_path):
    result = backtest(
        [60, 50, 40, 40, 50, 90, 140, 120, 80, 20, 0, -30, -40, -10, 20, 60, 150, 220, 200, 140, 110, 90, 80, 70] * 3,
        "--example-house",
    )
    free, planned = result["uncontrolled"], result["planned"]
    assert planned["cost_eur"] < free["cost_eur"]
    assert free["red_violation_h"] + free["yellow_violation_h"] > 0
    assert planned["red_violation_h"] == planned["unmet_wishes"] == planned["fallback_days"] == 0
    assert "generated" in (tmp_path / "chart.html").read_text()
