"""What a server takes, found by elimination: offer many, strike out its choice, and ask again."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field, replace

from .....pki.describe import curve_of
from .....wire.tls.handmade.answers import read_answer
from .....wire.tls.handmade.keys import SHAREABLE_GROUPS
from .....wire.tls.handmade.messages import Offer, ssl_2_hello, takes_ssl_2
from .....wire.tls.names import group_name
from .....wire.tls.policy import GROUPS
from .....wire.tls.registry import (
    FALLBACK_SIGNAL,
    GROUP_NAMES,
    RENEGOTIATION_SIGNAL,
    SSL_2,
    SSL_3,
    SUITE_NAMES,
    TLS_1_0,
    TLS_1_1,
    TLS_1_2,
)
from .....wire.tls.server_hello import ServerFlight
from ...examining.examiner import Examiner
from ..tables import IN_1_2, IN_1_3, Tables
from .hellos import ALLOWED_SCHEMES, ECDHE_SUITES, OTHER_SCHEMES, SILENCE, Control, ask, older_offer, taken
from .line import open_line

# Code points in one hello. The long ones serve for all that are unassigned; 64 keep a hello below 512 bytes.
_LONG_BATCHES = (4096, 1024)
_SHORT_BATCHES = (64, 16, 4)
_MAX_FINDS = 40
_UNASSIGNED = range(0x3000, 0x4000)
# Any curve that a server picks shows how it chooses, also a forbidden one.
_WITNESSES = (*IN_1_2.groups, 29, 25)
_ALL_CODES = range(1 << 16)

Build = Callable[[tuple[int, ...]], Offer]
Read = Callable[[ServerFlight], int | None]


@dataclass
class Sweep:
    found: list[int] = field(default_factory=list[int])
    has_all_codes: bool = False
    """Whether the unassigned code points were offered too."""
    doubt: str = ""
    """Why the server may take more than was found."""


def _batches(codes: Iterable[int], size: int) -> list[tuple[int, ...]]:
    listed = tuple(codes)
    return [listed[at : at + size] for at in range(0, len(listed), size)]


async def _capacity(examiner: Examiner, build: Build, good: Sequence[int], sizes: Sequence[int]) -> int:
    """The longest list that the server reads to its end, where we put what it takes."""
    for size in sizes:
        if await taken(examiner, build((*_UNASSIGNED[:size], *good))):
            return size
    return 0


async def _eliminate(
    examiner: Examiner, build: Build, read: Read, batches: Iterable[tuple[int, ...]], allowed: Sequence[int]
) -> list[int]:
    found: list[int] = []
    for left in batches:
        while left and len(found) < _MAX_FINDS and (flight := await taken(examiner, build(left))):
            if (chosen := read(flight)) is not None and chosen not in (*allowed, *found):
                found.append(chosen)
            if chosen not in left:
                break
            left = tuple(code for code in left if code != chosen)
    return found


async def _sweep(
    examiner: Examiner,
    build: Build,
    read: Read,
    good: Sequence[int],
    registered: Iterable[int],
    left_out: Sequence[int],
    short_batches: Sequence[int] = _SHORT_BATCHES,
) -> Sweep:
    size = await _capacity(examiner, build, good, short_batches) or 1
    batches = _batches((code for code in registered if code not in left_out), size)
    sweep = Sweep(await _eliminate(examiner, build, read, batches, left_out))
    refuses_by_silence = (await ask(examiner, build(batches[-1]))).refusal == SILENCE
    if not refuses_by_silence and (size := await _capacity(examiner, build, good, _LONG_BATCHES)):
        known = {*left_out, *registered}
        batches = _batches((code for code in _ALL_CODES if code not in known), size)
        sweep.found += await _eliminate(examiner, build, read, batches, (*left_out, *sweep.found))
        sweep.has_all_codes = True
    return sweep


async def old_versions_taken(examiner: Examiner) -> dict[int, str]:
    """Each version before TLS 1.2 in which the server goes on, and with what."""
    usual, found = await older_offer(examiner), dict[int, str]()
    size = await _capacity(examiner, lambda suites: replace(usual, suites=suites), usual.suites, _SHORT_BATCHES)
    batches = _batches(dict.fromkeys((*ECDHE_SUITES, *SUITE_NAMES)), size or _SHORT_BATCHES[0])
    for version in (TLS_1_1, TLS_1_0, SSL_3):
        offers = [replace(usual, version=version, suites=batch, schemes=()) for batch in batches]
        offers += [
            replace(offers[0], groups=tuple(code for code in GROUP_NAMES if code < 31)),
            Offer(version, (*ECDHE_SUITES, 0x0005, 0x000A, 0x002F, 0x0033, 0x0035)),  # It has no extension at all.
        ]
        for offer in offers:
            if (answer := await ask(examiner, offer)).flight and answer.flight.version < TLS_1_2:
                found.setdefault(answer.flight.version, str(answer))
                break
    async with open_line(examiner) as line:
        line.send(ssl_2_hello())
        await line.until(lambda: len(line.stream) >= 11 or read_answer(line.stream, b"", None).refusal)
        saw = "it answered in SSL 2.0" if takes_ssl_2(line.stream) else "it did not go on in SSL 2.0"
        examiner.note("we sent an SSL 2.0 CLIENT-HELLO", saw, line.stream)
        return found | ({SSL_2: saw} if takes_ssl_2(line.stream) else {})


async def takes_suite(examiner: Examiner, control: Control, suite: int) -> bool:
    flight = await taken(examiner, replace(control.offer, suites=(suite,)))
    return flight is not None and flight.suite == suite


async def other_suites_taken(examiner: Examiner, tables: Tables, control: Control) -> Sweep:
    return await _sweep(
        examiner,
        lambda suites: replace(control.offer, suites=suites),
        lambda flight: flight.suite,
        [control.flight.suite or 0],
        SUITE_NAMES,
        (*tables.suites, RENEGOTIATION_SIGNAL, FALLBACK_SIGNAL),
    )


async def _group_chosen(examiner: Examiner, control: Control, *groups: int) -> int | None:
    share = groups[0] if control.offer.share else None
    flight = await taken(examiner, replace(control.offer, groups=tuple(dict.fromkeys(groups)), share=share))
    return flight and flight.group


def certificate_groups(examiner: Examiner) -> tuple[int, ...]:
    """A TLS 1.2 server may refuse an offer that lacks its key's curve (RFC 8422, 5.1)."""
    chain = examiner.first.met.tls.peer_chain
    curve = curve_of(chain[0]) if chain else None
    return GROUPS[curve][:1] if curve in GROUPS else ()


async def _needed_groups(examiner: Examiner, control: Control) -> tuple[int, ...]:
    """What every TLS 1.2 offer to this server must end with."""
    own = certificate_groups(examiner)
    for group in _WITNESSES:
        if group not in own and own and await _group_chosen(examiner, control, group) == group:
            return ()
    if own:
        return own
    # No handshake has shown us its key, so look for a curve that will do alone.
    return tuple([each for each in IN_1_2.groups if await _group_chosen(examiner, control, each) == each][:1])


async def _hides_groups(examiner: Examiner, control: Control, needed: tuple[int, ...]) -> bool:
    """Whether the server may pass over a group that it has, for the one that every offer must hold."""
    if not needed or await _group_chosen(examiner, control, *needed) is None:
        return False
    for group in _WITNESSES:
        if group not in needed and await _group_chosen(examiner, control, group, *needed) == group:
            return await _group_chosen(examiner, control, *needed, group) == group
    return True


async def takes_group(examiner: Examiner, tables: Tables, control: Control, group: int) -> bool | None:
    """None: a TLS 1.2 server may lack it, or just prefer its certificate's curve."""
    if await _group_chosen(examiner, control, group) == group:
        return True
    if tables is IN_1_3:
        return False
    needed = await _needed_groups(examiner, control)
    if await _group_chosen(examiner, control, group, *needed) == group:
        return True
    return None if await _hides_groups(examiner, control, needed) else False


async def other_groups_taken(examiner: Examiner, tables: Tables, control: Control) -> Sweep:
    needed = await _needed_groups(examiner, control) if tables is IN_1_2 else ()

    def build(groups: tuple[int, ...]) -> Offer:
        return replace(control.offer, groups=tuple(dict.fromkeys((*groups, *needed))), share=None)

    good = [control.flight.group or 0]
    sweep = await _sweep(examiner, build, lambda flight: flight.group, good, GROUP_NAMES, tables.groups, (8,))
    if tables is IN_1_3 and not await taken(examiner, build(tuple(good))):
        sweep.doubt = "in TLS 1.3 it sends no HelloRetryRequest, so only groups for which we have a key were tried"
    # Alone, and in TLS 1.3 with a key: some servers take a group only so.
    for group in (each for each in SHAREABLE_GROUPS if each not in (*tables.groups, *sweep.found)):
        if await _group_chosen(examiner, control, group) == group:
            sweep.found.append(group)
    if await _hides_groups(examiner, control, needed):
        name = " or ".join(map(group_name, needed))
        sweep.doubt = (
            f"in TLS 1.2 it needs {name} in every offer and may go by its own order, which would "
            "hide any curve that it ranks lower; let it follow the client's order, if it can"
        )
    return sweep


async def other_signatures_made(examiner: Examiner, tables: Tables, control: Control) -> list[int]:
    """The forbidden schemes with which the server will sign its own handshake."""
    allowed = tables.schemes if tables is IN_1_3 else ALLOWED_SCHEMES

    def build(schemes: tuple[int, ...]) -> Offer:
        return replace(control.offer, schemes=schemes, certificate_schemes=control.offer.schemes)

    batches = _batches((*OTHER_SCHEMES, *(each for each in ALLOWED_SCHEMES if each not in allowed)), 8)
    found = await _eliminate(examiner, build, lambda flight: flight.signed_with, batches, allowed)
    # Without the extension, RFC 5246 has a server assume SHA-1.
    unasked = await taken(examiner, replace(control.offer, schemes=())) if tables is IN_1_2 else None
    signed = [flight.signed_with for flight in (control.flight, unasked) if flight and flight.signed_with]
    return list(dict.fromkeys(code for code in (*found, *signed) if code not in allowed))
