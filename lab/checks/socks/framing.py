"""Checks of SOCKS-TLS frames, for client and server: chapter 11.4 of the detail specifications."""

from ....wire.socks.frames import State
from ..examining.examiner import Examiner
from ..examining.terms import Blocked, Failed, NotTested, Role
from ..model import Catalogue

CHECKS = Catalogue()


@CHECKS.add(
    "frames",
    "REQ.TA.SOCKSTLS.SendSocksTlsRecord.10",
    Role.FRAMED,
    fix="Send every TLS byte behind a header: 01, the state, and the length in two bytes, high byte first.",
)
async def frames(examiner: Examiner) -> str:
    """Its frames have version 01 and a state from 01 to 04"""
    met = examiner.first.met
    if met.frame_error:
        raise Failed(str(met.frame_error))
    if not met.frames:
        raise Blocked("it sent no whole frame")
    return f"all {len(met.frames)} did"


@CHECKS.add(
    "data-frames",
    "REQ.TA.SOCKSTLS.SendApplicationData.10",
    Role.FRAMED,
    fix="Send application data through TLS, in frames of state 03.",
)
async def data_frames(examiner: Examiner) -> str:
    """Its application data travels in state 03"""
    met = examiner.require_handshake()
    if not met.unread:
        raise NotTested(f"it sent no data within {examiner.target.settle_s:g} s")
    if wrong := [each.state for each in met.unread if each.state != State.DATA]:
        raise Failed(f"data came in state {wrong[0]:02}")
    return f"{len(met.plain)} bytes did"


@CHECKS.add(
    "split-frames",
    "REQ.TA.SOCKSTLS.ReceiveSocksTlsRecord.10; REQ.TA.SOCKSTLS.ReceiveApplicationData.10",
    Role.FRAMED,
    fix="Read the header, then exactly its length, and feed TLS a stream: a read is no frame, and a frame no record.",
    connections=1,
)
async def split_frames(examiner: Examiner) -> str:
    """It takes frames that are cut or joined in TCP, and records that span frames"""
    usual = examiner.require_handshake()
    outcome = await examiner.attempt(split=True, linger=True, **examiner.connecting())
    if not outcome.accepted or (examiner.first.held_open and not outcome.held_open):
        raise Failed(outcome.problem)
    if usual.unread and not outcome.met.unread:
        raise Failed("it did not begin to send after our reply, as it does otherwise")
    return "it did"
