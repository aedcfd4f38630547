import json

import numpy as np
import pytest
from scipy import signal

from smgwkit.grid.studies.appliances import APPLIANCES, GROUPS, UK_HOUSES, house_loads_w
from smgwkit.grid.studies.estimation import voltage_errors_percent
from smgwkit.grid.studies.flexibility import report_through_transformer
from smgwkit.grid.studies.frequency import CASES, needed_load_mw, simulate
from smgwkit.lab.studies import ems_frequency_controller
from smgwkit.wire.flexibility import FlexibilityTotals

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.mark.parametrize("case", CASES, ids=str)
def test_the_frequency_is_scipys_step_response_of_the_same_blocks(case):
    lags = np.polymul(np.polymul([0.2, 1], [12, 1]), [0.3, 1])
    loop = np.polyadd(np.polymul([2 * case.inertia_s, 1], lags), np.array([2, 1]) / 0.09)
    _, response = signal.step((lags, loop), T=np.arange(2000) / 100)
    assert np.allclose(simulate(case), 50 * (1 - case.loss_mw / 22_000 * response), atol=0.01, rtol=0)


def test_the_needed_load_is_the_least_that_holds_and_a_long_delay_defeats_any():
    case = CASES[3]
    needed_mw = needed_load_mw(case, ems_frequency_controller, 0)
    lowest = [min(simulate(case, ems_frequency_controller(), mw)) for mw in (needed_mw - 10, needed_mw)]
    assert lowest[0] < 49.5 <= lowest[1]
    assert needed_mw == pytest.approx(1000, rel=0.1)
    assert needed_load_mw(case, ems_frequency_controller, 1) is None


def test_the_houses_use_the_energy_that_table_5_2_implies():
    means_w = house_loads_w(2000, np.random.default_rng(0)).mean(axis=(1, 2))
    expected_w = dict.fromkeys(GROUPS, 0)
    for each in APPLIANCES:
        cycle = sum(power_w * minutes for power_w, minutes in each.curve)
        expected_w[each.group] += cycle * each.starts_a_day / 1440 * each.uk_count / UK_HOUSES
    assert list(means_w) == pytest.approx(list(expected_w.values()), rel=0.05)
    assert means_w[0] * UK_HOUSES / 1e6 == pytest.approx(1600, rel=0.01)


def test_only_changes_above_five_percent_are_counted():
    loads_w = np.full((2, 1440), [[100], [10_000]])
    loads_w[0, 1:], loads_w[0, 2:], loads_w[1, 3:] = 104, 108, 0
    totals = FlexibilityTotals()
    from_houses, onward = report_through_transformer(loads_w, "t", totals)
    assert (list(from_houses[:4]), list(onward[:4]), totals.total.reducible_w) == ([0, 1, 1, 0], [0, 0, 1, 0], 108)


def test_more_live_meters_give_smaller_errors():
    errors = {count: found.std() for count, found in voltage_errors_percent(samples=2, seed=0).items()}
    assert errors[0] > errors[2] > errors[23]
    assert errors[23] < 0.05


def test_a_study_prints_its_tables_and_writes_its_plots(smgwkit, tmp_path):
    page = tmp_path / "report.html"
    outcome = smgwkit("grid", "study", "appliances", "--transformers", 1, "--report", page, "--format", "json")
    assert 50 < json.loads(outcome.out)["tables"][2]["rows"][1]["NAN"] < 90
    assert "<svg" in page.read_text()
