"""The check that no second handshake is possible, with or without the extension of RFC 5746."""

from ....wire.socks.frames import State
from ..examining.encounter import Encounter
from ..examining.examiner import Examiner
from ..examining.terms import Blocked, Failed, Role
from ..model import Catalogue
from ..scripted.script import Script
from ..scripted.trials import REACTION_S, SCRIPT_CONTROL, by_script, script_control, script_of

CHECKS = Catalogue()


async def _ask(met: Encounter, state: State, way: str) -> bool:
    """Return whether its TLS layer was seen to hear us."""
    tls = script_of(met)
    met.deeds.append("asked to renegotiate")
    met.send_records(tls.renegotiation(), state)
    await met.until(lambda: tls.began_again or tls.alerts, REACTION_S)
    if tls.began_again:
        met.muted = True  # No close_notify fits into the middle of a handshake.
        raise Failed(f"it began a second handshake {way}")
    return any(description for _, description in tls.alerts)


@CHECKS.add(
    "renegotiation",
    "TR-03116-3 4.1.2, 5.1.2",
    Role.ANY,
    fix="Switch renegotiation off (OP_NO_RENEGOTIATION).",
    connections=4,
    shares=SCRIPT_CONTROL,
)
async def renegotiation(examiner: Examiner) -> str:
    """It refuses to renegotiate"""
    await script_control(examiner)
    examiner.require_open_tunnel()
    seen: dict[str, str] = {}
    for way, secure in (("with RFC 5746", True), ("without RFC 5746", False)):
        # No clause says in which state such a record travels, and a device may hand only one of them to TLS.
        for state in (State.DATA, State.HANDSHAKE) if examiner.role in Role.FRAMED else (State.DATA,):
            async with examiner.meet(**by_script(examiner, Script(renegotiation_info=secure), way)) as met:
                if met.problem and not secure:
                    seen[way] = "it takes no connection"
                    break
                if met.problem or met.ended:
                    raise Blocked(f"this time there was no tunnel: {met.problem or met.why_ended('at once')}")
                if await _ask(met, state, way):
                    seen[way] = "it answered with an alert"
                    break
                seen[way] = "it closed" if met.ended else "it did not take part"
    return "; ".join(f"{way} {what}" for way, what in seen.items())
