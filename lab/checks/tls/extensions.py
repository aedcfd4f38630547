"""Checks of the extensions and the other fields of a hello."""

import re
from dataclasses import replace
from datetime import timedelta

from ....wire.tls.names import suite_name
from ....wire.tls.registry import Extension
from ....wire.tls.server_hello import ServerFlight
from ..examining.examiner import TLS_1_2, Examiner
from ..examining.terms import Blocked, Failed, NotTested, Role
from ..model import Catalogue
from .probing.flights import hello_of
from .probing.hellos import Control, require_control, require_still_there, taken
from .tables import CBC_SUITES, IN_1_2, IN_1_3
from .versions import OTHER_VERSION, offers

CHECKS = Catalogue()
_UNCOMPRESSED, _UNCOMPRESSED_POINT = 0, 4
_DNS_LABEL = re.compile(r"[a-z]([a-z0-9-]{0,61}[a-z0-9])?", re.ASCII | re.IGNORECASE)  # RFC 1035, 2.3.1.
# Wide enough for a clock on any local time. One random number in 40,000 is this near by chance.
_NEAR_S = timedelta(hours=15).total_seconds()
_IN_STEP_S = 30


def _offer_of(examiner: Examiner, extension: Extension) -> bytes:
    hello = hello_of(examiner)
    if not offers(hello, IN_1_2):
        raise NotTested("it does not offer TLS 1.2")
    if extension not in hello.contents:
        raise Failed(f"its ClientHello lacks {extension.name.lower()}")
    return hello.contents[extension]


def _answer_to(flight: ServerFlight, extension: Extension) -> bytes:
    if extension not in flight.contents:
        chosen = suite_name(flight.suite or 0)
        raise Failed(f"its ServerHello with {chosen} lacks {extension.name.lower()}, which we offered")
    return flight.contents[extension]


async def _cbc_flights(examiner: Examiner, control: Control, flags: tuple[int, ...]) -> list[ServerFlight]:
    flights = [await taken(examiner, replace(control.offer, suites=(each,), flags=flags)) for each in CBC_SUITES]
    return [flight for flight in flights if flight]


@CHECKS.add(
    "encrypt-then-mac", "REQ.TA.TLS.Handshake.80", Role.ANY, fix="Switch the extension encrypt_then_mac (RFC 7366) on."
)
async def encrypt_then_mac(examiner: Examiner) -> str:
    """It uses encrypt-then-MAC with the CBC suites"""
    if examiner.role in Role.CLIENT:
        _offer_of(examiner, Extension.ENCRYPT_THEN_MAC)
        return "it offers the extension"
    control = await require_control(examiner, IN_1_2)
    if not (flights := await _cbc_flights(examiner, control, control.offer.flags)):
        raise NotTested("it takes no CBC suite")
    for flight in flights:
        _answer_to(flight, Extension.ENCRYPT_THEN_MAC)
    return f"it answered the extension with {' and '.join(suite_name(each.suite or 0) for each in flights)}"


@CHECKS.add(
    "extended-master-secret",
    "REQ.TA.TLS.Handshake.90",
    Role.ANY,
    fix="Switch the extension extended_master_secret (RFC 7627) on.",
    level="should",
)
async def extended_master_secret(examiner: Examiner) -> str:
    """It uses the extended master secret"""
    if examiner.role in Role.CLIENT:
        _offer_of(examiner, Extension.EXTENDED_MASTER_SECRET)
        return "it offers the extension"
    _answer_to((await require_control(examiner, IN_1_2)).flight, Extension.EXTENDED_MASTER_SECRET)
    return "it answered the extension"


@CHECKS.add(
    "point-formats",
    "TR-03116-3 2.2, 4.2.1",
    Role.ANY,
    fix="In TLS 1.2, send the extension ec_point_formats (RFC 8422), and only uncompressed points.",
)
async def point_formats(examiner: Examiner) -> str:
    """It uses ec_point_formats, with uncompressed points"""
    if examiner.role in Role.CLIENT:
        formats = _offer_of(examiner, Extension.EC_POINT_FORMATS)
    else:
        flight = (await require_control(examiner, IN_1_2)).flight
        formats = _answer_to(flight, Extension.EC_POINT_FORMATS)
        if flight.group in IN_1_2.groups and flight.public_key[:1] != bytes([_UNCOMPRESSED_POINT]):
            raise Failed("its ServerKeyExchange has a compressed point")
    if _UNCOMPRESSED not in formats[1:]:
        raise Failed("its ec_point_formats lacks the uncompressed format")
    return "its hello lists the uncompressed format"


@CHECKS.add(
    "forbidden-extensions",
    "REQ.TA.TLS.OpenHanSessionAsClient.40; TR-03116-3 4.3, 5.3.2",
    Role.CLIENT,
    fix="Switch truncated_hmac and early data (0-RTT) off.",
)
async def forbidden_extensions(examiner: Examiner) -> str:
    """It offers neither a truncated HMAC nor early data"""
    hello = hello_of(examiner)
    for extension in (Extension.TRUNCATED_HMAC, Extension.EARLY_DATA):
        if extension in hello.extensions:
            raise Failed(f"its ClientHello has {extension.name.lower()}")
    return "its ClientHello has neither"


@CHECKS.add("forbidden-extensions", "TR-03116-3 4.2.2.2, 5.3.2", Role.SERVER, fix="Switch truncated_hmac off.")
async def forbidden_answers(examiner: Examiner) -> str:
    """It takes no truncated HMAC"""
    control = await require_control(examiner, IN_1_2)
    flags = (*control.offer.flags, Extension.TRUNCATED_HMAC)
    flights = [await taken(examiner, replace(control.offer, flags=flags))]
    flights += await _cbc_flights(examiner, control, flags)
    flights += await _cbc_flights(examiner, control, (Extension.TRUNCATED_HMAC,))
    if any(flight and Extension.TRUNCATED_HMAC in flight.contents for flight in flights):
        raise Failed("it agrees to truncated_hmac")
    await require_still_there(examiner)
    return "it does not agree to truncated_hmac"


@CHECKS.add(
    "hello-random",
    "REQ.TA.TLS.Handshake.120",
    Role.CLIENT,
    fix="Fill all 32 bytes of the ClientHello's random with random numbers.",
    level="should",
    shares=OTHER_VERSION,
)
async def hello_random(examiner: Examiner) -> str:
    """Its ClientHello does not give its time away"""
    first, clock = hello_of(examiner).random[:4], examiner.clock
    if abs(int.from_bytes(first) - clock.now().timestamp()) < _NEAR_S:
        raise Failed(f"its random begins with the present time, {first.hex()}")
    # A device's clock may be wrong by years, so see whether the number keeps step with ours.
    later = (await examiner.attempt(policy=TLS_1_2)).met
    if not later.tls.hello:
        raise Blocked("it sent no second ClientHello")
    second, elapsed_s = later.tls.hello.random[:4], later.channel.opened_s - examiner.first.met.channel.opened_s
    if first == second:
        raise Failed(f"its random begins with {first.hex()} each time")
    if abs(int.from_bytes(second) - int.from_bytes(first) - elapsed_s) < _IN_STEP_S:
        raise Failed(f"its random begins with a clock: {first.hex()}, and {second.hex()} after {elapsed_s:.0f} s")
    return f"two randoms begin with {first.hex()} and {second.hex()}, which no clock explains"


@CHECKS.add(
    "server-name",
    "REQ.TA.TLS.OpenHanSessionAsClient.30",
    Role.CLIENT,
    fix="Send the proxy profile's local server name as TLS's server name (SNI).",
)
async def server_name(examiner: Examiner) -> str:
    """Its ClientHello names a server"""
    hello = hello_of(examiner)
    if examiner.role is Role.SOCKS_CLS and not offers(hello, IN_1_3) and hello.server_name is None:
        raise NotTested("with SOCKS this applies to TLS 1.3 only, which it does not offer")
    if hello.server_name is None:
        raise Failed("its ClientHello has no server_name")
    if name_type := hello.contents[Extension.SERVER_NAME][2]:
        raise Failed(f"its server_name has the type {name_type}, not host_name (0)")
    if len(hello.server_name) > 253 or not all(map(_DNS_LABEL.fullmatch, hello.server_name.split("."))):
        raise Failed(f"{hello.server_name[:300]!r} is no DNS name by RFC 1035, 2.3.1")
    return hello.server_name
