"""The network layer: a master that polls its slaves by flooding, and the best that routing could do instead."""

from dataclasses import dataclass

import numpy as np

from ...base.errors import LinkError
from .channel import PowerlineChannel

MAX_LEVELS = 15
MAX_ATTEMPTS = 32


@dataclass
class _Levels:
    """How many repetitions the master allows in one direction. Its memory is two polls long."""

    allowed: int = 0
    had_spare: bool = False

    def failed(self) -> None:
        self.allowed, self.had_spare = min(self.allowed + 1, MAX_LEVELS), False

    def arrived(self, level: int) -> None:
        has_spare = level < self.allowed
        if has_spare and self.had_spare:
            self.allowed -= 1
        self.had_spare = level < self.allowed


class FloodingMaster:
    """It knows no topology, only a number of repeater levels down and up for each slave. `channel` may be replaced."""

    def __init__(self, channel: PowerlineChannel, rng: np.random.Generator, *, adds_up: bool = True) -> None:
        self.channel = channel
        self._rng = rng
        self._adds_up = adds_up
        self._levels = {slave: (_Levels(), _Levels()) for slave in range(1, channel.size)}

    def attempt(self, slave: int) -> tuple[int, bool]:
        """One request and its response. Return the slots used, and whether the response came."""
        down, up = self._levels[slave]
        slots = down.allowed + 1 + up.allowed + 1
        there = self.channel.flood(0, slave, down.allowed, self._rng, adds_up=self._adds_up)
        back = None if there is None else self.channel.flood(slave, 0, up.allowed, self._rng, adds_up=self._adds_up)
        if there is None or back is None:
            # The master cannot tell which way failed.
            down.failed()
            up.failed()
            return slots, False
        down.arrived(there)
        up.arrived(back)
        return slots, True

    def poll(self, slave: int) -> int:
        """Repeat until the response comes. Return the slots used."""
        total = 0
        for _ in range(MAX_ATTEMPTS):
            slots, answered = self.attempt(slave)
            total += slots
            if answered:
                return total
        raise LinkError(f"slave {slave} does not answer through {MAX_LEVELS} repeater levels")

    def polling_cycle(self) -> int:
        return sum(self.poll(slave) for slave in self._levels)


def routing_cycle(channel: PowerlineChannel) -> float:
    """The mean slots of a polling cycle for a master that knows every link's error rate, at no cost."""
    links = channel.link_success()
    success = np.zeros(channel.size)
    success[0] = 1
    slots = np.full(channel.size, np.inf)
    for hops in range(1, MAX_LEVELS + 2):
        success = (success[:, np.newaxis] * links).max(axis=0)
        slots = np.minimum(slots, 2 * hops / np.maximum(success, 1e-9) ** 2)
    return float(slots[1:].sum())
