"""The life cycle that every program and part shares, and running one as a process."""

import asyncio
import gc
import logging
import signal
import sys
from collections.abc import Callable, Coroutine, Generator
from contextlib import AsyncExitStack, contextmanager, suppress
from datetime import UTC, datetime
from typing import Any, Self, TypeVar

from ..base.text import printable

log = logging.getLogger(__name__)

S = TypeVar("S", bound="Service")
T = TypeVar("T")

_ALLOCATIONS_PER_COLLECTION = 50_000


class Service:
    """Use it with `async with`. It owns its tasks and parts, and stops them with itself, in reverse order."""

    def __init__(self) -> None:
        self.cleanup = AsyncExitStack()
        self.failure: BaseException | None = None
        self._tasks: set[asyncio.Task[Any]] = set()
        self._failed = asyncio.Event()
        self._owner: Service | None = None

    async def start(self) -> None:
        """Return once the service is ready."""

    async def stop(self) -> None:
        while self._tasks:
            tasks = list(self._tasks)
            for task in tasks:
                task.cancel()
            await asyncio.wait(tasks)
        await self.cleanup.aclose()

    async def add(self, part: S) -> S:
        """Start a part whose life and failure are this service's."""
        return await self.cleanup.enter_async_context(self.adopt(part))

    def adopt(self, part: S) -> S:
        """Fail when `part` does, but leave its start and stop to the caller."""
        part._owner = self
        return part

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        """Run in the background. An exception that escapes is a bug, and fails the whole service."""
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._reap)
        return task

    async def wait_failed(self) -> None:
        """Raise what failed the service; never return."""
        await self._failed.wait()
        assert self.failure
        raise self.failure

    def _reap(self, task: asyncio.Task[Any]) -> None:
        self._tasks.discard(task)
        if not task.cancelled() and (error := task.exception()):
            log.error("%s failed: %s", type(self).__name__, error)
            self._fail(error)

    def _fail(self, error: BaseException) -> None:
        self.failure = self.failure or error
        self._failed.set()
        if self._owner:
            self._owner._fail(error)

    async def __aenter__(self) -> Self:
        try:
            await self.start()
        except BaseException:
            await self.stop()
            raise
        return self

    async def __aexit__(self, _kind: object, error: BaseException | None, _traceback: object) -> None:
        await self.stop()
        if self.failure and error is None and self._owner is None:
            raise self.failure


def run_process(make_service: Callable[[], S], on_ready: Callable[[S], object] | None = None) -> None:
    """Run a service in real time, logging to standard error, until SIGINT or SIGTERM."""

    async def serve() -> None:
        async with make_service() as service:
            gc.freeze()
            with collecting_garbage_rarely():
                if on_ready:
                    on_ready(service)
                await service.wait_failed()

    async def main() -> None:
        task = asyncio.create_task(serve())
        for number in (signal.SIGINT, signal.SIGTERM):
            with suppress(NotImplementedError):  # Windows has only KeyboardInterrupt.
                asyncio.get_running_loop().add_signal_handler(number, lambda: task.cancelling() or task.cancel())
        with suppress(asyncio.CancelledError):
            await task

    log_to_stderr()
    _allow_many_sockets()
    with asyncio.Runner(loop_factory=_fastest_loop) as runner, suppress(KeyboardInterrupt):
        runner.run(main())
    log.info("stopped")


def _fastest_loop() -> asyncio.AbstractEventLoop:
    try:
        import uvloop
    except ImportError:
        return asyncio.new_event_loop()
    return uvloop.new_event_loop()


@contextmanager
def collecting_garbage_rarely() -> Generator[None]:
    """With Python's default, one command to a fleet is held up by hundreds of collections that find nothing."""
    usual = gc.get_threshold()
    gc.set_threshold(usual[0] and max(usual[0], _ALLOCATIONS_PER_COLLECTION))
    try:
        yield
    finally:
        gc.set_threshold(*usual)


def _allow_many_sockets() -> None:
    with suppress(ImportError, ValueError, OSError):
        import resource

        soft, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
        wanted = 65_536 if hard == resource.RLIM_INFINITY else min(hard, 65_536)
        resource.setrlimit(resource.RLIMIT_NOFILE, (max(soft, wanted), hard))


class _OneLineFormatter(logging.Formatter):
    """Whatever a peer puts into a message stays on that message's line."""

    def formatMessage(self, record: logging.LogRecord) -> str:
        moment = datetime.fromtimestamp(record.created, UTC).isoformat(timespec="seconds")
        return f"{moment} {record.levelname:<7} {record.name.removeprefix('smgwkit.')}: {printable(record.message)}"


def log_to_stderr(level: int = logging.INFO) -> None:
    """Show our own messages from `level` up, and other libraries' errors."""
    handler = logging.StreamHandler(sys.stderr)
    handler.setFormatter(_OneLineFormatter())
    logging.basicConfig(level=logging.ERROR, handlers=[handler])
    logging.getLogger("smgwkit").setLevel(level)
