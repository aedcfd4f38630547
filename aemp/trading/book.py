"""Keeps the relay's trades on disk, so that a buyer does not count as disobeying after a restart."""

import asyncio
import logging
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, ValidationError

from ...base.errors import StorageError
from ...base.files import write_atomically
from ...link.clock import Clock
from ...link.service import Service
from ...link.storage import refuse_newer_json
from .relay import Trade, TradeRelay

log = logging.getLogger(__name__)

_PAUSE_S = 1


class _Stored(BaseModel):
    version: Literal[1] = 1
    trades: list[Trade]


class TradeBook(Service):
    """No limit depends on this file, so trading goes on without it."""

    def __init__(self, relay: TradeRelay, path: Path, clock: Clock) -> None:
        super().__init__()
        self._relay = relay
        self._path = path
        self._clock = clock
        self._changed = asyncio.Event()
        relay.on_change = self._changed.set
        try:
            relay.trades = _Stored.model_validate_json(refuse_newer_json(path, path.read_bytes())).trades
        except FileNotFoundError:
            pass
        except (OSError, ValidationError):
            log.warning("%s is unreadable; buyers count as disobeying until their trades end", path)

    async def start(self) -> None:
        self.cleanup.push_async_callback(self._save)
        self.spawn(self._keep_saving())

    async def _keep_saving(self) -> None:
        while await self._changed.wait():
            await self._save()
            await self._clock.sleep(_PAUSE_S)

    async def _save(self) -> None:
        if not self._changed.is_set():
            return
        self._changed.clear()
        content = _Stored(trades=self._relay.trades).model_dump_json(by_alias=True)
        try:
            await self._clock.in_thread(write_atomically, self._path, content, private=True)
        except StorageError as error:
            log.warning("the trades are not stored: %s", error)
