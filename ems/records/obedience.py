"""The proof of obedience: for each limit, when it came, when it was applied, and what was measured."""

import logging
import math
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from sqlite3 import Row
from typing import Literal

from pydantic import BaseModel

from ...base.errors import InputError
from ...link.clock import Clock
from ...link.storage import Database
from ...wire.messages import Phase
from ...wire.obedience import is_within
from ..control.config import Scope
from ..control.limits import Demand, Limits
from ..control.reading import Reading
from ..control.sharing import Sharing
from ..control.witness import Evidence, Witness
from .limit_record import LimitRecord, command_of
from .store import DATABASE_NAME, MIGRATIONS, Store

log = logging.getLogger(__name__)

KEPT = timedelta(days=2 * 366)
# A device's status often comes a moment before its measurement.
_PASSING_ESTIMATE_S = 20.0
_ASKING_GAP_S = 5.0

_SELECT = """
    SELECT record FROM limit_records WHERE started_at < ? AND coalesce(ended_at, 1e18) >= ?
    ORDER BY started_at DESC, rowid DESC LIMIT ?
"""


class Unkept(BaseModel):
    """A limit that is not kept, although every device has done what it was told."""

    source: str
    phase: Phase
    bound: Literal["max", "min"]
    limit_w: float
    power_w: float


@dataclass
class _Open:
    record: LimitRecord
    due_s: float
    """In monotonic time, so that setting the clock neither lengthens the grace nor ends it."""
    unkept: Unkept | None = None
    estimated_since_s: float | None = None
    asked_s: float = -math.inf


class Recorder:
    """`decisive` has, by source, the reading of the latest `observe` on which a verdict now rests."""

    def __init__(self, sharing: Sharing, limits: Limits, store: Store, clock: Clock) -> None:
        self.decisive: dict[str, Evidence] = {}
        self._sharing = sharing
        self._limits = limits
        self._store = store
        self._clock = clock
        self._open: dict[str, _Open] = {}
        self._witnesses: dict[str, Witness] = {}
        self._has_observed = False

    def witness(self, source: str, scope: Scope) -> Witness:
        if source not in self._witnesses:
            self._witnesses[source] = Witness(self._sharing, source, scope)
        return self._witnesses[source]

    @property
    def unkept(self) -> list[Unkept]:
        return [entry.unkept for entry in self._open.values() if entry.unkept]

    async def restore(self) -> None:
        for row in await self._store.query("SELECT record FROM limit_records WHERE ended_at IS NULL"):
            record = LimitRecord.model_validate_json(row["record"])
            record.resume()
            self._open[record.source] = _Open(record, self._due_s(record))
            self._save(record)

    async def read(
        self, start: datetime | None = None, end: datetime | None = None, *, latest: int = -1
    ) -> list[LimitRecord]:
        """The records that overlap the span, or the `latest` few of them, oldest first."""
        await self._store.try_flush()
        rows = await self._store.query(_SELECT, (*_bounds(start, end), latest))
        return await self._clock.in_thread(_parse, rows)

    def observe(self) -> None:
        in_force, now, now_s = self._sharing.in_force, self._clock.now(), self._clock.monotonic_s()
        self.decisive = {}
        earlier = dict(self._open)
        for source, entry in earlier.items():
            if not entry.record.is_about(in_force.of(source)):
                self._end(entry.record, now, now_s)
        for demand in in_force.demands:
            if demand.is_limit:
                entry = self._open.get(demand.source) or self._begin(demand, earlier.get(demand.source), now, now_s)
                self._follow(entry, demand, now, now_s)
        for source, witness in self._witnesses.items():
            if source not in self._open:
                witness.take(witness.count(now_s), now, now_s)
        self._has_observed = True

    def _begin(self, demand: Demand, earlier: _Open | None, now: datetime, now_s: float) -> _Open:
        witness, before = self.witness(demand.source, demand.scope), self._sharing.count(demand.scope, None, now_s)
        record = LimitRecord(
            source=demand.source,
            command_id=command_of(demand),
            phase=demand.phase,
            scope=demand.scope,
            max_w=demand.max_w,
            min_w=demand.min_w,
            received_at=self._limits.orders[demand.source].received_at,
            started_at=now,
            # One that is there at the start may have become due while the EMS was not running.
            due_at=now if self._has_observed else min(now, self._limits.due_at(demand.source, now)),
            power_before_w=before.power_w if before.is_measured else None,
        )
        record.unmeasured = record.due_at != now
        if earlier and demand.command is not None:
            record.continue_from(earlier.record)
        due_s = earlier.due_s if earlier and earlier.record.due_at == record.due_at else self._due_s(record)
        self._open[demand.source] = entry = _Open(record, due_s)
        self._save(record)
        witness.begin(now_s, now_s)
        return entry

    def _due_s(self, record: LimitRecord) -> float:
        due_for = self._clock.now() - (record.due_at or record.started_at)
        return self._clock.monotonic_s() - max(0.0, due_for.total_seconds())

    def _end(self, record: LimitRecord, now: datetime, now_s: float) -> None:
        del self._open[record.source]
        record.ended_at = now
        self._save(record)
        self._store.write("prune", "DELETE FROM limit_records WHERE ended_at < ?", ((now - KEPT).timestamp(),))
        self.witness(record.source, record.scope).begin(now_s, now_s)

    def _follow(self, entry: _Open, demand: Demand, now: datetime, now_s: float) -> None:
        record, devices, witness = entry.record, self._sharing.devices, self.witness(demand.source, demand.scope)
        before, witness.scope = record.model_copy(), demand.scope
        if not self._has_observed:
            witness.begin(now_s - max(0.0, (now - record.started_at).total_seconds()), now_s)
        record.grace_seconds, record.tolerance_w = demand.grace_seconds, demand.tolerance_w
        if record.applied_at is None and all(device.is_confirmed for device in devices):
            record.applied_at = now
        reading = witness.count(now_s)
        self._note_gaps(entry, reading, now_s)
        if (evidence := witness.take(reading, now, now_s)) and record.take(*evidence, reading.at_s - entry.due_s):
            self.decisive[demand.source] = evidence
        elif self._would_decide(record, reading, now_s - entry.due_s) and now_s >= entry.asked_s + _ASKING_GAP_S:
            entry.asked_s = now_s  # Some of its parts are too old for it to count.
            witness.ask(now_s, now_s)
        if witness.counts(reading) and all(d.is_confirmed and d.is_steady and d.reading.is_known for d in devices):
            self._note_unkept(entry, reading.known_w, now)
        if record != before:
            self._save(record)

    def _would_decide(self, record: LimitRecord, reading: Reading, due_for_s: float) -> bool:
        if (sample := record.sample_of(reading)) is None:
            return False
        return not record.came_down_at if sample[1] else not record.violated_at and not record.forgives(due_for_s)

    def _note_gaps(self, entry: _Open, reading: Reading, now_s: float) -> None:
        since_s = now_s if entry.estimated_since_s is None else entry.estimated_since_s
        is_silent = any(not each.is_reachable or each.reading.is_lost for each in self._sharing.devices)
        entry.record.unmeasured |= is_silent or now_s >= since_s + _PASSING_ESTIMATE_S
        entry.estimated_since_s = None if reading.is_measured else since_s

    def _note_unkept(self, entry: _Open, power_w: float, now: datetime) -> None:
        """This only warns, so an estimate serves."""
        record, was_unkept = entry.record, entry.unkept is not None
        if is_within(power_w, record.min_w, record.max_w, record.tolerance_w):
            entry.unkept = None
            if was_unkept:
                log.info("%s: the limit is kept again", record.source)
            return
        keeps_max = is_within(power_w, None, record.max_w, record.tolerance_w)
        bound, limit_w = ("min", record.min_w) if keeps_max else ("max", record.max_w)
        entry.unkept = Unkept(
            source=record.source, phase=record.phase, bound=bound, limit_w=limit_w or 0, power_w=power_w
        )
        record.unkept_at = record.unkept_at or now
        if not was_unkept:
            text = "%s: the %s P%s of %g W cannot be kept; the power is %.0f W"
            log.warning(text, record.source, record.phase, bound, limit_w, power_w)

    def _save(self, record: LimitRecord) -> None:
        ended_s = record.ended_at.timestamp() if record.ended_at else None
        values = (record.key, record.started_at.timestamp(), ended_s, record.model_dump_json())
        self._store.write(("record", record.key), "INSERT OR REPLACE INTO limit_records VALUES (?, ?, ?, ?)", values)


def read_records(state_dir: Path, start: datetime | None = None, end: datetime | None = None) -> list[LimitRecord]:
    """Read them from an EMS's state folder, whether or not it is running."""
    if not (state_dir / DATABASE_NAME).is_file():
        raise InputError(f"{state_dir}: holds no {DATABASE_NAME}; has this EMS run yet?")
    database = Database(state_dir / DATABASE_NAME, MIGRATIONS)
    try:
        return _parse(database.query(_SELECT, (*_bounds(start, end), -1)))
    finally:
        database.close()


def _bounds(start: datetime | None, end: datetime | None) -> tuple[float, float]:
    return end.timestamp() if end else math.inf, start.timestamp() if start else 0


def _parse(newest_first: list[Row]) -> list[LimitRecord]:
    return [LimitRecord.model_validate_json(row["record"]) for row in reversed(newest_first)]
