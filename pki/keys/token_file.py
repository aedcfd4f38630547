"""The software token's file: SQLite, with a master key that the PIN and the PUK each wrap, and their retry counters."""

import os
import secrets
import sqlite3
import threading
from collections.abc import Generator, Sequence
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, Literal

from cryptography.hazmat.primitives import keywrap
from cryptography.hazmat.primitives.kdf.scrypt import Scrypt

from ...base.errors import InputError, StorageError
from ...base.files import require_writable, sync_folder, write_atomically
from ...base.sqlite import connect

FORMAT_VERSION = 1
DEFAULT_KDF_COST = 17
LAB_KDF_COST = 4
_KDF_COSTS = range(1, 21)  # log2 of scrypt's N; 20 takes 1 GiB.
_APPLICATION_ID = int.from_bytes(b"SMGT")

Credential = Literal["PIN", "PUK"]
MAX_TRIES: dict[Credential, int] = {"PIN": 3, "PUK": 10}

_SCHEMA = f"""
PRAGMA application_id={_APPLICATION_ID}; PRAGMA user_version={FORMAT_VERSION};
CREATE TABLE token (serial TEXT NOT NULL, kdf_cost INTEGER NOT NULL) STRICT;
CREATE TABLE credentials (
    name TEXT PRIMARY KEY, salt BLOB NOT NULL, wrapped_master BLOB NOT NULL, failures INTEGER NOT NULL
) STRICT;
CREATE TABLE keys (
    folder TEXT NOT NULL, label TEXT NOT NULL, use TEXT NOT NULL, sealed BLOB NOT NULL, PRIMARY KEY (folder, label)
) STRICT, WITHOUT ROWID;
"""


def create_token_file(path: Path, pin: str, puk: str, kdf_cost: int) -> None:
    if kdf_cost not in _KDF_COSTS:
        raise InputError(f"the KDF cost lies between {_KDF_COSTS[0]} and {_KDF_COSTS[-1]}, not at {kdf_cost}")
    require_writable(path)
    master = os.urandom(32)
    with closing(connect(None)) as memory:
        memory.executescript(_SCHEMA)
        memory.execute("INSERT INTO token VALUES (?, ?)", (secrets.token_hex(8), kdf_cost))
        for name, secret in (("PIN", pin), ("PUK", puk)):
            memory.execute("INSERT INTO credentials VALUES (?, ?, ?, 0)", (name, *_lock(master, secret, kdf_cost)))
        content = memory.serialize()
    draft = path.with_name(f".{path.name}.{secrets.token_hex(4)}.new")
    try:
        write_atomically(draft, content, private=True)
        try:
            path.hardlink_to(draft)  # Unlike a rename, this never replaces a token.
        finally:
            draft.unlink()
        sync_folder(path.parent)
    except FileExistsError:
        raise InputError(f"{path}: exists already, and a token is never overwritten") from None
    except OSError as error:
        raise StorageError(f"{path}: cannot be written: {error.strerror}") from error


class TokenFile:
    """It keeps a rollback journal rather than a write-ahead log, so that opening and reading need no free space."""

    def __init__(self, path: Path) -> None:
        if not path.is_file():
            cause = "this is a folder, not a token" if path.is_dir() else "no such token; see `smgwkit keys create`"
            raise InputError(f"{path}: {cause}")
        self.path = path
        self._lock = threading.RLock()
        with self._explained():
            self._connection = connect(path, timeout_s=30)
        try:
            self.serial, self.kdf_cost = self._read_header()
        except BaseException:
            self.close()
            raise

    def _read_header(self) -> tuple[str, int]:
        if self.execute("PRAGMA application_id") != [(_APPLICATION_ID,)]:
            raise self._no_token()
        if (version := self.execute("PRAGMA user_version")[0][0]) != FORMAT_VERSION:
            raise InputError(f"{self.path}: has format version {version}, and this smgwkit reads {FORMAT_VERSION}")
        if self.execute("PRAGMA quick_check(1)") != [("ok",)]:  # It also checks each value's type.
            raise self._no_token()
        self.execute("PRAGMA secure_delete=ON")
        self.execute("PRAGMA synchronous=EXTRA")
        rows = self.execute("SELECT serial, kdf_cost FROM token")
        names = self.execute("SELECT name FROM credentials ORDER BY name")
        if len(rows) != 1 or rows[0][1] not in _KDF_COSTS or names != [("PIN",), ("PUK",)]:
            raise self._no_token()
        return rows[0]

    def tries_left(self, name: Credential) -> int:
        return MAX_TRIES[name] - self.execute("SELECT failures FROM credentials WHERE name = ?", (name,))[0][0]

    def unlock(self, name: Credential, secret: str) -> bytes:
        """Return the master key. The right secret writes nothing, unless a wrong one came before it."""
        salt, wrapped = self.execute("SELECT salt, wrapped_master FROM credentials WHERE name = ?", (name,))[0]
        if (tries_left := self.tries_left(name)) <= 0:
            raise InputError(f"{self.path}: {_BLOCKED[name]}")
        try:
            master = keywrap.aes_key_unwrap(_stretch(secret, salt, self.kdf_cost), wrapped)
        except keywrap.InvalidUnwrap:
            self.execute("UPDATE credentials SET failures = failures + 1 WHERE name = ?", (name,))
            left = self.tries_left(name)
            outlook = f"tries left: {left}" if left > 0 else _BLOCKED[name]
            raise InputError(f"{self.path}: wrong {name}; {outlook}") from None
        if tries_left < MAX_TRIES[name]:
            self.execute("UPDATE credentials SET failures = 0 WHERE name = ?", (name,))
        return master

    def set_pin(self, master: bytes, pin: str) -> None:
        self.execute(
            "UPDATE credentials SET salt = ?, wrapped_master = ?, failures = 0 WHERE name = 'PIN'",
            _lock(master, pin, self.kdf_cost),
        )

    def execute(self, sql: str, parameters: Sequence[object] = ()) -> list[Any]:
        with self._lock, self._explained():
            return self._connection.execute(sql, parameters).fetchall()

    @contextmanager
    def transaction(self) -> Generator[None]:
        with self._lock, self._explained():
            if self._connection.in_transaction:
                yield
                return
            self.execute("BEGIN IMMEDIATE")
            try:
                yield
                self.execute("COMMIT")
            finally:
                self._connection.rollback()

    def close(self) -> None:
        with self._lock:
            self._connection.close()

    def _no_token(self) -> InputError:
        if self.path.is_file() and not self.path.stat().st_size:
            return InputError(f"{self.path}: the file is empty, so it is not a software token")
        return InputError(f"{self.path}: this is not a software token, or it is damaged")

    @contextmanager
    def _explained(self) -> Generator[None]:
        try:
            yield
        except (sqlite3.Error, UnicodeDecodeError) as error:
            if isinstance(error, UnicodeDecodeError) or type(error) is sqlite3.DatabaseError:
                raise self._no_token() from error
            raise StorageError(f"{self.path}: {error}") from error


_BLOCKED: dict[Credential, str] = {
    "PIN": "the PIN is blocked; set a new one with `smgwkit keys unblock`",
    "PUK": "the PUK is blocked for good",
}


def _lock(master: bytes, secret: str, kdf_cost: int) -> tuple[bytes, bytes]:
    salt = os.urandom(16)
    return salt, keywrap.aes_key_wrap(_stretch(secret, salt, kdf_cost), master)


def _stretch(secret: str, salt: bytes, kdf_cost: int) -> bytes:
    return Scrypt(salt, 32, n=2**kdf_cost, r=8, p=1).derive(secret.encode())
