"""What a TLS server says in its first flight: what it chose, and the signatures that it takes from a client."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from enum import IntEnum
from hashlib import sha256

from .client_hello import Cursor, code_points
from .registry import SUITE_NAMES, TLS_1_2, TLS_1_3, Extension

_RETRY_RANDOM = sha256(b"HelloRetryRequest").digest()
NAMED_CURVE = 3
# The groups that stand for curve types 1 and 2, whose parameters are spelt out.
_EXPLICIT_CURVES = 0xFF00


class Message(IntEnum):
    HELLO_REQUEST = 0
    CLIENT_HELLO = 1
    SERVER_HELLO = 2
    NEW_SESSION_TICKET = 4
    CERTIFICATE = 11
    SERVER_KEY_EXCHANGE = 12
    CERTIFICATE_REQUEST = 13
    SERVER_HELLO_DONE = 14
    CERTIFICATE_VERIFY = 15
    CLIENT_KEY_EXCHANGE = 16
    FINISHED = 20


@dataclass
class ServerFlight:
    version: int = 0
    suite: int | None = None
    contents: Mapping[int, bytes] = field(default_factory=dict[int, bytes])
    """Of each extension of the ServerHello."""
    is_retry: bool = False
    """A HelloRetryRequest, which names a group and has no key."""
    group: int | None = None
    public_key: bytes = b""
    signed_with: int | None = None
    signature_schemes: tuple[int, ...] | None = None
    """None if it asks for no certificate."""
    certificate_schemes: tuple[int, ...] | None = None
    """None without signature_algorithms_cert."""
    is_complete: bool = False

    @property
    def extensions(self) -> tuple[int, ...]:
        return tuple(self.contents)


def whole_messages(handshake: bytes) -> Iterator[tuple[int, bytes]]:
    """The kind and body of each handshake message, up to one that is cut off."""
    at = 0
    while (end := at + 4 + int.from_bytes(handshake[at + 1 : at + 4])) <= len(handshake):
        yield handshake[at], handshake[at + 4 : end]
        at = end


def parse_server_flight(handshake: bytes) -> ServerFlight:
    """`handshake` is the plain content of the server's handshake records."""
    flight = ServerFlight()
    for kind, content in whole_messages(handshake):
        body = Cursor(content)
        if kind == Message.SERVER_HELLO:
            _read_hello(flight, body)
        elif kind == Message.SERVER_KEY_EXCHANGE:
            _read_key_exchange(flight, body)
        elif kind == Message.CERTIFICATE_REQUEST:
            _read_request(flight, body)
        elif kind == Message.CERTIFICATE_VERIFY:
            flight.signed_with = body.number(2)
        elif kind in (Message.SERVER_HELLO_DONE, Message.FINISHED):
            flight.is_complete = True
    return flight


def _read_hello(flight: ServerFlight, body: Cursor) -> None:
    flight.version, flight.is_retry = body.number(2), body.take(32) == _RETRY_RANDOM
    body.vector(1)
    flight.suite = body.number(2)
    body.take(1)  # Compression.
    flight.contents = body.extensions()
    if version := flight.contents.get(Extension.SUPPORTED_VERSIONS):
        flight.version = int.from_bytes(version[:2])
    if share := Cursor(flight.contents.get(Extension.KEY_SHARE, b"")):
        flight.group = share.number(2)
        flight.public_key = share.vector(2) if share else b""


def _read_key_exchange(flight: ServerFlight, body: Cursor) -> None:
    name = SUITE_NAMES.get(flight.suite or 0, "")
    if name.startswith(("TLS_ECDHE_ECDSA", "TLS_ECDHE_RSA", "TLS_ECDH_anon")):
        if (curve_type := body.number(1)) != NAMED_CURVE:
            flight.group = _EXPLICIT_CURVES + curve_type
            return
        flight.group, flight.public_key = body.number(2), body.vector(1)
        if body and flight.version == TLS_1_2:
            flight.signed_with = body.number(2)


def _read_request(flight: ServerFlight, body: Cursor) -> None:
    body.vector(1)
    if flight.version == TLS_1_3:
        contents = body.extensions()
        flight.signature_schemes = code_points(contents.get(Extension.SIGNATURE_ALGORITHMS), 2)
        if Extension.SIGNATURE_ALGORITHMS_CERT in contents:
            flight.certificate_schemes = code_points(contents[Extension.SIGNATURE_ALGORITHMS_CERT], 2)
    elif flight.version == TLS_1_2:
        pairs = body.vector(2)
        flight.signature_schemes = code_points(len(pairs).to_bytes(2) + pairs, 2)
