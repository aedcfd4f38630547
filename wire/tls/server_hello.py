"""What a TLS 1.2 server says in clear: its extensions, and the signatures that it takes from a client."""

from dataclasses import dataclass

from .client_hello import Cursor

_SERVER_HELLO, _CERTIFICATE_REQUEST = 2, 13


@dataclass(frozen=True)
class ServerFlight:
    extensions: tuple[int, ...]
    signature_schemes: tuple[int, ...] | None
    """None if it asks for no certificate."""


def parse_server_flight(handshake: bytes) -> ServerFlight:
    """`handshake` is the content of the server's handshake records before its ChangeCipherSpec."""
    extensions: list[int] = []
    schemes = None
    messages = Cursor(handshake)
    while messages:
        kind, body = messages.number(1), Cursor(messages.vector(3))
        if kind == _SERVER_HELLO:
            body.take(2 + 32)  # Version and random.
            body.vector(1)
            body.take(2 + 1)  # Suite and compression.
            listed = Cursor(body.vector(2) if body else b"")
            while listed:
                extensions.append(listed.number(2))
                listed.vector(2)
        elif kind == _CERTIFICATE_REQUEST:
            body.vector(1)
            pairs = body.vector(2)
            schemes = tuple(int.from_bytes(pairs[at : at + 2]) for at in range(0, len(pairs), 2))
    return ServerFlight(tuple(extensions), schemes)
