"""Checks of what goes wrong in a tunnel, how it ends, and whether the next one opens."""

from dataclasses import replace

from ...wire.dissection import ALERT, HANDSHAKE
from ...wire.socks.frames import State
from .examining.encounter import SPOILT_RECORD, Encounter
from .examining.examiner import TLS_1_2, Examiner
from .examining.terms import Blocked, Failed, NotTested, Role
from .model import Catalogue
from .tls.versions import require_tls_1_2

CHECKS = Catalogue()
TOLERANCE_S = 0.5
"""Added to each limit, for the way there and back."""
_TLS_CLOSE_S, _SOCKS_CLOSE_S = 20, 5
_REACTION_S = 5
_SESSION_LIMIT = "TR-03116-3 4.1.2, 5.1.2"


async def _require_close(examiner: Examiner, met: Encounter, limit_s: float, after: str) -> str:
    start_s = examiner.clock.monotonic_s()
    if not await met.closes_within(limit_s + TOLERANCE_S):
        raise Failed(f"the connection was still open {limit_s:g} s after {after}")
    return f"it closed the connection after {examiner.clock.monotonic_s() - start_s:.1f} s"


async def reconnect_as_client(examiner: Examiner) -> str:
    """It comes back after the gateway has closed a tunnel, and after one was cut"""
    waits_s: list[float] = []
    for how in ("closed", "cut"):
        async with examiner.tunnel() as met:
            if how == "cut":
                met.channel.abort()
        ended_s = examiner.clock.monotonic_s()
        if await examiner.next_arrival() is None:
            raise Failed(f"it did not connect within {examiner.target.wait_s:g} s after a tunnel was {how}")
        waits_s.append(examiner.clock.monotonic_s() - ended_s)
    return f"it came back after {waits_s[0]:.0f} s and {waits_s[1]:.0f} s"


async def reconnect_as_server(examiner: Examiner) -> str:
    """It takes a new tunnel after one was cut"""
    async with examiner.tunnel() as met:
        met.channel.abort()
    problem = ""
    for wait_s in (0, 1, 4, 15):
        await examiner.clock.sleep(wait_s)
        try:
            async with examiner.tunnel() as met:
                if (outcome := await examiner.judge(met, linger=True)).held_open:
                    return "it took the next tunnel"
                problem = outcome.problem
        except Blocked as absence:
            problem = str(absence)
    raise Failed(f"no tunnel for 20 s after the cut: {problem}")


# No clause tells a device to come back, but a gateway must end every session after 48 hours.
for _roles, _run in ((Role.CLIENT, reconnect_as_client), (Role.SERVER, reconnect_as_server)):
    _fix = "Treat every end of a tunnel as normal, and be ready for the next one."
    CHECKS.add("reconnect", _SESSION_LIMIT, _roles, fix=_fix, level="should", connections=2)(_run)


@CHECKS.add(
    "silent-cut",
    _SESSION_LIMIT,
    Role.LISTENING_CLS | Role.AEMP,
    fix="Accept connections while one is open, and let the new tunnel replace the old one.",
    level="should",
)
async def silent_cut(examiner: Examiner) -> str:
    """It takes a new tunnel while the old one still seems open, as after a gateway's power cut"""
    async with examiner.tunnel():
        try:
            async with examiner.tunnel() as second:
                outcome = await examiner.judge(second, linger=True)
        except Blocked as absence:
            raise Failed(str(absence)) from absence
    if not outcome.held_open:
        raise Failed(outcome.problem)
    return "it took the second tunnel"


@CHECKS.add(
    "renegotiation", _SESSION_LIMIT, Role.ANY, fix="Switch renegotiation off (OP_NO_RENEGOTIATION).", connections=2
)
async def renegotiation(examiner: Examiner) -> str:
    """It refuses to renegotiate"""
    await require_tls_1_2(examiner)
    async with examiner.tunnel(policy=replace(TLS_1_2, allow_renegotiation=True)) as met:
        before = len(met.records)
        met.ask_to_renegotiate()

        def answers() -> list[int]:
            return [each.data[0] for each in met.records[before:] if each.data[0] in (HANDSHAKE, ALERT)]

        await met.until(answers, _REACTION_S)
    if answers()[:1] == [HANDSHAKE]:
        raise Failed("it began a second handshake")
    return "it answered with an alert" if answers() else "it did not take part"


@CHECKS.add(
    "data-in-handshake",
    "REQ.TA.TLS.Close.60",
    Role.ANY,
    fix="Close the connection on any TLS error.",
    connections=2,
)
async def data_in_handshake(examiner: Examiner) -> str:
    """It closes when application data comes before the TLS 1.2 handshake is complete"""
    await require_tls_1_2(examiner)
    async with examiner.meet(policy=TLS_1_2, data_in_handshake=True) as met:
        if not met.muted:
            raise Blocked(f"this time there was no handshake: {met.problem}")
        return await _require_close(examiner, met, _TLS_CLOSE_S, "the data")


@CHECKS.add(
    "spoilt-record",
    "REQ.TA.TLS.Close.30",
    Role.ANY,
    fix="When TLS fails, send what your TLS library still has to say before you close.",
    connections=1,
)
async def spoilt_record(examiner: Examiner) -> str:
    """It answers a record that was altered on the way with a fatal alert"""
    async with examiner.tunnel() as met:
        met.send_records(SPOILT_RECORD, State.DATA)
        if not await met.until(lambda: met.got_fatal_alert, _REACTION_S):
            raise Failed(f"no fatal alert came: {met.why_ended('instead')}")
    return "a fatal alert came"


@CHECKS.add(
    "fatal-alert",
    "REQ.TA.TLS.Close.10; REQ.TA.TLS.Close.40",
    Role.ANY,
    fix="Close the connection on any TLS error.",
    connections=1,
)
async def fatal_alert(examiner: Examiner) -> str:
    """It closes after a fatal alert"""
    async with examiner.tunnel() as met:
        met.send_fatal_alert()
        return await _require_close(examiner, met, _TLS_CLOSE_S, "our alert")


@CHECKS.add(
    "close",
    "REQ.TA.TLS.Close.80; REQ.TA.TLS.Close.90",
    Role.BARE,
    fix="Close the socket once a read reports close_notify.",
    connections=1,
)
async def close(examiner: Examiner) -> str:
    """It closes the transport within 20 s of close_notify"""
    async with examiner.tunnel() as met:
        met.send_close_notify()
        return await _require_close(examiner, met, _TLS_CLOSE_S, "our close_notify")


@CHECKS.add(
    "close",
    "REQ.TA.SOCKSTLS.ClosingHandshake.20; REQ.TA.TLS.Close.80; REQ.TA.TLS.Close.90",
    Role.FRAMED,
    fix="Answer a frame of state 04 with one, then close the socket.",
    connections=1,
)
async def closing_handshake(examiner: Examiner) -> str:
    """It answers a closing frame with one, and closes the transport within 5 s"""
    async with examiner.tunnel() as met:
        met.send_close_notify()
        closed = await _require_close(examiner, met, _SOCKS_CLOSE_S, "our closing frame")
    if not met.closing_frames:
        raise Failed("it closed the connection without a frame of state 04")
    return closed


@CHECKS.add(
    "alert-frames",
    "REQ.TA.SOCKSTLS.ClosingHandshake.10",
    Role.FRAMED,
    fix="Put every TLS alert, close_notify too, into a frame of state 04.",
    connections=1,
)
async def alert_frames(examiner: Examiner) -> str:
    """Its TLS alerts travel in frames of state 04"""
    examiner.require_handshake()
    refusal = await examiner.attempt(identity=examiner.target.keys.forgery, linger=True)
    meetings = {"close_notify": examiner.first.met, "fatal alert": refusal.met}
    for what, met in meetings.items():
        if met.alert_state not in (None, State.CLOSING):
            raise Failed(f"its {what} came in state {met.alert_state:02}")
        if met.closing_frames and not any(met.closing_frames):
            raise Failed(f"its closing frame is empty, and should hold its {what}")
    if not (seen := [what for what, met in meetings.items() if met.alert_state]):
        raise NotTested("it sent no alert")
    return f"its {' and '.join(seen)} did"
