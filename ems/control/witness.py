"""Picks the readings that count as evidence for one source. The record and the aEMP both take theirs from here."""

import math
from datetime import datetime, timedelta
from typing import NamedTuple

from .config import Scope
from .device import REACTION_S
from .reading import SLACK_S, Reading
from .sharing import Sharing


class Evidence(NamedTuple):
    reading: Reading
    at: datetime


class Witness:
    """Each piece of evidence is later than the last, since an aEMP tells readings apart by their time."""

    def __init__(self, sharing: Sharing, source: str, scope: Scope) -> None:
        self.scope = scope
        self.latest: Evidence | None = None
        self.counts_from_s = -math.inf
        self._sharing = sharing
        self._source = source

    def begin(self, due_s: float, now_s: float) -> None:
        """A new limit is due. Until the devices could react, a reading shows only what they were told before."""
        self.counts_from_s = due_s + REACTION_S
        self.ask(now_s, now_s)

    def ask(self, from_s: float, now_s: float) -> None:
        """See to it that each device has a reading from that moment or later."""
        from_s = max(from_s, self.counts_from_s, self._latest_s + 2 * SLACK_S)
        for device in self._sharing.devices:
            if not device.reading.is_since(from_s):
                device.measure_in(max(0.0, from_s - now_s))

    def count(self, now_s: float) -> Reading:
        """As things stand, whether or not it is evidence."""
        return self._sharing.count(self.scope, self._sharing.in_force.of(self._source), now_s)

    def counts(self, reading: Reading) -> bool:
        return reading.is_since(self.counts_from_s) and all(each.has_followed for each in self._sharing.devices)

    def take(self, reading: Reading, now: datetime, now_s: float) -> Evidence | None:
        """Make it the latest evidence, if it counts and is new."""
        if not self.counts(reading) or reading.at_s <= self._latest_s:
            return None
        self.latest = Evidence(reading, now - timedelta(seconds=now_s - reading.at_s))
        return self.latest

    def guess(self, now: datetime, now_s: float) -> Evidence:
        """In place of evidence that does not come: an estimate that proves nothing either way."""
        # A measurement of this very instant would otherwise be taken for a repeat.
        return Evidence(Reading.estimated(self.count(now_s).known_w, now_s), now - timedelta(microseconds=1))

    @property
    def _latest_s(self) -> float:
        return self.latest.reading.at_s if self.latest else -math.inf
