"""Checks of a CLS as SOCKS-TLS client: chapter 11.2 of the detail specifications to TR-03109-1 v2.0."""

import ipaddress

from ....base.address import Address, is_ip_address
from ....wire.socks.frames import NO_METHOD, SERVER_NAME, SOCKS_VERSION, TLS_METHOD, Reply, State
from ..data.application import GREETING, find_application
from ..data.echo import Echo
from ..examining.dialogues import CONNECT_PREFIX, DRAFT_METHOD, SUB_AUTHENTICATION
from ..examining.encounter import Piece
from ..examining.examiner import Examiner
from ..examining.terms import Blocked, Failed, NotTested, Role
from ..model import Catalogue
from .refusals import REFUSAL_CLOSE_S
from .variants import require_as_usual

CHECKS = Catalogue()
_NEGOTIATION = "REQ.TA.SOCKSTLS.InitiateAuthNegotiation"
_REQUEST = "REQ.TA.SOCKSTLS.ConnectRequest"
_OTHER_METHODS = (0, 2, DRAFT_METHOD, NO_METHOD)
_OTHER_VERSIONS = (4, 6)
_CLOSING_HEADER = bytes([1, State.CLOSING])
_ADDRESS_TYPES = {4: b"\1", 6: b"\4"}
_BOUND_PORT = b"\xab\xcd"
_BOUND_ADDRESSES = {
    "an IPv4 address": b"\1" + ipaddress.IPv4Address("127.0.0.1").packed,
    "an IPv6 address": b"\4" + ipaddress.IPv6Address("::1").packed,
    "a name of 1 byte": b"\3\1x",
    "a name of 255 bytes": b"\3\xff" + (b"x" * 61 + b".") * 4 + b"invalid",
}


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


async def _require_end_after(examiner: Examiner, what: str, **changes: int) -> None:
    async with examiner.meet(method_only=True, **changes) as met:
        if not met.greeting:
            raise Blocked(f"this time there was no greeting: {met.problem}")

        def further() -> bytes:
            after = met.unframed[len(met.greeting) :]
            return b"" if _CLOSING_HEADER.startswith(after[:2]) else after

        await met.until(further, REFUSAL_CLOSE_S)
        seen = "it went on" if further() else "it stayed" if met.closed_s is None else "it closed the connection"
        examiner.note(f"we answered with {what}", seen, further())
        if further():
            raise Failed(f"after {what} it went on with {further()[:8].hex(' ')}")
        if met.closed_s is None:
            raise Failed(f"the connection was still open {REFUSAL_CLOSE_S} s after we picked {what}")


@CHECKS.add(
    "socks-other-version",
    f"{_NEGOTIATION}.10",
    Role.SOCKS_CLS,
    fix="Compare both bytes of the answer to the greeting with 05 06.",
    connections=len(_OTHER_VERSIONS),
)
async def socks_other_version(examiner: Examiner) -> str:
    """It gives up when the answer to its greeting is not of SOCKS version 5"""
    examiner.require_handshake()
    for version in _OTHER_VERSIONS:
        await _require_end_after(examiner, f"SOCKS version {version}", method_version=version)
    return f"it closed the connection after the versions {' and '.join(map(str, _OTHER_VERSIONS))}"


@CHECKS.add(
    "socks-other-method",
    f"{_NEGOTIATION}.20",
    Role.SOCKS_CLS,
    fix="Close the connection unless the answer to the greeting is 05 06.",
    connections=len(_OTHER_METHODS),
)
async def socks_other_method(examiner: Examiner) -> str:
    """It gives up when the gateway picks another method, or none"""
    own = examiner.usual.method or (TLS_METHOD if TLS_METHOD in _greeting(examiner)[2:] else DRAFT_METHOD)
    examiner.require_handshake()
    for method in (others := [each for each in _OTHER_METHODS if each != own]):
        await _require_end_after(examiner, f"the method {method:#04x}", method=method)
    return f"it closed the connection after each of {', '.join(f'{each:#04x}' for each in others)}"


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
    if (met := examiner.first.met).request is None and met.plain.startswith(CONNECT_PREFIX[:1]):
        raise Failed(f"its request stayed incomplete: {met.plain[:32].hex(' ')}")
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
    name = request[5:-2].decode("latin-1")
    if not name or not all(map(SERVER_NAME.fullmatch, name)):
        raise Failed(f"it asks for {name!r}")
    return name if SERVER_NAME.fullmatch(name) else f"{name}; but a gateway must refuse more than 63 characters"


def _asks_by_address(examiner: Examiner, family: int) -> str:
    request = _request(examiner).data
    if request[3:4] == _ADDRESS_TYPES[family]:
        return f"it asks for {Address(str(ipaddress.ip_address(request[4:-2])), int.from_bytes(request[-2:]))}"
    name = request[5:-2].decode("latin-1").strip("[]")
    if request[3:4] == b"\3" and is_ip_address(name) and ipaddress.ip_address(name).version == family:
        raise Failed(f"it sends the address {name} as a name")
    raise NotTested(f"only its configuration decides what it asks for; give it an IPv{family} address, and use --quick")


@CHECKS.add("connect-address", f"{_REQUEST}.35", Role.SOCKS_CLS, fix="Send it as ATYP 01, in 4 bytes.", level="should")
async def connect_address(examiner: Examiner) -> str:
    """It can name its destination by IPv4 address"""
    return _asks_by_address(examiner, 4)


@CHECKS.add("connect-ipv6", f"{_REQUEST}.35", Role.SOCKS_CLS, fix="Send it as ATYP 04, in 16 bytes.", level="should")
async def connect_ipv6(examiner: Examiner) -> str:
    """It can name its destination by IPv6 address"""
    return _asks_by_address(examiner, 6)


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
    connections=len(_BOUND_ADDRESSES),
    shares=GREETING,
)
async def bound_address(examiner: Examiner) -> str:
    """It ignores the address in the reply, whatever its type and length"""
    examiner.require_open_tunnel()
    heard = None
    for what, address in _BOUND_ADDRESSES.items():
        reply = bytes([SOCKS_VERSION, Reply.SUCCEEDED, 0]) + address + _BOUND_PORT
        heard = await require_as_usual(examiner, f"{what} in the reply", reply=reply)
        if heard and _BOUND_PORT in heard and (await find_application(examiner)).kind is Echo:
            raise Failed(f"with {what} in the reply: it took the end of the reply for data, and sent it back")
    if heard is None:
        raise NotTested("it kept each tunnel, but only answers would show that it took none of the reply for data")
    return f"data arrived after {', '.join(_BOUND_ADDRESSES)}"
