"""Who hears whom on the cable. Node 0 is the master.

The report does not give its channel matrices. Here the signal falls by a fixed number of decibels for each cable
section, and the word error rate falls along a logistic curve with the margin that is left.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

SLOT_S = 0.01

_CURVE_WIDTH_DB = 1.0
_PAIR_SPREAD_DB = 2.0


@dataclass(frozen=True, eq=False)
class PowerlineChannel:
    margins_db: NDArray[np.float64]
    """From each node to each other, above the level at which half of the packets arrive."""

    @property
    def size(self) -> int:
        return len(self.margins_db)

    def link_success(self) -> NDArray[np.float64]:
        """The chance that a packet crosses each link, with one transmitter at a time."""
        return _success(self.margins_db)

    def flood(self, source: int, target: int, levels: int, rng: np.random.Generator, *, adds_up: bool) -> int | None:
        """Let each node that hears a packet repeat it once, in the next slot, for up to `levels` repetitions.

        Return the level at which the target first heard it. With `adds_up`, signals sent together add their power,
        as in the report's "good" case. In its "bad" case only the strongest counts.
        """
        sending = np.arange(self.size) == source
        heard = sending.copy()
        for level in range(levels + 1):
            if not sending.any():
                break
            margins = self.margins_db[sending]
            margin = 10 * np.log10((10 ** (margins / 10)).sum(axis=0) + 1e-30) if adds_up else margins.max(axis=0)
            sending = (rng.random(self.size) < _success(margin)) & ~heard
            if sending[target]:
                return level
            heard |= sending
        return None


def _success(margins_db: NDArray[np.float64]) -> NDArray[np.float64]:
    return (1 + np.tanh(margins_db / (2 * _CURVE_WIDTH_DB))) / 2


def ring(size: int, reach: float, budget_db: float, rng: np.random.Generator) -> PowerlineChannel:
    """Evenly spaced nodes. Over `reach` sections the signal loses `budget_db`, and half of the packets arrive."""
    apart = np.abs(np.subtract.outer(np.arange(size), np.arange(size)))
    return _channel(np.minimum(apart, size - apart).astype(np.float64), reach, budget_db, rng)


def random_area(size: int, reach: float, budget_db: float, rng: np.random.Generator) -> PowerlineChannel:
    """Nodes strewn around the master, each cabled to the nearest one that lies further in: a tree."""
    places = np.concatenate([[0], rng.uniform(-1, 1, size - 1) + 1j * rng.uniform(-1, 1, size - 1)])
    places = places[np.argsort(np.abs(places))]
    sections = np.zeros((size, size))
    for node in range(1, size):
        parent = int(np.abs(places[:node] - places[node]).argmin())
        sections[node, :node] = sections[:node, node] = sections[parent, :node] + 1
    order = np.concatenate([[0], 1 + rng.permutation(size - 1)])
    return _channel(sections[order][:, order], reach, budget_db, rng)


def _channel(
    sections: NDArray[np.float64], reach: float, budget_db: float, rng: np.random.Generator
) -> PowerlineChannel:
    spread = np.triu(rng.normal(0, _PAIR_SPREAD_DB, sections.shape), 1)
    return PowerlineChannel(budget_db * (1 - sections / reach) + spread + spread.T)
