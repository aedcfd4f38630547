"""Checks of the TLS handshake: that there is one, in which versions, and with which extensions."""

from dataclasses import replace
from datetime import timedelta

from ....base.errors import ProtocolError
from ....wire.socks.frames import SERVER_NAME
from ....wire.tls.client_hello import ClientHello
from ....wire.tls.names import version_name
from ....wire.tls.policy import CONFORMANT, SUITES, TlsPolicy
from ....wire.tls.server_hello import ServerFlight, parse_server_flight
from ..examining.examiner import TLS_1_2, TLS_1_3, Examiner, Outcome
from ..examining.terms import Blocked, Failed, NotTested, Role
from ..model import Catalogue

CHECKS = Catalogue()
TLS_1_2_CODE, TLS_1_3_CODE = 0x0303, 0x0304
ANYTHING_GOES = ("ALL", "@SECLEVEL=0")
_TRUNCATED_HMAC, _ENCRYPT_THEN_MAC, _EXTENDED_MASTER_SECRET, _EARLY_DATA = 4, 22, 23, 42
_CBC_ONLY = replace(TLS_1_2, suites=tuple(each for each in SUITES if "GCM" not in each and "TLS_" not in each))
_ECDSA_HASHES = {0x0403: "SHA-256", 0x0503: "SHA-384", 0x0603: "SHA-512"}
_BRAINPOOL_SCHEMES = (0x081A, 0x081B, 0x081C)


def hello_of(examiner: Examiner) -> ClientHello:
    if (hello := examiner.first.met.tls.hello) is None:
        raise Blocked("it sent no ClientHello")
    return hello


async def in_version(examiner: Examiner, policy: TlsPolicy) -> Outcome:
    """A connection in the policy's one version. The first one serves if it was in that version."""
    if examiner.require_handshake().tls.parameters.version == f"TLSv{policy.versions[0]}":
        return examiner.first
    return await examiner.attempt(policy=policy)


async def require_tls_1_2(examiner: Examiner) -> Outcome:
    if not (outcome := await in_version(examiner, TLS_1_2)).accepted:
        raise NotTested("it does not speak TLS 1.2")
    return outcome


async def speaks_tls_1_3(examiner: Examiner) -> bool:
    return (await in_version(examiner, TLS_1_3)).accepted


def _flight_of(outcome: Outcome) -> ServerFlight:
    try:
        return parse_server_flight(outcome.met.clear_handshake)
    except ProtocolError as error:
        raise NotTested(str(error)) from error


@CHECKS.add(
    "handshake",
    "REQ.TA.TLS.Handshake.180; REQ.TA.TLS.Handshake.190",
    Role.ANY,
    fix="Use the certificates of this PKI, and switch their curves on. If Brainpool fails in TLS 1.3, offer 1.2 only.",
)
async def handshake(examiner: Examiner) -> str:
    """It completes a connection with a partner that offers TLS 1.2 and 1.3"""
    if not examiner.first.accepted:
        raise Failed(examiner.first.problem)
    if examiner.usual.policy != CONFORMANT:
        failure = await examiner.attempt(**examiner.connecting(), policy=CONFORMANT)
        raise Failed(f"it works only if TLS 1.3 is not offered: {failure.problem}")
    agreed = examiner.first.met.tls.parameters
    remark = "" if examiner.first.was_used else "; then it hung up without a word"
    return f"{agreed.version}, {agreed.suite}, {agreed.group}{remark}"


@CHECKS.add("tls-1.2", "REQ.TA.TLS.Handshake.10", Role.ANY, fix="Switch TLS 1.2 on.", connections=1)
async def tls_1_2(examiner: Examiner) -> str:
    """It speaks TLS 1.2"""
    if not (outcome := await in_version(examiner, TLS_1_2)).accepted:
        raise Failed(outcome.problem)
    return outcome.met.tls.parameters.suite


async def tls_1_3(examiner: Examiner) -> str:
    """It speaks TLS 1.3"""
    if examiner.role in Role.CLIENT and TLS_1_3_CODE not in hello_of(examiner).versions:
        raise Failed("it does not offer TLS 1.3")
    if not (outcome := await in_version(examiner, TLS_1_3)).accepted:
        raise Failed(outcome.problem)
    return outcome.met.tls.parameters.suite


for _roles, _requirement in (
    (Role.CLIENT, "REQ.TA.TLS.OpenHanSessionAsClient.10"),
    (Role.LISTENING_CLS | Role.GATEWAY, "REQ.TA.TLS.OpenHanSessionAsServer.10"),
    (Role.AEMP, "TR-03116-3 4.1.2"),
):
    _fix = "Switch TLS 1.3 on. With Brainpool keys, your TLS library must know RFC 8734."
    CHECKS.add("tls-1.3", _requirement, _roles, fix=_fix, level="should")(tls_1_3)


@CHECKS.add(
    "old-versions", "TR-03116-3 4.1.2, 5.1.2", Role.ANY, fix="Set the lowest TLS version to 1.2.", connections=1
)
async def old_versions(examiner: Examiner) -> str:
    """It refuses TLS 1.0 and 1.1"""
    if examiner.role in Role.CLIENT:
        if old := [version_name(each) for each in hello_of(examiner).versions if 0x0300 <= each < TLS_1_2_CODE]:
            raise Failed(f"it offers TLS {' and '.join(old)}")
        if TLS_1_3_CODE in hello_of(examiner).versions:  # Only then does a hello list every version.
            return "it offers neither"
    examiner.require_handshake()
    outcome = await examiner.attempt(policy=replace(CONFORMANT, versions=("1.0", "1.1"), suites=ANYTHING_GOES))
    if outcome.met.tls.established:
        raise Failed(f"it completed a handshake in {outcome.met.tls.parameters.version}")
    return "it refused them"


@CHECKS.add(
    "signatures",
    "TR-03116-3 4.2.2.1, 4.3.2.1, 5.3.1",
    Role.ANY,
    fix="Set the signature algorithms to ECDSA with SHA-256, SHA-384 and SHA-512, and the Brainpool ones of TLS 1.3.",
)
async def signatures(examiner: Examiner) -> str:
    """It takes ECDSA with SHA-256, SHA-384 and SHA-512, and no other signatures"""
    if examiner.role in Role.CLIENT:
        schemes = hello_of(examiner).signature_schemes
    elif (schemes := _flight_of(await require_tls_1_2(examiner)).signature_schemes) is None:
        raise NotTested("it asks for no certificate")
    if missing := [name for code, name in _ECDSA_HASHES.items() if code not in schemes]:
        raise Failed(f"it does not list ECDSA with {' or '.join(missing)}")
    if others := [each for each in without_grease(schemes) if each not in (*_ECDSA_HASHES, *_BRAINPOOL_SCHEMES)]:
        raise Failed(f"it also lists {', '.join(f'{each:#06x}' for each in others)}")
    return "it lists just these"


@CHECKS.add(
    "encrypt-then-mac", "REQ.TA.TLS.Handshake.80", Role.ANY, fix="Switch the extension encrypt_then_mac (RFC 7366) on."
)
async def encrypt_then_mac(examiner: Examiner) -> str:
    """It uses encrypt-then-MAC with the CBC suites"""
    if examiner.role in Role.CLIENT:
        return _require_offer(examiner, _ENCRYPT_THEN_MAC)
    await require_tls_1_2(examiner)
    if not (outcome := await examiner.attempt(policy=_CBC_ONLY)).accepted:
        raise NotTested("it takes no CBC suite")
    return _require_answer(outcome, _ENCRYPT_THEN_MAC)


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
        return _require_offer(examiner, _EXTENDED_MASTER_SECRET)
    return _require_answer(await require_tls_1_2(examiner), _EXTENDED_MASTER_SECRET)


@CHECKS.add(
    "forbidden-extensions",
    "TR-03116-3 4.3, 5.3.2",
    Role.CLIENT,
    fix="Switch truncated_hmac and early data (0-RTT) off.",
)
async def forbidden_extensions(examiner: Examiner) -> str:
    """It offers neither a truncated HMAC nor early data"""
    for code, name in ((_TRUNCATED_HMAC, "truncated_hmac"), (_EARLY_DATA, "early_data")):
        if code in hello_of(examiner).extensions:
            raise Failed(f"its ClientHello has {name}")
    return "its ClientHello has neither"


@CHECKS.add(
    "hello-random",
    "REQ.TA.TLS.Handshake.120",
    Role.CLIENT,
    fix="Fill all 32 bytes of the ClientHello's random with random numbers.",
    level="should",
)
async def hello_random(examiner: Examiner) -> str:
    """Its ClientHello does not give its time away"""
    start = hello_of(examiner).random[:4]
    if abs(int.from_bytes(start) - examiner.clock.now().timestamp()) < timedelta(hours=3).total_seconds():
        raise Failed(f"its random begins with the present time, {start.hex()}")
    return "its random does not begin with the present time"


@CHECKS.add(
    "server-name",
    "REQ.TA.TLS.OpenHanSessionAsClient.30",
    Role.CLIENT,
    fix="Send the proxy profile's local server name as TLS's server name (SNI).",
)
async def server_name(examiner: Examiner) -> str:
    """Its ClientHello names a server"""
    hello = hello_of(examiner)
    if hello.server_name is None:
        if examiner.role is Role.SOCKS_CLS and TLS_1_3_CODE not in hello.versions:
            raise NotTested("with SOCKS this applies to TLS 1.3 only, which it does not offer")
        raise Failed("its ClientHello has no server_name")
    if not all(SERVER_NAME.fullmatch(label) for label in hello.server_name.lower().split(".")):
        raise Failed(f"{hello.server_name!r} is no DNS name")
    return hello.server_name


def without_grease(codes: tuple[int, ...]) -> list[int]:
    """RFC 8701 reserves code points that a client offers without meaning them."""
    return [code for code in codes if code & 0x0F0F != 0x0A0A or code >> 8 != code & 0xFF]


def _require_offer(examiner: Examiner, extension: int) -> str:
    hello = hello_of(examiner)
    if TLS_1_2_CODE not in hello.versions:
        raise NotTested("it does not offer TLS 1.2")
    if extension not in hello.extensions:
        raise Failed("its ClientHello lacks the extension")
    return "it offers the extension"


def _require_answer(outcome: Outcome, extension: int) -> str:
    if extension not in _flight_of(outcome).extensions:
        raise Failed("its ServerHello lacks the extension, which we offered")
    return "it answered the extension"
