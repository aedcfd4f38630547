"""Plan the cases of bench_planner.py with EMHASS, in its own environment: JSON in, (CPU seconds, cost) pairs out."""

import asyncio
import json
import logging
import sys
import time
from pathlib import Path

import emhass
import numpy as np
import pandas as pd
from emhass import utils
from emhass.optimization import Optimization

ROOT = Path(emhass.__file__).parent
PATHS = {"root_path": ROOT, "data_path": ROOT / "data", "associations_path": ROOT / "data/associations.csv"}
LOG = logging.getLogger("emhass")
LOG.setLevel(logging.ERROR)


async def settings(case):
    cars = case["cars"]
    config = await utils.build_config(PATHS, LOG, ROOT / "data/config_defaults.json")
    config |= {
        "optimization_time_step": 15,
        "number_of_deferrable_loads": len(cars),
        "nominal_power_of_deferrable_loads": [11_000] * len(cars),
        "minimum_power_of_deferrable_loads": [4140] * len(cars),
        "treat_deferrable_load_as_semi_cont": [False] * len(cars),  # There this would mean off or full power.
        "operating_hours_of_each_deferrable_load": [car["energy_kwh"] / 11 for car in cars],
        "start_timesteps_of_each_deferrable_load": [0] * len(cars),
        "end_timesteps_of_each_deferrable_load": [car["slots"] for car in cars],
        "maximum_power_from_grid": case["limits_w"],
    }
    params = await utils.build_params(PATHS, {"time_zone": "UTC"}, config, LOG)
    return utils.get_yaml_parse(params, LOG)


def measure(case):
    confs = asyncio.run(settings(case))
    prices = np.array(case["prices"])
    nothing = np.zeros(len(prices))
    frame = pd.DataFrame(index=pd.date_range("2025-02-03T17:00Z", periods=len(prices), freq="15min"))
    frame["buy"], frame["sell"] = prices, nothing
    before_s = time.process_time()
    planner = Optimization(*confs, "buy", "sell", "cost", PATHS, LOG, num_timesteps=len(prices))
    result = planner.perform_optimization(frame, nothing, nothing, prices, nothing)
    seconds = time.process_time() - before_s
    powers_w = np.array([result[f"P_deferrable{index}"] for index in range(len(case["cars"]))])
    assert np.allclose(powers_w.sum(axis=1) / 4000, [car["energy_kwh"] for car in case["cars"]], atol=0.01)
    assert (powers_w.sum(axis=0) <= np.array(case["limits_w"]) + 1).all()
    return seconds, float(powers_w.sum(axis=0) @ prices / 4000)


print(json.dumps([measure(case) for case in json.load(sys.stdin)]))
