"""The aEMP's database. Every call blocks. Times are seconds since the epoch, which is UTC."""

import json
import sqlite3
from collections.abc import Iterable
from dataclasses import astuple, dataclass, field
from pathlib import Path

from ...link.storage import Database
from ...wire.messages import Flexibility, Phase, Status
from ...wire.prices.slots import PriceSlot
from ..fleet.models import CommandView, Delivery, Progress, Reading, moment
from ..fleet.state import REMEMBERED_ORDERS, Command, NotFoundError
from ..fleet.timeline import Order
from .line_protocol import flexibility_line, price_line, reading_line

_MIGRATIONS = [
    """
    CREATE TABLE commands (
        id INTEGER PRIMARY KEY, phase TEXT NOT NULL, target TEXT NOT NULL, issuer TEXT NOT NULL,
        issued_at REAL NOT NULL, start_at REAL NOT NULL, end_at REAL, request_id TEXT UNIQUE, cancelled_at REAL);
    CREATE TABLE orders (
        command INTEGER NOT NULL REFERENCES commands ON DELETE CASCADE, site TEXT NOT NULL, max_w REAL, min_w REAL,
        start_at REAL NOT NULL, end_at REAL, sent_at REAL, acknowledged_at REAL, obeyed_at REAL, violated_at REAL,
        ended_at REAL, PRIMARY KEY (command, site)) WITHOUT ROWID;
    CREATE INDEX orders_of_site ON orders (site, ended_at);
    CREATE INDEX open_orders ON orders (command) WHERE ended_at IS NULL;
    CREATE TABLE readings (
        site TEXT NOT NULL, at REAL NOT NULL, power_w REAL, limit_w REAL, phase TEXT, quota_w REAL, details TEXT,
        PRIMARY KEY (site, at)) WITHOUT ROWID;
    CREATE TABLE flexibility (
        site TEXT PRIMARY KEY, at REAL NOT NULL, reducible_w REAL NOT NULL, increasable_w REAL NOT NULL) WITHOUT ROWID;
    CREATE TABLE prices (start_at REAL PRIMARY KEY, end_at REAL NOT NULL, eur_per_kwh REAL NOT NULL) WITHOUT ROWID;
    CREATE TABLE spool (id INTEGER PRIMARY KEY AUTOINCREMENT, line TEXT NOT NULL);
    CREATE TABLE counters (command INTEGER NOT NULL, revision INTEGER NOT NULL);
    INSERT INTO counters VALUES (0, 0)
    """
]

_PROGRESS = """CASE WHEN violated_at IS NOT NULL THEN 'violated' WHEN obeyed_at IS NOT NULL THEN 'obeyed'
    WHEN acknowledged_at IS NOT NULL THEN 'acknowledged' WHEN sent_at IS NOT NULL THEN 'sent'
    WHEN ended_at IS NOT NULL THEN 'missed' ELSE 'pending' END"""
_ORDERS = f"""SELECT orders.*, orders.start_at AS start, orders.end_at AS end, phase, {_PROGRESS} AS state,
    commands.start_at AS ordered_start_at FROM orders JOIN commands ON id = command"""
_ORDER_TIMES = ("start", "end", "sent_at", "acknowledged_at", "obeyed_at", "violated_at", "ended_at")
_DELETED_AT_ONCE = 20_000

Tags = dict[str, str | None]


@dataclass
class Batch:
    """All that is written in one transaction."""

    commands: list[Command] = field(default_factory=list[Command])
    cancellations: list[tuple[float, int]] = field(default_factory=list[tuple[float, int]])
    orders: set[Order] = field(default_factory=set[Order])
    readings: list[tuple[Tags, Status, Phase | None, float | None]] = field(
        default_factory=list[tuple[Tags, Status, Phase | None, float | None]]
    )
    flexibility: list[tuple[Tags, Flexibility]] = field(default_factory=list[tuple[Tags, Flexibility]])
    prices: list[PriceSlot] = field(default_factory=list[PriceSlot])
    lines: list[str | None] = field(default_factory=list[str | None])
    revision: int = 0


class Store:
    """With `max_spooled_lines`, each new measurement also waits in the spool until InfluxDB has it."""

    def __init__(self, path: Path, max_spooled_lines: int | None = None) -> None:
        self._database = Database(path, _MIGRATIONS)
        # A long query of the console's must not hold up a command.
        self._reader = Database(path, _MIGRATIONS)
        self._max_spooled_lines = max_spooled_lines

    def close(self) -> None:
        self._reader.close()
        self._database.close()

    def write(self, batch: Batch) -> None:
        with self._database.transaction() as sql:
            sql.executemany(
                "INSERT OR IGNORE INTO commands VALUES (?,?,?,?,?,?,?,?,NULL)", map(astuple, batch.commands)
            )
            sql.executemany("UPDATE commands SET cancelled_at = ? WHERE id = ?", batch.cancellations)
            sql.executemany(
                "INSERT OR REPLACE INTO orders SELECT ?1,?2,?3,?4,?5,?6,?7,?8,?9,?10,?11 FROM commands WHERE id = ?1",
                [_order_row(order) for order in batch.orders],
            )
            if batch.commands or batch.orders:
                last_command = max((command.id for command in batch.commands), default=0)
                sql.execute(
                    "UPDATE counters SET command = max(command, ?), revision = ?", (last_command, batch.revision)
                )
            self._write_measurements(sql, batch)

    def _write_measurements(self, sql: sqlite3.Connection, batch: Batch) -> None:
        lines = list(batch.lines)
        spooling = self._max_spooled_lines is not None
        for tags, status, phase, quota_w in batch.readings:
            details = json.dumps(status.details) if status.details else None
            row = (tags["site"], status.at.timestamp(), status.power_w, status.limit_w, phase, quota_w, details)
            if sql.execute("INSERT OR IGNORE INTO readings VALUES (?,?,?,?,?,?,?)", row).rowcount and spooling:
                lines.append(reading_line(tags, status, phase, quota_w))
        for tags, report in batch.flexibility:
            row = (tags["site"], report.at.timestamp(), report.reducible_w, report.increasable_w)
            sql.execute("INSERT OR REPLACE INTO flexibility VALUES (?,?,?,?)", row)
            lines += [flexibility_line(tags, report)] if spooling else []
        for slot in batch.prices:
            row = (slot.start.timestamp(), slot.end.timestamp(), slot.eur_per_kwh)
            if not sql.execute("SELECT 1 FROM prices WHERE (start_at, end_at, eur_per_kwh) = (?,?,?)", row).fetchone():
                sql.execute("DELETE FROM prices WHERE start_at > ?1 - 86400 AND end_at > ?1 AND start_at < ?2", row[:2])
                sql.execute("INSERT OR REPLACE INTO prices VALUES (?,?,?)", row)
                lines += [price_line(slot)] if spooling else []
        if lines:
            sql.executemany("INSERT INTO spool (line) VALUES (?)", [(line,) for line in lines if line])
            sql.execute("DELETE FROM spool WHERE id <= (SELECT max(id) FROM spool) - ?", (self._max_spooled_lines,))

    def counters(self) -> tuple[int, int]:
        """The last command's id, and the last id of a state."""
        command, revision = self._reader.query("SELECT command, revision FROM counters")[0]
        return command, revision

    def orders_to_restore(self, sites: Iterable[str]) -> list[Order]:
        rows = self._reader.query(f"{_ORDERS} WHERE ended_at IS NULL")
        for site in sites:
            recent = f"{_ORDERS} WHERE site = ? AND ended_at IS NOT NULL ORDER BY ended_at DESC LIMIT ?"
            rows += self._reader.query(recent, (site, REMEMBERED_ORDERS))
        return [_order(row) for row in sorted(rows, key=lambda row: row["command"])]

    def flexibility(self) -> dict[str, Flexibility]:
        return {
            site: Flexibility(at=moment(float(at_s)), reducible_w=reducible_w, increasable_w=increasable_w)
            for site, at_s, reducible_w, increasable_w in self._reader.query("SELECT * FROM flexibility")
        }

    def command_of_request(self, request_id: str) -> int | None:
        rows = self._reader.query("SELECT id FROM commands WHERE request_id = ?", (request_id,))
        return rows[0]["id"] if rows else None

    def command(self, number: int) -> CommandView:
        rows = self._reader.query("SELECT * FROM commands WHERE id = ?", (number,)) if 0 < number < 2**63 else []
        if not rows:
            raise NotFoundError(f"there is no command {number}")
        view = self._command_view(rows[0])
        view.deliveries = [_delivery(row) for row in self._reader.query(f"{_ORDERS} WHERE command = ?", (number,))]
        return view

    def commands(self, limit: int, before: int | None = None) -> list[CommandView]:
        """The newest first."""
        sql = "SELECT * FROM commands WHERE ?1 IS NULL OR id < ?1 ORDER BY id DESC LIMIT ?2"
        return [self._command_view(row) for row in self._reader.query(sql, (before, limit))]

    def _command_view(self, row: sqlite3.Row) -> CommandView:
        sql = f"SELECT {_PROGRESS}, count(*), sum(ended_at IS NULL) FROM orders WHERE command = ? GROUP BY 1"
        groups = self._reader.query(sql, (row["id"],))
        return CommandView(
            **{name: row[name] for name in ("id", "phase", "target", "issuer")},
            issued_at=moment(float(row["issued_at"])),
            start=moment(float(row["start_at"])),
            end=moment(row["end_at"]),
            cancelled_at=moment(row["cancelled_at"]),
            counts=dict.fromkeys(Progress, 0) | {Progress(state): count for state, count, _ in groups},
            open_sites=sum(group[2] for group in groups),
        )

    def orders_of(self, site: str, since_s: float, limit: int) -> list[tuple[Order, Delivery]]:
        """Those that had not ended by `since_s`, the newest first."""
        sql = f"{_ORDERS} WHERE site = ? AND (ended_at IS NULL OR ended_at > ?) ORDER BY command DESC LIMIT ?"
        return [(_order(row), _delivery(row)) for row in self._reader.query(sql, (site, since_s, limit))]

    def readings(self, site: str, since_s: float, until_s: float, limit: int) -> list[Reading]:
        """The newest `limit` of the span, the oldest first."""
        sql = "SELECT * FROM readings WHERE site = ? AND at >= ? AND at < ? ORDER BY at DESC LIMIT ?"
        return [
            Reading.model_validate({**row, "at": moment(row["at"]), "details": json.loads(row["details"] or "{}")})
            for row in reversed(self._reader.query(sql, (site, since_s, until_s, limit)))
        ]

    def peak_power(self, site: str, since_s: float, step_s: float) -> list[tuple[float, float | None]]:
        """The highest reading of each step, with its time."""
        sql = "SELECT at, max(power_w) FROM readings WHERE site = ? AND at >= ? GROUP BY CAST(at / ? AS INT) ORDER BY 1"
        return [(at_s, power_w) for at_s, power_w in self._reader.query(sql, (site, since_s, step_s))]

    def prices(self, since_s: float, until_s: float) -> list[PriceSlot]:
        sql = "SELECT * FROM prices WHERE end_at > ? AND start_at < ? ORDER BY start_at"
        return [
            PriceSlot(start=moment(float(start_s)), end=moment(float(end_s)), eur_per_kwh=price)
            for start_s, end_s, price in self._reader.query(sql, (since_s, until_s))
        ]

    def spooled(self, limit: int) -> list[tuple[int, str]]:
        return [(row[0], row[1]) for row in self._reader.query("SELECT * FROM spool ORDER BY id LIMIT ?", (limit,))]

    def spool_length(self) -> int:
        sql = "SELECT coalesce((SELECT max(id) FROM spool) - (SELECT min(id) FROM spool) + 1, 0)"
        return self._reader.query(sql)[0][0]

    def unspool(self, last_id: int) -> None:
        self._database.query("DELETE FROM spool WHERE id <= ?", (last_id,))

    def forget(self, readings_before_s: float, commands_before_s: float) -> None:
        """In short transactions, so that no command waits long."""
        site, deleted = "", 0
        while site is not None:
            with self._database.transaction() as sql:
                while deleted < _DELETED_AT_ONCE and site is not None:
                    site = sql.execute("SELECT min(site) FROM readings WHERE site > ?", (site,)).fetchone()[0]
                    old = "DELETE FROM readings WHERE site = ? AND at < ?"
                    deleted += 10 + sql.execute(old, (site, readings_before_s)).rowcount
            deleted = 0
        self._database.query("DELETE FROM prices WHERE end_at < ?", (readings_before_s,))
        ended = """SELECT id FROM commands WHERE issued_at < ?1 AND NOT EXISTS
            (SELECT 1 FROM orders WHERE command = id AND (ended_at IS NULL OR ended_at >= ?1))"""
        for row in self._reader.query(ended, (commands_before_s,)):
            self._database.query("DELETE FROM commands WHERE id = ?", (row["id"],))


def _order_row(order: Order) -> tuple[object, ...]:
    return (
        *(order.command, order.site, order.max_w, order.min_w, order.start_s, order.end_s),
        *(order.sent_s, order.acknowledged_s, order.obeyed_s, order.violated_s, order.ended_s),
    )


def _order(row: sqlite3.Row) -> Order:
    start_s, end_s, *progress = (row[name] for name in _ORDER_TIMES)
    quota = (Phase(row["phase"]), row["max_w"], row["min_w"])
    return Order(row["command"], row["site"], *quota, row["ordered_start_at"], start_s, end_s, 0, *progress)


def _delivery(row: sqlite3.Row) -> Delivery:
    return Delivery.model_validate({**row, **{name: moment(row[name]) for name in _ORDER_TIMES}})
