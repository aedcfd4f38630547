"""Checks of resumed sessions. A device need not resume; one that does is bound by these rules."""

from collections.abc import Mapping

from ....base.errors import ProtocolError
from ....wire.socks.frames import State
from ....wire.tls.registry import Extension
from ....wire.tls.server_hello import Message, whole_messages
from ..examining.encounter import Encounter
from ..examining.examiner import Examiner, Outcome
from ..examining.terms import Blocked, Failed, NotTested, Role
from ..model import Catalogue
from ..scripted import tickets
from ..scripted.messages import Hello
from ..scripted.script import Script
from ..scripted.tickets import PSK_ALONE, PSK_WITH_ECDHE, Offer, ServerKeys, Ticket
from ..scripted.trials import REACTION_S, VERSION_CONTROL, by_script, script_of, speaks, was_served

CHECKS = Catalogue()
_MAX_LIFETIME_S = 48 * 3600
_OF_RFC_6066 = (Extension.SERVER_NAME, Extension.MAX_FRAGMENT_LENGTH, Extension.STATUS_REQUEST)


def hello_extensions(met: Encounter) -> Mapping[int, bytes]:
    """Those of the device's first hello; none if it sent none."""
    try:
        for kind, body in whole_messages(met.clear_handshake):
            if kind in (Message.CLIENT_HELLO, Message.SERVER_HELLO):
                return Hello.read(kind, body).extensions
    except ProtocolError as error:
        raise NotTested(str(error)) from error
    return {}


async def _resume_1_2(examiner: Examiner, extension: Extension | None = None) -> tuple[Outcome, Outcome]:
    """Two connections in a row: one that makes a session, and one that resumes it if the device is willing."""
    async with examiner.meet(**by_script(examiner, Script(resumable=True), "with a session id and a ticket")) as met:
        full = await examiner.judge(met, linger=True)
    if not full.accepted:
        raise NotTested(f"it refuses a handshake that allows resumption: {full.problem}")
    script = Script(resumable=True, resumes=script_of(met).session, extension_when_resumed=extension)
    about = "ready to resume" + ("" if extension is None else f", and then to send {extension.name.lower()}")
    async with examiner.meet(**by_script(examiner, script, about)) as met:
        return full, await examiner.judge(met, linger=True)


@CHECKS.add(
    "resumption",
    "REQ.TA.TLS.Handshake.110",
    Role.CLIENT,
    fix="Do not resume TLS 1.2 sessions, unless your TLS library refuses such extensions. OpenSSL does not.",
    connections=2 + 2 * len(_OF_RFC_6066),
    shares=VERSION_CONTROL,
)
async def resumption(examiner: Examiner) -> str:
    """It refuses RFC 6066 extensions in a resumed handshake"""
    if not await speaks(examiner, "1.2"):
        raise NotTested("it does not speak TLS 1.2")
    _, control = await _resume_1_2(examiner)
    if not script_of(control.met).resumed:
        raise NotTested("it did not ask to resume the session that we gave it, so this does not apply")
    if not control.accepted:
        raise NotTested(f"it refuses a sound resumed handshake too: {control.problem}")
    offered = [each for each in _OF_RFC_6066 if each in hello_extensions(control.met)] or [Extension.SERVER_NAME]
    for extension in offered:
        _, outcome = await _resume_1_2(examiner, extension)
        if not script_of(outcome.met).resumed:
            raise NotTested("it resumed only some of the sessions that we gave it")
        if was_served(examiner, outcome, control):
            raise Failed(f"it accepted {extension.name.lower()} in a resumed handshake")
        if script_of(outcome.met).fatal_alert is None:
            raise Failed(f"no fatal alert came for {extension.name.lower()}: {outcome.problem}")
    return f"a fatal alert came for {', '.join(each.name.lower() for each in offered)}"


async def _tickets(examiner: Examiner) -> tuple[list[Ticket], bytes]:
    """The TLS 1.3 tickets that a server gives in one connection, and the key of the last."""
    keys = ServerKeys()
    changes = examiner.connecting() | {"policy": tickets.POLICY, "tune": keys, "about": "to read its tickets"}
    async with examiner.meet(**changes) as met:
        if not (outcome := await examiner.judge(met, linger=True)).accepted:
            raise NotTested(f"this needs TLS_AES_128_GCM_SHA256, which it refuses: {outcome.problem}")
    try:
        return keys.tickets_in(each.data for each in met.records), met.tls.connection.master_key() or b""
    except ProtocolError:
        raise NotTested("its session ticket is malformed") from None


async def _resume_1_3(examiner: Examiner, mode: int) -> tuple[list[Ticket], bool]:
    """A server's tickets, and whether it takes the last one back in that mode."""

    async def experiment() -> tuple[list[Ticket], bool]:
        given, key = await _tickets(examiner)
        if not given:
            return given, False
        async with examiner.meet(policy=tickets.POLICY, engine=Offer(given[-1], key, mode)) as met:
            is_taken = Extension.PRE_SHARED_KEY in hello_extensions(met)
        examiner.note(f"we offered its ticket of {given[-1].lifetime_s} s", "it resumed" if is_taken else "it declined")
        return given, is_taken

    return await examiner.once(("resume", mode), experiment)


async def _require_tls_1_3(examiner: Examiner) -> None:
    if not await speaks(examiner, "1.3"):
        raise NotTested("it does not speak TLS 1.3")


async def modes_of_server(examiner: Examiner) -> str:
    """It resumes TLS 1.3 only with ECDHE, and allows no early data"""
    await _require_tls_1_3(examiner)
    given, is_taken = await _resume_1_3(examiner, PSK_ALONE)
    if any(each.allows_early_data for each in given):
        raise Failed("its session ticket allows early data (0-RTT)")
    if is_taken:
        raise Failed("it resumed a session without ECDHE (psk_ke)")
    if not given:
        return f"it gave no ticket within {examiner.target.settle_s:g} s"
    _, resumes = await _resume_1_3(examiner, PSK_WITH_ECDHE)
    return f"its tickets allow no early data, and it resumes {'only with ECDHE' if resumes else 'in neither mode'}"


async def modes_of_client(examiner: Examiner) -> str:
    """It resumes TLS 1.3 only with ECDHE, and sends no early data"""
    await _require_tls_1_3(examiner)
    if not _psk_modes(examiner.first.met):
        return "its ClientHello has no mode for resumption"
    keys = ServerKeys()
    async with examiner.meet(policy=tickets.POLICY, tune=keys, about="to give it a ticket") as met:
        if met.problem or met.ended:
            raise NotTested(f"this needs a tunnel with TLS_AES_128_GCM_SHA256: {met.problem or 'it ended at once'}")
        met.deeds.append("gave it a ticket that allows early data")
        met.send_records(keys.early_data_ticket(met.tls.send(b"\0")), State.DATA)
        await met.until(lambda: met.ended, min(REACTION_S, examiner.target.settle_s))
    async with examiner.meet(about="to see what it makes of the ticket") as met:
        if not (extensions := hello_extensions(met)):
            raise Blocked(f"this time there was no handshake: {met.problem}")
    _psk_modes(met)
    if Extension.EARLY_DATA in extensions:
        raise Failed("it announced early data (0-RTT) when our ticket allowed it")
    used = "offered a ticket without early data" if Extension.PRE_SHARED_KEY in extensions else "used no ticket"
    return f"it lists only resumption with ECDHE, and {used}"


def _psk_modes(met: Encounter) -> bytes:
    if PSK_ALONE in (modes := hello_extensions(met).get(Extension.PSK_KEY_EXCHANGE_MODES, b"")[1:]):
        raise Failed("its ClientHello offers resumption without ECDHE (psk_ke)")
    return modes


for _roles, _run in ((Role.CLIENT, modes_of_client), (Role.SERVER, modes_of_server)):
    _fix = "Switch early data and the mode psk_ke off, or session tickets altogether."
    CHECKS.add("resumption-modes", "TR-03116-3 4.3", _roles, fix=_fix, connections=2, shares=VERSION_CONTROL)(_run)


@CHECKS.add(
    "session-lifetime",
    "TR-03116-3 4.1.2, 5.1.2",
    Role.AEMP | Role.GATEWAY,
    fix="Let sessions and tickets last at most 48 hours, or switch resumption off.",
)
async def session_lifetime(examiner: Examiner) -> str:
    """It offers to resume a session for no longer than 48 hours"""
    lifetimes_s: dict[str, int | None] = {}
    if await speaks(examiner, "1.3"):
        given, resumes = await _resume_1_3(examiner, PSK_WITH_ECDHE)
        if resumes:
            lifetimes_s["TLS 1.3"] = max(each.lifetime_s for each in given)
    if await speaks(examiner, "1.2"):
        full, again = await _resume_1_2(examiner)
        if script_of(again.met).resumed:
            lifetimes_s["TLS 1.2"] = script_of(full.met).ticket_lifetime_s
    for version, lifetime_s in lifetimes_s.items():
        if lifetime_s and lifetime_s > _MAX_LIFETIME_S:
            raise Failed(f"it resumes sessions in {version}, with tickets that last {lifetime_s / 3600:g} hours")
    if unknown := [version for version, lifetime_s in lifetimes_s.items() if not lifetime_s]:
        raise NotTested(f"it resumes sessions in {unknown[0]}, and does not say for how long; see its settings")
    lasting = [f"its tickets last {lifetime_s} s in {version}" for version, lifetime_s in lifetimes_s.items()]
    return "; ".join(lasting) or "it did not resume the sessions that we offered back"
