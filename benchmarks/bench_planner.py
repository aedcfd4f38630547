"""Plan one car and five over 288 slots, beside a plain semi-continuous HiGHS model of the same problem.

With `--emhass PYTHON`, EMHASS plans the same cases in the environment of that interpreter.
Exits with 1 if the planner is slower than the plain model, or its plan costs more.
"""

import argparse
import json
import statistics
import subprocess
import sys
import time
from datetime import UTC, datetime, timedelta
from pathlib import Path

import highspy
import numpy as np

from smgwkit.ems.planning import Limit, PlanRequest, Vehicle, plan
from smgwkit.wire.prices.generated import GENERATED_LABEL, generate_prices

NOW = datetime(2025, 2, 3, 17, tzinfo=UTC)
SLOTS = 288
SLOT = timedelta(minutes=15)
MIN_W, MAX_W = 4140, 11_000
SEEDS = range(5)
# The number of cars, the limit, and the limit for four hours each evening. No two full cars fit into 15 kW.
CASES = [(1, 11_000, 4200), (5, 11_000, 4200), (5, 22_000, 7560), (5, 15_000, 7560)]


def make_case(cars, limit_w, evening_w, seed):
    return {
        "prices": [slot.eur_per_kwh + 0.2 for slot in generate_prices(NOW, SLOTS / 4, seed=seed)],
        "limits_w": [evening_w if index % 96 < 16 else limit_w for index in range(SLOTS)],
        "cars": [{"energy_kwh": 52 - 3 * index, "slots": SLOTS - 40 * index} for index in range(cars)],
    }


def as_request(case):
    spans = [{"start": NOW + SLOT * index, "end": NOW + SLOT * (index + 1)} for index in range(SLOTS)]
    limits = [Limit(start=NOW, max_w=max(case["limits_w"]))]
    limits += [
        Limit(start=NOW + SLOT * at, end=NOW + SLOT * (at + 16), max_w=case["limits_w"][at]) for at in (0, 96, 192)
    ]
    return PlanRequest(
        now=NOW,
        prices=[{**span, "eur_per_kwh": price} for span, price in zip(spans, case["prices"], strict=True)],
        limits=limits,
        vehicles=[
            Vehicle(id=str(index), energy_kwh=car["energy_kwh"], departure=NOW + SLOT * car["slots"])
            for index, car in enumerate(case["cars"])
        ],
    )


def our_cost(request):
    answer = plan(request, time_limit_s=60)
    assert answer.optimal and not any(car.shortfall_kwh for car in answer.vehicles)
    return answer.cost_eur


def plain_cost(case):
    """One semi-continuous power for each car and slot, built through the array interface, with HiGHS's defaults."""
    highs = highspy.Highs()
    highs.setOptionValue("output_flag", False)
    highs.setOptionValue("time_limit", 60.0)
    firsts = np.cumsum([0, *(car["slots"] for car in case["cars"])])
    count = int(firsts[-1])
    columns = np.arange(count, dtype=np.int32)
    highs.addVars(count, np.full(count, MIN_W / 1000), np.full(count, MAX_W / 1000))
    highs.changeColsCost(count, columns, np.concatenate([case["prices"][: car["slots"]] for car in case["cars"]]) / 4)
    highs.changeColsIntegrality(count, columns, np.full(count, int(highspy.HighsVarType.kSemiContinuous), np.uint8))
    for first, car in zip(firsts, case["cars"], strict=False):
        own = columns[first : first + car["slots"]]
        highs.addRow(car["energy_kwh"], car["energy_kwh"], len(own), own, np.full(len(own), 0.25))
    for slot, limit_w in enumerate(case["limits_w"]):
        present = np.array(
            [first + slot for first, car in zip(firsts, case["cars"], strict=False) if slot < car["slots"]]
        )
        highs.addRow(0, limit_w / 1000, len(present), present.astype(np.int32), np.ones(len(present)))
    highs.run()
    assert highs.getInfo().primal_solution_status == highspy.kSolutionStatusFeasible
    return highs.getInfo().objective_function_value


def measured(work, argument):
    before_s = time.process_time()
    cost_eur = work(argument)
    return time.process_time() - before_s, cost_eur


def by_emhass(python, cases):
    script = Path(__file__).with_name("emhass_peer.py")
    done = subprocess.run([python, script], input=json.dumps(cases), text=True, stdout=subprocess.PIPE, check=True)
    return json.loads(done.stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--emhass", metavar="PYTHON")
    emhass = parser.parse_args().emhass
    warm_up = make_case(2, 11_000, 4200, 0)
    our_cost(as_request(warm_up))
    plain_cost(warm_up)

    print(f"Median CPU time and summed cost of {len(SEEDS)} price series ({GENERATED_LABEL})")
    passed = True
    for cars, limit_w, evening_w in CASES:
        cases = [make_case(cars, limit_w, evening_w, seed) for seed in SEEDS]
        results = {
            "smgwkit": [measured(our_cost, as_request(case)) for case in cases],
            "plain HiGHS": [measured(plain_cost, case) for case in cases],
        }
        if emhass:
            results["EMHASS"] = by_emhass(emhass, cases)
        medians_s = {name: statistics.median(seconds for seconds, _ in each) for name, each in results.items()}
        print(f"{cars} car(s) under {limit_w / 1000:g} kW")
        for name, each in results.items():
            ratio, cost_eur = medians_s[name] / medians_s["smgwkit"], sum(cost for _, cost in each)
            print(f"  {name:12} {medians_s[name] * 1000:9.1f} ms {ratio:7.1f}x {cost_eur:10.4f} EUR")
        pairs = zip(results["smgwkit"], results["plain HiGHS"], strict=True)
        passed &= medians_s["smgwkit"] <= medians_s["plain HiGHS"] and all(a[1] <= b[1] + 1e-4 for a, b in pairs)
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
