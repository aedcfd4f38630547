"""Asking a server with one handmade ClientHello after another."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from .....wire.tls.handmade.answers import Answer, read_answer
from .....wire.tls.handmade.keys import SHAREABLE_GROUPS, KeyShare
from .....wire.tls.handmade.messages import HANDSHAKE, Offer, records
from .....wire.tls.names import group_name, protocol_name, scheme_name, suite_name
from .....wire.tls.registry import SCHEME_NAMES, SUITE_NAMES, TLS_1_2, TLS_1_3, Extension
from .....wire.tls.server_hello import ServerFlight
from ...examining.examiner import Examiner
from ...examining.terms import Blocked, NotTested
from ..tables import BOTH, IN_1_2, IN_1_3, Tables
from .line import open_line

SILENCE = "it fell silent"
_HUNG_UP = "it closed the connection"
_SECOND_TRY_S, _SHORTEST_PAUSE_S, _LONGEST_PAUSE_S = 0.02, 0.125, 8
_NAMED_CODES = 6
# What is allowed comes first, since some servers read only the start of a list.
ALLOWED_SCHEMES = tuple(dict.fromkeys(code for tables in BOTH for code in tables.schemes))
_COMMON_SCHEMES = (0x0804, 0x0401, 0x0805, 0x0501, 0x0807, 0x0808, 0x0809, 0x0203, 0x0201, 0x0303, 0x0402, 0x0202)
_WIDE_SCHEMES = (*ALLOWED_SCHEMES, *_COMMON_SCHEMES)
OTHER_SCHEMES = tuple(dict.fromkeys(code for code in (*_COMMON_SCHEMES, *SCHEME_NAMES) if code not in ALLOWED_SCHEMES))
_COMMON_GROUPS = (29, 25, 30, 22, 21, 19, 256, 257)
ECDHE_SUITES = tuple(
    code
    for code, name in SUITE_NAMES.items()
    if name.startswith(("TLS_ECDHE_ECDSA_WITH_AES", "TLS_ECDHE_RSA_WITH_AES")) or "ECDHE_ECDSA_WITH_CHACHA" in name
)


@dataclass(frozen=True)
class Control:
    """A hello that the server takes. Every question is this one with one list changed."""

    offer: Offer
    flight: ServerFlight


def _listed(what: str, codes: Sequence[int], name_of: Callable[[int], str]) -> str:
    if len(codes) > _NAMED_CODES:
        return f"{len(codes)} {what} from {name_of(codes[0])} to {name_of(codes[-1])}"
    return f"the {what} {', '.join(map(name_of, codes))}" if codes else f"no {what}"


def _describe(offer: Offer) -> str:
    parts = [_listed("suites", offer.suites, suite_name), _listed("groups", offer.groups, group_name)]
    parts += [_listed("signatures", offer.schemes, scheme_name)] * (offer.version >= TLS_1_2)
    parts += [f"a key share for {group_name(offer.share)}"] if offer.share else []
    parts += ["supported_versions"] * bool(offer.listed_versions)
    parts += [Extension(flag).name.lower() for flag in offer.flags]
    return f"we sent a {protocol_name(offer.version)} ClientHello with {'; '.join(parts)}"


async def _exchange(examiner: Examiner, offer: Offer) -> Answer:
    share = KeyShare(offer.share) if offer.share else None
    hello = offer.message(share)
    async with open_line(examiner) as line:
        line.send(records(HANDSHAKE, offer.record_version, hello))
        await line.until(lambda: str(read_answer(line.stream, hello, share)))
        if not str(answer := read_answer(line.stream, hello, share)):
            answer = Answer(refusal=_HUNG_UP if line.is_closed else SILENCE)
        examiner.note(_describe(offer), str(answer), line.stream)
        if answer.flight:
            await line.break_off(min(answer.flight.version, TLS_1_2))
    return answer


@dataclass
class _Pace:
    pause_s: float = 0
    """Before each connection."""
    last_taken: Offer | None = None


async def _answer_to(examiner: Examiner, offer: Offer) -> Answer:
    """A server that hangs up without an alert may be busy, or limit our rate. Then it hangs up on any hello."""

    async def new_pace() -> _Pace:
        return _Pace()

    pace, sleep = await examiner.once(_Pace, new_pace), examiner.clock.sleep
    while pace.pause_s <= _LONGEST_PAUSE_S:
        if pace.pause_s:
            await sleep(pace.pause_s)
        if (answer := await _exchange(examiner, offer)).refusal == _HUNG_UP:
            await sleep(_SECOND_TRY_S)
            answer = await _exchange(examiner, offer)
        if answer.flight:
            pace.last_taken = offer
        if answer.refusal != _HUNG_UP or not pace.last_taken or (await _exchange(examiner, pace.last_taken)).flight:
            return answer
        pace.pause_s = max(_SHORTEST_PAUSE_S, 2 * pace.pause_s)
    raise Blocked("it now hangs up on a hello that it took before, also after a pause")


async def ask(examiner: Examiner, offer: Offer) -> Answer:
    return await examiner.once(offer, lambda: _answer_to(examiner, offer))


async def taken(examiner: Examiner, offer: Offer) -> ServerFlight | None:
    """The server's flight, if it goes on in the offer's version."""
    flight = (await ask(examiner, offer)).flight
    return flight if flight and flight.version == offer.version else None


def _first_offers(examiner: Examiner, tables: Tables) -> list[Offer]:
    """The widest first. The others are for servers that choke on its length, or on the signal of RFC 5746."""
    narrow = Offer(
        tables.version, tables.suites, tables.groups, ALLOWED_SCHEMES, server_name=examiner.usual.server_name
    )
    if tables is IN_1_3:
        narrow = replace(narrow, listed_versions=(TLS_1_3,), share=tables.groups[0])
        suites = (*tables.suites, 0x1303, 0x1305)
    else:
        flags = (Extension.ENCRYPT_THEN_MAC, Extension.EXTENDED_MASTER_SECRET)
        narrow = replace(narrow, flags=flags, signals_renegotiation=True)
        suites = tuple(dict.fromkeys((*tables.suites, *ECDHE_SUITES)))
    wide = replace(narrow, suites=suites, groups=(*tables.groups, *_COMMON_GROUPS), schemes=_WIDE_SCHEMES)
    return [wide, narrow, replace(wide, signals_renegotiation=False), replace(narrow, signals_renegotiation=False)]


async def control_in(examiner: Examiner, tables: Tables) -> Control | None:
    """None if the server does not speak this version."""
    for offer in _first_offers(examiner, tables):
        flight = await taken(examiner, offer)
        if flight and flight.is_retry and flight.group in SHAREABLE_GROUPS:
            flight = await taken(examiner, offer := replace(offer, share=flight.group))
        if flight:
            return Control(offer, flight)
    return None


async def controls(examiner: Examiner) -> dict[Tables, Control]:
    """For each version that the server speaks."""
    found = {tables: control for tables in BOTH if (control := await control_in(examiner, tables))}
    if not found:
        examiner.require_handshake()
        raise NotTested("it takes our TLS library's hello, but none that we build")
    return found


async def require_control(examiner: Examiner, tables: Tables) -> Control:
    if tables not in (found := await controls(examiner)):
        raise NotTested(f"it does not speak TLS {tables.name}")
    return found[tables]


async def older_offer(examiner: Examiner) -> Offer:
    """What a hello before TLS 1.3 should look like for this server."""
    control = await control_in(examiner, IN_1_2)
    return control.offer if control else _first_offers(examiner, IN_1_2)[0]


async def require_still_there(examiner: Examiner) -> None:
    """Refusals prove nothing if the server has meanwhile shut us out."""
    control = next(iter((await controls(examiner)).values()))
    if not (answer := await _answer_to(examiner, control.offer)).flight:
        raise Blocked(f"it now refuses a hello that it took before: {answer}")
