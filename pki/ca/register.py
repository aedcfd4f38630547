"""The PKI's memory: what was issued and revoked, and the files that still have to be written.

A change commits its records together with the content of its files, and only then writes those files.
So a kill leaves either no trace of the change, or one that the next command completes.
"""

import os
import sqlite3
import threading
from collections.abc import Generator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding
from filelock import FileLock, Timeout

from ...base.errors import InputError, StorageError
from ...base.files import write_atomically
from ...base.sqlite import connect
from ..describe import common_name_of
from ..encoding import read_file
from ..roles import RevocationReason, Role, Use

FORMAT_VERSION = 1
DATABASE = "pki.db"
_LOCK_WAIT_S = 120
_SCHEMA = (
    """CREATE TABLE certificates (
        serial TEXT PRIMARY KEY, name TEXT NOT NULL COLLATE NOCASE, role TEXT NOT NULL, use TEXT,
        sequence INTEGER NOT NULL, issuer TEXT, stem TEXT, der BLOB NOT NULL, revoked_at TEXT, reason TEXT)""",
    "CREATE INDEX by_name ON certificates (name, use, sequence)",
    "CREATE INDEX by_role ON certificates (role)",
    "CREATE INDEX by_stem ON certificates (stem)",
    "CREATE INDEX revoked ON certificates (issuer) WHERE revoked_at IS NOT NULL",
    "CREATE TABLE settings (name TEXT PRIMARY KEY, value NOT NULL)",
    "CREATE TABLE unwritten (path TEXT PRIMARY KEY, content BLOB NOT NULL, private INTEGER NOT NULL)",
    f"PRAGMA user_version = {FORMAT_VERSION}",
)


def serial_of(certificate: x509.Certificate) -> str:
    """The serial number in hex, as OpenSSL prints it."""
    return f"{certificate.serial_number:X}"


@dataclass(frozen=True)
class Entry:
    """One certificate in the register. `stem` is the path of its files in the PKI, less `.crt` and `.key`."""

    certificate: x509.Certificate
    role: Role
    use: Use | None
    sequence: int
    issuer_serial: str | None
    stem: str | None
    revoked_at: datetime | None = None
    reason: RevocationReason | None = None

    @property
    def serial(self) -> str:
        return serial_of(self.certificate)

    @property
    def name(self) -> str:
        return common_name_of(self.certificate)

    @property
    def is_link(self) -> bool:
        return self.role is Role.ROOT and self.issuer_serial is not None

    def status(self, at: datetime) -> str:
        if self.revoked_at is not None:
            return "revoked"
        if at < self.certificate.not_valid_before_utc:
            return "not-yet-valid"
        return "expired" if at > self.certificate.not_valid_after_utc else "valid"


class Register:
    """Use every method inside `transaction`. Without a folder, all is kept in memory and no file is written."""

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder
        self._turn = threading.RLock()
        self._open: sqlite3.Connection | None = None
        self._memory = None if folder else connect(None)

    def __del__(self) -> None:
        if self._memory is not None:
            self._memory.close()

    @contextmanager
    def transaction(self, *, create: bool = False) -> Generator[None]:
        """Exclude other threads and processes. An error undoes the block; blocks may nest."""
        with self._turn, ExitStack() as stack:
            try:
                outermost = self._open is None
                if outermost:
                    self._open = self._memory or self._connect(stack, create)
                    stack.callback(setattr, self, "_open", None)
                    self._check_version(create)
                self._database.execute("SAVEPOINT change")
                try:
                    for statement in _SCHEMA if create else ():
                        self._database.execute(statement)
                    yield
                except BaseException:
                    if self._database.in_transaction:
                        self._database.execute("ROLLBACK TO change")
                        self._database.execute("RELEASE change")
                    raise
                self._database.execute("RELEASE change")
                if outermost:
                    self._write_files()
            except sqlite3.Error as error:
                raise StorageError(f"{self.folder}: {DATABASE} cannot be used: {error}") from error

    def add(self, entry: Entry) -> None:
        der = entry.certificate.public_bytes(Encoding.DER)
        self._database.execute(
            "INSERT INTO certificates VALUES (?, ?, ?, ?, ?, ?, ?, ?, NULL, NULL)",
            (entry.serial, entry.name, entry.role, entry.use, entry.sequence, entry.issuer_serial, entry.stem, der),
        )

    def all(self) -> list[Entry]:
        return self._select("1")

    def with_role(self, role: Role) -> list[Entry]:
        return self._select("role = ?", role)

    def with_serial(self, serial: str) -> list[Entry]:
        return self._select("serial = ?", serial)

    def with_stem(self, stem: str) -> list[Entry]:
        return self._select("stem = ?", stem)

    def with_name(self, name: str) -> list[Entry]:
        """By common name, with or without its suffix. In ASCII, `/` follows `.`."""
        return self._select("name = ?1 OR (name > ?1 || '.' AND name < ?1 || '/')", name)

    def next_sequence(self, name: str, use: Use) -> int:
        query = "SELECT coalesce(max(sequence), 0) + 1 FROM certificates WHERE name = ? AND use = ?"
        return self._database.execute(query, (name, use)).fetchone()[0]

    def move(self, entry: Entry, stem: str) -> None:
        self._database.execute("UPDATE certificates SET stem = ? WHERE serial = ?", (stem, entry.serial))

    def revoke(self, entry: Entry, at: datetime, reason: RevocationReason) -> None:
        self._database.execute(
            "UPDATE certificates SET revoked_at = ?, reason = ? WHERE serial = ? AND revoked_at IS NULL",
            (at.isoformat(), reason, entry.serial),
        )

    def revoked_by(self, issuer: Entry) -> list[tuple[int, datetime, RevocationReason]]:
        query = "SELECT serial, revoked_at, reason FROM certificates WHERE issuer = ? AND revoked_at IS NOT NULL"
        rows = self._database.execute(query, (issuer.serial,))
        return [(int(serial, 16), datetime.fromisoformat(at), RevocationReason(why)) for serial, at, why in rows]

    def setting(self, name: str) -> str:
        row = self._database.execute("SELECT value FROM settings WHERE name = ?", (name,)).fetchone()
        return row[0] if row else ""

    def set(self, name: str, value: object) -> None:
        self._database.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", (name, str(value)))

    def exists(self, path: str) -> bool:
        if self.folder is None:
            return False
        return os.path.lexists(self.folder / path) or self._unwritten(path) is not None

    def read(self, path: str) -> bytes | None:
        """A file's content as it will be after this transaction, or None if there is no such file."""
        if self.folder is None or not self.exists(path):
            return None
        return self._unwritten(path) or read_file(self.folder / path)

    def _unwritten(self, path: str) -> bytes | None:
        row = self._database.execute("SELECT content FROM unwritten WHERE path = ?", (path,)).fetchone()
        return row[0] if row else None

    def write(self, path: str, content: bytes, *, private: bool = False, replace: bool = False) -> None:
        """Have a file written once the transaction has been committed."""
        if self.folder is None:
            return
        target = self.folder / path
        if not replace and self.exists(path):
            raise InputError(f"{target}: exists already, and nothing is overwritten")
        # A file that can never be written would hold up every later command.
        if target.is_dir() or any(parent.is_file() for parent in target.parents):
            raise InputError(f"{target}: cannot be written: a file and a folder would share a name")
        self._database.execute("INSERT OR REPLACE INTO unwritten VALUES (?, ?, ?)", (path, content, private))

    @property
    def _database(self) -> sqlite3.Connection:
        assert self._open is not None, "the register is used outside a transaction"
        return self._open

    def _select(self, condition: str, *values: str) -> list[Entry]:
        columns = "der, role, use, sequence, issuer, stem, revoked_at, reason"
        rows = self._database.execute(f"SELECT {columns} FROM certificates WHERE {condition} ORDER BY rowid", values)
        return [
            Entry(
                x509.load_der_x509_certificate(der),
                Role(role),
                Use(use) if use else None,
                sequence,
                issuer,
                stem,
                datetime.fromisoformat(revoked_at) if revoked_at else None,
                RevocationReason(reason) if reason else None,
            )
            for der, role, use, sequence, issuer, stem, revoked_at, reason in rows
        ]

    def _connect(self, stack: ExitStack, create: bool) -> sqlite3.Connection:
        assert self.folder is not None
        path = self.folder / DATABASE
        try:
            if create:
                self.folder.mkdir(parents=True, exist_ok=True)
            elif not path.is_file():
                raise self._no_pki()
            stack.enter_context(FileLock(self.folder / ".lock", timeout=_LOCK_WAIT_S))
            database = stack.enter_context(closing(connect(path, create=True)))
        except Timeout:
            raise StorageError(f"{self.folder}: another command has held this PKI for {_LOCK_WAIT_S} s") from None
        except FileExistsError:
            raise StorageError(f"{self.folder}: this is a file, not a folder") from None
        except OSError as error:
            raise StorageError(f"{self.folder}: cannot be used as a PKI folder: {error.strerror}") from error
        database.execute("PRAGMA secure_delete = ON")
        return database

    def _check_version(self, create: bool) -> None:
        version = self._database.execute("PRAGMA user_version").fetchone()[0]
        if version > FORMAT_VERSION:
            raise StorageError(f"{self.folder}: this PKI has format version {version}; upgrade smgwkit to use it")
        if version:
            self._write_files()
        if version and create:
            raise InputError(f"{self.folder}: holds a PKI already, and nothing is overwritten; choose another folder")
        if not version and not create:
            raise self._no_pki()

    def _no_pki(self) -> InputError:
        return InputError(f"{self.folder}: holds no PKI; make one with: smgwkit pki init {self.folder}")

    def _write_files(self) -> None:
        rows = self._database.execute("SELECT path, content, private FROM unwritten ORDER BY rowid").fetchall()
        if rows and self.folder is not None:
            for path, content, private in rows:
                write_atomically(self.folder / path, content, private=bool(private))
            self._database.execute("DELETE FROM unwritten")
