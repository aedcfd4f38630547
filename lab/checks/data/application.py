"""Finding out what speaks in the tunnel, and opening a talk with it."""

from collections.abc import AsyncGenerator, Callable
from contextlib import asynccontextmanager, suppress
from dataclasses import dataclass
from typing import Any

from ..examining.encounter import Encounter
from ..examining.examiner import Examiner
from ..examining.terms import Blocked, Failed, NotTested
from . import http, mqtt
from .echo import Blanks, Echo
from .talk import Again, Known, Talk

GREETING = {"data greeting": 2}
"""The connections that `find_application` takes at most."""
UNKNOWN = "its protocol is not known, so we cannot see what arrives; name it with --speaks"
_BLANKS = (b"\n", b"\t \r\n")
_WHEN_IT_WAITS: dict[str, type[Talk]] = {"mqtt": mqtt.Client, "http": http.Client}


@dataclass(frozen=True)
class Application:
    kind: type[Talk] | None
    known: Known
    seen: str
    """What came of the smallest exchange."""
    problem: type[Failed | NotTested] | None = None

    @asynccontextmanager
    async def talk(self, examiner: Examiner, **changes: Any) -> AsyncGenerator[Talk]:
        async with examiner.tunnel(**changes) as met:
            yield (self.kind or Blanks)(examiner, met, self.known)


async def find_application(examiner: Examiner) -> Application:
    examiner.require_open_tunnel()
    return await examiner.once("data greeting", lambda: _find(examiner))


async def require_application(examiner: Examiner) -> Application:
    """The control for every other check of the data path."""
    found = await find_application(examiner)
    if found.problem is Failed:
        raise NotTested("even the smallest message fails")
    if found.problem:
        raise NotTested(found.seen.partition(". After")[0])
    return found


async def working_application(examiner: Examiner) -> Application | None:
    try:
        return await require_application(examiner)
    except Blocked:
        if examiner.first.met.reply[1:2] not in (b"", b"\0"):  # A gateway that does not reach its aEMP.
            return None
        raise
    except NotTested:
        return None


async def greet(examiner: Examiner, talk: Talk, did: str, early: Callable[[bytes], object] | None = None) -> str:
    seen = ""
    try:
        if not early:
            await talk.pause()
        seen = await talk.greet(early)
    except (Failed, NotTested) as problem:
        seen = str(problem)
        raise
    finally:
        examiner.note(did, seen or "nothing", b"".join(each.data for each in talk.heard))
    return seen


async def _find(examiner: Examiner) -> Application:
    first_bytes, speaks = examiner.first.met.plain, examiner.target.speaks
    known, kind = Known(first_bytes), None
    try:
        kind = await _recognise(examiner, known) if speaks != "echo" else Echo
        found = Application(kind, known, "")
        for _ in range(2):
            with suppress(Again):
                async with found.talk(examiner) as talk:
                    seen = await greet(examiner, talk, f"we began to talk {kind.title.partition(',')[0]}")
                return Application(kind, known, f"{kind.title}: {seen}")
        raise NotTested("it gave no steady answer")
    except Blocked:
        raise
    except (Failed, NotTested) as problem:
        return Application(kind, known, str(problem), Failed if isinstance(problem, Failed) else NotTested)


async def _recognise(examiner: Examiner, known: Known) -> type[Talk]:
    first_bytes, speaks = known.first_bytes, examiner.target.speaks
    if speaks in (None, "mqtt") and mqtt.is_connect(first_bytes):
        return mqtt.Broker
    if speaks in (None, "http") and http.is_request(first_bytes):
        return http.Server
    if speaks and first_bytes:
        raise NotTested(f"its first bytes are not {speaks.upper()}: {first_bytes[:12].hex(' ')}")
    if speaks:
        return _WHEN_IT_WAITS[speaks]
    async with examiner.tunnel() as met:
        await _require_echo(examiner, met, known)
    return Echo


async def _require_echo(examiner: Examiner, met: Encounter, known: Known) -> None:
    talk = Blanks(examiner, met, known)
    await met.until(lambda: len(met.plain) >= len(known.first_bytes), talk.settle_s)
    await talk.pause()
    for blank in _BLANKS:
        met.unread.clear()
        met.send(blank)
        await met.until(lambda: len(met.plain) >= len(blank) or met.ended, talk.settle_s)  # noqa: B023
        if met.plain == blank:
            examiner.note(f"we sent the white space {blank.hex(' ')}", "it came back", met.plain)
            continue
        seen = str(talk.absence(0)) if met.ended else "it kept the tunnel"
        examiner.note(f"we sent the white space {blank.hex(' ')}", seen, met.plain)
        # An application may refuse a byte, but then the tunnel still ends in good order.
        if met.tls.error or met.frame_error or talk.has_dropped:
            raise Failed(f"after {len(blank)} byte{'s' * (len(blank) > 1)} of data, {seen}")
        known.is_mute = not met.ended
        raise NotTested(f"{UNKNOWN}. After a line break from us, {seen}")
