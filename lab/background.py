"""A lab on a thread of its own, in real time, for tests that are synchronous or have their own event loop."""

import asyncio
import inspect
import os
import subprocess
import threading
import time
from collections import deque
from collections.abc import Awaitable, Callable, Iterable
from concurrent.futures import Future
from contextlib import ExitStack
from pathlib import Path
from typing import Any, Self, TypeVar, cast

from ..aemp.fleet.models import CommandView, SiteView
from ..base.address import Address
from ..base.errors import InputError
from ..base.text import printable
from ..link.administration.management import TunnelGrant
from ..link.tunnel.trace import TraceEvent, tracing
from .laboratory import Lab
from .part import current_part
from .runner.record import Verdict
from .runner.spelling import spell_time
from .runner.watched import WatchedLab
from .spec.lab import LabSpec

T = TypeVar("T")

WAIT_S = 60
_POLL_S = 0.02
_STOP_S = 10
_MAX_TRACE_EVENTS = 10_000


def spec_from(
    hks: int = 3,
    external: str | Iterable[str] = (),
    *,
    dialect: str | None = None,
    spec: LabSpec | None = None,
    wallbox: str | None = None,
    reports: dict[str, Any] | None = None,
    **fields: Any,
) -> LabSpec:
    """One house and one aEMP, unless a whole `spec` is given."""
    parts = {external} if isinstance(external, str) else set(external)
    if unknown := parts - {"cls", "aemp"}:
        raise InputError(f"external is 'cls', 'aemp' or both, not {unknown.pop()!r}")
    keys = {"dialect": dialect, "wallbox": wallbox, "reports": reports}
    site = {name: value for name, value in keys.items() if value} | fields.pop("site", {})
    return spec or LabSpec.single(hks, external_cls="cls" in parts, external_aemp="aemp" in parts, site=site, **fields)


class Program:
    """A process of the user's, with its output in a file."""

    def __init__(self, command: list[str], output_path: Path, environment: dict[str, str]) -> None:
        self.name = " ".join(Path(word).name for word in command[:2])
        self._output_path = output_path
        try:
            with output_path.open("wb") as file:
                self.process = subprocess.Popen(
                    command, stdin=subprocess.DEVNULL, stdout=file, stderr=subprocess.STDOUT, env=environment
                )
        except OSError as error:
            raise InputError(f"cannot start {command[0]!r}: {error.strerror}") from error

    @property
    def output(self) -> str:
        """Its standard output and error so far."""
        return self._output_path.read_text(errors="replace")

    def stop(self) -> None:
        self.process.terminate()
        try:
            self.process.wait(_STOP_S)
        except subprocess.TimeoutExpired:
            self.process.kill()
            self.process.wait()


class RunningLab:
    """Use it with `with`. Its parts belong to its thread: reach them through `call`."""

    def __init__(self, folder: Path, spec: LabSpec) -> None:
        self.folder = folder.absolute()
        self.manifest: dict[str, Any] = {}
        """What lab.json holds."""
        self.programs: list[Program] = []
        self._lab = WatchedLab(self.folder, spec)
        self._events: deque[TraceEvent] = deque(maxlen=_MAX_TRACE_EVENTS)
        self._ready: Future[tuple[asyncio.AbstractEventLoop, asyncio.Event]] = Future()
        self._stopped: Future[None] = Future()
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        threading.Thread(target=self._run, name="smgwkit lab", daemon=True).start()
        self._loop, stop = self._ready.result()
        self._cleanup.callback(self._stopped.result)
        self._cleanup.callback(self._loop.call_soon_threadsafe, stop.set)
        self.manifest = self._lab.manifest
        return self

    def __exit__(self, error_type: object = None, *_exception: object) -> None:
        __tracebackhide__ = True
        with self._cleanup:
            if error_type is None:
                self.judge_again()

    @property
    def trace(self) -> list[TraceEvent]:
        """What the gateways have seen on their connections."""
        return list(self._events.copy())

    def path(self, key: str) -> Path:
        """A file that lab.json names, such as `cls.certificate`."""
        return self.folder / self._look_up(key)

    def address(self, key: str) -> tuple[str, int]:
        """An address that lab.json names, such as `gateway.socks`, as sockets take it."""
        try:
            address = Address.parse(self._look_up(key))
        except ValueError:
            raise InputError(f"{key!r} of lab.json is no address") from None
        return address.host, address.port

    def launch(self, *command: str | Path, env: dict[str, str] | None = None) -> Program:
        """Start a program that stops with the lab. SMGWKIT_LAB names the lab's folder to it."""
        environment = os.environ | {"SMGWKIT_LAB": str(self.folder), "PYTHONUNBUFFERED": "1"} | (env or {})
        program = Program(list(map(str, command)), self.folder / f"program-{len(self.programs) + 1}.log", environment)
        self.programs.append(program)
        self._cleanup.callback(program.stop)
        return program

    def submit(self, work: Callable[[Lab], T | Awaitable[T]]) -> Future[T]:
        async def run() -> T:
            with tracing(self._note):
                try:
                    return await _resolved(work(self._lab))
                finally:
                    self._lab.note_orders()

        return asyncio.run_coroutine_threadsafe(run(), self._loop)

    def call(self, work: Callable[[Lab], T | Awaitable[T]]) -> T:
        """Run a function of the `Lab` on the lab's thread, and await its result if need be."""
        return self.submit(work).result()

    def set_phase(self, phase: str, **terms: Any) -> CommandView:
        """Have our aEMP send a phase of the traffic light, such as `set_phase("yellow", max_w=4200)`."""
        return self._act(lambda lab: lab.aemp.set_phase(phase, **terms))

    def expect(self, name: str, /, **keys: Any) -> str:
        """Judge an expectation of scenario files, such as `expect("power", max_w=0, within=15, during=5)`.

        Return what was observed, or fail the test.
        """
        __tracebackhide__ = True
        return self.observed(self.call(lambda _: self._lab.judge(name, keys)))

    def judge_again(self) -> None:
        """Fail the test if late readings contradict an expectation that has passed."""
        __tracebackhide__ = True
        for verdict in self.call(lambda _: self._lab.overturned()) if self._lab.has_passes else ():
            self.observed(verdict)

    def forget_passes(self) -> None:
        self._lab.forget_passes()

    def observed(self, verdict: Verdict) -> str:
        __tracebackhide__ = True
        if not verdict.passed:
            text = f"expected {verdict.expected}\nobserved {verdict.observed}{self._ended_programs()}"
            raise AssertionError("\n".join(map(printable, f"{text}\nat {spell_time(verdict.at)}".split("\n"))))
        return verdict.observed

    def site(self) -> SiteView:
        """What our aEMP knows of the first site."""
        return self.call(lambda lab: lab.aemp.site(lab.site.name))

    def connect(self) -> TunnelGrant:
        """Ask the GWA for an HKS4 tunnel."""
        return self._act(Lab.connect)

    def restart_gateway(self) -> None:
        """Cut every tunnel of the first site."""
        self._act(_restart_gateway)

    def wait_until(self, condition: Callable[[], T], timeout_s: float = WAIT_S) -> T:
        """Return the condition's value once it is true, or fail the test."""
        __tracebackhide__ = True
        deadline_s = time.monotonic() + timeout_s
        while not (value := condition()):
            self.give_up_after(deadline_s, timeout_s)
            time.sleep(_POLL_S)
        return value

    def give_up_after(self, deadline_s: float, timeout_s: float) -> None:
        __tracebackhide__ = True
        if self._lab.failure:
            raise self._lab.failure
        if time.monotonic() > deadline_s:
            raise AssertionError(f"the condition was still false after {timeout_s:g} s{self._ended_programs()}")

    def _act(self, work: Callable[[Lab], Awaitable[T]]) -> T:
        self.call(lambda _: self._lab.note_action())
        return self.call(work)

    def _ended_programs(self) -> str:
        return "".join(
            f"; {p.name} ended with status {s}" for p in self.programs if (s := p.process.poll()) is not None
        )

    def _look_up(self, key: str) -> str:
        values = dict(_flattened(self.manifest))
        if key not in values:
            raise InputError(f"lab.json has no {key!r}, only: {', '.join(values)}")
        return values[key]

    def _note(self, event: TraceEvent) -> None:
        if current_part.get().endswith("/gateway"):
            self._events.append(event)
            self._lab.take_event(current_part.get().removesuffix("/gateway"), event)

    def _run(self) -> None:
        async def serve() -> None:
            stop = asyncio.Event()
            with tracing(self._note):
                async with self._lab:
                    self._ready.set_result((asyncio.get_running_loop(), stop))
                    await stop.wait()

        try:
            asyncio.run(serve())
        except BaseException as error:
            (self._stopped if self._ready.done() else self._ready).set_exception(error)
        else:
            self._stopped.set_result(None)


class AsyncLab:
    """A `RunningLab` whose waiting methods are coroutines."""

    def __init__(self, running: RunningLab) -> None:
        self.folder, self.manifest = running.folder, running.manifest
        self.path, self.address, self.launch = running.path, running.address, running.launch
        self._running = running

    @property
    def trace(self) -> list[TraceEvent]:
        return self._running.trace

    async def call(self, work: Callable[[Lab], T | Awaitable[T]]) -> T:
        return await asyncio.wrap_future(self._running.submit(work))

    async def set_phase(self, phase: str, **terms: Any) -> CommandView:
        return await asyncio.to_thread(self._running.set_phase, phase, **terms)

    async def expect(self, name: str, /, **keys: Any) -> str:
        __tracebackhide__ = True
        return self._running.observed(await self.call(lambda lab: cast(WatchedLab, lab).judge(name, keys)))

    def site(self) -> SiteView:
        """This waits for nobody, so that it can stand in a condition."""
        return self._running.site()

    async def connect(self) -> TunnelGrant:
        return await asyncio.to_thread(self._running.connect)

    async def restart_gateway(self) -> None:
        await asyncio.to_thread(self._running.restart_gateway)

    async def wait_until(self, condition: Callable[[], T | Awaitable[T]], timeout_s: float = WAIT_S) -> T:
        __tracebackhide__ = True
        deadline_s = time.monotonic() + timeout_s
        while not (value := await _resolved(condition())):
            self._running.give_up_after(deadline_s, timeout_s)
            await asyncio.sleep(_POLL_S)
        return value


async def _resolved(value: T | Awaitable[T]) -> T:
    return await cast(Awaitable[T], value) if inspect.isawaitable(value) else value


async def _restart_gateway(lab: Lab) -> None:
    await lab.site.gateway.stop()
    await lab.site.gateway.start()


def _flattened(tree: dict[str, Any], prefix: str = "") -> Iterable[tuple[str, str]]:
    for key, value in tree.items():
        if isinstance(value, dict):
            yield from _flattened(cast(dict[str, Any], value), f"{prefix}{key}.")
        else:
            yield prefix + key, str(value)
