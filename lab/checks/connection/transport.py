"""Watching whether a device ends the TCP connection, and not only its own half of it."""

import socket
from contextlib import ExitStack

from ....link.clock import Clock
from ..examining.encounter import Encounter
from ..examining.examiner import Examiner
from ..examining.terms import Failed

TOLERANCE_S = 0.5
"""Added to each limit, for the way there and back."""
TLS_CLOSE_S = 20
_PROBES, _PROBE_PAUSE_S = 5, 0.1


async def require_close(examiner: Examiner, met: Encounter, limit_s: float, after: str) -> float:
    """Return how long it took. Ending its own half is enough here."""
    start_s = examiner.clock.monotonic_s()
    if not await met.closes_within(limit_s + TOLERANCE_S):
        raise Failed(f"the connection was still open {limit_s:g} s after {after}")
    return examiner.clock.monotonic_s() - start_s


class HeldOpen(ExitStack):
    """Keeps our half of the connection open, which a channel ends as soon as the device ends its own."""

    def __init__(self, met: Encounter, clock: Clock) -> None:
        super().__init__()
        self._clock = clock
        self._socket: socket.socket | None = self.enter_context(sock.dup()) if (sock := met.channel.socket) else None

    async def is_let_go_by(self, deadline_s: float) -> bool:
        """Whether the device has closed its socket by then, without our help."""
        if await self._is_reset():
            return True
        # Silence meanwhile, since a lingering close lasts for as long as data comes.
        await self._clock.sleep(max(0, deadline_s + TOLERANCE_S - self._clock.monotonic_s()))
        return await self._is_reset()

    async def _is_reset(self) -> bool:
        """A closed socket answers data with a reset, and one that is only shut down for writing does not."""
        if self._socket is None:
            return True
        for _ in range(_PROBES):
            try:
                self._socket.send(b"\0")
            except OSError:
                return True
            await self._clock.sleep(_PROBE_PAUSE_S)
        return False
