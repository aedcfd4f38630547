"""Checks of how a tunnel ends, and whether the next one opens."""

from dataclasses import dataclass

from ...wire.dissection import APPLICATION_DATA
from ...wire.socks.frames import Reply, State, encode_reply
from .connection.transport import TLS_CLOSE_S, TOLERANCE_S, HeldOpen, require_close
from .examining.encounter import Encounter
from .examining.examiner import Examiner
from .examining.terms import Blocked, Failed, NotTested, Role
from .model import Catalogue
from .scripted.engine import FATAL
from .scripted.trials import (
    REACTION_S,
    SCRIPT_CONTROL,
    VERSION_CONTROL,
    by_script,
    in_each_version,
    named,
    script_of,
    speaks,
    try_script,
    version_of,
)

CHECKS = Catalogue()
_SOCKS_CLOSE_S, _REFUSAL_CLOSE_S = 5, 10
_IN_FLIGHT_S = 1
_SESSION_LIMIT = "TR-03116-3 4.1.2, 5.1.2"
GOODBYES = VERSION_CONTROL | {"goodbyes": 2}
FAREWELLS = VERSION_CONTROL | {"farewells": 2}
# internal_error first; then unexpected_message, handshake_failure, certificate_expired, and one that no RFC names.
_FATAL_ALERTS = (80, 10, 40, 45, 222)
_NO_PROTOCOL = b"\xff" * 8 + b"\r\n\r\n"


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
        examiner.note(f"we waited after the tunnel was {how}", f"it connected after {waits_s[-1]:.0f} s")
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


async def _require_end_after_alert(examiner: Examiner, met: Encounter, what: str) -> None:
    await met.closes_within(_IN_FLIGHT_S)
    before = len(met.records)
    await require_close(examiner, met, TLS_CLOSE_S, what)
    # In TLS 1.3 an alert looks like data, so one record may be its close_notify.
    late = sum(each.data[0] == APPLICATION_DATA for each in met.records[before:])
    if late > (met.tls.parameters.version == "TLSv1.3"):
        raise Failed(f"it went on sending data after {what}")


@CHECKS.add(
    "fatal-alert",
    "REQ.TA.TLS.Close.10; REQ.TA.TLS.Close.40",
    Role.ANY,
    fix="Close the connection on any TLS error.",
    connections=3,
    shares=SCRIPT_CONTROL,
)
async def fatal_alert(examiner: Examiner) -> str:
    """It sends no more data after a fatal alert, and closes"""
    versions = await in_each_version(examiner)
    for changes, control in versions:
        async with examiner.tunnel(**changes) as met:
            met.send_fatal_alert()
            await _require_end_after_alert(examiner, met, f"our fatal alert in {version_of(control)}")
    others = _FATAL_ALERTS if examiner.role in Role.SERVER else _FATAL_ALERTS[:1]
    if not (await speaks(examiner, "1.2") and (await try_script(examiner, "")).accepted):
        others = ()
    for description in others:
        async with examiner.tunnel(**by_script(examiner)) as met:
            met.deeds.append(f"sent the fatal alert {description}")
            met.send_records(script_of(met).alert(FATAL, description), State.CLOSING)
            met.muted = True
            await _require_end_after_alert(examiner, met, f"our fatal alert {description} in TLS 1.2")
    return f"it closed after each of {len(versions) + len(others)} alerts, in {named(versions)}"


@dataclass(frozen=True)
class _Ending:
    """What became of the transport after a close_notify, while we kept our half of it open."""

    met: Encounter
    version: str
    closed_after_s: float | None
    let_go: bool

    def require(self, limit_s: float, after: str) -> float:
        if self.closed_after_s is None or self.closed_after_s > limit_s + TOLERANCE_S:
            raise Failed(f"the connection was still open {limit_s:g} s after {after} in {self.version}")
        if not self.let_go:
            raise Failed(
                f"it shut down only its own half of the connection, and still held the socket {TLS_CLOSE_S} s "
                f"after {after} in {self.version}"
            )
        return self.closed_after_s


async def _watch_ending(examiner: Examiner, met: Encounter, held: HeldOpen, version: str) -> _Ending:
    start_s = examiner.clock.monotonic_s()
    if not await met.closes_within(TLS_CLOSE_S + TOLERANCE_S):
        return _Ending(met, version, None, False)
    closed_after_s = examiner.clock.monotonic_s() - start_s
    let_go = await held.is_let_go_by(start_s + TLS_CLOSE_S)
    examiner.note("we wrote after its end of the stream", "its socket was closed" if let_go else "it was still open")
    return _Ending(met, version, closed_after_s, let_go)


async def goodbyes(examiner: Examiner) -> list[_Ending]:
    """We close first, in each version."""

    async def experiment() -> list[_Ending]:
        endings: list[_Ending] = []
        for changes, control in await in_each_version(examiner):
            async with examiner.tunnel(**changes) as met:
                with HeldOpen(met, examiner.clock) as held:
                    met.send_close_notify()
                    endings.append(await _watch_ending(examiner, met, held, version_of(control)))
        return endings

    return await examiner.once("goodbyes", experiment)


def _summary(endings: list[_Ending], limit_s: float, after: str) -> str:
    return "it closed after " + " and ".join(
        f"{each.require(limit_s, after):.1f} s in {each.version}" for each in endings
    )


@CHECKS.add(
    "close",
    "REQ.TA.TLS.Close.90",
    Role.BARE,
    fix="Close the socket once a read reports close_notify.",
    shares=GOODBYES,
)
async def close(examiner: Examiner) -> str:
    """It closes the transport within 20 s of close_notify"""
    return _summary(await goodbyes(examiner), TLS_CLOSE_S, "our close_notify")


@CHECKS.add(
    "close",
    "REQ.TA.SOCKSTLS.ClosingHandshake.20; REQ.TA.TLS.Close.90",
    Role.FRAMED,
    fix="Answer a frame of state 04 with one, then close the socket.",
    shares=GOODBYES,
)
async def closing_handshake(examiner: Examiner) -> str:
    """It answers a closing frame with one, and closes the transport within 5 s"""
    endings = await goodbyes(examiner)
    closed = _summary(endings, _SOCKS_CLOSE_S, "our closing frame")
    for ending in endings:
        if not ending.met.closing_frames:
            raise Failed(f"it closed the connection without a frame of state 04 in {ending.version}")
    return closed


@CHECKS.add(
    "close-notify",
    "REQ.TA.TLS.Close.30; RFC 8446 6.1",
    Role.BARE,
    fix="Send close_notify (SSL_shutdown) before you close the socket.",
    level="should",
    shares=GOODBYES,
)
async def close_notify(examiner: Examiner) -> str:
    """It answers close_notify with its own"""
    endings = await goodbyes(examiner)
    if silent := [each.version for each in endings if not each.met.tls.peer_closed]:
        raise Failed(f"no close_notify came in {' and '.join(silent)}")
    return f"it did in {' and '.join(each.version for each in endings)}"


async def farewells(examiner: Examiner) -> list[_Ending]:
    """We make it close first, in each version."""
    return await examiner.once("farewells", lambda: _make_it_close(examiner))


async def _make_it_close(examiner: Examiner) -> list[_Ending]:
    refused = examiner.connecting("no-such-name.invalid")
    if examiner.role is Role.SOCKS_CLS:
        refused = {"reply": encode_reply(Reply.CONNECTION_REFUSED)}
    endings: list[_Ending] = []
    for changes, control in await in_each_version(examiner):
        async with examiner.meet(**changes | refused) as met:
            if not met.tls.established:
                raise Blocked(f"this time there was no handshake: {met.problem}")
            with HeldOpen(met, examiner.clock) as held:
                if not refused:
                    met.deeds.append("sent bytes of no protocol, to make it close")
                    met.send(_NO_PROTOCOL)
                await met.until(lambda met=met: met.ended, _REFUSAL_CLOSE_S + TOLERANCE_S if refused else REACTION_S)
                if met.tls.peer_closed or met.closing_frames:
                    endings.append(await _watch_ending(examiner, met, held, version_of(control)))
    return endings


@CHECKS.add(
    "close-first",
    "REQ.TA.TLS.Close.80",
    Role.ANY,
    fix="After sending close_notify, wait at most a few seconds for the answer, then close the socket.",
    shares=FAREWELLS,
)
async def close_first(examiner: Examiner) -> str:
    """It closes the transport within 20 s of its own close_notify, which we leave unanswered"""
    if not (endings := await farewells(examiner)):
        cause = "a refused CONNECT" if examiner.role in Role.FRAMED else "bytes of no protocol"
        raise NotTested(f"it sent no close_notify after {cause}")
    return _summary(endings, TLS_CLOSE_S, "its own close_notify")
