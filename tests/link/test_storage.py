"""Databases on a disk that takes no more bytes."""

import shutil

import pytest

from smgwkit.base.errors import StorageError
from smgwkit.link.storage import Database
from support.disks import full_disk

MIGRATIONS = ["CREATE TABLE notes (text TEXT)"]


def add(database, text):
    with database.transaction() as transaction:
        transaction.execute("INSERT INTO notes VALUES (?)", (text,))


def notes(database):
    return [row["text"] for row in database.query("SELECT text FROM notes")]


@pytest.mark.parametrize("ending", ["stopped", "killed"])
def test_it_opens_on_a_full_disk_and_writes_again_once_there_is_room(tmp_path, ending):
    first = Database(tmp_path / "stopped" / "notes.db", MIGRATIONS)
    add(first, "old")
    shutil.copytree(tmp_path / "stopped", tmp_path / "killed")  # There the note is still in the write-ahead log.
    first.close()

    with full_disk():
        writer, reader = (Database(tmp_path / ending / "notes.db", MIGRATIONS) for _ in range(2))
        assert notes(writer) == notes(reader) == ["old"]
        with pytest.raises(StorageError, match=r"notes\.db: .*the disk is full"):
            add(writer, "lost")
    add(writer, "new")
    assert notes(reader) == ["old", "new"]
    for database in (writer, reader):
        database.close()


def test_one_that_was_closed_on_a_full_disk_stays_closed(tmp_path):
    Database(tmp_path / "notes.db", MIGRATIONS).close()
    with full_disk():
        database = Database(tmp_path / "notes.db", MIGRATIONS)
        database.close()
    with pytest.raises(StorageError, match="closed"):
        add(database, "late")


def test_a_new_one_names_the_full_disk(tmp_path):
    with full_disk(), pytest.raises(StorageError, match=r"notes\.db: .*the disk is full"):
        Database(tmp_path / "notes.db", MIGRATIONS)
