"""One connection on which we write every TLS byte ourselves, bare or in SOCKS frames."""

from collections.abc import AsyncGenerator, Callable
from contextlib import asynccontextmanager

from .....wire.socks.frames import SOCKS_VERSION, TLS_METHOD, FrameReader, State
from .....wire.tls.engine import TlsContext, TlsEngine
from .....wire.tls.handmade.messages import ALERT, records
from ...examining.dialogues import DRAFT_METHOD
from ...examining.encounter import Encounter
from ...examining.examiner import Examiner
from ...examining.terms import Blocked, Role

ANSWER_WAIT_S = 15
_GOODBYE_S = 2
_MAX_FLIGHT_BYTES = 1 << 16
_FATAL_HANDSHAKE_FAILURE = bytes([2, 40])


class Line:
    def __init__(self, met: Encounter, *, framed: bool) -> None:
        self._met = met
        self._framed = framed
        self._greeting_bytes = 0

    @property
    def stream(self) -> bytes:
        """The device's TLS bytes so far."""
        seen = self._met.unframed[self._greeting_bytes : _MAX_FLIGHT_BYTES]
        return b"".join(content for _, content in FrameReader().feed(seen)) if self._framed else seen

    @property
    def is_closed(self) -> bool:
        return self._met.channel.closing

    def send(self, tls_bytes: bytes) -> None:
        self._met.send_records(tls_bytes, State.HANDSHAKE)

    async def until(self, condition: Callable[[], object]) -> None:
        def is_over() -> bool:
            seen = self._met.unframed[self._greeting_bytes :]
            frames = FrameReader().feed(seen) if self._framed and len(seen) < _MAX_FLIGHT_BYTES else []
            return len(seen) >= _MAX_FLIGHT_BYTES or (State.CLOSING, b"") in frames

        await self._met.until(lambda: condition() or is_over(), ANSWER_WAIT_S)

    async def break_off(self, version: int) -> None:
        """End the handshake in good order, since a server may take one connection at a time."""
        self._met.send_records(records(ALERT, version, _FATAL_HANDSHAKE_FAILURE), State.CLOSING)
        await self._met.closes_within(_GOODBYE_S)

    async def greet(self, method: int) -> None:
        met, self._greeting_bytes = self._met, 2
        met.write(bytes([SOCKS_VERSION, 1, method]))
        await met.until(lambda: len(met.unframed) >= 2, ANSWER_WAIT_S)
        if met.unframed[:2] != bytes([SOCKS_VERSION, method]) and not self.is_closed:
            raise Blocked("this time it did not agree to the SOCKS method")

    async def be_greeted(self) -> None:
        met = self._met
        await met.until(lambda: len(met.unframed) >= 2 and len(met.unframed) >= 2 + met.unframed[1], ANSWER_WAIT_S)
        self._greeting_bytes = 2 + sum(met.unframed[1:2])
        offered = met.unframed[2 : self._greeting_bytes]
        if not (known := [method for method in (TLS_METHOD, DRAFT_METHOD) if method in offered]):
            raise Blocked("this time it offered no SOCKS method for TLS")
        met.write(bytes([SOCKS_VERSION, known[0]]))


@asynccontextmanager
async def open_line(examiner: Examiner) -> AsyncGenerator[Line]:
    async def idle_context() -> TlsContext:
        return TlsContext(None, server=examiner.role in Role.CLIENT)

    # The engine gets no byte. It only tells a trace which end we are.
    engine = TlsEngine(await examiner.once(idle_context.__qualname__, idle_context), lambda _chain: None)
    channel, framed = await examiner.connect(), examiner.role in Role.FRAMED
    examiner.connections += 1
    trace = examiner._trace  # pyright: ignore[reportPrivateUsage]
    met = Encounter(channel, engine, examiner.clock, framed=framed, split=False, trace=trace)
    line = Line(met, framed=framed)
    try:
        if examiner.role is Role.SOCKS_GATEWAY:
            await line.greet(examiner.usual.method or TLS_METHOD)
        elif examiner.role is Role.SOCKS_CLS:
            await line.be_greeted()
        yield line
    finally:
        examiner.alerts.add_probe(met, examiner.clock.now(), of_client=examiner.role in Role.CLIENT)
        channel.close()
