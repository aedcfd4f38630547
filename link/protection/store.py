"""The aEMP's record of its runs, of each site's rotation and of the messages that it accepted. It holds no key."""

import logging
from collections.abc import Iterable, Mapping
from datetime import datetime
from pathlib import Path

from pydantic import BaseModel, ConfigDict, TypeAdapter, ValidationError

from ...base.errors import StorageError
from ..storage import Database
from .channel import Mark, Sequence

_log = logging.getLogger(__name__)

_MIGRATIONS = [
    """
    CREATE TABLE sequence (last_run INTEGER NOT NULL);
    INSERT INTO sequence VALUES (0);
    CREATE TABLE rotations (site TEXT PRIMARY KEY, pairing TEXT NOT NULL, value TEXT NOT NULL) WITHOUT ROWID;
    CREATE TABLE marks (site TEXT PRIMARY KEY, pairing TEXT NOT NULL, value TEXT NOT NULL) WITHOUT ROWID
    """
]
_MARKS = TypeAdapter(dict[str, Mark])


class Rotation(BaseModel):
    model_config = ConfigDict(frozen=True, ser_json_bytes="hex", val_json_bytes="hex")

    management: int
    working: int
    """The generation that the site is known to have."""
    trusted_from: int = 0
    """During a recovery: working keys below this generation may be in a thief's hands."""
    pending: bytes | None = None
    rotated_at_s: float | None = None


class Store:
    """What was saved under an earlier personalisation of a site is passed over."""

    def __init__(self, path: Path) -> None:
        self._database = Database(path, _MIGRATIONS)

    def begin_run(self, now: datetime) -> Sequence:
        sequence = Sequence(self._database.query("SELECT last_run FROM sequence")[0][0], now)
        try:
            with self._database.transaction() as connection:
                connection.execute("UPDATE sequence SET last_run = ?", (sequence.run,))
        except StorageError as error:  # An aEMP with a full disk must still start, and send red.
            _log.error("%s; going on from memory", error)
        return sequence

    def load(self, site: str, pairing: str) -> tuple[Rotation | None, dict[str, Mark]]:
        rotation, marks = self._database.query(
            "SELECT (SELECT value FROM rotations WHERE site = ?1 AND pairing = ?2),"
            " (SELECT value FROM marks WHERE site = ?1 AND pairing = ?2)",
            (site, pairing),
        )[0]
        try:
            return Rotation.model_validate_json(rotation) if rotation else None, _MARKS.validate_json(marks or "{}")
        except ValidationError as error:
            raise StorageError(f"{self._database.path}: the record of the site {site!r} is damaged") from error

    def save_rotation(self, site: str, pairing: str, rotation: Rotation) -> None:
        with self._database.transaction() as connection:
            connection.execute("REPLACE INTO rotations VALUES (?, ?, ?)", (site, pairing, rotation.model_dump_json()))

    def save_first_rotations(self, rotations: Iterable[tuple[str, str, Rotation]]) -> None:
        """Record new sites in one write, without undoing a rotation that another thread has begun meanwhile."""
        rows = [(site, pairing, rotation.model_dump_json()) for site, pairing, rotation in rotations]
        if rows:
            with self._database.transaction() as connection:
                connection.executemany(
                    "INSERT INTO rotations VALUES (?1, ?2, ?3)"
                    " ON CONFLICT (site) DO UPDATE SET pairing = ?2, value = ?3 WHERE pairing != ?2",
                    rows,
                )

    def save_marks(self, marks: Iterable[tuple[str, str, Mapping[str, Mark]]]) -> None:
        rows = [(site, pairing, _MARKS.dump_json(dict(each)).decode()) for site, pairing, each in marks]
        if rows:
            with self._database.transaction() as connection:
                connection.executemany("REPLACE INTO marks VALUES (?, ?, ?)", rows)

    def close(self) -> None:
        self._database.close()
