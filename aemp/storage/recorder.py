"""Writing to the database in batches, off the event loop. What arrives during one write goes into the next."""

import asyncio
import logging
from collections.abc import Callable

from ...base.errors import StorageError
from ...link.clock import Clock
from ...link.service import Service
from ..fleet.state import Fleet
from .store import Batch, Store

log = logging.getLogger(__name__)

_RETRY_S = 2.0
_LONGEST_HOLD_S = 2.0


class Recorder(Service):
    """Add to `batch`, then call `save`. A batch that cannot be written is kept and tried again."""

    def __init__(self, store: Store, fleet: Fleet, clock: Clock) -> None:
        super().__init__()
        self.batch = Batch()
        self.error: StorageError | None = None
        self.on_saved: list[Callable[[], object]] = []
        self._store = store
        self._fleet = fleet
        self._clock = clock
        self._wanted = asyncio.Event()
        self._callbacks: list[Callable[[], object]] = []
        self._waiters: list[asyncio.Future[None]] = []
        self._unwritten: tuple[Batch, list[Callable[[], object]]] | None = None
        self._writing: asyncio.Task[None] | None = None
        self._held_until: asyncio.Event | None = None

    async def start(self) -> None:
        self.spawn(self._keep_writing())
        self.save()

    async def stop(self) -> None:
        await super().stop()
        if self._writing:
            await self._writing
        if self._unwritten:
            await self._write()
        if not self._unwritten:
            await self._write()

    def save(self, then: Callable[[], object] | None = None) -> None:
        """Call `then` once all that has been added so far is on disk."""
        if then:
            self._callbacks.append(then)
        self._wanted.set()

    def hold(self, until: asyncio.Event) -> None:
        """Put the next write off for a moment. Its thread would take the interpreter from more urgent work."""
        self._held_until = until

    async def saved(self) -> None:
        """Return once all that has been added so far is on disk, or raise why it is not."""
        if self.error:
            self.save()
            raise self.error
        waiter: asyncio.Future[None] = asyncio.get_running_loop().create_future()
        self._waiters.append(waiter)
        self.save(lambda: waiter.done() or waiter.set_result(None))
        try:
            await waiter
        finally:
            self._waiters.remove(waiter)

    async def _keep_writing(self) -> None:
        while True:
            await self._wanted.wait()
            if held_until := self._held_until:
                self._held_until = None
                await self._clock.wait(held_until, _LONGEST_HOLD_S)
            # A stop must not leave a thread behind that still uses the database.
            self._writing = asyncio.create_task(self._write())
            await asyncio.shield(self._writing)
            if self._unwritten:
                await self._clock.sleep(_RETRY_S)

    async def _write(self) -> None:
        if self._unwritten is None:
            self._wanted.clear()
            self.batch.take_from(self._fleet)
            self._unwritten, self.batch, self._callbacks = (self.batch, self._callbacks), Batch(), []
        batch, callbacks = self._unwritten
        try:
            await self._clock.in_thread(self._store.write, batch)
        except StorageError as error:
            self._failed_with(error)
            return
        if self.error:
            log.info("the database can be written again")
        self._unwritten = self.error = None
        for callback in (*callbacks, *self.on_saved):
            callback()

    def _failed_with(self, error: StorageError) -> None:
        if not self.error:
            log.error("%s; commands still go out, and sites keep their readings until this is mended", error)
        self.error = error
        self._wanted.set()
        for waiter in self._waiters:
            if not waiter.done():
                waiter.set_exception(error)
