"""What a gateway does with a request: chapter 11.3.2 of the detail specifications to TR-03109-1 v2.0."""

import ipaddress
from dataclasses import dataclass
from typing import Any

from ....base.address import Address
from ....wire.socks.frames import SOCKS_VERSION, Reply, State, encode_request
from ..connection.transport import TOLERANCE_S
from ..examining.dialogues import CONNECT_PREFIX
from ..examining.examiner import Examiner
from ..examining.terms import Blocked, Failed, NotTested, Role
from ..model import Catalogue
from .refusals import REFUSAL_CLOSE_S
from .server import VENDOR, require_heard

CHECKS = Catalogue()
_CONNECT = "REQ.TA.SOCKSTLS.Connect"
_SUCCESS = bytes([SOCKS_VERSION, Reply.SUCCEEDED])
_NO_WAN_LEG = (Reply.HOST_UNREACHABLE, Reply.CONNECTION_REFUSED)
_REFUSAL_WAIT_S = 15
# Port 0 leads nowhere, even if a gateway should dial what it is asked for.
_NOWHERE = {4: Address("127.0.0.1", 0), 6: Address("::1", 0)}


@dataclass(frozen=True)
class _Answer:
    what: str
    reply: bytes
    problem: str
    ended_in_time: bool

    @property
    def is_success(self) -> bool:
        return self.reply.startswith(_SUCCESS)

    @property
    def code(self) -> int | None:
        return self.reply[1] if len(self.reply) > 1 else None


def _by_name(name: bytes) -> bytes:
    return CONNECT_PREFIX + bytes([3, len(name)]) + name + (443).to_bytes(2)


def _name(examiner: Examiner) -> bytes:
    return (examiner.target.server_name or "").encode()


async def _ask(examiner: Examiner, what: str, request: bytes, **changes: Any) -> _Answer:
    async def ask() -> _Answer:
        async with examiner.meet(request=request, **{"reply_wait_s": _REFUSAL_WAIT_S} | changes) as met:
            require_heard(met)
            is_refusal = met.reply and not met.reply.startswith(_SUCCESS)
            ended = await met.until(lambda: met.ended, REFUSAL_CLOSE_S + TOLERANCE_S if is_refusal else 0)
        return _Answer(what, met.reply, met.problem or "", ended)

    examiner.require_handshake()
    return await examiner.once(("request", what), ask)


async def _unknown_destinations(examiner: Examiner) -> list[_Answer]:
    name = _name(examiner)
    # Those that resemble the profile's name find a gateway that compares only a part.
    names = [b"no-such-profile.invalid", name + b".invalid", b"invalid." + name, name[:-1][:1]]
    requests = {each.decode(): _by_name(each) for each in names if 0 < len(each) < 64}
    requests |= {str(each): encode_request(each) for each in _NOWHERE.values()}
    return [await _ask(examiner, what, request) for what, request in requests.items()]


async def _ill_formed_names(examiner: Examiner) -> list[_Answer]:
    name = _name(examiner)
    names = {
        "the name in capitals": name.upper(),
        "the name and a zero byte": name + b"\0",
        "the name and a space": name + b" ",
        "the name and a byte above 127": name + b"\xe4",
        "the name and an underscore": name + b"_",
        "an empty name": b"",
        "a name of 64 characters": name.ljust(64, b"."),
        "a name of 255 characters": name.ljust(255, b"a"),
    }
    return [await _ask(examiner, what, _by_name(each)) for what, each in names.items() if each != name]


async def _other_commands(examiner: Examiner) -> list[_Answer]:
    rest = _by_name(_name(examiner))[2:]
    commands = {"BIND": 2, "UDP ASSOCIATE": 3, "the command 00": 0}
    return [await _ask(examiner, what, bytes([SOCKS_VERSION, code]) + rest) for what, code in commands.items()]


async def _refused(examiner: Examiner) -> list[_Answer]:
    """The answers to all requests that are whole, and must fail."""
    answers = (
        await _unknown_destinations(examiner) + await _ill_formed_names(examiner) + await _other_commands(examiner)
    )
    if not examiner.first.met.reply.startswith(_SUCCESS):
        answers.append(await _ask(examiner, "the profile's name", _by_name(_name(examiner)), reply_wait_s=120))
    return [each for each in answers if not each.is_success]


def _require_no_tunnel(examiner: Examiner, answers: list[_Answer]) -> str:
    for each in answers:
        if each.is_success:
            raise Failed(f"it opened a tunnel for {each.what}")
    if not (usual := examiner.first.met.reply).startswith(_SUCCESS):
        raise Blocked(f"the gateway opens no tunnel for the profile's name either: it replies {usual[:2].hex(' ')}")
    return f"it refused {', '.join(each.what for each in answers)}"


@CHECKS.add(
    "connect",
    f"{_CONNECT}.20; {_CONNECT}.30",
    Role.SOCKS_GATEWAY,
    fix="Check that --server-name is the local server name of an active proxy profile for this CLS.",
)
async def connect(examiner: Examiner) -> str:
    """It takes a CONNECT to the proxy profile's server name"""
    reply = examiner.require_handshake().reply
    if reply[:2] in [bytes([SOCKS_VERSION, code]) for code in _NO_WAN_LEG]:
        return f"it knows the name, but does not reach the aEMP: {reply[:2].hex(' ')}"
    if not reply.startswith(_SUCCESS):
        raise Failed(f"it replied {reply[:2].hex(' ')} for {examiner.target.server_name}")
    if reply[2:4] not in (b"\0\1", b"\0\3", b"\0\4"):
        raise Failed(f"its reply does not follow RFC 1928: {reply[:22].hex(' ')}")
    return f"it opened a tunnel to {examiner.target.server_name}"


@CHECKS.add("connect-name", f"{_CONNECT}.35", Role.SOCKS_GATEWAY, fix=VENDOR)
async def connect_name(examiner: Examiner) -> str:
    """It refuses a name that is not 1 to 63 of a-z, 0-9, '.' and '-'"""
    return _require_no_tunnel(examiner, await _ill_formed_names(examiner))


async def _finds_by_address(examiner: Examiner, family: int) -> str:
    examiner.require_open_tunnel()
    given = [each for each in examiner.target.aemp_addresses if ipaddress.ip_address(each.host).version == family]
    for address in given:
        answer = await _ask(examiner, str(address), encode_request(address), reply_wait_s=120)
        if not answer.is_success:
            raise Failed(f"for {address}: {answer.problem or 'it replied ' + answer.reply[:2].hex(' ')}")
    if given:
        return f"it opened a tunnel to {', '.join(map(str, given))}"
    nowhere = _NOWHERE[family]
    if (await _ask(examiner, str(nowhere), encode_request(nowhere))).code == Reply.ADDRESS_TYPE_NOT_SUPPORTED:
        raise Failed("it replied 05 08: address type not supported")
    raise NotTested(f"give the IPv{family} address that its profile has for the aEMP with --aemp-address")


@CHECKS.add("connect-address", f"{_CONNECT}.36", Role.SOCKS_GATEWAY, fix="Have your CLS ask by name.", level="should")
async def connect_address(examiner: Examiner) -> str:
    """It finds a profile by the aEMP's IPv4 address"""
    return await _finds_by_address(examiner, 4)


@CHECKS.add("connect-ipv6", f"{_CONNECT}.36", Role.SOCKS_GATEWAY, fix="Have your CLS ask by name.", level="should")
async def connect_ipv6(examiner: Examiner) -> str:
    """It finds a profile by the aEMP's IPv6 address"""
    return await _finds_by_address(examiner, 6)


@CHECKS.add("connect-only", f"{_CONNECT}.40", Role.SOCKS_GATEWAY, fix=VENDOR)
async def connect_only(examiner: Examiner) -> str:
    """It serves only CONNECT, only inside TLS, and only in state 03"""
    answers, request = await _other_commands(examiner), _by_name(_name(examiner))
    for state in (State.HANDSHAKE, State.OPTIONS, State.CLOSING):
        answers.append(await _ask(examiner, f"a CONNECT in state {state:02}", request, request_state=state))
    answers.append(await _ask(examiner, "a CONNECT outside TLS", request, request_in_clear=True))
    answers.append(await _ask(examiner, "a CONNECT of version 4", b"\4" + request[1:]))
    return _require_no_tunnel(examiner, answers)


@CHECKS.add("unknown-name", f"{_CONNECT}.80", Role.SOCKS_GATEWAY, fix=VENDOR)
async def unknown_name(examiner: Examiner) -> str:
    """It refuses a name or an address that no profile has"""
    answers = await _unknown_destinations(examiner)
    for address in examiner.target.aemp_addresses:
        answers.append(await _ask(examiner, f"{address.host} with port 0", encode_request(Address(address.host, 0))))
    return _require_no_tunnel(examiner, answers)


@CHECKS.add("reply-code", f"{_CONNECT}.50", Role.SOCKS_GATEWAY, fix="Have your CLS treat every REP but 00 alike.")
async def reply_code(examiner: Examiner) -> str:
    """It replies 02 to an unknown destination, and only with the codes of RFC 1928"""
    for each in (refusals := [each for each in await _refused(examiner) if each.reply]):
        if each.reply[0] != SOCKS_VERSION or each.code not in list(Reply):
            raise Failed(f"it replied {each.reply[:2].hex(' ')} to {each.what}")
    if not (unknown := [each for each in await _unknown_destinations(examiner) if each in refusals]):
        raise NotTested("it sent no refusal for an unknown destination")
    for each in unknown:
        is_address = each.what in map(str, _NOWHERE.values())  # It need not support addresses.
        if each.code != Reply.NOT_ALLOWED and not (is_address and each.code == Reply.ADDRESS_TYPE_NOT_SUPPORTED):
            raise Failed(f"it replied {each.reply[:2].hex(' ')} to {each.what}")
    return f"its codes in {len(refusals)} refusals: {', '.join(sorted({each.reply[1:2].hex() for each in refusals}))}"


@CHECKS.add("refusal-close", f"{_CONNECT}.70", Role.SOCKS_GATEWAY, fix="Have your CLS time out and close by itself.")
async def refusal_close(examiner: Examiner) -> str:
    """It replies to a request that fails, and ends TLS within 10 s"""
    if not (refusals := await _refused(examiner)):
        raise NotTested("it refused nothing")
    for each in refusals:
        if not each.reply:
            raise Failed(f"for {each.what}: {each.problem}")
        if not each.ended_in_time:
            raise Failed(f"the connection was still open {REFUSAL_CLOSE_S} s after it refused {each.what}")
    return f"it did for each of {len(refusals)} requests"


@CHECKS.add(
    "bound-address", f"{_CONNECT}.60", Role.SOCKS_GATEWAY, fix="Have your CLS ignore the address.", level="should"
)
async def bound_address(examiner: Examiner) -> str:
    """The address in its replies is zero"""
    if not (usual := examiner.first.met.reply):
        raise Blocked("it sent no reply")
    for reply in (usual, *(each.reply for each in await _unknown_destinations(examiner))):
        if any(reply[5:] if reply[3:4] == b"\3" else reply[4:]):
            raise Failed(f"it replied {reply.hex(' ')}")
    return f"{usual.hex(' ')}, and zero in its refusals too"
