"""SQLite databases that are private and durable, and the format versions of all that is stored."""

import json
import sqlite3
import threading
from collections.abc import Generator, Sequence
from contextlib import closing, contextmanager, suppress
from pathlib import Path

from ..base.errors import StorageError
from ..base.sqlite import connect

# How SQLite says that a file could not grow, where it does not say that the disk is full.
_NO_ROOM = (sqlite3.SQLITE_IOERR_WRITE, sqlite3.SQLITE_IOERR_SHMOPEN, sqlite3.SQLITE_IOERR_SHMSIZE)


class Database:
    """One file, usable from any thread. An existing one opens and can be read on a full disk too.

    `migrations[n]` is the SQL script that takes format version n to n + 1. Released scripts never change.
    """

    def __init__(self, path: Path, migrations: Sequence[str]) -> None:
        self.path = path
        self._migrations = migrations
        self._lock = threading.RLock()
        self._connection: sqlite3.Connection | None = None
        with self._explained():
            path.parent.mkdir(parents=True, exist_ok=True)
        self.query("SELECT 1")

    @contextmanager
    def transaction(self) -> Generator[sqlite3.Connection]:
        """All of the block is on disk when it ends, or none of it."""
        with self._lock, self._explained():
            connection = self._connected()
            connection.execute("BEGIN IMMEDIATE")
            try:
                yield connection
                connection.execute("COMMIT")
            finally:
                if connection.in_transaction:
                    connection.execute("ROLLBACK")

    def query(self, sql: str, parameters: Sequence[object] = ()) -> list[sqlite3.Row]:
        with self._lock, self._explained():
            try:
                connection = self._connected()
            except sqlite3.Error as error:
                if not _lacks_room(error):
                    raise
                # The log's index is a file of 32 kB. A connection that locks all others out keeps it in memory.
                with closing(self._open("EXCLUSIVE")) as alone:
                    return alone.execute(sql, parameters).fetchall()
            return connection.execute(sql, parameters).fetchall()

    def close(self) -> None:
        with self._lock:
            self._connection = self._connection or connect(None)  # Later calls must not open it again.
            self._connection.close()

    def _connected(self) -> sqlite3.Connection:
        self._connection = self._connection or self._open("NORMAL")
        return self._connection

    def _open(self, locking_mode: str) -> sqlite3.Connection:
        connection = connect(self.path, create=True)
        try:
            connection.row_factory = sqlite3.Row
            connection.execute(f"PRAGMA locking_mode={locking_mode}")
            self._migrate(connection)
        except BaseException:
            connection.close()
            raise
        return connection

    def _migrate(self, connection: sqlite3.Connection) -> None:
        version: int = connection.execute("PRAGMA user_version").fetchone()[0]
        _refuse_newer(self.path, version, len(self._migrations))
        connection.executescript("PRAGMA journal_mode=WAL; PRAGMA synchronous=FULL; PRAGMA foreign_keys=ON")
        for number, script in enumerate(self._migrations[version:], start=version + 1):
            connection.executescript(f"BEGIN IMMEDIATE; {script}; PRAGMA user_version={number}; COMMIT")

    @contextmanager
    def _explained(self) -> Generator[None]:
        try:
            yield
        except sqlite3.Error as error:
            hint = ", most likely because the disk is full" if _code(error) in _NO_ROOM else ""
            raise StorageError(f"{self.path}: {error}{hint}") from error
        except OSError as error:
            raise StorageError(f"{self.path}: {error.strerror}") from error


def refuse_newer_json(path: Path, content: bytes, newest: int = 1) -> bytes:
    """Pass `content` on, unless a later release wrote it. Such a file must not be taken as damaged, and replaced."""
    with suppress(ValueError, LookupError, TypeError, RecursionError):
        _refuse_newer(path, json.loads(content)["version"], newest)
    return content


def _refuse_newer(path: Path, version: int, newest: int) -> None:
    if version > newest:
        raise StorageError(f"{path}: has format version {version}, and this smgwkit reads up to {newest}; upgrade it")


def _lacks_room(error: sqlite3.Error) -> bool:
    return _code(error) in (sqlite3.SQLITE_FULL, *_NO_ROOM)


def _code(error: sqlite3.Error) -> int | None:
    return getattr(error, "sqlite_errorcode", None)
