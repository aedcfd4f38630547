"""How a gateway agrees on the SOCKS method: chapter 11.3.1 of the detail specifications to TR-03109-1 v2.0."""

from ....wire.socks.frames import NO_METHOD, SOCKS_VERSION, TLS_METHOD
from ..examining.dialogues import DRAFT_METHOD, SUB_AUTHENTICATION
from ..examining.encounter import Encounter
from ..examining.examiner import Examiner
from ..examining.terms import Blocked, Failed, Role
from ..model import Catalogue

CHECKS = Catalogue()
VENDOR = "Only the gateway's maker can change this."
_NEGOTIATION = "REQ.TA.SOCKSTLS.NegotiateAuth"
_UDP_NAKED = 0x10


def require_heard(met: Encounter) -> None:
    """A connection that ended before our request says nothing about the request."""
    if not met.tls.established:
        raise Blocked(f"this time there was no handshake: {met.problem}")


async def _answer_to(examiner: Examiner, greeting: bytes) -> bytes:
    async with examiner.meet(greeting=greeting) as met:
        if not met.greeting and not met.ended:
            raise Failed(f"it neither answered the greeting {greeting[:8].hex(' ')} nor closed the connection")
        return met.greeting


async def _takes(examiner: Examiner, method: int, offered: bytes) -> bool:
    async with examiner.meet(greeting=bytes([SOCKS_VERSION, len(offered)]) + offered) as met:
        if not met.greeting and not met.ended:
            raise Failed(f"it neither answered a greeting with {len(offered)} methods nor closed the connection")
        agreed = met.greeting == bytes([SOCKS_VERSION, method])
        if agreed and not met.tls.established:
            raise Failed(f"after a greeting with {len(offered)} methods: {met.problem}")
        return agreed


async def _takes_in_any_order(examiner: Examiner, method: int, others: bytes) -> bool:
    """The clause lets it refuse a list that holds other methods too, but a list's order means nothing."""
    lists = {at + 1: others[:at] + bytes([method]) + others[at:] for at in (0, len(others) // 2, len(others))}
    taken = [place for place, offered in lists.items() if await _takes(examiner, method, offered)]
    for place, offered in lists.items():
        # Asked again, so that one dropped connection is not taken for a refusal.
        if taken and place not in taken and not await _takes(examiner, method, offered):
            raise Failed(
                f"its answer depends on the order: of the same {len(offered)} methods, it takes {method:#04x} "
                f"in place {taken[0]}, but not in place {place}"
            )
    return bool(taken)


@CHECKS.add("socks-greeting", f"{_NEGOTIATION}.10; {_NEGOTIATION}.20", Role.SOCKS_GATEWAY, fix=VENDOR)
async def socks_greeting(examiner: Examiner) -> str:
    """It reads a greeting as RFC 1928 has it: version 5, and up to 255 methods in any order"""
    method = examiner.require_handshake().greeting[1]
    for version in (4, 6):
        async with examiner.meet(greeting=bytes([version, 1, method])) as met:
            if met.greeting[1:] == bytes([method]):
                raise Failed(f"it answered {met.greeting.hex(' ')} to a greeting of version {version}")
    seen = [
        f"{'took' if await _takes_in_any_order(examiner, method, rest) else 'did not take'} it among {len(rest) + 1}"
        for rest in (b"\0", b"\0\2", bytes(each for each in range(NO_METHOD) if each != method))
    ]
    return f"it did not take {method:#04x} in version 4 or 6; in each order tried, it {', '.join(seen)} methods"


@CHECKS.add(
    "socks-method",
    f"{_NEGOTIATION}.20",
    Role.SOCKS_GATEWAY,
    fix="Check the port. If it takes only 0x86, give your CLS `socks: {method: 0x86}`.",
)
async def socks_method(examiner: Examiner) -> str:
    """It answers a SOCKSv5 greeting with the method TLS, 0x06"""
    first = examiner.first
    if examiner.usual.method != TLS_METHOD:
        raise Failed("it takes only the draft's 0x86")
    if first.met.greeting != bytes([SOCKS_VERSION, TLS_METHOD]):
        raise Failed(first.problem)
    return "05 06"


@CHECKS.add("socks-other-method", f"{_NEGOTIATION}.20", Role.SOCKS_GATEWAY, fix=VENDOR)
async def socks_other_method(examiner: Examiner) -> str:
    """It agrees to no other method"""
    method = examiner.require_handshake().greeting[1]
    others = bytes(each for each in range(NO_METHOD) if each not in (method, TLS_METHOD))
    alone = [bytes([each]) for each in (0, 1, 2, DRAFT_METHOD) if each != method]
    for offered in (*alone, others, b"", others + bytes([method])):
        answer = await _answer_to(examiner, bytes([SOCKS_VERSION, len(offered)]) + offered)
        allowed = [NO_METHOD, *[method] * (method in offered)]
        if answer and answer not in [bytes([SOCKS_VERSION, each]) for each in allowed]:
            what = f"the method {offered[0]:#04x} alone" if len(offered) == 1 else f"{len(offered)} methods"
            raise Failed(f"it answered {answer.hex(' ')} to an offer of {what}")
    return f"it refused {', '.join(each.hex() for each in alone)}, an empty list, and a list of all others"


@CHECKS.add("sub-authentication", f"{_NEGOTIATION}.30", Role.SOCKS_GATEWAY, fix=VENDOR)
async def sub_authentication(examiner: Examiner) -> str:
    """It picks no sub-authentication"""
    if (usual := examiner.require_handshake().options) is None:
        return "it has no option exchange"
    if SUB_AUTHENTICATION in usual:
        raise Failed("it picked the option 01, which we had not offered")
    for offered in (bytes([SUB_AUTHENTICATION]), bytes([_UDP_NAKED, SUB_AUTHENTICATION])):
        require_heard(met := (await examiner.attempt(options=offered)).met)
        if SUB_AUTHENTICATION in (met.options or b""):
            raise Failed(f"it picked the option 01 when we offered {offered.hex(' ')}")
    return "it did not pick it when we offered it, alone or beside another"
