"""Readings wait here, on disk if need be, until the broker has taken them."""

import asyncio
import logging
from collections import OrderedDict, deque
from datetime import timedelta

from ....link.clock import Clock
from ....link.service import Service
from ....wire.messages import Status
from ...records.store import Store
from .uplink import Uplink

log = logging.getLogger(__name__)

MAX_READINGS = 50_000
# Small, so that an acknowledgement or a fresh reading never queues behind a backlog.
_WINDOW = 10
_BACKLOG_PAUSE_S = 1.0


class Outbox(Service):
    """The newest reading goes first. One that the broker takes within a second never touches the disk."""

    def __init__(self, uplink: Uplink, store: Store, clock: Clock) -> None:
        super().__init__()
        self._uplink = uplink
        self._store = store
        self._clock = clock
        self._readings: OrderedDict[str, bytes] = OrderedDict()
        self._latest: deque[str] = deque(maxlen=2 * _WINDOW)
        self._sent: set[str] = set()
        self._has_backlog = asyncio.Event()
        self._is_overflowing = False
        uplink.on_connect.append(self._has_backlog.set)

    def __len__(self) -> int:
        return len(self._readings)

    async def start(self) -> None:
        rows = await self._store.query(
            "SELECT at, payload FROM outbox WHERE aemp = ? ORDER BY at", (self._uplink.name,)
        )
        self._readings.update((row["at"], row["payload"]) for row in rows)
        self.spawn(self._send_backlog())

    def put(self, status: Status) -> None:
        # The aEMP stores one reading for each time, and a measurement can bear that of the estimate before it.
        while (at := status.at.isoformat(timespec="microseconds")) in self._readings or at in self._latest:
            status = status.model_copy(update={"at": status.at + timedelta(microseconds=1)})
        self._latest.append(at)
        name = self._uplink.name
        payload = self._readings[at] = status.encode()
        self._store.write((name, at), "INSERT OR REPLACE INTO outbox VALUES (?, ?, ?)", (name, at, payload))
        is_overflowing = len(self._readings) > MAX_READINGS
        if is_overflowing:
            if not self._is_overflowing:
                log.warning("%s: %d readings are waiting, so the oldest are dropped", name, MAX_READINGS)
            self._forget(next(iter(self._readings)))
        self._is_overflowing = is_overflowing
        if self._uplink.connected and len(self._sent) < 2 * _WINDOW:
            self._send(at)
        else:
            self._has_backlog.set()

    async def _send_backlog(self) -> None:
        while True:
            await self._has_backlog.wait()
            self._has_backlog.clear()
            while self._uplink.connected and len(self._readings) > len(self._sent):
                for at in reversed(self._readings):
                    if len(self._sent) >= _WINDOW:
                        break
                    if at not in self._sent:
                        self._send(at)
                await self._clock.sleep(_BACKLOG_PAUSE_S)

    def _send(self, at: str) -> None:
        self._sent.add(at)
        taken = self._uplink.publish(Status.kind, self._readings[at])
        taken.add_done_callback(lambda _: self._settle(at, taken.result()))

    def _settle(self, at: str, was_taken: bool) -> None:
        self._sent.discard(at)
        if was_taken:
            self._forget(at)
        else:
            self._has_backlog.set()

    def _forget(self, at: str) -> None:
        key = (self._uplink.name, at)
        if self._readings.pop(at, None) is not None and not self._store.withdraw(key):
            self._store.write(key, "DELETE FROM outbox WHERE aemp = ? AND at = ?", key)
