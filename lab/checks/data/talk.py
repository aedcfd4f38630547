"""Talking to the application behind a tunnel, so that its answers show what has arrived."""

import random
from collections.abc import Callable
from dataclasses import dataclass

from ..examining.encounter import Encounter, Piece
from ..examining.examiner import Examiner
from ..examining.terms import Failed, NotTested
from .cuts import WHOLE, Cut, deliver

Say = Callable[[bytes], object]
_SLOWEST_BYTES_PER_S = 10_000
_PAUSE_S = 0.1


class Ended(Failed):
    """It closed the tunnel without a TLS error, as an application with a limit may."""


class Silent(Failed):
    """The tunnel stands, and an answer is missing."""


class Again(NotTested):
    """This connection has taught us how to talk in the next one."""


@dataclass
class Known:
    """What we have learnt about the application, for all connections."""

    first_bytes: bytes
    joins: bool = True
    """Whether it answers messages that come without a pause."""
    why_we_wait: str = ""
    """Set if we have nothing valid to say before we have heard it."""
    is_mute: bool = False
    """It has taken our harmless bytes without an answer, and kept the tunnel."""
    mqtt_level: int = 4
    http_method: str = "GET"
    http_status: int | None = None
    one_request: bool = False
    """An HTTP server that closes after each answer."""


class Talk:
    """One connection. A subclass makes messages, and counts in `owed` the answers that have not come."""

    title = ""
    proof = ""
    """What shows that a message has arrived."""
    small_bytes = 1000
    """Once `prepare` is over, the application is known to take a message of this size."""
    max_bytes: int | None = None
    """The limit that the application has declared."""
    has_limits = True
    may_leave = False
    """Whether the application may hang up or fall silent at any time."""

    def __init__(self, examiner: Examiner, met: Encounter, known: Known) -> None:
        self.met = met
        self.known = known
        self.heard: list[Piece] = []
        self.rng = random.Random()
        self.settle_s = examiner.target.settle_s
        self.answer_s = max(10, 5 * self.settle_s)
        self._clock = examiner.clock
        self._usual = examiner.first.met
        self._objection: Failed | NotTested | None = None

    @property
    def owed(self) -> int:
        raise NotImplementedError

    @property
    def is_spent(self) -> bool:
        """Whether the protocol allows no further message here."""
        return False

    async def greet(self, early: Say | None = None) -> str:
        """Open the application's session, and say what showed that our bytes arrived. `early` sends the first ones."""
        raise NotImplementedError

    async def prepare(self) -> None:
        """Make sure that it answers messages of up to `small_bytes`, or raise NotTested."""

    async def begin(self) -> None:
        await self.pause()
        await self.greet()
        await self.pause()
        await self.prepare()

    async def open_unanswered(self) -> None:
        """Do what must come before a message, and expect nothing of the application."""

    async def pause(self) -> None:
        """Keep what comes next apart from what we have sent, since a control must not be joined to anything."""
        await self._clock.sleep(_PAUSE_S)

    def message(self, size_bytes: int) -> bytes:
        """A harmless message of this size, or the smallest there is. Its answer is owed from now on."""
        raise NotImplementedError

    def forgive(self) -> bool:
        """Stop waiting for the answers that are owed, if the protocol lets the talk go on."""
        return False

    def hear(self, data: bytes) -> None:
        """Raises Failed for a wrong answer, and NotTested when the application declines."""
        raise NotImplementedError

    async def wait(self, condition: Callable[[], object], timeout_s: float) -> bool:
        def is_over() -> object:
            self._listen()
            return self._objection or condition() or self.met.ended

        await self.met.until(is_over, timeout_s)
        if self._objection:
            raise self._objection
        return bool(condition())

    async def exchange(self, plain: bytes, cut: Cut = WHOLE) -> None:
        await deliver(self.met, self._clock, plain, cut)
        await self.collect(len(plain))

    async def collect(self, sent_bytes: int = 0) -> None:
        """Wait for all answers, as long as they keep coming."""
        wait_s = self.answer_s + sent_bytes / _SLOWEST_BYTES_PER_S
        while owed := self.owed:
            if not await self.wait(lambda: self.owed < owed, wait_s):
                raise self.absence(wait_s)

    def absence(self, waited_s: float) -> Failed:
        """Why an answer has not come."""
        if cause := self.met.frame_error or self.met.tls.error:
            return Failed(str(cause))
        if self.met.ended:
            return Ended("it dropped the connection" if self.has_dropped else "it closed the connection")
        return Silent(f"an answer was still missing after {waited_s:.0f} s")

    @property
    def has_dropped(self) -> bool:
        """Whether a SOCKS peer has left without the closing frame that it sends otherwise."""
        return bool(self.met.ended and self._usual.closing_frames and not self.met.closing_frames)

    def answer(self, plain: bytes) -> None:
        if not self.met.ended:
            self.met.send(plain)

    def _listen(self) -> None:
        came, self.met.unread = self.met.unread, []
        self.heard += came
        if came and not self._objection:
            try:
                self.hear(b"".join(each.data for each in came))
            except (Failed, NotTested) as objection:
                self._objection = objection
