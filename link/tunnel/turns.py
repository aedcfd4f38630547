"""Sharing the event loop among channels that carry bulk data."""

import asyncio
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass


class Turns:
    """Runs one waiting piece of work on each turn of the loop, so that all sockets are looked at in between."""

    def __init__(self) -> None:
        self._waiting: deque[Callable[[], object]] = deque()

    def join(self, work: Callable[[], object]) -> None:
        self._waiting.append(work)
        if len(self._waiting) == 1:
            asyncio.get_running_loop().call_soon(self._run_next)

    def _run_next(self) -> None:
        work = self._waiting.popleft()
        if self._waiting:
            asyncio.get_running_loop().call_soon(self._run_next)
        work()


@dataclass(frozen=True)
class Share:
    """A channel works on `piece_bytes` of a read at once. For the rest, and to read on, it then waits in `turns`."""

    turns: Turns
    piece_bytes: int
