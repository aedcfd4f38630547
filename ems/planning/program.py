"""A linear program that grows, with optional whole numbers. The only module that talks to HiGHS."""

import time
from dataclasses import dataclass
from importlib import import_module
from typing import Any

import numpy as np

from .site import Floats, Indices, Mask

Numbers = Floats | float
Ranges = tuple[tuple[float, float], ...]

SEARCH_GAP = 0.005  # In kWh at the highest price.
_OPTIONS = {
    "output_flag": False,
    "simplex_strategy": 0,  # Primal after new columns, dual after new rows.
    "dual_feasibility_tolerance": 1e-9,
    # The costs of unmet wishes dwarf the bill, so only an absolute gap says anything about the bill.
    "mip_rel_gap": 0.0,
    "mip_abs_gap": SEARCH_GAP,
    # With a few starts to choose, plain branching is done long before these searches pay off.
    "mip_allow_restart": False,
    "mip_heuristic_run_feasibility_jump": False,
    "mip_heuristic_run_rens": False,
    "mip_heuristic_run_rins": False,
    "mip_heuristic_run_root_reduced_cost": False,
    "mip_pscost_minreliable": 0,
}


class UnsolvedError(Exception):
    """The solver gave no usable answer. It never leaves the planner, which falls back."""


@dataclass(frozen=True)
class Flow:
    """One way in which a device draws power (sign 1) or delivers it (-1). A device uses one flow at a time.

    The columns hold the mean power of each interval in kW. At any instant the flow is off or within one of its
    ranges. A flow without ranges stays at its mean for the whole interval.
    """

    columns: Indices
    upper_w: Floats
    ranges_w: Ranges
    is_limited: Mask  # Where it counts towards a limit on devices.
    sign: int = 1


class Program:
    def __init__(self, deadline: float) -> None:
        self._deadline = deadline
        self._highspy: Any = import_module("highspy")  # Late: one car alone is planned without it.
        self._highs: Any = self._highspy.Highs()
        for name, value in _OPTIONS.items():
            self._highs.setOptionValue(name, value)
        self._whole: list[int] = []
        self.objective = 0.0
        self.is_proven = True
        self.consumers = 0  # Lets each device that breaks ties do so a little differently.

    def add_columns(
        self, count: int, *, cost: Numbers = 0.0, lower: Numbers = 0.0, upper: Numbers = np.inf, whole: bool = False
    ) -> Indices:
        columns = np.arange(count) + int(self._highs.getNumCol())
        none = np.zeros(0, dtype=np.int32)
        cost, lower, upper = (np.full(count, numbers, dtype=np.float64) for numbers in (cost, lower, upper))
        self._highs.addCols(count, cost, lower, upper, 0, np.zeros(count, dtype=np.int32), none, np.zeros(0))
        if whole:
            self._whole += columns.tolist()
            self._highs.changeColsIntegrality(count, columns.astype(np.int32), np.ones(count, dtype=np.uint8))
        return columns

    def add_rows(self, *terms: tuple[Indices, Numbers], lower: Numbers = -np.inf, upper: Numbers = np.inf) -> None:
        """Add one row for each position in the terms, which are (columns, factors) of equal length."""
        columns = np.column_stack([columns for columns, _ in terms])
        factors = np.column_stack([np.full(len(columns), factors, dtype=np.float64) for _, factors in terms])
        self.add_matrix(columns, factors, lower=lower, upper=upper)

    def add_matrix(self, columns: Indices, factors: Floats, *, lower: Numbers, upper: Numbers) -> None:
        """Add one row for each line of `factors`. `columns` has the same shape, or is one line for all."""
        lower, upper = (np.full(len(factors), numbers, dtype=np.float64) for numbers in (lower, upper))
        self._highs.addRows(len(factors), lower, upper, *_sparse(columns, factors))

    @property
    def row_count(self) -> int:
        return int(self._highs.getNumRow())

    def add_columns_in(self, rows: Indices, factors: Floats, cost: Floats) -> Indices:
        """Add one column for each line of `factors`, with those factors in rows that exist already."""
        columns = np.arange(len(cost)) + int(self._highs.getNumCol())
        self._highs.addCols(len(cost), cost, np.zeros(len(cost)), np.full(len(cost), np.inf), *_sparse(rows, factors))
        return columns

    def row_prices(self) -> Floats:
        """The dual values of the last solution."""
        return np.array(self._highs.getSolution().row_dual, dtype=np.float64)

    def limit_columns(self, columns: Indices, lower: Floats, upper: Floats) -> None:
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), lower, upper)

    def make_free_of_cost(self, columns: Indices) -> None:
        self._highs.changeColsCost(len(columns), columns.astype(np.int32), np.zeros(len(columns)))

    def fix_whole_numbers(self, values: Floats) -> bool:
        """Keep the whole numbers as they are, which leaves a linear program. Say whether there were any."""
        columns, self._whole = np.array(self._whole, dtype=np.int32), []
        if len(columns):
            fixed = np.round(values[columns])
            self._highs.changeColsIntegrality(len(columns), columns, np.zeros(len(columns), dtype=np.uint8))
            self.limit_columns(columns.astype(np.intp), fixed, fixed)
        return bool(len(columns))

    def check_time(self) -> float:
        """The seconds that are left."""
        left_s = self._deadline - time.monotonic()
        if left_s <= 0:
            raise UnsolvedError("the time limit was reached")
        return left_s

    def solve(self) -> Floats:
        left_s = self.check_time()
        # HiGHS counts a linear program's time over all runs. A search must leave time for the steps after it.
        self._highs.setOptionValue("time_limit", left_s / 2 if self._whole else self._highs.getRunTime() + left_s)
        self._highs.setOptionValue("presolve", "on" if self._whole else "off")
        self._highs.run()
        statuses = self._highspy.HighsModelStatus
        if self._highs.getModelStatus() not in (statuses.kOptimal, statuses.kTimeLimit):
            self._highs.clearSolver()  # The last basis can be a numerically bad place to start from.
            self._highs.setOptionValue("dual_feasibility_tolerance", 1e-7)
            self._highs.run()
        status, info = self._highs.getModelStatus(), self._highs.getInfo()
        if status != statuses.kOptimal:
            if not (self._whole and info.primal_solution_status == self._highspy.kSolutionStatusFeasible):
                raise UnsolvedError(f"the solver ended with: {self._highs.modelStatusToString(status).lower()}")
            self.is_proven = False
        self.objective = float(info.objective_function_value)
        return np.array(self._highs.getSolution().col_value, dtype=np.float64)


def _sparse(indices: Indices, factors: Floats) -> tuple[int, object, object, Floats]:
    """A matrix as HiGHS takes it: the number of entries, where each line starts, their indices and their values."""
    used = np.abs(factors) > 1e-9
    lengths = used.sum(axis=1)
    starts = (np.cumsum(lengths) - lengths).astype(np.int32)
    return int(lengths.sum()), starts, np.broadcast_to(indices, factors.shape)[used].astype(np.int32), factors[used]
