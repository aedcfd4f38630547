"""The aEMP's database. Every call blocks. Times are seconds since the epoch, which is UTC."""

import json
import sqlite3
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime
from pathlib import Path

from ...link.storage import Database
from ...wire.messages import Flexibility, Phase, Status
from ...wire.prices.slots import PriceSlot
from ..fleet.commands import Command
from ..fleet.config import SiteConfig
from ..fleet.memory import Memory
from ..fleet.models import CommandView, Delivery, Progress, Reading, moment
from ..fleet.order import Order
from ..fleet.requests import NotFoundError
from ..fleet.site import REMEMBERED_ORDERS, Site
from ..fleet.state import Fleet, Unsaved
from .line_protocol import flexibility_line, price_line, reading_line
from .mark import read_mark, renew_mark
from .rows import (
    ORDERS,
    PROGRESS,
    UNDELIVERED,
    WRITE_COMMAND,
    WRITE_ORDER,
    command_row,
    order_row,
    read_command,
    read_delivery,
    read_order,
)
from .schema import MIGRATIONS

_SAME_READING = (
    "SELECT 1 FROM readings WHERE (site, at) = (?,?) AND (power_w, limit_w, details, estimated_w) IS (?,?,?,?)"
)
_DELETED_AT_ONCE = 20_000

Tags = dict[str, str | None]


@dataclass
class Batch:
    """All that is written in one transaction."""

    commands: list[Command] = field(default_factory=list[Command])
    cancellations: list[tuple[float, int]] = field(default_factory=list[tuple[float, int]])
    orders: set[Order] = field(default_factory=set[Order])
    sites: set[Site] = field(default_factory=set[Site])
    readings: list[tuple[Tags, Status, Phase | None, float | None]] = field(
        default_factory=list[tuple[Tags, Status, Phase | None, float | None]]
    )
    flexibility: list[tuple[Tags, Flexibility]] = field(default_factory=list[tuple[Tags, Flexibility]])
    prices: list[PriceSlot] = field(default_factory=list[PriceSlot])
    lines: list[str | None] = field(default_factory=list[str | None])
    run: int = 0
    memory: Memory | None = None
    # Filled by the write: each site and time at which another reading was stored already.
    clashes: set[tuple[str, datetime]] = field(default_factory=set[tuple[str, datetime]])

    def take_from(self, fleet: Fleet) -> None:
        unsaved, fleet.unsaved = fleet.unsaved, Unsaved()
        self.commands, self.orders, self.sites = list(unsaved.commands.values()), unsaved.orders, unsaved.sites
        self.cancellations = unsaved.cancellations
        self.run, self.memory = fleet.run, replace(fleet.memory)


class Store:
    """With `max_spooled_lines`, each new measurement also waits in the spool until InfluxDB has it."""

    def __init__(self, path: Path, max_spooled_lines: int | None = None) -> None:
        self._database = Database(path, MIGRATIONS)
        # A long query of the console's must not hold up a command.
        self._reader = Database(path, MIGRATIONS)
        self._max_spooled_lines = max_spooled_lines
        self._mark_path = path.with_suffix(".mark")
        self._is_marked = False
        self._counted: Memory | None = None

    def close(self) -> None:
        self._reader.close()
        self._database.close()

    def write(self, batch: Batch) -> None:
        needs_mark = not self._is_marked or batch.commands or batch.cancellations
        mark = renew_mark(self._mark_path) if needs_mark else None
        with self._database.transaction() as sql:
            sql.executemany(WRITE_COMMAND, map(command_row, batch.commands))
            sql.executemany(
                "UPDATE commands SET cancelled_at = coalesce(cancelled_at, ?) WHERE id = ?", batch.cancellations
            )
            sql.executemany(WRITE_ORDER, [order_row(order) for order in batch.orders])
            sql.executemany(
                "INSERT OR REPLACE INTO sites VALUES (?, 1, ?, ?, ?, ?)",
                [
                    (each.name, each.config.transformer, each.config.substation, each.left, each.in_doubt)
                    for each in batch.sites
                ],
            )
            if (memory := batch.memory) and memory != self._counted:
                counters = (memory.last_command, memory.revision, memory.lost_ids.start, memory.lost_ids.stop)
                sql.execute(
                    """UPDATE counters SET command = ?, revision = ?, first_lost_id = ?, after_lost_id = ?, doubted = ?,
                    doubts_newcomers = ?, asked_at = ?""",
                    (*counters, memory.doubted, memory.doubts_newcomers, memory.asked_s),
                )
                sql.execute("INSERT OR REPLACE INTO runs VALUES (?, ?)", (batch.run, memory.revision))
            if needs_mark:
                sql.execute("UPDATE counters SET mark = ?", (mark,))
            self._write_measurements(sql, batch)
        self._is_marked, self._counted = True, batch.memory

    def _write_measurements(self, sql: sqlite3.Connection, batch: Batch) -> None:
        lines = list(batch.lines)
        spooling = self._max_spooled_lines is not None
        for tags, status, phase, quota_w in batch.readings:
            details = json.dumps(status.details) if status.details else None
            row = (tags["site"], status.at.timestamp(), status.power_w, status.limit_w, phase, quota_w, details)
            insert = "INSERT OR IGNORE INTO readings VALUES (?,?,?,?,?,?,?,?)"
            if sql.execute(insert, (*row, status.estimated_w)).rowcount:
                lines += [reading_line(tags, status, phase, quota_w)] if spooling else []
            elif not sql.execute(_SAME_READING, (*row[:4], details, status.estimated_w)).fetchone():
                batch.clashes.add((str(tags["site"]), status.at))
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

    def note_unstored_command(self) -> None:
        """It takes no room, and lets a restart see that the database lacks something."""
        self._is_marked = False
        renew_mark(self._mark_path)

    def is_as_it_was_left(self) -> bool:
        """Ask before the first write."""
        stored = self._reader.query("SELECT mark FROM counters")[0][0]
        self._is_marked = stored is not None and stored == read_mark(self._mark_path)
        return self._is_marked or (stored is None and not self._mark_path.exists())

    def memory(self) -> Memory:
        row = self._reader.query("SELECT * FROM counters")[0]
        return Memory(
            last_command=row["command"],
            revision=row["revision"],
            runs={run["id"]: run["revision"] for run in self._reader.query("SELECT * FROM runs")},
            lost_ids=range(row["first_lost_id"], row["after_lost_id"]),
            doubted=row["doubted"],
            doubts_newcomers=bool(row["doubts_newcomers"]),
            asked_s=row["asked_at"],
        )

    def commands_to_restore(self) -> list[Command]:
        """Those that bind newcomers, and those that were learnt."""
        sql = "SELECT * FROM commands WHERE binds OR sequence = 0 ORDER BY sequence"
        return [read_command(row) for row in self._reader.query(sql)]

    def sites_to_restore(self, configs: Mapping[str, SiteConfig]) -> list[Site]:
        """Each in the place that it last had. Format 1 noted none, so there `configs` gives it."""
        sites: dict[str, Site] = {}
        recent = f"{ORDERS} WHERE site = ? AND ended_at IS NOT NULL ORDER BY ended_at DESC, command DESC LIMIT ?"
        for name, placed, transformer, substation, left, in_doubt in self._reader.query("SELECT * FROM sites"):
            config = configs.get(name)
            if config is None or (placed and (config.transformer, config.substation) != (transformer, substation)):
                config = SiteConfig.model_construct(transformer=transformer, substation=substation)
            past = [read_order(row) for row in reversed(self._reader.query(recent, (name, REMEMBERED_ORDERS)))]
            sites[name] = Site(name, config, 0, past=past, left=left, in_doubt=bool(in_doubt))
        for row in self._reader.query(f"{ORDERS} WHERE ended_at IS NULL ORDER BY sequence"):
            sites[row["site"]].orders.append(read_order(row))
        return list(sites.values())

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
        view.deliveries = [read_delivery(row) for row in self._reader.query(f"{ORDERS} WHERE command = ?", (number,))]
        return view

    def commands(self, limit: int, before: int | None = None) -> list[CommandView]:
        """The newest first."""
        sql = "SELECT * FROM commands WHERE ?1 IS NULL OR id < ?1 ORDER BY id DESC LIMIT ?2"
        return [self._command_view(row) for row in self._reader.query(sql, (before, limit))]

    def _command_view(self, row: sqlite3.Row) -> CommandView:
        sql = f"""SELECT {PROGRESS},
            count(*), sum(ended_at IS NULL), count(late_seconds), sum({UNDELIVERED})
            FROM orders WHERE command = ? GROUP BY 1"""
        groups = self._reader.query(sql, (row["id"],))
        return CommandView(
            **{name: row[name] for name in ("id", "phase", "target", "issuer")},
            issued_at=moment(float(row["issued_at"])),
            start=moment(float(row["start_at"])),
            end=moment(row["end_at"]),
            cancelled_at=moment(row["cancelled_at"]),
            counts=dict.fromkeys(Progress, 0) | {Progress(state): count for state, count, *_ in groups},
            open_sites=sum(group[2] for group in groups),
            late_sites=sum(group[3] for group in groups),
            undelivered_sites=sum(group[4] for group in groups),
            binds_newcomers=bool(row["binds"]) and row["cancelled_at"] is None,
            learnt=not row["sequence"],
        )

    def orders_of(self, site: str, since_s: float, limit: int) -> list[tuple[Order, Delivery]]:
        """Those that had not ended by `since_s`, the newest first."""
        sql = f"{ORDERS} WHERE site = ? AND (ended_at IS NULL OR ended_at > ?) ORDER BY command DESC LIMIT ?"
        return [(read_order(row), read_delivery(row)) for row in self._reader.query(sql, (site, since_s, limit))]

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
        ended = """SELECT id FROM commands WHERE issued_at < ?1 AND NOT binds AND NOT EXISTS
            (SELECT 1 FROM orders WHERE command = id AND (ended_at IS NULL OR ended_at >= ?1))"""
        for row in self._reader.query(ended, (commands_before_s,)):
            self._database.query("DELETE FROM commands WHERE id = ?", (row["id"],))
