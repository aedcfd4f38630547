"""A clock for checking outside processes: fast while they have nothing to do, and still while they work.

So a wait of 20 s costs half a second, and a loaded machine cannot make a peer look slow.
"""

import asyncio
import os
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path

from smgwkit.link.clock import Clock

_TICK_S = 0.01
# A sleeping peer may still wait for TCP's delayed ACK, which takes 40 ms. So time gathers speed only after a while.
_SPEEDS = ((0.25, 10), (float("inf"), 200))


class _Timer:
    def __init__(self, timers, due_s, callback):
        self.timers, self.due_s, self.callback = timers, due_s, callback
        timers.append(self)

    def cancel(self):
        with suppress(ValueError):
            self.timers.remove(self)


class PatientClock(Clock):
    def __init__(self, *leaders):
        """`leaders` are processes that each lead a session."""
        self.asleep = False
        """Set while the peer is known to wait for this clock alone."""
        self._start, self._elapsed_s, self._quiet_s = datetime.now(UTC), 0.0, 0.0
        self._timers = []
        self._members = []
        for name in filter(str.isdigit, os.listdir("/proc")):
            with suppress(OSError):
                if os.getsid(int(name)) in [each.pid for each in leaders]:
                    self._members.append(Path("/proc", name, "task"))

    def now(self):
        return self._start + timedelta(seconds=self._elapsed_s)

    def monotonic_s(self):
        return self._elapsed_s

    def call_later(self, delay_s, callback):
        self._quiet_s = 0.0
        return _Timer(self._timers, self._elapsed_s + delay_s, callback)

    def _peers_work(self):
        for tasks in self._members:
            with suppress(OSError):
                for thread in os.listdir(tasks):
                    with suppress(OSError), open(f"{tasks}/{thread}/stat", "rb", buffering=0) as stat:
                        if stat.read(128).rpartition(b") ")[2][:1] in (b"R", b"D"):
                            return True
        return False

    async def run(self, work):
        task = asyncio.ensure_future(work)
        try:
            while not task.done():
                rested, used_s = not self._peers_work(), time.thread_time()
                await asyncio.wait([task], timeout=_TICK_S)
                if rested and time.thread_time() - used_s < _TICK_S / 10 and not self._peers_work():
                    self._tick()
        finally:
            task.cancel()
        return task.result()

    def _tick(self):
        self._quiet_s += _TICK_S
        speed = next(speed for below_s, speed in _SPEEDS if self._quiet_s < below_s)
        step_s = 60 if self.asleep and self._quiet_s > 2 * _TICK_S else _TICK_S * speed
        self._elapsed_s = min([self._elapsed_s + step_s, *(each.due_s for each in self._timers)])
        for timer in [each for each in self._timers if each.due_s <= self._elapsed_s]:
            timer.cancel()
            timer.callback()
