"""A part as a real process on the simulated clock, so that it can be killed in the middle of a simulated month.

The processes take turns. A child runs only when the parent tells it the time, and answers once it has come to rest.
"""

import asyncio
import ctypes
import gc
import importlib
import itertools
import logging
import mmap
import os
import signal
import traceback
from collections import deque
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import replace
from multiprocessing import Pipe
from multiprocessing.connection import Connection
from multiprocessing.reduction import recv_handle, send_handle
from typing import NamedTuple

from smgwkit.aemp import Aemp, AempConfig
from smgwkit.base.config import load_config
from smgwkit.base.errors import InputError, LinkError, SmgwkitError
from smgwkit.ems import Ems, EmsConfig
from smgwkit.gateway import Gateway, GatewayConfig
from smgwkit.gwa import Gwa, GwaConfig
from smgwkit.link.clock import SimulatedClock, SkewedClock
from smgwkit.link.protection import SiteProtection
from smgwkit.link.storage import Database
from smgwkit.link.tunnel.trace import tracing
from smgwkit.profiles.models.connections import KINDS as PROFILE_KINDS

PROGRAMS = {
    "ems": (Ems, EmsConfig),
    "gateway": (Gateway, GatewayConfig),
    "aemp": (Aemp, AempConfig),
    "gwa": (Gwa, GwaConfig),
}
_LONGEST_TURN_S = 120
_MAX_CHILDREN = 4096
# A byte for each child, which says whether it is inside a write. It can still be read after the kill.
_writing = mmap.mmap(-1, _MAX_CHILDREN)
_sealed = deque(maxlen=64)


class Doom(NamedTuple):
    """The kernel sends SIGKILL `delay_us` after the child's `number`th write or piece of work has begun."""

    during: str
    number: int
    delay_us: int


class LockstepClock(SimulatedClock):
    def __init__(self, start, broker=None):
        super().__init__(start)
        self._broker = broker
        self.start = start
        self.children = []

    @property
    def elapsed_us(self):
        return self._elapsed_us

    async def settle(self):
        await super().settle()
        while self.children or self._broker:
            worked = [child.take_turn() for child in list(self.children)]
            if self._broker:
                self._broker.come_to_rest()
            # A lone child has finished its own work, unless it has a broker to answer it.
            is_alone = len(worked) == 1 and not (self._broker and self.children and self.children[0].uses_broker)
            if not await self._work_off() and (is_alone or not any(worked)):
                return

    async def catch_up(self, elapsed_us):
        """In a child: do all that is due at the parent's time. Say whether there was anything."""
        self._elapsed_us = elapsed_us
        is_due = self.next_due_us() == elapsed_us
        worked = await self._work_off()
        if worked or is_due:
            await self.advance(0)
        return worked or is_due

    def next_due_us(self):
        return min((due_us for due_us, _, timer in self._timers if timer.callback), default=None)

    async def _work_off(self):
        queue = asyncio.get_running_loop()._ready
        for _ in range(3):
            if queue:
                await super().settle()
                return True
            await asyncio.sleep(0)
        return False


def load_ahead():
    """What each child would otherwise import and build again. It is most of the time that a start takes."""
    ours = ("aemp.broker.embedded", "ems.planning.solver", "ems.devices.wallboxes.ocpp.server")
    for module in ("amqtt.plugins.authentication", "pymodbus.client", *(f"smgwkit.{each}" for each in ours)):
        importlib.import_module(module)
    for model in (*(config for _, config in PROGRAMS.values()), *PROFILE_KINDS.values()):
        model.model_rebuild()
    gc.freeze()


class Nursery:
    """Forks the children. Make it before any thread or socket, so that they inherit nothing but loaded code."""

    def __init__(self):
        self._pipe, theirs = Pipe()
        self.numbers = itertools.count()
        self._pid = os.fork()
        if self._pid == 0:
            self._pipe.close()
            try:
                _serve_forks(theirs)
            finally:
                os._exit(0)
        theirs.close()

    def fork(self, *arguments):
        ours, theirs = Pipe()
        self._pipe.send(arguments)
        send_handle(self._pipe, theirs.fileno(), self._pid)
        theirs.close()
        return self._pipe.recv(), ours

    def exit_status(self, pid):
        self._pipe.send(pid)
        return self._pipe.recv()

    def close(self):
        self._pipe.close()
        os.waitpid(self._pid, 0)


class Child:
    """`on_news(kind, *details)` gets its `log` lines, its `wire` events, and a `crash`."""

    def __init__(self, nursery, clock, program, part, on_news):
        self.ready = asyncio.Event()
        self.ended = asyncio.Event()
        self.status = None
        self.uses_broker = program == "aemp"
        self._nursery, self._clock, self._part, self._on_news = nursery, clock, part, on_news
        self._number = next(nursery.numbers) % _MAX_CHILDREN
        _writing[self._number] = 0
        self.pid, self._pipe = nursery.fork(self._number, program, part.config, clock.start)
        self._orders, self._answers, self._call_numbers = [], {}, itertools.count()
        self._timer = self._due_us = None
        clock.children.append(self)

    @property
    def died_writing(self):
        return bool(_writing[self._number])

    def doom(self, doom):
        self._orders.append(doom)

    async def call(self, function, *arguments):
        """Await `function(service, *arguments)` in the child."""
        number = next(self._call_numbers)
        self._orders.append((number, function, arguments))
        answer = self._answers[number] = asyncio.get_running_loop().create_future()
        return await answer

    def kill(self):
        if self.status is None:
            os.kill(self.pid, signal.SIGKILL)
            self._bury()

    def take_turn(self):
        orders, self._orders = self._orders, []
        try:
            self._pipe.send((self._clock.elapsed_us, self._part.clock.skew_s, orders))
            while self._pipe.poll(_LONGEST_TURN_S):
                match self._pipe.recv():
                    case "rest", worked, due_us:
                        self._wake_at(due_us)
                        return worked
                    case ("ready",):
                        self.ready.set()
                    case "answer", number, value, error:
                        self._answer(number, value, error)
                    case news:
                        self._on_news(*news)
            self._on_news("crash", f"it did not come to rest within {_LONGEST_TURN_S} s")
            self.kill()
        except (EOFError, OSError):
            self._bury()
        return True

    def _answer(self, number, value, error):
        if not (answer := self._answers.pop(number)).done():
            answer.set_exception(error) if error else answer.set_result(value)

    def _wake_at(self, due_us):
        if due_us != self._due_us:
            if self._timer:
                self._timer.cancel()
            self._due_us = due_us
            self._timer = due_us and self._clock.call_later((due_us - self._clock.elapsed_us) / 1e6, lambda: None)

    def _bury(self):
        self.status = self._nursery.exit_status(self.pid)
        self._pipe.close()
        self._clock.children.remove(self)
        self._wake_at(None)
        for number in list(self._answers):
            self._answer(number, None, LinkError("the process has died"))
        self.ready.set()
        self.ended.set()


def _serve_forks(pipe):
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Each ends when its pipe does.
    while True:
        request = pipe.recv()
        if isinstance(request, int):
            pipe.send(os.waitstatus_to_exitcode(os.waitpid(request, 0)[1]))
            continue
        theirs = Connection(recv_handle(pipe))
        if pid := os.fork():
            theirs.close()
            pipe.send(pid)
            continue
        pipe.close()
        asyncio.run(_Life(theirs, *request).live())


class _Life(logging.Handler):
    """The child's side."""

    def __init__(self, pipe, number, program, config, start):
        super().__init__()
        self._pipe, self._number, self._program, self._config = pipe, number, program, config
        self._shared_clock = LockstepClock(start)
        self._clock = SkewedClock(self._shared_clock)
        self._service = self._doom = None
        self._tasks = set()

    async def live(self):
        logging.getLogger("smgwkit").addHandler(self)
        logging.getLogger("smgwkit").setLevel(logging.INFO)
        asyncio.get_running_loop().set_exception_handler(lambda _, context: self._tell("crash", describe(context)))
        self._watch_writes()
        self._spawn(self._serve())
        with suppress(EOFError, OSError):
            while True:
                elapsed_us, self._clock.skew_s, orders = self._pipe.recv()
                for order in orders:
                    if isinstance(order, Doom):
                        self._doom = order
                    else:
                        self._spawn(self._call(*order))
                self._count("work")
                worked = await self._shared_clock.catch_up(elapsed_us)
                self._tell("rest", worked, self._shared_clock.next_due_us())
        os._exit(0)

    def emit(self, record):
        self._tell("log", record.name, record.levelno, self.format(record))

    def _tell(self, *news):
        try:
            with self.lock:
                self._pipe.send(news)
        except OSError:  # The parent has gone.
            os._exit(0)

    def _spawn(self, work):
        task = asyncio.create_task(work)
        self._tasks.add(task)
        task.add_done_callback(self._tasks.discard)

    async def _serve(self):
        make, model = PROGRAMS[self._program]
        try:
            with tapped(lambda event: self._tell("wire", event)) if self._program == "ems" else nullcontext():
                async with make(load_config(self._config, model), self._clock) as self._service:
                    self._tell("ready")
                    await self._service.wait_failed()
        except SmgwkitError as error:
            self._tell("crash", f"it ended with: {error}")
        except Exception:
            self._tell("crash", traceback.format_exc())
        os._exit(2)

    async def _call(self, number, function, arguments):
        try:
            self._tell("answer", number, await function(self._service, *arguments), None)
        except SmgwkitError as error:
            self._tell("answer", number, None, (InputError if isinstance(error, InputError) else LinkError)(str(error)))

    def _count(self, activity):
        if (doom := self._doom) and doom.during == activity:
            self._doom = doom._replace(number=doom.number - 1)
            if doom.number == 1:
                _kill_me_in(doom.delay_us)

    def _watch_writes(self):
        def watched(write):
            @contextmanager
            def writing(*arguments):
                _writing[self._number] += 1
                try:
                    self._count("write")
                    with write(*arguments) as value:
                        yield value
                finally:
                    _writing[self._number] -= 1

            return writing

        def fsync(descriptor, real=os.fsync):
            with watched(nullcontext)():
                real(descriptor)

        Database.transaction, os.fsync = watched(Database.transaction), fsync


def _kill_me_in(delay_us):
    """A kernel timer strikes at any instruction, also inside SQLite or OpenSSL."""
    libc, timer = ctypes.CDLL("librt.so.1", use_errno=True), ctypes.c_void_p()
    event = (ctypes.c_int * 16)()  # struct sigevent: a pointer, the signal, and SIGEV_SIGNAL, which is 0.
    event[ctypes.sizeof(ctypes.c_void_p) // ctypes.sizeof(ctypes.c_int)] = signal.SIGKILL
    when = (ctypes.c_long * 4)(0, 0, 0, 1000 * delay_us + 1)
    if libc.timer_create(1, event, ctypes.byref(timer)) or libc.timer_settime(timer, 0, when, None):
        raise OSError(ctypes.get_errno(), "no timer for the kill")


def look_into_envelopes():
    """An encrypted reading shows nothing on the tunnel, so each EMS leaves a copy of what it seals for `tapped`."""

    def seal(protection, kind, payload, now, real=SiteProtection.seal):
        _sealed.append((sealed := real(protection, kind, payload, now), payload))
        return sealed

    SiteProtection.seal = seal


def tapped(sink):
    """Within this, `sink` gets the MQTT messages of each tunnel that is made."""

    def see(event):
        if event.layer == "mqtt" and event.summary.startswith(("PUB", "CONNECT")):
            plain = (payload for sealed, payload in reversed(_sealed) if sealed == event.payload)
            sink(replace(event, payload=next(plain, event.payload)) if event.direction == "out" else event)

    return tracing(see)


def describe(context):
    """Of an exception that reached the event loop."""
    return "".join([context["message"], "\n", *traceback.format_exception(context.get("exception"))])
