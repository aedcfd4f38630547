"""Ties an interval's mean powers to a mix of patterns. Patterns join the program only once they promise a gain."""

import numpy as np

from .patterns import Instant, Mix
from .program import Program
from .site import TIE_COST, TOLERANCE_W, Floats, Indices

_FIRST_PATTERNS = 40
_PATTERNS_PER_ROUND = 4


class Refinement:
    def __init__(
        self, program: Program, instant: Instant, columns: Indices, patterns_w: Floats, mean_w: Floats
    ) -> None:
        self._program, self._patterns_w = program, patterns_w
        self._hours = float(instant.site.edges_s[instant.at + 1] - instant.site.edges_s[instant.at]) / 3600
        self._costs = instant.cost_per_hour(patterns_w) * self._hours
        self._chosen = np.zeros(0, dtype=np.intp)
        self._shares = np.zeros(0, dtype=np.intp)

        # One row for each flow, where the mix equals the mean, and one where the shares add up to 1.
        self._rows = np.arange(len(columns) + 1) + program.row_count
        totals = np.append(np.zeros(len(columns)), 1)
        program.add_matrix(columns, -np.eye(len(columns) + 1, len(columns)), lower=totals, upper=totals)
        # Start with the pattern that is always possible, and with those nearest to the mean.
        distances_w = np.abs(patterns_w - mean_w).sum(axis=1) + 1e3 * patterns_w @ (mean_w <= TOLERANCE_W)
        self._add(np.union1d(np.argsort(distances_w)[:_FIRST_PATTERNS], [np.argmin(patterns_w.sum(axis=1))]))

    def add_promising(self, row_prices: Floats) -> bool:
        """Say whether any pattern that is still left out could lower the cost."""
        prices = row_prices[self._rows]
        gains = self._patterns_w @ prices[:-1] / 1000 + prices[-1] - self._costs
        gains[self._chosen] = 0
        promising = np.flatnonzero(gains > TIE_COST * self._hours)
        if len(promising):
            self._add(promising[np.argsort(-gains[promising])[:_PATTERNS_PER_ROUND]])
        return bool(len(promising))

    def mix(self, values: Floats) -> Mix:
        shares = values[self._shares]
        used = shares > 1e-9
        patterns_w = self._patterns_w[self._chosen[used]]
        return list(zip((shares[used] / shares[used].sum()).tolist(), patterns_w, strict=True))

    def _add(self, chosen: Indices) -> None:
        factors = np.column_stack([self._patterns_w[chosen] / 1000, np.ones(len(chosen))])
        self._shares = np.append(self._shares, self._program.add_columns_in(self._rows, factors, self._costs[chosen]))
        self._chosen = np.append(self._chosen, chosen)
