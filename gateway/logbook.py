"""The system, consumer and calibration logs, and who may read which (TR-03109-1 v1.0, pages 125 to 129)."""

import asyncio
import logging
import sqlite3
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Literal

from ..base.errors import RefusedError, StorageError
from ..base.text import printable
from ..link.administration.management import LogName, LogRecord
from ..link.clock import Clock
from ..link.service import Service
from ..link.storage import Database
from .state import read_setting, write_setting

log = logging.getLogger("smgwkit.gateway")

Reader = Literal["gwa", "technician", "consumer"]
Level = Literal["I", "W", "E"]

MAX_PAGE_RECORDS = 1000
_READERS: dict[LogName, tuple[Reader, ...]] = {
    "system": ("gwa", "technician"),
    "consumer": ("consumer",),
    "calibration": ("gwa",),
}
_RETENTION = timedelta(days=460)  # 15 months at least. The calibration log is kept for good.
_BATCH_S = 0.25
_DISK_RETRY_S = 30
_MAX_UNWRITTEN = 100_000
_PYTHON_LEVELS = {"I": logging.INFO, "W": logging.WARNING, "E": logging.ERROR}


@dataclass(frozen=True)
class Entry:
    log: LogName
    at: datetime
    level: Level
    event_type: str
    message: str
    subject: str | None = None
    consumer_id: str | None = None
    destination: str | None = None


class Logbook(Service):
    """Adding never waits for the disk. Entries are written within a quarter of a second, in batches."""

    def __init__(self, database: Database, clock: Clock, gateway_id: str) -> None:
        super().__init__()
        self._database = database
        self._clock = clock
        self._gateway_id = gateway_id
        self._unwritten: list[Entry] = []
        self._due = asyncio.Event()
        self._writing = asyncio.Lock()

    async def start(self) -> None:
        self.spawn(self._keep_writing())

    async def stop(self) -> None:
        await self._flush()
        await super().stop()

    def system(self, event_type: str, message: str, level: Level = "I", *, subject: str | None = None) -> None:
        log.log(_PYTHON_LEVELS[level], "%s: %s", self._gateway_id, printable(message))
        self._add(Entry("system", self._clock.now(), level, event_type, message, subject))

    def consumer(
        self,
        consumer_id: str | None,
        event_type: str,
        message: str,
        level: Level = "I",
        *,
        subject: str | None = None,
        destination: str | None = None,
    ) -> None:
        self._add(Entry("consumer", self._clock.now(), level, event_type, message, subject, consumer_id, destination))

    def calibration(self, event_type: str, message: str, level: Level = "I", *, subject: str | None = None) -> None:
        self._add(Entry("calibration", self._clock.now(), level, event_type, message, subject))

    async def read(
        self, name: LogName, reader: Reader, *, consumer_id: str | None = None, after: int = 0
    ) -> list[LogRecord]:
        """One page of records, oldest first. A consumer gets only those of `consumer_id`."""
        if reader not in _READERS[name]:
            raise RefusedError(f"the {name} log is for the {' and the '.join(_READERS[name])} only")
        await self._flush()
        own, parameters = ("AND user_identity = ?", [consumer_id]) if name == "consumer" else ("", [])
        rows = await self._clock.in_thread(
            self._database.query,
            f"SELECT * FROM log WHERE log = ? {own} AND record_number > ? ORDER BY record_number LIMIT ?",
            [name, *parameters, after, MAX_PAGE_RECORDS],
        )
        return [LogRecord.model_validate(dict(row)) for row in rows]

    def _add(self, entry: Entry) -> None:
        if len(self._unwritten) < _MAX_UNWRITTEN or entry.log == "calibration":
            self._unwritten.append(entry)
        self._due.set()

    async def _keep_writing(self) -> None:
        while await self._due.wait():
            self._due.clear()
            await self._clock.sleep(_BATCH_S if await self._flush() else _DISK_RETRY_S)

    async def _flush(self) -> bool:
        async with self._writing:
            if not (batch := list(self._unwritten)):
                return True
            try:
                await self._clock.in_thread(self._write, batch)
            except StorageError as error:
                log.error("%s: the logs are kept in memory for now: %s", self._gateway_id, error)
                self._due.set()
                return False
            del self._unwritten[: len(batch)]
            return True

    def _write(self, batch: list[Entry]) -> None:
        with self._database.transaction() as transaction:
            write_entries(transaction, batch)
            today = batch[-1].at.date().isoformat()
            if read_setting(self._database, "logs_pruned_on") != today:
                oldest = (batch[-1].at - _RETENTION).isoformat()
                # The newest record of a log always stays, so that its numbers never start again.
                transaction.execute(
                    "DELETE FROM log WHERE log IN ('system', 'consumer') AND datetime < ? AND record_number < "
                    "(SELECT MAX(record_number) FROM log AS same WHERE same.log = log.log)",
                    (oldest,),
                )
                write_setting(transaction, "logs_pruned_on", today)


def write_entries(transaction: sqlite3.Connection, entries: list[Entry]) -> None:
    """For a change that must reach the disk together with its record."""
    transaction.executemany(
        "INSERT INTO log SELECT ?1, COALESCE(MAX(record_number), 0) + 1, ?2, ?3, ?4, ?5, ?6, ?7, ?8, ?9 "
        "FROM log WHERE log = ?1",
        [
            (
                each.log,
                each.at.isoformat(),
                each.level,
                each.event_type,
                "S" if each.level == "I" else "F",
                printable(each.message),
                each.subject,
                each.consumer_id,
                each.destination,
            )
            for each in entries
        ],
    )
