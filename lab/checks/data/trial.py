"""Sending messages of every size, cut and joined in every way, in as few connections as possible."""

from collections.abc import Sequence
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, field, replace
from typing import Any

from ....wire.socks.frames import MAX_FRAME_BYTES
from ....wire.tls.policy import SUITES
from ..examining.evidence import Evidence
from ..examining.examiner import Examiner
from ..examining.terms import Blocked, Failed, NotTested, Role
from .application import Application, require_application
from .cuts import MAX_RECORD_BYTES, WHOLE, Cut
from .talk import Again, Ended, Silent, Talk
from .versions import each_version

TRIAL = {"data trial": 4}
_MAX_CLIENT_CONNECTIONS = 6
_SERVER_PAUSES_S = (2, 10)


@dataclass(frozen=True)
class Step:
    check: str
    words: str
    size_bytes: int = 0
    """0 is the smallest message."""
    count: int | None = 1
    """None fills the size with small messages, which no limit of the application's can forbid."""
    cut: Cut = WHOLE
    framed_only: bool = False


_ALL_IN_ONE = Cut(30, MAX_FRAME_BYTES)
_SEVERAL = Step("data-joined", "three messages in one record", count=3)
STEPS = (
    _SEVERAL,
    Step("data-joined", "several records in one frame", 200, cut=_ALL_IN_ONE, framed_only=True),
    Step("data-joined", "several records in one TCP segment", 200, cut=Cut(30)),
    Step("data-cut", "a message in records of 1 byte", 20, cut=Cut(1, segment_bytes=300)),
    Step("data-cut", "a record in frames of 1 byte", cut=Cut(frame_bytes=1), framed_only=True),
    Step("data-cut", "records that span frames of 50 bytes", 200, cut=Cut(70, 50), framed_only=True),
    Step("data-cut", "a message in TCP segments of 1 byte", cut=Cut(segment_bytes=1)),
    *(
        Step("data-records", f"a record with {size:,} bytes", size, None)
        for size in (1023, 1024, 1025, 2049, 4097, 8193, MAX_RECORD_BYTES - 1, MAX_RECORD_BYTES)
    ),
    Step("data-records", "a full record in TCP segments of 1,460 bytes", 1 << 14, None, Cut(segment_bytes=1460)),
    Step("data-records", "three full records in one write", 3 << 14, None),
    Step("largest-frame", "two full records in one frame", 2 << 14, None, Cut(frame_bytes=MAX_FRAME_BYTES), True),
    Step("largest-frame", "a frame of 65,535 bytes", 4 << 14, None, Cut(frame_bytes=MAX_FRAME_BYTES), True),
    # Last, since an application may end the tunnel at its limit.
    *(
        Step("data-messages", "a message of {:,} bytes", size, cut=Cut(512))
        for size in (0, 129, 131, 1024, 1025, 4097, 1 << 14, (1 << 14) + 4, MAX_FRAME_BYTES, 200_000)
    ),
)
_LONGEST_RECORDS = [each for each in STEPS if each.check == "data-records" and each.size_bytes >= MAX_RECORD_BYTES]


@dataclass(frozen=True)
class Finding:
    step: Step
    seen: Evidence
    words: str
    problem: Failed | NotTested | None


@dataclass
class Trial:
    findings: list[Finding] = field(default_factory=list[Finding])
    talks: list[Talk] = field(default_factory=list[Talk])


async def run_trial(examiner: Examiner) -> Trial:
    application = await require_application(examiner)

    async def run() -> Trial:
        trial = Trial()
        ways: list[tuple[str, dict[str, Any], Sequence[Step]]] = [
            (version, changes, STEPS) for version, changes in (await each_version(examiner)).items()
        ]
        for version, changes, steps in ways:
            async with _Course(examiner, application, trial, changes) as course:
                await course.run(version, steps)
            if version == "TLS 1.2" and not course.is_hopeless and (cbc := await _with_cbc(examiner, changes)):
                ways.append(("TLS 1.2 with CBC", cbc, _LONGEST_RECORDS))
        return trial

    return await examiner.once("data trial", run)


async def first_problem(
    examiner: Examiner, application: Application, changes: dict[str, Any], way: str, steps: Sequence[Step]
) -> Finding | None:
    """Take some steps apart from the shared trial. None if everything arrived."""
    trial = Trial()
    async with _Course(examiner, application, trial, changes) as course:
        await course.run(way, steps)
    examiner.cite(*(each.seen for each in trial.findings))
    return next((each for each in trial.findings if each.problem), None)


async def _with_cbc(examiner: Examiner, changes: dict[str, Any]) -> dict[str, Any] | None:
    """CBC makes the longest records."""
    if not changes["policy"].sends_renegotiation_info:
        return None
    suites = tuple(each for each in SUITES if "ECDHE" in each and "GCM" not in each)
    changes = changes | {"policy": replace(changes["policy"], suites=suites[::-1])}
    control = await examiner.attempt(linger=True, **changes)
    return changes if control.accepted and control.held_open else None


class _DoesNotApply(Exception):
    """The protocol has no such step."""


class _Course(AsyncExitStack):
    """All steps in one TLS version."""

    def __init__(self, examiner: Examiner, application: Application, trial: Trial, changes: dict[str, Any]) -> None:
        super().__init__()
        self._examiner, self._application, self._trial, self._changes = examiner, application, trial, changes
        self._talk: Talk | None = None
        self._opened = 0
        self._has_talked = False
        self._hopeless: Failed | NotTested | None = None
        self._sent_bytes = self._heard_before = 0

    @property
    def is_hopeless(self) -> bool:
        return self._hopeless is not None

    async def run(self, version: str, steps: Sequence[Step]) -> None:
        stopped: set[str] = set()
        for step in steps:
            if step.check in stopped or (step.framed_only and self._examiner.role not in Role.FRAMED):
                continue
            problem, self._sent_bytes = self._hopeless, step.size_bytes
            try:
                if not problem:
                    await self._take(step)
            except _DoesNotApply:
                continue
            except (Failed, NotTested) as raised:
                problem = raised
            talk, words = self._talk, f"{step.words.format(self._sent_bytes)} in {version}"
            words = f"the first small messages in {version}" if self._hopeless else words
            saw = str(problem) if problem or not talk else talk.proof
            heard = b"".join(each.data for each in talk.heard[self._heard_before :][:64])[:64] if talk else b""
            seen = Evidence(self._examiner.clock.now(), f"we sent {words}", saw, heard)
            if problem and step is _SEVERAL:
                self._application.known.joins = False
            elif problem:
                stopped.add(step.check)
            self._trial.findings.append(Finding(step, seen, words, problem))
            if problem:
                await self._hang_up()
            elif talk and talk.max_bytes and step.count == 1 and step.size_bytes >= talk.max_bytes:
                stopped.add(step.check)

    async def _take(self, step: Step) -> None:
        try:
            await self._send(step, await self._open(), is_last_try=False)
        except Ended:
            if self._hopeless:
                raise
            # Its own timer may have ended the tunnel, so only the same end in a new connection counts.
            await self._hang_up()
            await self._send(step, await self._open(), is_last_try=True)

    async def _send(self, step: Step, talk: Talk, *, is_last_try: bool) -> None:
        if step is _SEVERAL and (talk.may_leave or talk.known.one_request):
            raise _DoesNotApply
        sizes = _sizes(step, talk)
        plain = b"".join(talk.message(each) for each in sizes)
        self._sent_bytes, self._heard_before = len(plain), len(talk.heard)
        is_large = max(sizes) > talk.small_bytes
        try:
            await talk.exchange(plain, step.cut)
            if len(plain) > talk.small_bytes and not talk.known.one_request:  # Has it kept its place in the stream?
                await talk.exchange(talk.message(0))
        except (Ended, Silent) as absence:
            if talk.may_leave and isinstance(absence, Ended) and not is_last_try:
                raise
            if talk.may_leave or (is_large and talk.has_limits and isinstance(absence, Ended)):
                raise NotTested(f"{absence}, which its application may do") from None
            if is_large and isinstance(absence, Silent) and talk.forgive():
                await talk.exchange(talk.message(0))
                raise NotTested("its application passed over the message, and took the next") from None
            raise

    async def _open(self) -> Talk:
        if self._talk and not (self._talk.is_spent or self._talk.met.ended or self._talk.known.one_request):
            return self._talk
        try:
            # A server may turn us away for a while after so much data.
            for pause_s in _SERVER_PAUSES_S if self._examiner.role in Role.SERVER else ():
                with suppress(Failed, Blocked):
                    return await self._open_anew()
                await self._hang_up()
                await self._examiner.clock.sleep(pause_s)
            return await self._open_anew()
        except (Failed, NotTested) as problem:
            # Only the first talk differs from the control in nothing but the TLS version.
            is_verdict = not self._has_talked or isinstance(problem, NotTested)
            self._hopeless = problem if is_verdict else Blocked(f"this time it did not talk: {problem}")
            raise self._hopeless from None

    async def _open_anew(self) -> Talk:
        await self._hang_up()
        if self._examiner.role in Role.CLIENT and self._opened >= _MAX_CLIENT_CONNECTIONS:
            raise NotTested(f"its application has used up {self._opened} connections")
        self._opened, self._heard_before = self._opened + 1, 0
        talk = self._talk = await self.enter_async_context(self._application.talk(self._examiner, **self._changes))
        self._trial.talks.append(talk)
        try:
            await talk.begin()
        except Again:
            return await self._open_anew()
        self._has_talked = True
        return talk

    async def _hang_up(self) -> None:
        self._talk = None
        await self.aclose()


def _sizes(step: Step, talk: Talk) -> list[int]:
    if step.count == 1 or (step.count is None and not talk.known.joins):
        size_bytes = min(step.size_bytes, talk.max_bytes or step.size_bytes)
        if size_bytes < step.size_bytes and step.count is None:
            raise NotTested(f"its application takes at most {size_bytes:,} bytes at a time")
        return [size_bytes]
    if step.count:
        return [step.size_bytes] * step.count
    count = -(-step.size_bytes // talk.small_bytes)
    return [(step.size_bytes + number) // count for number in range(count)]
