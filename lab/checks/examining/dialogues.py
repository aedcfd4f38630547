"""Our side of opening a tunnel, in each role. It goes on past a device's faults wherever it can."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

from OpenSSL import SSL

from ....link.clock import Clock
from ....link.tunnel.channel import OPEN_TIMEOUT_S
from ....pki.identity import Identity
from ....wire.socks.frames import NO_METHOD, SOCKS_VERSION, TLS_METHOD, Reply, State, encode_reply
from ....wire.tls.engine import TlsContext, TlsEngine
from ....wire.tls.policy import CONFORMANT, TlsPolicy
from .encounter import Encounter, Piece

DRAFT_METHOD = 0x86
SUB_AUTHENTICATION = 0x01
CONNECT_PREFIX = bytes([SOCKS_VERSION, 1, 0])
_BYTE_PAUSE_S = 0.02
_SEGMENT_PAUSE_S = 0.2  # So that a slow device, too, has read one byte before the next comes.
_OPTIONS_WAIT_S = 10
_REPLY_WAIT_S = 120


@dataclass(frozen=True)
class Stance:
    """How we behave in one connection."""

    identity: Identity | None
    policy: TlsPolicy = CONFORMANT
    server_name: str | None = None
    tune: Callable[[SSL.Context], object] | None = None
    """Changes what no policy can say."""
    engine: "Callable[[TlsContext, Stance], TlsEngine] | None" = None
    """Makes another TLS engine than OpenSSL's. Its `str` goes into the evidence."""
    data_in_handshake: bool = False
    split: bool = False
    """Cut TLS records across SOCKS frames, and frames across TCP segments."""
    split_messages: bool = False
    """Send each byte of a SOCKS message inside TLS on its own."""
    split_greeting: bool = False
    """Send each byte of the greeting, or of the answer to it, in a TCP segment of its own."""
    empty_frames: bool = False
    """Put an empty frame before each of ours."""
    hold_last_flight: bool = False
    """Without frames: send the end of our handshake together with our first data."""
    greeting: bytes | None = None
    """As SOCKS client: what we send in place of an offer of `method` alone."""
    method: int | None = None
    """The SOCKS method. As server, None takes the TLS method that the client offers."""
    method_version: int = SOCKS_VERSION
    """As SOCKS server: the version in our answer to the greeting."""
    method_only: bool = False
    """As SOCKS server: say nothing after the method."""
    options: bytes | None = b""
    """The options that we offer as SOCKS client, or None for no option exchange."""
    request: bytes = b""
    """As SOCKS client. Without one, no WAN leg is opened."""
    request_state: State = State.DATA
    request_in_clear: bool = False
    reply_wait_s: float = field(default=_REPLY_WAIT_S, compare=False)
    reply: bytes = encode_reply(Reply.SUCCEEDED)
    """As SOCKS server. Without one, the check replies itself."""
    about: str = field(default="", compare=False)
    """For the evidence: what is special here and shows in no other field, such as what `tune` does."""


async def shake_hands(met: Encounter, greeting_bytes: int = 0) -> bool:
    met.begin_tls(greeting_bytes)
    await met.until(lambda: met.tls.established or met.ended or met.muted, OPEN_TIMEOUT_S)
    return await met.expect(lambda: met.tls.established, 0, "during the TLS handshake")


async def serve_socks(met: Encounter, stance: Stance, clock: Clock) -> None:
    def greeting_is_over() -> bool:
        seen = met.unframed
        return len(seen) >= 2 and (seen[0] != SOCKS_VERSION or len(seen) >= 2 + seen[1])

    await met.expect(greeting_is_over, OPEN_TIMEOUT_S, "before its SOCKS greeting was complete")
    met.greeting = met.unframed[: 2 + met.unframed[1]] if len(met.unframed) >= 2 else met.unframed
    if met.greeting[:1] != bytes([SOCKS_VERSION]):
        met.problem = met.problem or "it sent no SOCKSv5 greeting"
    if met.problem:
        return
    known = [method for method in (TLS_METHOD, DRAFT_METHOD) if method in met.greeting[2:]]
    method = [*known, NO_METHOD][0] if stance.method is None else stance.method
    await _say_unframed(met, bytes([stance.method_version, method]), stance, clock)
    if method not in known or stance.method_only:
        met.problem = "no SOCKS method for TLS was agreed"
        return
    if not await shake_hands(met, len(met.greeting)):
        return
    if not await met.expect(lambda: met.unread, OPEN_TIMEOUT_S, "after the TLS handshake"):
        return
    # An option list in another state is still answered, so that the state is its only fault.
    if met.plain[0] != SOCKS_VERSION and (met.unread[0].state == State.OPTIONS or len(met.plain) == 1 + met.plain[0]):
        if stance.options is None:
            met.problem = "it sent an option list, which a gateway of this dialect refuses"
            return
        if not await _take_options(met, OPEN_TIMEOUT_S):
            return
        met.send(b"\0", State.OPTIONS)
    if await met.expect(lambda: _message_size(met.plain), OPEN_TIMEOUT_S, "before its CONNECT was complete"):
        met.request = Piece(met.unread[0].state, met.take(_message_size(met.plain)))
        await _say(met.send, stance.reply, stance, clock)
        met.replied_s = clock.monotonic_s()


async def ask_socks(met: Encounter, stance: Stance, clock: Clock) -> None:
    method = TLS_METHOD if stance.method is None else stance.method
    await _say_unframed(met, stance.greeting or bytes([SOCKS_VERSION, 1, method]), stance, clock)
    await met.expect(lambda: len(met.unframed) >= 2, OPEN_TIMEOUT_S, "after our SOCKS greeting")
    met.greeting = met.unframed[:2]
    if met.greeting != bytes([SOCKS_VERSION, method]):
        met.problem = met.problem or f"it answered {met.greeting.hex(' ')} to the SOCKS method {method:#04x}"
        return
    if not await shake_hands(met, 2):
        return
    if stance.options is not None:
        await _say(partial(met.send, state=State.OPTIONS), bytes([len(stance.options)]) + stance.options, stance, clock)
        if not await _take_options(met, _OPTIONS_WAIT_S):
            return
    if stance.request:
        send = met.send_records if stance.request_in_clear else met.send
        await _say(partial(send, state=stance.request_state), stance.request, stance, clock)
        if await met.expect(lambda: _message_size(met.plain), stance.reply_wait_s, "without a reply to our request"):
            met.reply_state = met.unread[0].state
            met.reply, met.replied_s = met.take(_message_size(met.plain)), clock.monotonic_s()


async def _say_unframed(met: Encounter, message: bytes, stance: Stance, clock: Clock) -> None:
    while stance.split_greeting and len(message) > 1:
        met.write(message[:1])
        message = message[1:]
        await clock.sleep(_SEGMENT_PAUSE_S)
    met.write(message)


async def _say(send: Callable[[bytes], object], message: bytes, stance: Stance, clock: Clock) -> None:
    for number, byte in enumerate(message if stance.split_messages else b""):
        await clock.sleep(_BYTE_PAUSE_S if number else 0)
        send(bytes([byte]))
    if message and not stance.split_messages:
        send(message)


async def _take_options(met: Encounter, wait_s: float) -> bool:
    def is_whole() -> bool:
        is_list = met.unread and (met.unread[0].state == State.OPTIONS or met.plain[0] != SOCKS_VERSION)
        return bool(is_list) and len(met.plain) > met.plain[0]

    if await met.expect(is_whole, wait_s, "in the SOCKS option exchange"):
        met.options_state = met.unread[0].state
        met.options = met.take(1 + met.plain[0])[1:]
    return met.options is not None


def _message_size(plain: bytes) -> int:
    """Of a request or a reply; 0 while it is incomplete. One that makes no sense is whatever has come."""
    if plain[:1] != bytes([SOCKS_VERSION]):
        return len(plain)
    if len(plain) < 5:
        return 0
    size = {1: 10, 3: 7 + plain[4], 4: 22}.get(plain[3], len(plain))
    return size if len(plain) >= size else 0
