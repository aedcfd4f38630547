"""What a CLS does when its CONNECT is refused: chapter 11.2.2 of the detail specifications to TR-03109-1 v2.0."""

from collections.abc import AsyncGenerator
from dataclasses import dataclass
from itertools import pairwise

from ....wire.socks.frames import Reply, encode_reply
from ..connection.transport import TOLERANCE_S
from ..data.application import GREETING, greet, working_application
from ..examining.dialogues import CONNECT_PREFIX
from ..examining.encounter import Encounter
from ..examining.examiner import Examiner
from ..examining.terms import Blocked, Failed, NotTested, Role
from ..model import Catalogue

CHECKS = Catalogue()
REFUSAL_CLOSE_S = 10
_REQUEST = "REQ.TA.SOCKSTLS.ConnectRequest"
# First those of table 11.1, then the rest of RFC 1928, and one that it leaves unassigned.
_CODES = (2, 4, 5, 1, 3, 6, 7, 8, 0xFF)
_SHARED = {"refusals": len(_CODES)}
_SHORTEST_RETRY_S, _LONGEST_RETRY_S = 5, 60
# Five waits, even of whole seconds, lie this close together less than once in a million runs.
_LEAST_SPREAD_S, _LAST_WAITS = 0.5, 5
_EARLY_DATA_S = 0.2


@dataclass(frozen=True)
class _Refusal:
    reply: int
    met: Encounter
    ended_in_time: bool
    left_s: float
    returned_s: float | None


async def _reply_late(examiner: Examiner, met: Encounter, reply: bytes) -> None:
    if met.problem:
        raise Blocked(f"this time there was no request: {met.problem}")
    # What it sends without waiting for the reply is no reaction to it.
    await examiner.clock.sleep(_EARLY_DATA_S)
    met.unread.clear()
    met.send(reply)
    met.deeds.append(f"replied {reply.hex(' ')}")
    met.replied_s = examiner.clock.monotonic_s()


async def _refuse(examiner: Examiner, reply: int) -> _Refusal:
    clock = examiner.clock
    async with examiner.meet(reply=b"") as met:
        await _reply_late(examiner, met, encode_reply(reply))
        ended_in_time = await met.until(lambda: met.ended, REFUSAL_CLOSE_S + TOLERANCE_S)
    left_s = met.closed_s or clock.monotonic_s()
    if arrival := await examiner.next_arrival():
        examiner.note("we waited for it", f"it came back {arrival.opened_s - met.replied_s:.1f} s after our reply")
    return _Refusal(reply, met, ended_in_time, left_s, arrival.opened_s if arrival else None)


async def _refusals(examiner: Examiner) -> AsyncGenerator[_Refusal]:
    """One refusal with each code. A check that has seen a fault need not wait for the others."""
    examiner.require_handshake()
    for reply in _CODES:
        refusal = await examiner.once(("refusal", reply), lambda reply=reply: _refuse(examiner, reply))
        yield refusal
        if refusal.returned_s is None and reply != _CODES[-1]:
            raise Blocked(f"it did not come back after the reply {reply:#04x}, so the other codes were not tried")


@CHECKS.add(
    "refusal", f"{_REQUEST}.50", Role.SOCKS_CLS, fix="Treat any REP other than 00 as a failure.", shares=_SHARED
)
async def refusal(examiner: Examiner) -> str:
    """It gives up, and sends no data, after each reply code but 00"""
    unclear = None
    async for each in _refusals(examiner):
        if each.met.plain and not each.met.plain.startswith(CONNECT_PREFIX):
            raise Failed(f"it sent {len(each.met.plain)} bytes after the reply {each.reply:#04x}")
        if not (each.ended_in_time or examiner.first.met.unread):
            unclear = each.reply
    if unclear:
        raise NotTested(f"after the reply {unclear:#04x} it stayed and was silent, as it is after a success")
    return f"it sent none after the codes 01 to {max(Reply):02} and ff"


@CHECKS.add(
    "socks-reply-version",
    f"{_REQUEST}.50",
    Role.SOCKS_CLS,
    fix="Take a reply for a success only if it begins with 05 00.",
    level="should",
    connections=1,
    shares=GREETING,
)
async def socks_reply_version(examiner: Examiner) -> str:
    """It takes no reply of another SOCKS version for a success"""
    usual = examiner.require_handshake()
    application = await working_application(examiner)
    async with examiner.meet(reply=b"") as met:
        await _reply_late(examiner, met, b"\4" + encode_reply(Reply.SUCCEEDED)[1:])
        await met.until(lambda: met.ended or met.unread, REFUSAL_CLOSE_S + TOLERANCE_S)
        if met.plain and not met.plain.startswith(CONNECT_PREFIX):
            raise Failed(f"it sent {len(met.plain)} bytes after a reply of version 4")
        if met.ended and (examiner.first.held_open or usual.unread):
            return "it gave up after a reply of version 4"
        if not met.ended and not met.unread and application and application.kind:
            try:
                await greet(examiner, application.kind(examiner, met, application.known), "we talked to it")
            except (Failed, NotTested):
                return "its application did not answer after a reply of version 4"
            raise Failed("its application answered after a reply of version 4")
    raise NotTested("nothing that it sent shows whether it took a reply of version 4 for a success")


@CHECKS.add(
    "new-session",
    f"{_REQUEST}.10",
    Role.SOCKS_CLS,
    fix="Open a new connection, with a new TLS session, for each CONNECT.",
    shares=_SHARED,
)
async def new_session(examiner: Examiner) -> str:
    """It makes a new TLS session for each request"""
    async for each in _refusals(examiner):
        if each.met.plain.startswith(CONNECT_PREFIX):
            raise Failed(f"after the reply {each.reply:#04x} it asked again in the same session")
    return (
        f"each of {len(_CODES)} requests came after a TLS handshake of its own. An offer to resume is not judged: "
        "we count a resumed handshake as a new session, since TR-03116-3 5.1.2 allows resumption"
    )


@CHECKS.add(
    "refusal-close",
    f"{_REQUEST}.70",
    Role.SOCKS_CLS,
    fix="After a REP other than 00, send the closing frame and close; do not wait for the gateway.",
    shares=_SHARED,
)
async def refusal_close(examiner: Examiner) -> str:
    """It ends TLS within 10 s of a refusal"""
    async for each in _refusals(examiner):
        if not each.ended_in_time:
            raise Failed(f"the connection was still open {REFUSAL_CLOSE_S} s after the reply {each.reply:#04x}")
    return f"it did after each of {len(_CODES)} codes"


@CHECKS.add(
    "retry-delay",
    f"{_REQUEST}.80",
    Role.SOCKS_CLS,
    fix="After a refusal, wait a time drawn anew from 5 to 60 s.",
    shares=_SHARED,
)
async def retry_delay(examiner: Examiner) -> str:
    """It waits a random 5 to 60 s after a refusal"""
    waits_s: list[float] = []
    async for each in _refusals(examiner):
        if each.returned_s is None:
            problem = f"it did not come back within {examiner.target.wait_s:g} s of the reply {each.reply:#04x}"
            if examiner.target.wait_s < _LONGEST_RETRY_S:
                raise Blocked(f"{problem}; it may take {_LONGEST_RETRY_S} s, so raise --wait")
            raise Failed(problem)
        waits_s.append(each.returned_s - each.met.replied_s)
        # A device may count from the reply or from the close, so each limit is taken the way that favours it.
        too_late = each.returned_s - each.left_s > _LONGEST_RETRY_S + TOLERANCE_S
        if too_late or waits_s[-1] < _SHORTEST_RETRY_S - 0.1:
            raise Failed(f"it came back {waits_s[-1]:.1f} s after the reply {each.reply:#04x}")
    listed = ", ".join(f"{wait_s:.1f} s" for wait_s in waits_s)
    steps_s = [later - earlier for earlier, later in pairwise(waits_s)]
    # A constant, a back-off that has reached its end, or one that grows evenly.
    if any(max(each) - min(each) < _LEAST_SPREAD_S for each in (waits_s[-_LAST_WAITS:], steps_s)):
        raise Failed(f"its wait is not random: {listed}")
    return f"it waited {listed}"
