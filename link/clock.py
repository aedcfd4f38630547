"""The injected clock: the real one, and a simulated one that runs days in seconds over real sockets."""

import asyncio
import heapq
import itertools
import sys
import time
from collections.abc import AsyncGenerator, Callable
from contextlib import asynccontextmanager
from datetime import UTC, datetime, timedelta
from typing import ParamSpec, Protocol, TypeVar

from ..base.errors import InputError
from ..base.offsets import with_offset

P = ParamSpec("P")
T = TypeVar("T")


class Timer(Protocol):
    def cancel(self) -> None: ...


class Clock:
    """Real time. Every wait that belongs to the simulated world goes through a clock, never through asyncio."""

    def now(self) -> datetime:
        """The time of day, in UTC. It can be set, so measure spans with `monotonic_s`."""
        return datetime.now(UTC)

    def monotonic_s(self) -> float:
        return time.monotonic()

    def call_later(self, delay_s: float, callback: Callable[[], object]) -> Timer:
        return asyncio.get_running_loop().call_later(delay_s, callback)

    async def in_thread(self, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        """Run blocking work off the event loop. Simulated time stands still meanwhile."""
        return await asyncio.to_thread(work, *args, **kwargs)

    async def sleep(self, duration_s: float) -> None:
        woken: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        timer = self.call_later(duration_s, lambda: woken.done() or woken.set_result(None))
        try:
            await woken
        finally:
            timer.cancel()

    async def sleep_until(self, moment: datetime) -> None:
        while (remaining_s := (moment - self.now()).total_seconds()) > 0:
            await self.sleep(remaining_s)

    @asynccontextmanager
    async def timeout(self, duration_s: float | None) -> AsyncGenerator[None]:
        """Like `asyncio.timeout`, on this clock."""
        if duration_s is None:
            yield
            return
        async with asyncio.timeout(None) as scope:
            timer = self.call_later(duration_s, lambda: scope.reschedule(0))
            try:
                yield
            finally:
                timer.cancel()

    async def wait(self, event: asyncio.Event, timeout_s: float | None) -> bool:
        """Wait for `event`, and say whether it came in time."""
        try:
            async with self.timeout(timeout_s):
                return await event.wait()
        except TimeoutError:
            return False


class SkewedClock(Clock):
    """One part's view of a shared clock, whose time of day can be set wrong."""

    def __init__(self, base: Clock, skew_s: float = 0) -> None:
        self._base = base
        self.skew_s = skew_s

    def now(self) -> datetime:
        return self._base.now() + timedelta(seconds=self.skew_s)

    def monotonic_s(self) -> float:
        return self._base.monotonic_s()

    def call_later(self, delay_s: float, callback: Callable[[], object]) -> Timer:
        return self._base.call_later(delay_s, callback)

    async def in_thread(self, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        return await self._base.in_thread(work, *args, **kwargs)


class _SimulatedTimer:
    def __init__(self, callback: Callable[[], object]) -> None:
        self.callback: Callable[[], object] | None = callback

    def cancel(self) -> None:
        self.callback = None


class SimulatedClock(Clock):
    """Time that moves only inside `advance`, from timer to timer, each time after all other work has come to rest.

    Every part must run on this event loop: an outside process cannot be seen to be at rest.
    """

    def __init__(self, start: datetime) -> None:
        self._start = with_offset(start).astimezone(UTC)
        self._elapsed_us = 0
        self._timers: list[tuple[int, int, _SimulatedTimer]] = []
        self._order = itertools.count()
        self._threads: set[asyncio.Future[object]] = set()
        self._prune_at = 1024

    def now(self) -> datetime:
        return self._start + timedelta(microseconds=self._elapsed_us)

    def monotonic_s(self) -> float:
        return self._elapsed_us / 1e6

    def call_later(self, delay_s: float, callback: Callable[[], object]) -> Timer:
        timer = _SimulatedTimer(callback)
        # A wait of any length moves time, or a loop that waits for a rounding error would never end.
        delay_us = max(1, round(delay_s * 1e6)) if delay_s > 0 else 0
        heapq.heappush(self._timers, (self._elapsed_us + delay_us, next(self._order), timer))
        if len(self._timers) > self._prune_at:
            self._timers = sorted(entry for entry in self._timers if entry[2].callback)
            self._prune_at = max(1024, 2 * len(self._timers))
        return timer

    async def in_thread(self, work: Callable[P, T], *args: P.args, **kwargs: P.kwargs) -> T:
        done: asyncio.Future[object] = asyncio.get_running_loop().create_future()
        self._threads.add(done)
        try:
            return await asyncio.to_thread(work, *args, **kwargs)
        finally:
            self._threads.discard(done)
            done.set_result(None)

    async def advance(self, duration_s: float, *, until: Callable[[], object] | None = None) -> bool:
        """Let `duration_s` pass, or less if `until` comes true. Say whether it did."""
        end_us = self._elapsed_us + max(0, round(duration_s * 1e6))
        await self.settle()
        while not (until and until()):
            if not self._timers or self._timers[0][0] > end_us:
                self._elapsed_us = end_us
                return bool(until and until())
            due_us, fired = self._timers[0][0], False
            while self._timers and self._timers[0][0] == due_us:
                if callback := heapq.heappop(self._timers)[2].callback:
                    self._elapsed_us, fired = due_us, True
                    asyncio.get_running_loop().call_soon(callback)
            if fired:
                await self.settle()
        return True

    async def settle(self) -> None:
        """Wait until no callback, socket or thread has anything left to do."""
        # asyncio has no public way to ask whether the loop is idle. The loop queues socket events
        # behind this task before running it, so an empty queue on two turns in a row means rest.
        queue = getattr(asyncio.get_running_loop(), "_ready", None)
        if queue is None:
            raise InputError("the simulated clock needs asyncio's own event loop, not uvloop")
        quiet_turns = 0
        while quiet_turns < 2:
            # Linux delivers loopback traffic within the sending call; other kernels need a moment.
            await asyncio.sleep(0 if sys.platform == "linux" or quiet_turns == 0 else 0.001)
            quiet_turns = 0 if queue else quiet_turns + 1
            if self._threads and not queue:
                await asyncio.wait(self._threads)
                quiet_turns = 0
