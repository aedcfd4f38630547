"""The proof of obedience: for each limit, when it came, when it was applied, and what was measured."""

import logging
import math
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path
from sqlite3 import Row
from typing import Literal

from pydantic import BaseModel, computed_field

from ...base.errors import InputError
from ...link.clock import Clock
from ...link.storage import Database
from ...wire.messages import Phase
from ..control.config import Scope
from ..control.device import REACTION_S
from ..control.limits import Demand, Limits
from ..control.sharing import Sharing
from .store import DATABASE_NAME, MIGRATIONS, Store

log = logging.getLogger(__name__)

KEPT = timedelta(days=2 * 366)
TOLERANCE_W = 100

_SELECT = """
    SELECT record FROM limit_records WHERE started_at < ? AND coalesce(ended_at, 1e18) >= ?
    ORDER BY started_at DESC, rowid DESC LIMIT ?
"""


class LimitRecord(BaseModel):
    source: str
    command_id: int | None
    phase: Phase
    scope: Scope
    max_w: float | None
    min_w: float | None
    received_at: datetime
    started_at: datetime
    """Later than `received_at` for an announced limit."""
    applied_at: datetime | None = None
    """When every device had confirmed a setting within the limit."""
    power_before_w: float | None = None
    measured_at: datetime | None = None
    """The first measurement after the devices' reaction time."""
    power_w: float | None = None
    peak_w: float | None = None
    """The highest power measured from then on."""
    lowest_w: float | None = None
    """Under a `min_w`, the lowest power at the house's meter from then on."""
    unkept_at: datetime | None = None
    """When it first turned out that the devices could do no more, and the limit was still not kept."""
    unmeasured: bool = False
    """For some of the time a device could not be measured, or the EMS was not running."""
    ended_at: datetime | None = None

    @computed_field
    @property
    def obeyed(self) -> bool | None:
        """Whether the measured power kept to `max_w` and `min_w`. None without a measurement."""
        verdicts = [each for each in self.keeps(self.peak_w, self.lowest_w) if each is not None]
        return all(verdicts) if verdicts else None

    def keeps(self, counted_w: float | None, site_w: float | None) -> tuple[bool | None, bool | None]:
        """For `max_w` and for `min_w`."""
        return (
            None if counted_w is None or self.max_w is None else counted_w <= self.max_w + TOLERANCE_W,
            None if site_w is None or self.min_w is None else site_w >= self.min_w - TOLERANCE_W,
        )

    @property
    def key(self) -> str:
        return f"{self.started_at.isoformat()} {self.source} {self.command_id} {self.max_w}"

    def is_about(self, demand: Demand | None) -> bool:
        mine = (self.command_id, self.phase, self.max_w, self.min_w)
        return demand is not None and mine == (_command_of(demand), demand.phase, demand.max_w, demand.min_w)


def _command_of(demand: Demand) -> int | None:
    """A state gets a new id with each announcement too, so that serves only where the aEMP names no command."""
    return demand.id if demand.command is None else demand.command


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
    counts_from_s: float
    unkept: Unkept | None = None


class Recorder:
    def __init__(self, sharing: Sharing, limits: Limits, store: Store, clock: Clock) -> None:
        self._sharing = sharing
        self._limits = limits
        self._store = store
        self._clock = clock
        self._open: dict[str, _Open] = {}

    @property
    def unkept(self) -> list[Unkept]:
        return [entry.unkept for entry in self._open.values() if entry.unkept]

    async def restore(self) -> None:
        for row in await self._store.query("SELECT record FROM limit_records WHERE ended_at IS NULL"):
            record = LimitRecord.model_validate_json(row["record"])
            record.unmeasured = True
            self._open[record.source] = _Open(record, self._clock.monotonic_s())
            self._save(record)

    async def read(
        self, start: datetime | None = None, end: datetime | None = None, *, latest: int = -1
    ) -> list[LimitRecord]:
        """The records that overlap the span, or the `latest` few of them, oldest first."""
        await self._store.try_flush()
        rows = await self._store.query(_SELECT, (*_bounds(start, end), latest))
        return await self._clock.in_thread(_parse, rows)

    def observe(self) -> None:
        in_force, now = self._sharing.in_force, self._clock.now()
        for source, entry in list(self._open.items()):
            if not entry.record.is_about(in_force.of(source)):
                del self._open[source]
                entry.record.ended_at = now
                self._save(entry.record)
                self._store.write("prune", "DELETE FROM limit_records WHERE ended_at < ?", ((now - KEPT).timestamp(),))
        for demand in in_force.demands:
            if demand.is_limit and demand.source not in self._open:
                self._begin(demand, now)
        for entry in self._open.values():
            self._follow(entry, now)

    def _begin(self, demand: Demand, now: datetime) -> None:
        record = LimitRecord(
            source=demand.source,
            command_id=_command_of(demand),
            phase=demand.phase,
            scope=demand.scope,
            max_w=demand.max_w,
            min_w=demand.min_w,
            received_at=self._limits.orders[demand.source].received_at,
            started_at=now,
            power_before_w=self._sharing.counted_w(demand.scope),
        )
        self._open[demand.source] = _Open(record, self._clock.monotonic_s() + REACTION_S)
        self._save(record)
        for device in self._sharing.devices:
            device.measure_in(REACTION_S)

    def _follow(self, entry: _Open, now: datetime) -> None:
        record, devices = entry.record, self._sharing.devices
        before = record.model_copy()
        if record.applied_at is None and all(device.is_confirmed for device in devices):
            record.applied_at = now
        record.unmeasured |= not all(device.is_reachable for device in devices)
        power_w = self._sharing.counted_w(record.scope)
        is_fresh = all(device.measured_s + 1e-3 >= entry.counts_from_s and device.has_followed for device in devices)
        if power_w is not None and is_fresh:
            if record.measured_at is None:
                record.measured_at, record.power_w = now, power_w
            record.peak_w = power_w if record.peak_w is None else max(power_w, record.peak_w)
            site_w = self._sharing.counted_w(Scope.SITE) or 0
            if record.min_w is not None:
                record.lowest_w = site_w if record.lowest_w is None else min(site_w, record.lowest_w)
            if all(device.is_confirmed and device.is_steady for device in devices):
                self._judge(entry, power_w, site_w, now)
        if record != before:
            self._save(record)

    def _judge(self, entry: _Open, counted_w: float, site_w: float, now: datetime) -> None:
        record, was_unkept = entry.record, entry.unkept is not None
        keeps_max, keeps_min = record.keeps(counted_w, site_w)
        if False not in (keeps_max, keeps_min):
            entry.unkept = None
            if was_unkept:
                log.info("%s: the limit is kept again", record.source)
            return
        bound, limit_w, power_w = (
            ("max", record.max_w, counted_w) if keeps_max is False else ("min", record.min_w, site_w)
        )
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
