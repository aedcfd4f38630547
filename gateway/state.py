"""The gateway's database: its profiles, its logs, and a few settings."""

import sqlite3
from pathlib import Path

from ..link.storage import Database

_MIGRATIONS = [
    """
    CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT NOT NULL);
    CREATE TABLE log (
        log TEXT NOT NULL, record_number INTEGER NOT NULL, datetime TEXT NOT NULL, level TEXT NOT NULL,
        event_type TEXT NOT NULL, outcome TEXT NOT NULL, message TEXT NOT NULL,
        subject_identity TEXT, user_identity TEXT, destination TEXT,
        PRIMARY KEY (log, record_number)
    );
    CREATE INDEX log_by_user ON log (log, user_identity, record_number)
    """
]


def open_state(folder: Path) -> Database:
    return Database(folder / "gateway.db", _MIGRATIONS)


def read_setting(database: Database, name: str) -> str | None:
    rows = database.query("SELECT value FROM settings WHERE name = ?", (name,))
    return rows[0]["value"] if rows else None


def write_setting(transaction: sqlite3.Connection, name: str, value: str) -> None:
    transaction.execute("INSERT OR REPLACE INTO settings VALUES (?, ?)", (name, value))
