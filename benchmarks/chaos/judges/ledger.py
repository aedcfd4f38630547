"""All that the programs have acknowledged, and whether their databases still hold it."""

import json
import math
import shutil
import sqlite3
import tempfile
from array import array
from collections import Counter
from contextlib import closing, contextmanager
from pathlib import Path

from chaos.judges.times import seconds, spell

_DAY_S = 86_400


class Ledger:
    """It is kept in a file, so that it does not count as a leak. The checks yield what is missing."""

    def __init__(self, path):
        self.counts = Counter()
        self.misdated = 0
        self._path = path
        self._latest = {}
        self._ids = array("q")
        self._lost_s = -math.inf
        path.touch()

    def add(self, kind, *key):
        """A `reading`, a `command`, an `order` at a site or a `cancellation` that the aEMP must have for good."""
        self.counts[kind] += 1
        with self._path.open("a") as file:
            print(json.dumps([kind, *key]), file=file)

    def add_reading(self, site, at_s, sent_s, *, aemp_skew_s):
        """The confirmation of a reading that went into a database that is lost since may still be on its way."""
        # The aEMP drops on purpose what its own clock puts over a day ahead, and says so in its log and its health.
        if at_s > sent_s + aemp_skew_s + _DAY_S:
            self.misdated += 1
        elif sent_s > self._lost_s:
            self.add("reading", site, at_s)

    def take_id(self, number):
        """Say whether no command has had this id before."""
        self._ids.append(number)
        return self._ids.count(number) == 1

    def back_up(self, path):
        return shutil.copy(self._path, path)

    def go_back(self, backup, now_s):
        """The aEMP owes only what it had promised at the time of the backup, and without one nothing."""
        self._lost_s = now_s
        self._path.write_text(backup.read_text() if backup else "")

    def replace(self, kind, place, value):
        """A `profile` or a `charge request`, of which this or a later one must be there."""
        self.counts[kind] += 1
        self._latest[kind, place] = value

    def check_aemp(self, state):
        with _copy_of(state / "aemp.db") as database:
            stored = {("reading", *row) for row in database.execute("SELECT site, at FROM readings")}
            stored |= {("command", *row) for row in database.execute("SELECT id, phase FROM commands")}
            stored |= {("order", *row) for row in database.execute("SELECT command, site FROM orders")}
            cancelled = "SELECT id FROM commands WHERE cancelled_at IS NOT NULL"
            stored |= {("cancellation", *row) for row in database.execute(cancelled)}
        with self._path.open() as file:
            missing = [entry for line in file if (entry := tuple(json.loads(line))) not in stored]
        for kind, count in Counter(entry[0] for entry in missing).items():
            first = next(entry[1:] for entry in missing if entry[0] == kind)
            yield f"the aEMP lacks {count} acknowledged {kind}s, the first being {first}"

    def check_gateway(self, state, site):
        with _copy_of(state / "gateway.db") as database:
            (text,) = database.execute("SELECT value FROM settings WHERE name = 'profiles'").fetchone()
        stored = max(profile.get("retry_wait_seconds", 0) for profile in json.loads(text)["wan"])
        if stored < (promised := self._latest.get(("profile", site), 0)):
            yield f"the gateway of {site} lacks the acknowledged profile marked {promised}; it has {stored:g}"

    def check_ems(self, state, site, witness, wallboxes):
        with _copy_of(state / "ems.db") as database:
            stored = {key: json.loads(value) for key, value in database.execute("SELECT key, value FROM state")}
        number = stored.get("limit/aemp", {}).get("id")
        if witness.acknowledged and number not in [state.id for state in witness.possible]:
            yield f"the EMS of {site} lacks the acknowledged limit {witness.acknowledged.id}; it has {number}"
        for wallbox in wallboxes:
            charge = stored.get(f"wallbox/{wallbox}", {}).get("charge")
            promised = self._latest.get(("charge request", (site, wallbox)))
            # The energy carries a number that rises with each request, since the EMS's clock may not.
            if promised and (not charge or charge["energy_kwh"] < promised):
                has = f"that of {spell(seconds(charge['requested_at']))}" if charge else "none"
                yield f"the EMS of {site} lacks the acknowledged charge request for {promised} kWh; it has {has}"


def damaged(state):
    for path in state.glob("*.db"):
        try:
            with _copy_of(path) as database:
                (verdict,) = database.execute("PRAGMA quick_check").fetchone()
        except sqlite3.Error as error:
            verdict = str(error)
        if verdict != "ok":
            yield f"{path} is damaged: {verdict}"


@contextmanager
def _copy_of(path):
    """Opening the file itself would repair what a kill has left, and that is the program's job."""
    with tempfile.TemporaryDirectory() as folder:
        for each in (path, path.with_name(f"{path.name}-wal")):
            if each.exists():
                shutil.copy(each, folder)
        with closing(sqlite3.connect(Path(folder) / path.name)) as database:
            yield database
