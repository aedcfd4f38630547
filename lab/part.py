"""One program of a lab, ours or the user's, which can be stopped and started again."""

import asyncio
import contextvars
import os
import subprocess
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, ExitStack, suppress
from pathlib import Path
from typing import Generic, TypeVar

from ..base.errors import InputError
from ..link.clock import Clock, SkewedClock
from ..link.service import Service
from .spec.lab import OwnProgram

S = TypeVar("S", bound=Service)

# Names the part in whose tasks and callbacks code is running.
current_part: contextvars.ContextVar[str] = contextvars.ContextVar("current_part", default="lab")
_STOP_S = 10
_LAST_WORDS_BYTES = 200


class Part(Generic[S]):
    def __init__(
        self,
        name: str,
        config: Path,
        make: Callable[[Path, Clock], S],
        program: OwnProgram | None,
        lab: Service,
        folder: Path,
        clock: Clock,
    ) -> None:
        self.name = name
        self.config = config
        self.program = program
        self.clock = SkewedClock(clock)
        self.on_start: list[Callable[[S], object]] = []
        # Entered while the part starts, so that its tasks inherit their context variables.
        self.surroundings: list[Callable[[], AbstractContextManager[object]]] = []
        self._make = make
        self._lab = lab
        self._folder = folder
        self._service: S | None = None
        self._process: asyncio.subprocess.Process | None = None

    @property
    def is_running(self) -> bool:
        return self._service is not None or self._process is not None

    @property
    def exit_status(self) -> int | None:
        """Of the user's program, if it has ended although the lab did not stop it."""
        return self._process.returncode if self._process else None

    def last_words(self) -> str:
        """The last line of the program's output, to end a sentence with."""
        with suppress(OSError), self.config.with_suffix(".log").open("rb") as file:
            file.seek(max(0, file.seek(0, os.SEEK_END) - _LAST_WORDS_BYTES))
            for line in file.read(_LAST_WORDS_BYTES).decode(errors="replace").strip().splitlines()[-1:]:
                return f" after printing {line!r}"
        return ""

    @property
    def service(self) -> S:
        """Our program, while it runs."""
        if self._service is None:
            raise InputError(f"{self.name} is {'your own program' if self.program else 'not running'}")
        return self._service

    async def start(self) -> None:
        if self.is_running or self.program == "external":
            return
        if self.program:
            self._process = await start_program(
                self.program, self._folder, self.config, self.config.with_suffix(".log")
            )
            return
        context = contextvars.copy_context()
        context.run(current_part.set, self.name)
        await asyncio.create_task(self._start_ours(), context=context)

    async def stop(self) -> None:
        service, process, self._service, self._process = self._service, self._process, None, None
        if service:
            await service.stop()
        if process:
            await stop_program(process)

    async def _start_ours(self) -> None:
        with ExitStack() as stack:
            for surrounding in self.surroundings:
                stack.enter_context(surrounding())
            self._service = service = await self._lab.adopt(self._make(self.config, self.clock)).__aenter__()
        for callback in list(self.on_start):
            callback(service)


async def start_program(command: Sequence[str], folder: Path, config: Path, output: Path) -> asyncio.subprocess.Process:
    """Run a user's command without a shell, in the present directory, with its output appended to a file."""
    words = [word.replace("{config}", str(config)).replace("{lab}", str(folder)) for word in command]
    try:
        with output.open("ab") as file:
            return await asyncio.create_subprocess_exec(
                *words,
                stdin=subprocess.DEVNULL,
                stdout=file,
                stderr=subprocess.STDOUT,
                env=os.environ | {"SMGWKIT_LAB": str(folder)},
            )
    except OSError as error:
        raise InputError(f"cannot start {words[0]!r}: {error.strerror}") from error


async def stop_program(process: asyncio.subprocess.Process) -> None:
    with suppress(ProcessLookupError):
        process.terminate()
        try:
            await asyncio.wait_for(process.wait(), _STOP_S)
        except TimeoutError:
            process.kill()
    await process.wait()
