"""The readings of the user's own EMS, as they arrive at our aEMP. Those that the aEMP refuses count too."""

from bisect import insort
from datetime import datetime, timedelta

from ...aemp import Aemp
from ...base.errors import ProtocolError
from ...link.clock import Clock
from ...wire.messages import Status
from .record import Reading

# Later ones are not kept, so the device then counts as silent.
_MAX_KEPT = 200_000
_MAX_CAUSE = 200


class ReadingTap:
    def __init__(self, readings: dict[str, list[Reading]], clock: Clock) -> None:
        self._readings = readings
        self._clock = clock
        self._seen: set[tuple[str, datetime, float | None]] = set()

    def listen_at(self, aemp: Aemp) -> None:
        handle = aemp.exchange.handler_of(Status.kind)

        def take(site: str, payload: bytes) -> None:
            try:
                handle(site, payload)
            finally:
                if site in self._readings and len(self._readings[site]) < _MAX_KEPT:
                    ahead = timedelta(seconds=aemp.fleet.site(site).skew_s) + aemp.clock.now() - self._clock.now()
                    self._take(site, payload, ahead)

        aemp.exchange.on(Status.kind, take)

    def _take(self, site: str, payload: bytes, ahead: timedelta) -> None:
        """`ahead` is how far the device's clock is ahead of the lab's, as its acknowledgements have shown."""
        now = self._clock.now()
        try:
            status = Status.decode(payload)
        except ProtocolError as error:
            self._readings[site].append(Reading(now, now, None, str(error)[:_MAX_CAUSE]))
            return
        if (key := (site, status.at, status.power_w)) in self._seen:
            return  # A repeat says nothing about the time since.
        self._seen.add(key)
        # A time in whole seconds may be cut short, which must not put a reading before the command that it answers.
        at = status.at - ahead + timedelta(seconds=0 if status.at.microsecond else 0.999)
        reading = Reading(min(at, now), now, status.power_w, _flaw_of(status))
        insort(self._readings[site], reading, key=lambda each: each.at)


def _flaw_of(status: Status) -> str:
    if status.power_w is not None:
        return ""
    parts = (("estimated_w", status.estimated_w), ("least_w", status.least_w))
    return "power_w is null" + "".join(f", {name} is {power_w:g}" for name, power_w in parts if power_w is not None)
