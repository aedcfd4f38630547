"""Backups of the aEMP's state folder, and the ways in which an operator loses or restores it."""

import shutil

LOSSES = ("database-restored", "folder-restored", "database-lost", "database-emptied", "folder-lost")


class Backups:
    def __init__(self, world):
        self._world, self._aemp = world, world.programs["aemp"]
        self._folder = world.folder / "backup"
        self._promised = None

    async def take(self, _rng=None):
        """A copy of the files of an aEMP that is at rest, as a snapshot of its disk would be."""
        await self._world.clock.sleep(0.001)
        self._world.note("take a backup")
        shutil.rmtree(self._folder, ignore_errors=True)
        shutil.copytree(self._aemp.state, self._folder, ignore=shutil.ignore_patterns("ballast", "*-shm"))
        self._promised = self._world.ledger.back_up(self._world.folder / "ledger-of-the-backup.jsonl")

    def lose(self, how):
        """While the aEMP is stopped."""
        world, state = self._world, self._aemp.state
        self._aemp.audit()
        files = "*" if how.startswith("folder") else "aemp.db*"
        for path in state.glob(files):
            shutil.rmtree(path) if path.is_dir() else path.unlink()
        if is_restored := how.endswith("restored"):
            for path in self._folder.glob(files):
                (shutil.copytree if path.is_dir() else shutil.copy)(path, state / path.name)
        elif how == "database-emptied":
            (state / "aemp.db").touch(0o600)
        world.ledger.go_back(self._promised if is_restored else None, world.now_s)
        world.dispatcher.database_lost(with_folder=files == "*")
