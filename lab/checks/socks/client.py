"""Checks of a CLS as SOCKS-TLS client: chapter 11.2 of the detail specifications to TR-03109-1 v2.0."""

import ipaddress
from dataclasses import dataclass

from ....wire.socks.frames import SERVER_NAME, SOCKS_VERSION, TLS_METHOD, Reply, State, encode_reply
from ..closing import TOLERANCE_S
from ..examining.dialogues import CONNECT_PREFIX, DRAFT_METHOD, SUB_AUTHENTICATION
from ..examining.encounter import Encounter, Piece
from ..examining.examiner import Examiner
from ..examining.terms import Blocked, Failed, NotTested, Role
from ..model import Catalogue

CHECKS = Catalogue()
REFUSAL_CLOSE_S = 10
_NEGOTIATION = "REQ.TA.SOCKSTLS.InitiateAuthNegotiation"
_REQUEST = "REQ.TA.SOCKSTLS.ConnectRequest"
_REFUSALS = (Reply.NOT_ALLOWED, Reply.HOST_UNREACHABLE, Reply.CONNECTION_REFUSED)
_SHORTEST_RETRY_S, _LONGEST_RETRY_S = 5, 60
# Three waits drawn from 55 s lie this close together about once in 16,000 runs.
_LEAST_SPREAD_S = 0.25
_BOUND_ADDRESSES = {
    "an IPv6 address": b"\4" + ipaddress.IPv6Address("::1").packed + b"\0\1",
    "a name": b"\3\x0fignored.invalid\0\1",
}


@dataclass(frozen=True)
class _Refusal:
    reply: Reply
    met: Encounter
    returned_s: float | None


async def _refusals(examiner: Examiner) -> list[_Refusal]:
    """Refuse three requests in a row, leave the closing to the client, and time its return."""

    async def refuse() -> list[_Refusal]:
        examiner.require_handshake()
        refusals: list[_Refusal] = []
        for reply in _REFUSALS:
            async with examiner.meet(reply=encode_reply(reply)) as met:
                if met.problem:
                    raise Blocked(f"this time there was no request: {met.problem}")
                met.unread.clear()
                await met.closes_within(REFUSAL_CLOSE_S + TOLERANCE_S)
                met.channel.close()
            arrival = await examiner.next_arrival()
            refusals.append(_Refusal(reply, met, arrival.opened_s if arrival else None))
            if arrival is None:
                break
        return refusals

    return await examiner.once("refusals", refuse)


def _greeting(examiner: Examiner) -> bytes:
    if (greeting := examiner.first.met.greeting)[:1] != bytes([SOCKS_VERSION]):
        raise Blocked("it sent no SOCKSv5 greeting")
    return greeting


def _request(examiner: Examiner) -> Piece:
    if (request := examiner.first.met.request) is None:
        raise Blocked("it sent no request")
    return request


@CHECKS.add(
    "socks-greeting",
    f"{_NEGOTIATION}.10",
    Role.SOCKS_CLS,
    fix="Begin with the three bytes 05 01 06. If your device names its destination by SNI, check it with --via sni.",
)
async def socks_greeting(examiner: Examiner) -> str:
    """It begins with a SOCKSv5 greeting"""
    greeting = examiner.first.met.greeting
    if len(greeting) < 3 or greeting[0] != SOCKS_VERSION or len(greeting) != 2 + greeting[1]:
        raise Failed(f"it began with {greeting[:8].hex(' ')}")
    return greeting.hex(" ")


@CHECKS.add("socks-method", f"{_NEGOTIATION}.20", Role.SOCKS_CLS, fix="Offer the method 0x06, not the draft's 0x86.")
async def socks_method(examiner: Examiner) -> str:
    """It offers the method TLS, 0x06"""
    offered = ", ".join(f"{method:#04x}" for method in _greeting(examiner)[2:]) or "none"
    if TLS_METHOD not in _greeting(examiner)[2:]:
        going_on = "; the other checks go on with 0x86" if DRAFT_METHOD in _greeting(examiner)[2:] else ""
        raise Failed(f"it offers {offered}{going_on}")
    return f"it offers {offered}"


@CHECKS.add(
    "socks-other-method",
    f"{_NEGOTIATION}.20",
    Role.SOCKS_CLS,
    fix="Close the connection unless the answer to the greeting is 05 06.",
    connections=1,
)
async def socks_other_method(examiner: Examiner) -> str:
    """It gives up when the gateway picks another method"""
    _greeting(examiner)
    async with examiner.meet(method=0) as met:
        await met.until(lambda: met.unframed != met.greeting, REFUSAL_CLOSE_S)
        if met.unframed != met.greeting:
            raise Failed(f"after the method 0x00 it went on with {met.unframed[len(met.greeting) :][:8].hex(' ')}")
        if met.closed_s is None:
            raise Failed(f"the connection was still open {REFUSAL_CLOSE_S} s after we picked the method 0x00")
    return "it closed the connection"


@CHECKS.add("sub-authentication", f"{_NEGOTIATION}.30", Role.SOCKS_CLS, fix="Send the empty option list, 00.")
async def sub_authentication(examiner: Examiner) -> str:
    """It asks for no sub-authentication"""
    if (options := examiner.first.met.options) is None:
        _request(examiner)
        return "it leaves the option exchange out, which a gateway of the 2013 edition may not expect"
    if SUB_AUTHENTICATION in options:
        raise Failed("its option list holds 01")
    return f"its options: {options.hex(' ') or 'none'}"


@CHECKS.add("connect-command", f"{_REQUEST}.20", Role.SOCKS_CLS, fix="Begin the request with 05 01 00.")
async def connect_command(examiner: Examiner) -> str:
    """Its request is a SOCKSv5 CONNECT"""
    request = _request(examiner).data
    if not request.startswith(CONNECT_PREFIX) or request[3:4] not in (b"\1", b"\3", b"\4"):
        raise Failed(f"its request begins with {request[:4].hex(' ')}")
    return request[:4].hex(" ")


@CHECKS.add(
    "connect-name",
    f"{_REQUEST}.30",
    Role.SOCKS_CLS,
    fix="Send the profile's local server name: 1 to 63 of a-z, 0-9, '.' and '-'.",
)
async def connect_name(examiner: Examiner) -> str:
    """It names its destination with the allowed characters"""
    if (request := _request(examiner).data)[3:4] != b"\3":
        raise NotTested("it did not ask for a name; configure one, and check again")
    if not SERVER_NAME.fullmatch(name := request[5:-2].decode("latin-1")):
        raise Failed(f"it asks for {name!r}")
    return name


CHECKS.add_untestable(
    "connect-address",
    f"{_REQUEST}.35",
    Role.SOCKS_CLS,
    "It can name its destination by IPv4 and IPv6 address",
    "only its configuration decides what it asks for",
    "should",
)


@CHECKS.add("connect-state", f"{_REQUEST}.40", Role.SOCKS_CLS, fix="Send CONNECT inside TLS, in a frame of state 03.")
async def connect_state(examiner: Examiner) -> str:
    """Its CONNECT travels inside TLS, in state 03"""
    if any(each.data.startswith(CONNECT_PREFIX) and len(each.data) > 6 for each in examiner.first.met.frames):
        raise Failed("it came outside TLS")
    if (state := _request(examiner).state) != State.DATA:
        raise Failed(f"it came in state {state:02}")
    return "it came in state 03"


@CHECKS.add(
    "bound-address",
    f"{_REQUEST}.60",
    Role.SOCKS_CLS,
    fix="Read the reply's address by its type, and throw it away.",
    connections=2,
)
async def bound_address(examiner: Examiner) -> str:
    """It ignores the address in the reply"""
    examiner.require_open_tunnel()
    for what, address in _BOUND_ADDRESSES.items():
        outcome = await examiner.attempt(reply=bytes([SOCKS_VERSION, Reply.SUCCEEDED, 0]) + address, linger=True)
        if outcome.met.request is None:
            raise Blocked(f"this time there was no request: {outcome.problem}")
        if not outcome.held_open:
            raise Failed(f"it gave up when the reply held {what}")
    return f"it kept the tunnel with {' and with '.join(_BOUND_ADDRESSES)}"


@CHECKS.add("refusal", f"{_REQUEST}.50", Role.SOCKS_CLS, fix="Treat any REP other than 00 as a failure.", connections=3)
async def refusal(examiner: Examiner) -> str:
    """It sends no data after a refusal"""
    for each in await _refusals(examiner):
        if each.met.plain and not each.met.plain.startswith(CONNECT_PREFIX):
            raise Failed(f"it sent {len(each.met.plain)} bytes after the reply {each.reply:#04x}")
    return "it sent none"


@CHECKS.add(
    "new-session",
    f"{_REQUEST}.10",
    Role.SOCKS_CLS,
    fix="Open a new connection, with a new TLS session, for each CONNECT.",
    connections=3,
)
async def new_session(examiner: Examiner) -> str:
    """It makes a new TLS session for each request"""
    for each in await _refusals(examiner):
        if each.met.plain.startswith(CONNECT_PREFIX):
            raise Failed(f"after the reply {each.reply:#04x} it asked again in the same session")
    return "it never asked twice in one session"


@CHECKS.add(
    "refusal-close",
    f"{_REQUEST}.70",
    Role.SOCKS_CLS,
    fix="After a REP other than 00, send the closing frame and close; do not wait for the gateway.",
    connections=3,
)
async def refusal_close(examiner: Examiner) -> str:
    """It ends TLS within 10 s of a refusal"""
    for each in await _refusals(examiner):
        if each.met.closed_s is None and not each.met.closing_frames:
            raise Failed(f"the connection was still open {REFUSAL_CLOSE_S} s after the reply {each.reply:#04x}")
    return "it did each time"


@CHECKS.add(
    "retry-delay",
    f"{_REQUEST}.80",
    Role.SOCKS_CLS,
    fix="After a refusal, wait a time drawn anew from 5 to 60 s.",
    connections=3,
)
async def retry_delay(examiner: Examiner) -> str:
    """It waits a random 5 to 60 s after a refusal"""
    waits_s: list[float] = []
    for each in await _refusals(examiner):
        if each.returned_s is None:
            raise Failed(f"it did not come back within {examiner.target.wait_s:g} s of the reply {each.reply:#04x}")
        waits_s.append(each.returned_s - each.met.replied_s)
        # A device may count from the reply or from the close, so each limit is taken the way that favours it.
        closed_s = each.met.closed_s or each.met.replied_s + REFUSAL_CLOSE_S + TOLERANCE_S
        too_late = each.returned_s - closed_s > _LONGEST_RETRY_S + TOLERANCE_S
        if too_late or waits_s[-1] < _SHORTEST_RETRY_S - 0.1:
            raise Failed(f"it came back {waits_s[-1]:.1f} s after the reply {each.reply:#04x}")
    listed = ", ".join(f"{wait_s:.1f} s" for wait_s in waits_s)
    if max(waits_s) - min(waits_s) < _LEAST_SPREAD_S:
        raise Failed(f"its wait is not random: {listed}")
    return f"it waited {listed}"
