"""The readings of the user's own EMS, as they arrive at our aEMP. Those that the aEMP refuses count too."""

from bisect import bisect_left, insort
from datetime import datetime, timedelta

from ...aemp import Aemp
from ...base.errors import ProtocolError
from ...link.clock import Clock
from ...wire.messages import Status
from .record import Reading
from .spelling import spell_span

# Later ones are not kept, so the device then counts as silent.
_MAX_KEPT = 200_000
_MAX_CAUSE = 200
# How soon a backlog follows the first live reading, and one of its readings the other.
BACKLOG_WAIT = timedelta(seconds=10)
_OUT_OF_ORDER = timedelta(seconds=2)
# So many backdated readings in a row, over this time, show their pace.
_PACE_READINGS, _PACE_SPAN = 3, timedelta(seconds=1)


class ReadingTap:
    def __init__(self, readings: dict[str, list[Reading]], clock: Clock) -> None:
        self._readings = readings
        self._clock = clock
        self._dating = {site: _Dating(kept, clock.now()) for site, kept in readings.items()}
        self._seen: set[tuple[str, datetime, float | None]] = set()

    def listen_at(self, aemp: Aemp) -> None:
        handle = aemp.exchange.handler_of(Status.kind)

        def take(site: str, payload: bytes) -> None:
            refusal = ""
            try:
                handle(site, payload)
            except ProtocolError as error:
                refusal = str(error)[:_MAX_CAUSE]
                raise
            finally:
                if site in self._readings and len(self._readings[site]) < _MAX_KEPT:
                    ahead = timedelta(seconds=aemp.fleet.site(site).skew_s) + aemp.clock.now() - self._clock.now()
                    self._take(site, payload, ahead, refusal)

        aemp.exchange.on(Status.kind, take)

    def _take(self, site: str, payload: bytes, ahead: timedelta, refusal: str) -> None:
        """`ahead` is how far the device's clock is ahead of the lab's, as its acknowledgements have shown."""
        now = self._clock.now()
        try:
            status = Status.decode(payload)
        except ProtocolError as error:
            self._readings[site].append(Reading(now, now, None, str(error)[:_MAX_CAUSE], refusal))
            return
        if (key := (site, status.at, status.power_w)) in self._seen:
            return  # A repeat says nothing about the time since.
        self._seen.add(key)
        # A time in whole seconds may be cut short, which must not put a reading before the command that it answers.
        at = status.at - ahead + timedelta(seconds=0 if status.at.microsecond else 0.999)
        if refusal and ahead > _OUT_OF_ORDER:
            refusal = f"its clock is {spell_span(round(ahead.total_seconds()))} ahead ({refusal})"
        self._dating[site].add(Reading(min(at, now), now, status.power_w, _flaw_of(status), refusal))


class _Dating:
    """Tells a site's backlog from live readings with a wrong date, which count for the time of their arrival."""

    def __init__(self, readings: list[Reading], started_at: datetime) -> None:
        self._readings = readings
        self._started_at = started_at
        self._backlog_due: datetime | None = None
        # The backdated readings since the last one in order, and how many of them have been found to be live.
        self._row: list[Reading] = []
        self._moved = 0

    def add(self, new: Reading) -> None:
        is_backdated = bool(self._readings) and new.at < self._readings[-1].at - _OUT_OF_ORDER
        insort(self._readings, new, key=time_of)
        self._backlog_due = self._backlog_due or new.arrived_at + BACKLOG_WAIT
        if not is_backdated:
            self._row, self._moved = [], 0
            return
        self._row.append(new)
        first, span = self._row[0], new.arrived_at - self._row[0].arrived_at
        # A queue is sent faster than it was filled, and what it held before the run goes out on connecting.
        keeps_pace = len(self._row) >= _PACE_READINGS and span >= _PACE_SPAN and abs(new.at - first.at) < span * 1.5
        if keeps_pace or (new.at < self._started_at and new.arrived_at > self._backlog_due):
            for each in self._row[self._moved :]:
                del self._readings[self._readings.index(each, bisect_left(self._readings, each.at, key=time_of))]
                insort(self._readings, each._replace(at=each.arrived_at, dated=each.at), key=time_of)
            self._moved = len(self._row)
        else:
            self._backlog_due = max(self._backlog_due, new.arrived_at + BACKLOG_WAIT)


def time_of(reading: Reading) -> datetime:
    return reading.at


def _flaw_of(status: Status) -> str:
    if status.power_w is not None:
        return ""
    parts = (("estimated_w", status.estimated_w), ("least_w", status.least_w))
    return "power_w is null" + "".join(f", {name} is {power_w:g}" for name, power_w in parts if power_w is not None)
