"""The verdicts on the data path."""

from collections.abc import Awaitable, Callable
from functools import partial
from typing import Any

from ....wire.dissection import APPLICATION_DATA
from ....wire.socks.frames import MAX_FRAME_BYTES, Reply, State, encode_reply, frame
from ..examining.examiner import Examiner
from ..examining.terms import Blocked, Failed, NotTested, Role
from ..model import Catalogue
from ..scripted.trials import SCRIPT_CONTROL, VERSION_CONTROL, by_script, script_control, script_of
from .application import GREETING, find_application, greet, require_application
from .cuts import MAX_RECORD_BYTES, join_to_reply
from .survival import judge_survival
from .trial import TRIAL, run_trial
from .versions import each_version

CHECKS = Catalogue()
_RECEIVE = "REQ.TA.SOCKSTLS.ReceiveApplicationData.10"
_FRAMES = "REQ.TA.SOCKSTLS.ReceiveSocksTlsRecord.10"
# Without frames, no requirement of BSI's says more than that TLS is to be followed.
_RECORD_LAYER = "RFC 5246 6.2.1; RFC 8446 5.1"
_WHOLE_TRIAL = GREETING | VERSION_CONTROL | TRIAL

_Run = Callable[[Examiner], Awaitable[str]]


def _add(name: str, requirements: str, roles: Role = Role.ANY, **options: Any) -> Callable[[_Run], None]:
    def register(run: _Run) -> None:
        for cited, fitting in ((requirements, roles & Role.FRAMED), (_RECORD_LAYER, roles & Role.BARE)):
            if fitting:
                CHECKS.add(name, cited, fitting, **options)(run)

    return register


@_add(
    "large-record",
    _FRAMES,
    fix="Take TLS records with 16,384 bytes of plain text, and frames of 65,535 bytes. Read a frame in pieces if "
    "memory is short.",
    connections=1,
)
async def large_record(examiner: Examiner) -> str:
    """It holds the tunnel while the largest record comes in, whatever its application speaks"""
    async with examiner.tunnel() as met:
        records = met.tls.send(bytes(MAX_RECORD_BYTES))
        # The record is never completed, so nothing reaches an application that could refuse it.
        most = records[: 4 + int.from_bytes(records[3:5])]
        what = f"a record of {len(most) + 1:,} bytes but for its last byte"
        if met.framed:
            what += f", in a frame of {len(most) - 1:,} bytes and the start of one of {MAX_FRAME_BYTES:,}"
            most = frame(State.DATA, most[:-1]) + frame(State.DATA, most[-1:] * MAX_FRAME_BYTES)[:5]
        met.write(most)
        met.deeds.append(f"sent {what}")
        # A little less than the ordinary tunnel was seen to stand.
        if await met.until(lambda: met.ended, 0.8 * examiner.target.settle_s):
            raise Failed(met.why_ended(f"when we sent {what}"))
        met.muted = True
    return f"it held the tunnel through {what}"


@_add("data", _RECEIVE, fix="Pass what comes in the tunnel through TLS, and on to the application.", shares=GREETING)
async def data(examiner: Examiner) -> str:
    """A small message reaches its application"""
    found = await find_application(examiner)
    if found.problem:
        raise found.problem(found.seen)
    return found.seen


@_add(
    "data-early",
    _RECEIVE,
    Role.ANY & ~Role.SOCKS_GATEWAY,
    fix="Keep the bytes that are left over after the SOCKS reply or the handshake, and read them before you wait.",
    connections=2,
    shares=GREETING | VERSION_CONTROL,
)
async def data_early(examiner: Examiner) -> str:
    """Data that is joined to the SOCKS reply, or to the end of the handshake, arrives"""
    application, is_socks = await require_application(examiner), examiner.role is Role.SOCKS_CLS
    if application.known.why_we_wait:
        raise NotTested(application.known.why_we_wait)
    where = "in the record, the frame and the segment of our reply" if is_socks else "right behind our handshake"
    opening = {"reply": b""} if is_socks else {"hold_last_flight": True}
    for version, changes in (versions := await each_version(examiner)).items():
        async with application.talk(examiner, **changes, **opening) as talk:
            say = partial(join_to_reply, talk.met, encode_reply(Reply.SUCCEEDED)) if is_socks else talk.met.send
            try:
                await greet(examiner, talk, f"we sent our first data {where}", say)
            except (Failed, NotTested) as problem:
                raise Failed(f"with data {where}, in {version}: {problem}") from None
    return f"it did, {where}, in {' and '.join(versions)}"


@_add(
    "empty-records",
    _RECEIVE,
    fix="A TLS record may be empty. Do not take a read that gives no bytes for the end of the tunnel.",
    connections=1,
    shares=GREETING | SCRIPT_CONTROL,
)
async def empty_records(examiner: Examiner) -> str:
    """It passes over an empty record of application data in TLS 1.2"""
    application = await find_application(examiner)
    if not (await script_control(examiner)).held_open:
        raise NotTested("it does not hold the tunnel after the sound form of this handshake")
    async with application.talk(examiner, **by_script(examiner)) as talk:
        met = talk.met
        await talk.pause()
        met.send_records(script_of(met).seal(APPLICATION_DATA, b""), State.DATA)
        met.deeds.append("sent an empty record")
        if await met.until(lambda: met.ended, 0.7 * examiner.target.settle_s):
            raise Failed(met.why_ended("when we sent an empty record"))
        if application.problem:
            return "it held the tunnel"
        try:
            return f"it held the tunnel, and {await greet(examiner, talk, 'we talked to its application')}"
        except (Failed, NotTested) as problem:
            raise Failed(f"after an empty record: {problem}") from None


async def _judge(examiner: Examiner, name: str) -> str:
    application = await find_application(examiner)
    if application.problem is NotTested:
        await judge_survival(examiner, application, name, application.seen.partition(". After")[0])
    findings = [each for each in (await run_trial(examiner)).findings if each.step.check == name]
    examiner.cite(*(each.seen for each in findings))
    arrived = [each for each in findings if not each.problem]
    last = f"; the last that arrived: {arrived[-1].words}" if arrived else ""
    if failed := next((each for each in findings if isinstance(each.problem, Failed)), None):
        raise Failed(f"{failed.words}: {failed.problem}")
    if application.known.is_mute and not arrived:
        await judge_survival(examiner, application, name, str(findings[0].problem))
    limit = ""
    for each in findings:
        # No standard bounds a message, so one that is larger than any frame is tried, and may be declined.
        if each.problem and each.step.count == 1 and each.step.size_bytes > MAX_FRAME_BYTES:
            limit = f"; {each.words} is past its limit"
        elif each.problem:
            raise (Blocked if isinstance(each.problem, Blocked) else NotTested)(f"{each.words}: {each.problem}{last}")
    return f"in {len(arrived)} trials {arrived[-1].seen.saw}{last}{limit}"


@_add(
    "data-joined",
    f"{_RECEIVE}; {_FRAMES}",
    fix="After each read, go on until TLS and your own buffers are empty: one read may hold many frames and records.",
    shares=_WHOLE_TRIAL,
)
async def data_joined(examiner: Examiner) -> str:
    """Messages, records and frames that come joined arrive intact"""
    return await _judge(examiner, "data-joined")


@_add(
    "data-cut",
    f"{_RECEIVE}; {_FRAMES}",
    fix="Treat TCP, the frames' contents and TLS's plain text each as a stream, and wait for the rest.",
    shares=_WHOLE_TRIAL,
)
async def data_cut(examiner: Examiner) -> str:
    """Messages, records and frames that come in pieces arrive intact"""
    return await _judge(examiner, "data-cut")


@_add(
    "data-records",
    _RECEIVE,
    fix="Give TLS room for 16,384 bytes of plain text, and read from it until it has no more.",
    shares=_WHOLE_TRIAL,
)
async def data_records(examiner: Examiner) -> str:
    """Records of every size up to 16,384 bytes arrive intact"""
    return await _judge(examiner, "data-records")


@_add(
    "largest-frame",
    f"{_RECEIVE}; {_FRAMES}",
    Role.FRAMED,
    fix="Read a frame's length as an unsigned number of 16 bits, and do not take it for a record's.",
    shares=_WHOLE_TRIAL,
)
async def largest_frame(examiner: Examiner) -> str:
    """Frames of up to 65,535 bytes arrive intact"""
    return await _judge(examiner, "largest-frame")


@_add("data-messages", _RECEIVE, fix="Collect a message over as many reads as it takes.", shares=_WHOLE_TRIAL)
async def data_messages(examiner: Examiner) -> str:
    """Messages of every size arrive intact, up to the limit that its application declares"""
    return await _judge(examiner, "data-messages")


@_add(
    "data-sent",
    "REQ.TA.SOCKSTLS.SendApplicationData.10; REQ.TA.SOCKSTLS.SendSocksTlsRecord.10",
    fix="Send all that TLS puts out, in order. By SOCKS, cut it into frames of state 03 with at most 65,535 bytes.",
    shares=_WHOLE_TRIAL,
)
async def data_sent(examiner: Examiner) -> str:
    """What it sends in those trials comes in sound records, and by SOCKS in frames of state 03"""
    talks = (await run_trial(examiner)).talks
    for talk in talks:
        if talk.met.frame_error or (talk.met.tls.error and not talk.met.got_fatal_alert):
            raise Failed(talk.met.why_ended(""))
        if wrong := [each for each in talk.heard if talk.met.framed and each.state != State.DATA]:
            examiner.note("we read its data", f"it came in state {wrong[0].state:02}", wrong[0].data)
            raise Failed(f"{len(wrong[0].data):,} bytes of data came in state {wrong[0].state:02}")
    if not (sizes := [len(each.data) for talk in talks for each in talk.heard]):
        raise NotTested("it sent no data")
    return f"{sum(sizes):,} bytes did, up to {max(sizes):,} at a time"
