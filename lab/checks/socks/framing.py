"""Checks of SOCKS-TLS frames, for client and server: chapter 11.4 of the detail specifications."""

from ....wire.dissection import ALERT
from ....wire.socks.frames import State
from ....wire.tls.policy import VERSIONS
from ..data.application import GREETING, working_application
from ..data.versions import each_version
from ..examining.encounter import Encounter
from ..examining.examiner import TLS_1_3, Examiner
from ..examining.terms import Blocked, Failed, NotTested, Role
from ..model import Catalogue
from ..scripted.trials import VERSION_CONTROL, offers, tls_1_2_of, version_of
from .variants import require_as_usual

CHECKS = Catalogue()
_SEND = "REQ.TA.SOCKSTLS.SendSocksTlsRecord.10"
_RECEIVE = "REQ.TA.SOCKSTLS.ReceiveSocksTlsRecord.10"


def _require_states(met: Encounter) -> None:
    for each in met.handshake_frames:
        is_alert = each.data[0] == ALERT or (each.state == State.CLOSING and not met.tls.established)
        if each.state != State.HANDSHAKE and not is_alert:
            raise Failed(f"{len(each.data)} bytes of its handshake came in state {each.state:02}")
    if met.options is not None and met.options_state != State.OPTIONS:
        raise Failed(f"its option list came in state {met.options_state:02}")
    if met.reply and met.reply_state != State.DATA:
        raise Failed(f"its reply came in state {met.reply_state:02}")


@CHECKS.add(
    "frames",
    _SEND,
    Role.FRAMED,
    fix="Send every TLS byte behind a header: 01, the state, and the length in two bytes, high byte first.",
)
async def frames(examiner: Examiner) -> str:
    """Its frames have version 01, a state from 01 to 04, and their true length"""
    met = examiner.first.met
    if met.frame_error:
        raise Failed(str(met.frame_error))
    if not met.frames and met.framed_bytes:
        raise Failed(f"its first frame was still incomplete after {met.framed_bytes} bytes")
    if not met.frames:
        raise Blocked("it sent no frame")
    return f"all {len(met.frames)} did"


@CHECKS.add(
    "frame-states",
    _SEND,
    Role.FRAMED,
    fix="Send the whole handshake in state 01, the option list in 02, and SOCKS messages in 03.",
)
async def frame_states(examiner: Examiner) -> str:
    """Its handshake travels in state 01, and its options in 02"""
    _require_states(examiner.first.met)
    met = examiner.require_handshake()
    return f"its {len(met.handshake_frames)} handshake frames did" + ", and its options" * (met.options is not None)


@CHECKS.add(
    "socks-versions",
    _SEND,
    Role.FRAMED,
    fix="Choose a frame's state by what it holds. In TLS 1.3 the client's last flight is still handshake.",
    shares=VERSION_CONTROL,
)
async def socks_versions(examiner: Examiner) -> str:
    """It opens a tunnel with the same frames and messages in each TLS version that it speaks"""
    usual, outcomes = examiner.require_handshake(), {version_of(examiner.first): examiner.first}
    for version in VERSIONS:
        if f"TLS {version}" not in outcomes and (
            not usual.tls.is_server or version == "1.2" or offers(usual.tls, version)
        ):
            policy = tls_1_2_of(examiner) if version == "1.2" else TLS_1_3
            other = await examiner.attempt(policy=policy, linger=True, **examiner.connecting())
            if other.met.tls.established and not other.met.got_fatal_alert:  # A failed handshake is another check's.
                outcomes[version_of(other)] = other
    for version, outcome in outcomes.items():
        met = outcome.met
        try:
            if not outcome.accepted or (examiner.first.held_open and not outcome.held_open):
                raise Failed(outcome.problem)
            _require_states(met)
            if wrong := [each for each in (met.request, *met.unread) if each and each.state != State.DATA]:
                raise Failed(f"{len(wrong[0].data)} bytes for state 03 came in state {wrong[0].state:02}")
            if met.reply[:2] != usual.reply[:2]:
                raise Failed(f"it replied {met.reply[:2].hex(' ')}")
        except Failed as fault:
            if outcome is examiner.first:
                raise NotTested(f"its ordinary connection has a fault already: {fault}") from None
            raise Failed(f"in {version}: {fault}") from None
    return f"it did in {' and '.join(outcomes)}"


@CHECKS.add(
    "data-frames",
    "REQ.TA.SOCKSTLS.SendApplicationData.10",
    Role.FRAMED,
    fix="Send application data through TLS, in frames of state 03.",
)
async def data_frames(examiner: Examiner) -> str:
    """The data that it sends unasked travels in state 03"""
    met = examiner.first.met
    if not met.problem and met.tls.error and not met.got_fatal_alert and State.DATA in dict(met.frames[-2:]):
        raise Failed(f"what it sent in state 03 is no TLS record of this session: {met.tls.error}")
    examiner.require_handshake()
    if not met.unread:
        raise NotTested(f"it sent none within {examiner.target.settle_s:g} s; data-sent judges its answers")
    if wrong := [each.state for each in met.unread if each.state != State.DATA]:
        raise Failed(f"data came in state {wrong[0]:02}")
    return f"{len(met.plain)} bytes did"


@CHECKS.add(
    "split-frames",
    _RECEIVE,
    Role.FRAMED,
    fix="Read the header, then exactly its length, and feed TLS a stream: a read is no frame, and a frame no record.",
    connections=2,
    shares=GREETING | VERSION_CONTROL,
)
async def split_frames(examiner: Examiner) -> str:
    """In states 01 to 03 it takes frames that are cut or joined in TCP, and records that span frames"""
    versions = await each_version(examiner) or {version_of(examiner.first): {}}
    for version, changes in versions.items():
        await require_as_usual(examiner, f"cut frames in {version}", split=True, **changes)
    return f"it did in {' and '.join(versions)}"


@CHECKS.add(
    "empty-frames",
    _RECEIVE,
    Role.FRAMED,
    fix="A frame may have the length 0. Pass over it, and do not take it for the end of the connection.",
    connections=1,
    shares=GREETING,
)
async def empty_frames(examiner: Examiner) -> str:
    """It passes over empty frames in states 01 to 03"""
    await require_as_usual(examiner, "an empty frame before each of ours", empty_frames=True)
    return "it did"


async def split_greeting(examiner: Examiner) -> str:
    """It takes the SOCKS messages before TLS when TCP cuts them"""
    what = "our greeting" if examiner.role is Role.SOCKS_GATEWAY else "our answer to its greeting"
    await require_as_usual(examiner, f"each byte of {what} in a TCP segment of its own", split_greeting=True)
    return f"it took {what} byte by byte"


for _role, _clause in ((Role.SOCKS_CLS, "InitiateAuthNegotiation"), (Role.SOCKS_GATEWAY, "NegotiateAuth")):
    CHECKS.add(
        "split-greeting",
        f"REQ.TA.SOCKSTLS.{_clause}.10",
        _role,
        fix="TCP is a stream: read until the greeting, or both bytes of the answer to it, have come.",
        connections=1,
        shares=GREETING,
    )(split_greeting)


@CHECKS.add(
    "split-messages",
    "RFC 5246 6.2.1; RFC 8446 5.1",
    Role.FRAMED,
    fix="Read each SOCKS message field by field, and wait until a field is complete.",
    level="should",
    connections=1,
    shares=GREETING,
)
async def split_messages(examiner: Examiner) -> str:
    """It takes SOCKS messages that come byte by byte inside TLS"""
    await require_as_usual(examiner, "each byte of our SOCKS messages on its own", split_messages=True)
    if examiner.role is Role.SOCKS_CLS and not await working_application(examiner):
        raise NotTested("it kept the tunnel, but only answers would show that it read the whole reply")
    return "it did"
