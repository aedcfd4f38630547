"""Who is connected, through which front, and what fronts that run alone and the aEMP tell each other for that."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Literal

from ...base.errors import ProtocolError
from ...wire.messages import Message, SiteName

log = logging.getLogger(__name__)

REPORTS_TOPIC = "fronts/{front}/reports"
ORDERS_TOPIC = "fronts/{front}/orders"
EVERY_FRONT = "all"
MAX_ENTRIES = 2000  # In one message.
LOCAL = ""
_MISSED_HEARTBEATS = 3

Event = Literal["connected", "subscribed", "disconnected"]
Preference = Literal["pieces", "whole"]  # How a site takes prices.


class FrontReport(Message):
    """From a front. One without events is a heartbeat."""

    kind = "front-report"

    number: int = 0
    """Counts up, so that a lost report is noticed."""
    heartbeat_s: float = 10
    restart: bool = False
    """The events of this and the next reports name all of the front's sites afresh."""
    gone: bool = False
    events: tuple[tuple[Event | Preference, SiteName], ...] = ()


class FrontOrder(Message):
    """To a front."""

    kind = "front-order"

    roll_call: bool = False
    receipts: tuple[tuple[SiteName, str], ...] = ()
    passed_over: tuple[tuple[SiteName, str], ...] = ()
    """Readings that are not stored. They get no acknowledgement, so that their sites send them again."""


@dataclass
class _Remote:
    number: int
    silent_at_s: float
    sites: set[str] = field(default_factory=set[str])


class Presence:
    """No I/O. It is the `Watcher` of the aEMP's own front."""

    def __init__(self, on_event: Callable[[Event, str], object]) -> None:
        self.remotes: dict[str, _Remote] = {}
        self._on_event = on_event
        self._fronts: dict[str, list[str]] = {}
        self._taking_pieces: set[tuple[str, str]] = set()

    def fronts_of(self, site: str) -> list[str]:
        return self._fronts.get(site, [])

    def takes_pieces(self, site: str) -> bool:
        return all((site, front) in self._taking_pieces for front in self.fronts_of(site))

    def prefers(self, site: str, front: str = LOCAL, *, pieces: bool) -> None:
        (self._taking_pieces.add if pieces else self._taking_pieces.discard)((site, front))

    def connected(self, site: str, front: str = LOCAL) -> None:
        fronts = self._fronts.setdefault(site, [])
        if front not in fronts:
            fronts.append(front)
            if len(fronts) == 1:
                self._on_event("connected", site)

    def subscribed(self, site: str, front: str = LOCAL) -> None:
        self.connected(site, front)
        self._on_event("subscribed", site)

    def disconnected(self, site: str, front: str = LOCAL) -> None:
        self._taking_pieces.discard((site, front))
        if front in (fronts := self.fronts_of(site)):
            fronts.remove(front)
            if not fronts:
                del self._fronts[site]
                self._on_event("disconnected", site)

    def receive(self, front: str, payload: bytes, now_s: float) -> bool:
        """Take a front's report. False means that an earlier one was lost, and the front must name its sites."""
        try:
            report = FrontReport.decode(payload)
        except ProtocolError as error:
            log.warning("front %s: %s", front, error)
            return True
        known = self.remotes.get(front)
        if report.gone or report.restart:
            self._forget(front, kept={site for _, site in report.events})
        if report.gone:
            log.warning("front %s has gone", front)
            return True
        remote = self.remotes.setdefault(front, _Remote(0, 0))
        in_sequence = report.restart or (known is not None and report.number == known.number + 1)
        remote.number, remote.silent_at_s = report.number, now_s + _MISSED_HEARTBEATS * report.heartbeat_s
        for event, site in report.events:
            if event in ("pieces", "whole"):
                self.prefers(site, front, pieces=event == "pieces")
            else:
                (remote.sites.discard if event == "disconnected" else remote.sites.add)(site)
                getattr(self, event)(site, front)
        return in_sequence

    def drop_silent(self, now_s: float) -> None:
        for front in [name for name, remote in self.remotes.items() if now_s > remote.silent_at_s]:
            log.warning("front %s has fallen silent", front)
            self._forget(front, kept=set())

    def _forget(self, front: str, kept: set[str]) -> None:
        if remote := self.remotes.pop(front, None):
            for site in remote.sites - kept:
                self.disconnected(site, front)
