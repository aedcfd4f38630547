"""The measured values that gateways have reported."""

from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from ...link.storage import Database
from ...wire.meters.reports import Report, Value
from .losses import Balance, FeederConfig, MeteringPoint, balance_feeder

_MIGRATIONS = (
    """
    CREATE TABLE reports (
        number INTEGER PRIMARY KEY, gateway TEXT NOT NULL, id TEXT NOT NULL, metering_point TEXT NOT NULL,
        taf INTEGER NOT NULL, reason TEXT NOT NULL, received_at REAL NOT NULL, cms BLOB NOT NULL, UNIQUE (gateway, id));
    CREATE TABLE measured (
        report INTEGER NOT NULL REFERENCES reports, gateway TEXT NOT NULL, metering_point TEXT NOT NULL,
        at REAL NOT NULL, value TEXT NOT NULL);
    CREATE INDEX measured_by_point ON measured (gateway, metering_point, at)
    """,
)


@dataclass(frozen=True)
class ReportedValue:
    gateway: str
    metering_point: str
    taf: int
    reason: str
    value: Value


class ReadingStore:
    """Each report is also kept as it was signed, as evidence."""

    def __init__(self, path: Path) -> None:
        self._database = Database(path, _MIGRATIONS)

    def close(self) -> None:
        self._database.close()

    def add(self, gateway: str, report: Report, cms: bytes, now: datetime) -> bool:
        """Say whether the report is new. A gateway sends one again when it missed our answer."""
        point = report.metering_point
        with self._database.transaction() as database:
            added = database.execute(
                "INSERT OR IGNORE INTO reports VALUES (NULL, ?, ?, ?, ?, ?, ?, ?)",
                (gateway, report.id, point, report.taf, report.reason, now.timestamp(), cms),
            )
            if not added.rowcount:
                return False
            database.executemany(
                "INSERT INTO measured VALUES (?, ?, ?, ?, ?)",
                [
                    (added.lastrowid, gateway, point, each.at.timestamp(), each.model_dump_json())
                    for each in report.values
                ],
            )
        return True

    def values(
        self, point: MeteringPoint | None = None, start: datetime | None = None, end: datetime | None = None
    ) -> list[ReportedValue]:
        """In order of time, from `start` to `end` inclusive."""
        rows = self._database.query(
            "SELECT m.gateway, m.metering_point, taf, reason, value FROM measured m JOIN reports ON number = report "
            f"WHERE at BETWEEN ? AND ? {'AND m.gateway = ? AND m.metering_point = ?' if point else ''} "
            "ORDER BY at, m.rowid",
            (
                start.timestamp() if start else float("-inf"),
                end.timestamp() if end else float("inf"),
                *((point.gateway, point.metering_point) if point else ()),
            ),
        )
        return [ReportedValue(row[0], row[1], row[2], row[3], Value.model_validate_json(row[4])) for row in rows]

    def balances(
        self, feeder: FeederConfig, start: datetime | None = None, end: datetime | None = None
    ) -> list[Balance]:
        return balance_feeder(
            feeder, {point: [each.value for each in self.values(point, start, end)] for point in feeder.points}
        )
