"""What a verdict rests on: what was done, what was seen, and when."""

from dataclasses import dataclass
from datetime import datetime

MAX_SHOWN_BYTES = 256
MAX_SHOWN_CHARACTERS = 1000
MAX_ENTRIES = 100


@dataclass(frozen=True)
class Evidence:
    at: datetime
    did: str
    saw: str
    data: bytes = b""
    """The device's bytes that show it, cut to `MAX_SHOWN_BYTES`."""


def keep(entries: list[Evidence], entry: Evidence) -> None:
    """Add an entry once. A full list loses its middle, since a verdict most often rests on the last entries."""
    if any(each is entry for each in entries):
        return
    entries.append(entry)
    if len(entries) > MAX_ENTRIES:
        middle = MAX_ENTRIES // 4
        entries[middle : middle + 2] = [Evidence(entries[middle].at, "we went on", "(further steps are left out here)")]
