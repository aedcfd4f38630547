"""The gateway's readings, value lists and outbox, in one database, so that a moment is stored whole or not at all."""

import secrets
import sqlite3
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

from ...link.storage import Database
from ...profiles.models.metering import EvaluationProfile
from ...wire.meters.reports import MAX_VALUES, Report, Value
from .evaluation import Evaluation, EvaluationState
from .reader import Capture
from .timetable import Timetable

SIX_WEEKS = timedelta(weeks=6)
_KEPT_FOR = {1: timedelta(days=1200), 2: timedelta(days=1200), 7: timedelta(days=460)}  # by TAF; else six weeks

# Each row names the consumer of its time, so that a new tenant sees nothing of the last one.
_MIGRATIONS = (
    """
    CREATE TABLE readings (
        meter TEXT NOT NULL, obis TEXT NOT NULL, at REAL NOT NULL, consumer TEXT, value TEXT NOT NULL,
        PRIMARY KEY (at, meter, obis)) WITHOUT ROWID;
    CREATE TABLE meters (meter TEXT PRIMARY KEY, serial TEXT NOT NULL);
    CREATE TABLE evaluations (key TEXT PRIMARY KEY, profile TEXT NOT NULL, state TEXT NOT NULL);
    CREATE TABLE entries (
        number INTEGER PRIMARY KEY AUTOINCREMENT, profile TEXT NOT NULL, consumer TEXT NOT NULL, at REAL NOT NULL,
        value TEXT NOT NULL, unsent_by TEXT, keep_until REAL NOT NULL);
    CREATE INDEX entries_by_consumer ON entries (consumer, at);
    CREATE INDEX entries_by_age ON entries (keep_until);
    CREATE INDEX entries_unsent ON entries (unsent_by) WHERE unsent_by IS NOT NULL;
    CREATE TABLE outbox (
        number INTEGER PRIMARY KEY AUTOINCREMENT, partner TEXT NOT NULL, consumer TEXT NOT NULL, report TEXT NOT NULL);
    CREATE INDEX outbox_by_partner ON outbox (partner, number);
    CREATE TABLE sent (
        number INTEGER PRIMARY KEY, partner TEXT NOT NULL, consumer TEXT NOT NULL, at REAL NOT NULL,
        report TEXT NOT NULL);
    CREATE INDEX sent_by_time ON sent (at)
    """,
)


@dataclass(frozen=True)
class Parcel:
    """A report that waits for one partner."""

    number: int
    partner: str
    consumer: str
    report: Report


@dataclass
class Changes:
    """What a stored moment asks of the rest of the gateway."""

    queued: bool = False
    crossed_threshold: bool = False
    exchanged: tuple[tuple[Capture, str], ...] = ()  # with the old serial number


class MeteringStore:
    def __init__(self, path: Path) -> None:
        self._database = Database(path, _MIGRATIONS)

    def close(self) -> None:
        self._database.close()

    def record(self, moment: datetime, captures: Mapping[str, Capture], timetables: Sequence[Timetable]) -> Changes:
        changes = Changes()
        with self._database.transaction() as database:
            for capture in captures.values():
                if old_serial := _add_capture(database, capture):
                    changes.exchanged += ((capture, old_serial),)
            for timetable in timetables:
                profile = timetable.profile
                evaluation = Evaluation(timetable, self.state_of(profile))
                outcome = evaluation.advance(moment, captures)
                state = evaluation.state.model_dump_json()
                database.execute(
                    "REPLACE INTO evaluations VALUES (?, ?, ?)", (_key(profile), profile.model_dump_json(), state)
                )
                _add_entries(database, profile, outcome.kept, unsent=False)
                _add_entries(database, profile, outcome.due, unsent=True)
                if outcome.send_for:
                    changes.queued |= _queue_unsent(database, profile, outcome.send_for, moment)
                changes.crossed_threshold |= outcome.crossed_threshold
            now = moment.timestamp()
            database.execute("DELETE FROM readings WHERE at < ?", ((moment - SIX_WEEKS).timestamp(),))
            database.execute("DELETE FROM entries WHERE keep_until < ? AND unsent_by IS NULL", (now,))
            database.execute("DELETE FROM sent WHERE at < ?", ((moment - _KEPT_FOR[7]).timestamp(),))
        return changes

    def settle_ended(self, timetables: Sequence[Timetable], now: datetime) -> Changes:
        """Queue what is still owed by profiles that were withdrawn, or that ended while nothing was being read."""
        changes = Changes()
        for timetable in timetables:
            end = timetable.profile.valid_until
            if end and end < now and (last := self.state_of(timetable.profile).last) and last < end:
                changes.queued |= self.record(end, {}, [timetable]).queued
        running = {_key(each.profile) for each in timetables if each.profile.is_active_at(now)}
        for row in self._database.query("SELECT * FROM evaluations WHERE key IN (SELECT unsent_by FROM entries)"):
            if row["key"] not in running:
                profile = EvaluationProfile.model_validate_json(row["profile"])
                with self._database.transaction() as database:
                    changes.queued |= _queue_unsent(database, profile, "profile ended", now)
        return changes

    def state_of(self, profile: EvaluationProfile) -> EvaluationState:
        rows = self._database.query("SELECT state FROM evaluations WHERE key = ?", (_key(profile),))
        return EvaluationState.model_validate_json(rows[0]["state"]) if rows else EvaluationState()

    def queue(self, profile: EvaluationProfile, values: Sequence[Value], reason: str, now: datetime) -> None:
        with self._database.transaction() as database:
            _queue(database, profile, values, reason, now)

    def waiting(self) -> dict[str, int]:
        """How many reports wait for each partner."""
        return {row[0]: row[1] for row in self._database.query("SELECT partner, count(*) FROM outbox GROUP BY partner")}

    def next_parcel(self, partner: str, after: int) -> Parcel | None:
        sql = "SELECT * FROM outbox WHERE partner = ? AND number > ? ORDER BY number LIMIT 1"
        for row in self._database.query(sql, (partner, after)):
            return Parcel(row["number"], partner, row["consumer"], Report.model_validate_json(row["report"]))
        return None

    def mark_delivered(self, parcel: Parcel, now: datetime) -> None:
        with self._database.transaction() as database:
            database.execute(
                "INSERT INTO sent SELECT number, partner, consumer, ?, report FROM outbox WHERE number = ?",
                (now.timestamp(), parcel.number),
            )
            database.execute("DELETE FROM outbox WHERE number = ?", (parcel.number,))

    def readings(self, consumer: str, start: datetime, end: datetime, limit: int) -> list[Value]:
        rows = self._between("readings", "at, meter, obis", consumer, start, end, limit)
        return [Value.model_validate_json(row["value"]) for row in rows]

    def entries(self, consumer: str, start: datetime, end: datetime, limit: int) -> list[tuple[str, Value]]:
        """The evaluations' value lists, each value with its profile's id."""
        rows = self._between("entries", "at, number", consumer, start, end, limit)
        return [(row["profile"], Value.model_validate_json(row["value"])) for row in rows]

    def sent(self, consumer: str, start: datetime, end: datetime, limit: int) -> list[tuple[str, float, Report]]:
        """Each delivered report, with its partner and the Unix time of delivery."""
        rows = self._between("sent", "at, number", consumer, start, end, limit)
        return [(row["partner"], row["at"], Report.model_validate_json(row["report"])) for row in rows]

    def _between(
        self, table: str, order: str, consumer: str, start: datetime, end: datetime, limit: int
    ) -> list[sqlite3.Row]:
        sql = f"SELECT * FROM {table} WHERE consumer = ? AND at BETWEEN ? AND ? ORDER BY {order} LIMIT ?"
        return self._database.query(sql, (consumer, start.timestamp(), end.timestamp(), limit))


def _key(profile: EvaluationProfile) -> str:
    """A changed profile keeps its registers, unless it is now for another consumer or another TAF."""
    return f"{profile.id} {profile.taf} {profile.consumer_id}"


def _add_capture(database: sqlite3.Connection, capture: Capture) -> str | None:
    """Give the meter's former serial number, if another meter has taken its place."""
    meter = capture.profile
    database.executemany(
        "INSERT OR IGNORE INTO readings VALUES (?, ?, ?, ?, ?)",
        [
            (meter.id, each.obis, each.at.timestamp(), meter.consumer_id, each.model_dump_json())
            for each in capture.values
        ],
    )
    known = database.execute("SELECT serial FROM meters WHERE meter = ?", (meter.id,)).fetchone()
    if capture.serial is None or (known and known["serial"] == capture.serial):
        return None
    database.execute("REPLACE INTO meters VALUES (?, ?)", (meter.id, capture.serial))
    return known["serial"] if known else None


def _add_entries(
    database: sqlite3.Connection, profile: EvaluationProfile, values: Sequence[Value], *, unsent: bool
) -> None:
    kept_for, unsent_by = _KEPT_FOR.get(profile.taf, SIX_WEEKS), _key(profile) if unsent else None
    database.executemany(
        "INSERT INTO entries (profile, consumer, at, value, unsent_by, keep_until) VALUES (?, ?, ?, ?, ?, ?)",
        [
            (
                profile.id,
                profile.consumer_id,
                value.at.timestamp(),
                value.model_dump_json(),
                unsent_by,
                (value.at + kept_for).timestamp(),
            )
            for value in values
        ],
    )


def _queue_unsent(database: sqlite3.Connection, profile: EvaluationProfile, reason: str, now: datetime) -> bool:
    rows = database.execute("SELECT value FROM entries WHERE unsent_by = ? ORDER BY number", (_key(profile),))
    values = [Value.model_validate_json(row["value"]) for row in rows]
    _queue(database, profile, values, reason, now)
    database.execute("UPDATE entries SET unsent_by = NULL WHERE unsent_by = ?", (_key(profile),))
    return bool(values)


def _queue(
    database: sqlite3.Connection, profile: EvaluationProfile, values: Sequence[Value], reason: str, now: datetime
) -> None:
    if profile.pseudonym:
        meters = list(
            dict.fromkeys([*(channel.meter for channel in profile.channels), *(each.meter for each in values)])
        )
        names = {meter: f"{profile.pseudonym}-{number}" for number, meter in enumerate(meters, start=1)}
        values = [value.model_copy(update={"meter": names[value.meter], "serial": None}) for value in values]
    for first in range(0, len(values), MAX_VALUES):
        report = Report(
            id=secrets.token_hex(16),
            taf=profile.taf,
            metering_point=profile.pseudonym or profile.metering_point,
            reason=reason,
            created_at=now,
            values=tuple(values[first : first + MAX_VALUES]),
        ).model_dump_json()
        database.executemany(
            "INSERT INTO outbox (partner, consumer, report) VALUES (?, ?, ?)",
            [(partner, profile.consumer_id, report) for partner in dict.fromkeys(profile.wan_profiles)],
        )
