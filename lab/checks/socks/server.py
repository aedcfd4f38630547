"""Checks of a gateway as SOCKS-TLS server: chapter 11.3 of the detail specifications to TR-03109-1 v2.0."""

from ....wire.socks.frames import NO_METHOD, SOCKS_VERSION, TLS_METHOD, Reply, State
from ..closing import TOLERANCE_S
from ..examining.dialogues import SUB_AUTHENTICATION
from ..examining.encounter import Encounter
from ..examining.examiner import Examiner
from ..examining.terms import Blocked, Failed, NotTested, Role
from ..model import Catalogue
from .client import REFUSAL_CLOSE_S

CHECKS = Catalogue()
_NEGOTIATION = "REQ.TA.SOCKSTLS.NegotiateAuth"
_CONNECT = "REQ.TA.SOCKSTLS.Connect"
_UNKNOWN_NAME = "no-such-profile.invalid"
_SUCCESS = bytes([SOCKS_VERSION, Reply.SUCCEEDED])
_BIND = 2
_VENDOR = "Only the gateway's maker can change this."


def _require_heard(met: Encounter) -> None:
    """A connection that ended before our request says nothing about the request."""
    if not met.tls.established:
        raise Blocked(f"this time there was no handshake: {met.problem}")


async def _ask_for_unknown_name(examiner: Examiner) -> tuple[Encounter, bool]:
    """The meeting, and whether the gateway ended it in time."""

    async def ask() -> tuple[Encounter, bool]:
        examiner.require_handshake()
        async with examiner.meet(**examiner.connecting(_UNKNOWN_NAME)) as met:
            _require_heard(met)
            wait_s = 0 if met.reply.startswith(_SUCCESS) else REFUSAL_CLOSE_S + TOLERANCE_S
            return met, await met.until(lambda: met.ended, wait_s)

    return await examiner.once("unknown name", ask)


async def _require_no_tunnel(examiner: Examiner, what: str, **changes: object) -> str:
    examiner.require_open_tunnel()
    met = (await examiner.attempt(linger=False, **changes)).met
    _require_heard(met)
    if (reply := met.reply).startswith(_SUCCESS):
        raise Failed(f"it opened a tunnel for {what}")
    return f"it refused {what}" + (f" with {reply[:2].hex(' ')}" if reply else "")


@CHECKS.add(
    "socks-method",
    f"{_NEGOTIATION}.10; {_NEGOTIATION}.20",
    Role.SOCKS_GATEWAY,
    fix="Check the port. If it takes only 0x86, give your CLS `socks: {method: 0x86}`.",
)
async def socks_method(examiner: Examiner) -> str:
    """It answers a SOCKSv5 greeting with the method TLS, 0x06"""
    if examiner.usual.method != TLS_METHOD:
        raise Failed("it takes only the draft's 0x86")
    if examiner.first.met.greeting != bytes([SOCKS_VERSION, TLS_METHOD]):
        raise Failed(examiner.first.problem)
    return "05 06"


@CHECKS.add("socks-other-method", f"{_NEGOTIATION}.20", Role.SOCKS_GATEWAY, fix=_VENDOR)
async def socks_other_method(examiner: Examiner) -> str:
    """It refuses SOCKS without TLS"""
    examiner.require_handshake()
    async with examiner.meet(method=0) as met:
        if met.greeting not in (b"", bytes([SOCKS_VERSION, NO_METHOD])):
            raise Failed(f"it answered {met.greeting.hex(' ')} to an offer of the method 0x00 alone")
    return f"it answered {met.greeting.hex(' ') or 'nothing'}"


@CHECKS.add("sub-authentication", f"{_NEGOTIATION}.30", Role.SOCKS_GATEWAY, fix=_VENDOR)
async def sub_authentication(examiner: Examiner) -> str:
    """It picks no sub-authentication"""
    if examiner.require_handshake().options is None:
        return "it has no option exchange"
    if SUB_AUTHENTICATION in ((await examiner.attempt(options=bytes([SUB_AUTHENTICATION]))).met.options or b""):
        raise Failed("it picked the option 01 when we offered it")
    return "it did not pick it when we offered it"


@CHECKS.add(
    "connect",
    f"{_CONNECT}.20; {_CONNECT}.30",
    Role.SOCKS_GATEWAY,
    fix="Check that --server-name is the local server name of an active proxy profile for this CLS.",
)
async def connect(examiner: Examiner) -> str:
    """It takes a CONNECT to the proxy profile's server name"""
    reply = examiner.require_handshake().reply
    if reply[1:2] in (bytes([Reply.HOST_UNREACHABLE]), bytes([Reply.CONNECTION_REFUSED])):
        return f"it knows the name, but does not reach the aEMP: {reply[:2].hex(' ')}"
    if not reply.startswith(_SUCCESS):
        raise Failed(f"it replied {reply[:2].hex(' ')} for {examiner.target.server_name}")
    return f"it opened a tunnel to {examiner.target.server_name}"


@CHECKS.add("connect-name", f"{_CONNECT}.35", Role.SOCKS_GATEWAY, fix=_VENDOR)
async def connect_name(examiner: Examiner) -> str:
    """It refuses a name with other characters than a-z, 0-9, '.' and '-'"""
    if (name := examiner.target.server_name or "") == name.upper():
        raise NotTested("the server name has no letter to write in capitals")
    return await _require_no_tunnel(examiner, name.upper(), **examiner.connecting(name.upper()))


CHECKS.add_untestable(
    "connect-address",
    f"{_CONNECT}.36",
    Role.SOCKS_GATEWAY,
    "It finds a profile by the aEMP's IPv4 or IPv6 address",
    "a check does not know the aEMP's address",
    "should",
)


@CHECKS.add("connect-only", f"{_CONNECT}.40", Role.SOCKS_GATEWAY, fix=_VENDOR)
async def connect_only(examiner: Examiner) -> str:
    """It serves only CONNECT, and only in state 03"""
    request: bytes = examiner.connecting()["request"]
    await _require_no_tunnel(examiner, "BIND", request=bytes([SOCKS_VERSION, _BIND]) + request[2:])
    await _require_no_tunnel(examiner, "a CONNECT in state 01", request=request, request_state=State.HANDSHAKE)
    return "it refused BIND, and a CONNECT in state 01"


@CHECKS.add("unknown-name", f"{_CONNECT}.80", Role.SOCKS_GATEWAY, fix=_VENDOR)
async def unknown_name(examiner: Examiner) -> str:
    """It refuses a name that no profile has"""
    if (await _ask_for_unknown_name(examiner))[0].reply.startswith(_SUCCESS):
        raise Failed(f"it opened a tunnel to {_UNKNOWN_NAME}")
    return f"it refused {_UNKNOWN_NAME}"


@CHECKS.add("reply-code", f"{_CONNECT}.50", Role.SOCKS_GATEWAY, fix="Have your CLS treat every REP but 00 alike.")
async def reply_code(examiner: Examiner) -> str:
    """It replies 02 to an unknown name"""
    reply = (await _ask_for_unknown_name(examiner))[0].reply
    if not reply or reply.startswith(_SUCCESS):
        raise NotTested("it sent no refusal")
    if reply[:2] != bytes([SOCKS_VERSION, Reply.NOT_ALLOWED]):
        raise Failed(f"it replied {reply[:2].hex(' ')}")
    return "05 02"


@CHECKS.add("refusal-close", f"{_CONNECT}.70", Role.SOCKS_GATEWAY, fix="Have your CLS time out and close by itself.")
async def refusal_close(examiner: Examiner) -> str:
    """It replies to a request that fails, and ends TLS within 10 s"""
    met, ended = await _ask_for_unknown_name(examiner)
    if met.reply.startswith(_SUCCESS):
        raise NotTested("it refused nothing")
    if not met.reply:
        raise Failed(met.problem)
    if not ended:
        raise Failed(f"the connection was still open {REFUSAL_CLOSE_S} s after its refusal")
    return "it did"


@CHECKS.add(
    "bound-address", f"{_CONNECT}.60", Role.SOCKS_GATEWAY, fix="Have your CLS ignore the address.", level="should"
)
async def bound_address(examiner: Examiner) -> str:
    """The address in its reply is zero"""
    if not (reply := examiner.first.met.reply):
        raise Blocked("it sent no reply")
    if any(reply[4:]):
        raise Failed(f"its reply is {reply.hex(' ')}")
    return reply.hex(" ")
