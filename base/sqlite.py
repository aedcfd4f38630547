"""The one way in which an SQLite file is opened."""

import os
import sqlite3
from pathlib import Path


def connect(path: Path | None, *, create: bool = False, timeout_s: float = 5.0) -> sqlite3.Connection:
    """A connection for any thread, which begins no transaction by itself. Without a path it is kept in memory.

    A file that it creates is private. It raises OSError or sqlite3.Error.
    """
    if path and create and not path.exists():  # Closing any descriptor of an open database would drop its locks.
        os.close(os.open(path, os.O_CREAT | os.O_RDWR, 0o600))
    uri = f"{path.absolute().as_uri()}?mode=rw" if path else ":memory:"
    return sqlite3.connect(uri, timeout=timeout_s, uri=True, isolation_level=None, check_same_thread=False)
