"""The frames of TLS alerts: chapter 11.4.5 of the detail specifications to TR-03109-1 v2.0."""

from contextlib import suppress

from ..closing import FAREWELLS, GOODBYES, farewells, goodbyes
from ..connection.records import SPOILT_RECORDS, spoilt_meetings
from ..examining.examiner import Examiner
from ..examining.terms import Blocked, Failed, NotTested, Role
from ..model import Catalogue
from ..tls.certificates import LOOKALIKES, lookalike_outcomes

CHECKS = Catalogue()


@CHECKS.add(
    "alert-frames",
    "REQ.TA.SOCKSTLS.ClosingHandshake.10",
    Role.FRAMED,
    fix="Put every TLS alert, close_notify too, into a frame of state 04.",
    shares=GOODBYES | FAREWELLS | SPOILT_RECORDS | LOOKALIKES,
)
async def alert_frames(examiner: Examiner) -> str:
    """Its TLS alerts travel in frames of state 04"""
    examiner.require_handshake()
    tally, obstacle = examiner.alerts, None
    for provoke in (farewells, lookalike_outcomes, goodbyes, spoilt_meetings):
        with suppress(NotTested):  # If it keeps no tunnel open, its other alerts still count.
            try:
                await provoke(examiner)
            except Blocked as absence:
                obstacle = obstacle or absence
        if fault := tally.first_fault:
            examiner.cite(fault)
            raise Failed(f"{fault.saw}, when {fault.did}")
    # A gateway without a WAN leg has shown all that it can.
    if obstacle and examiner.first.met.reply[1:2] in (b"", b"\0"):
        raise obstacle
    if not tally.sound_connections:
        raise NotTested("it sent no alert")
    return f"they did in all {tally.sound_connections} connections of this run in which we could read one"
