"""The EMS's database. Writes queue up behind the caller's back, so nothing ever waits for the disk by accident."""

import asyncio
import errno
import logging
from collections.abc import Sequence
from pathlib import Path
from sqlite3 import SQLITE_FULL, SQLITE_IOERR, Row
from typing import TypeVar

from filelock import FileLock, Timeout
from pydantic import BaseModel, ValidationError

from ...base.errors import InputError, StorageError
from ...link.clock import Clock
from ...link.service import Service
from ...link.storage import Database

log = logging.getLogger(__name__)

Model = TypeVar("Model", bound=BaseModel)
Statement = tuple[str, Sequence[object]]

DATABASE_NAME = "ems.db"
MIGRATIONS = (
    """
    CREATE TABLE state (key TEXT PRIMARY KEY, value TEXT NOT NULL);
    CREATE TABLE outbox (aemp TEXT NOT NULL, at TEXT NOT NULL, payload BLOB NOT NULL, PRIMARY KEY (aemp, at));
    CREATE TABLE limit_records (key TEXT PRIMARY KEY, started_at REAL NOT NULL, ended_at REAL, record TEXT NOT NULL);
    CREATE INDEX limit_records_by_time ON limit_records (started_at)
    """,
)
RETRY_S = 15.0
_LINGER_S = 1.0


class Store(Service):
    """`problem` says why the disk cannot be written, for as long as that is so."""

    def __init__(self, folder: Path, clock: Clock) -> None:
        super().__init__()
        self.problem: str | None = None
        self.was_read = False
        self._folder = folder
        self._clock = clock
        self._database: Database | None = None
        self._state: dict[str, str] = {}
        self._pending: dict[object, Statement] = {}
        self._writing: dict[object, Statement] = {}
        self._has_work = asyncio.Event()
        self._turn = asyncio.Lock()
        self._lock = FileLock(folder / "ems.lock", blocking=False, thread_local=False, mode=0o600)

    async def start(self) -> None:
        try:
            rows = await self._clock.in_thread(lambda: self._open().query("SELECT key, value FROM state"))
            self._state, self.was_read = {row["key"]: row["value"] for row in rows}, True
        except StorageError as error:
            if not _is_fault_of_the_disk(error):
                raise
            self._report(error)
        self.spawn(self._write_behind())

    async def stop(self) -> None:
        await super().stop()
        await self.try_flush()
        if self._database:
            await self._clock.in_thread(self._database.close)
        self._lock.release()

    def get(self, key: str, model: type[Model]) -> Model | None:
        """What was stored under `key` when the EMS started."""
        try:
            return model.model_validate_json(self._state[key]) if key in self._state else None
        except ValidationError as error:
            raise StorageError(f"{self._folder / DATABASE_NAME}: the entry {key!r} is damaged") from error

    def put(self, key: str, value: BaseModel | None) -> None:
        if value is None:
            self.write(key, "DELETE FROM state WHERE key = ?", (key,))
        else:
            self.write(key, "INSERT OR REPLACE INTO state VALUES (?, ?)", (key, value.model_dump_json()))

    def write(self, key: object, sql: str, parameters: Sequence[object]) -> None:
        """Queue a statement that may safely run twice. It replaces a queued one with the same key."""
        self._pending[key] = (sql, parameters)
        self._has_work.set()

    def withdraw(self, key: object) -> bool:
        """Take a statement back, and say whether that was in time."""
        return key not in self._writing and self._pending.pop(key, None) is not None

    async def try_flush(self) -> None:
        """Write all that is queued now. If that fails, `problem` says why, and it stays queued."""
        async with self._turn:
            if self._pending or self.problem:
                await self._write_pending()

    async def query(self, sql: str, parameters: Sequence[object] = ()) -> list[Row]:
        return await self._clock.in_thread(self._database.query, sql, parameters) if self._database else []

    async def _write_behind(self) -> None:
        while True:
            await self._has_work.wait()
            await self._clock.sleep(RETRY_S if self.problem else _LINGER_S)
            self._has_work.clear()
            await self.try_flush()

    async def _write_pending(self) -> None:
        batch = self._writing = dict(self._pending)
        try:
            await self._clock.in_thread(self._commit, list(batch.values()))
        except StorageError as error:
            self._report(error)
            return
        finally:
            self._writing = {}
        for key, statement in batch.items():
            if self._pending.get(key) is statement:
                del self._pending[key]
        if self.problem:
            log.info("the disk can be written again, and all that waited is stored")
            self.problem = None

    def _commit(self, statements: list[Statement]) -> None:
        with self._open().transaction() as connection:
            for sql, parameters in statements:
                connection.execute(sql, parameters)

    def _open(self) -> Database:
        if self._database is None:
            try:
                self._folder.mkdir(mode=0o700, parents=True, exist_ok=True)
                self._lock.acquire()
            except Timeout:
                raise InputError(f"{self._folder}: another EMS is running on this state folder") from None
            except OSError as error:
                raise StorageError(f"{self._folder}: {error.strerror}") from error
            try:
                self._database = Database(self._folder / DATABASE_NAME, MIGRATIONS)
            except StorageError:
                self._lock.release()
                raise
        return self._database

    def _report(self, error: StorageError) -> None:
        if self.problem is None:
            log.error("%s. Free some space: limits are still obeyed, but not acknowledged until they are stored", error)
        self.problem = str(error)
        self._has_work.set()


def _is_fault_of_the_disk(error: StorageError) -> bool:
    """It is full or failing, which must not keep the EMS from obeying. A damaged or newer file is another matter."""
    cause = error.__cause__
    if isinstance(cause, OSError):
        return cause.errno in (errno.ENOSPC, errno.EDQUOT)
    return getattr(cause, "sqlite_errorcode", 0) & 0xFF in (SQLITE_FULL, SQLITE_IOERR)  # The low byte is the kind.
