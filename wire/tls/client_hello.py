"""What a TLS client offers, read from its first message (RFC 8446, 4.1.2)."""

import struct
from collections.abc import Mapping
from dataclasses import dataclass, field

from ...base.errors import ProtocolError
from .registry import Extension

MAX_HELLO_BYTES = 32_768
MAX_HELLO_RECORDS = 512  # An unfinished hello is read anew whenever bytes come, so this bounds the work for each.
_HANDSHAKE_RECORD = 22


@dataclass(frozen=True)
class ClientHello:
    """Code points, in the client's order."""

    versions: tuple[int, ...]
    suites: tuple[int, ...]
    groups: tuple[int, ...]
    signature_schemes: tuple[int, ...]
    extensions: tuple[int, ...]
    server_name: str | None
    random: bytes
    session_id: bytes
    contents: Mapping[int, bytes] = field(default_factory=dict[int, bytes], compare=False, repr=False)
    """Of each extension."""


class Cursor:
    def __init__(self, data: bytes) -> None:
        self._data, self._at = data, 0

    def __bool__(self) -> bool:
        return self._at < len(self._data)

    def take(self, count: int) -> bytes:
        if self._at + count > len(self._data):
            raise ProtocolError("the TLS hello is malformed")
        self._at += count
        return self._data[self._at - count : self._at]

    def number(self, width: int) -> int:
        return int.from_bytes(self.take(width))

    def vector(self, length_width: int) -> bytes:
        return self.take(self.number(length_width))

    def extensions(self) -> dict[int, bytes]:
        """Before TLS 1.3, a hello may end without the list."""
        listed, found = Cursor(self.vector(2) if self else b""), dict[int, bytes]()
        while listed:
            kind = listed.number(2)
            found[kind] = listed.vector(2)
        return found


def code_points(vector: bytes | None, length_width: int) -> tuple[int, ...]:
    items = Cursor(vector).vector(length_width) if vector else b""
    return struct.unpack_from(f"!{len(items) // 2}H", items)


def parse_client_hello(stream: bytes) -> ClientHello | None:
    """Read the hello from the start of a client's byte stream; None while it is incomplete."""
    message, at, records = bytearray(), 0, 0
    while len(message) < 4 or len(message) < 4 + int.from_bytes(message[1:4]):
        if stream[at : at + 1] not in (b"", bytes([_HANDSHAKE_RECORD])):
            raise ProtocolError(f"the peer does not speak TLS: it began with {stream[:8].hex(' ')}")
        end = at + 5 + int.from_bytes(stream[at + 3 : at + 5])
        if end > MAX_HELLO_BYTES:
            raise ProtocolError(f"the ClientHello is larger than the limit of {MAX_HELLO_BYTES} bytes")
        if (records := records + 1) > MAX_HELLO_RECORDS:
            raise ProtocolError(f"the ClientHello is cut into more than the limit of {MAX_HELLO_RECORDS} records")
        if end > len(stream):
            return None
        message += stream[at + 5 : end]
        at = end
    if message[0] != 1:
        raise ProtocolError("the peer's first TLS message is not a ClientHello")
    return _parse_body(Cursor(Cursor(bytes(message[1:])).vector(3)))


def _parse_body(body: Cursor) -> ClientHello:
    legacy_version, random, session_id = body.number(2), body.take(32), body.vector(1)
    suites = body.vector(2)
    body.vector(1)
    extensions = body.extensions()
    server_name = None
    if Extension.SERVER_NAME in extensions:
        names = Cursor(Cursor(extensions[Extension.SERVER_NAME]).vector(2))
        names.take(1)
        server_name = names.vector(2).decode("latin-1")
    return ClientHello(
        versions=code_points(extensions.get(Extension.SUPPORTED_VERSIONS), 1) or (legacy_version,),
        suites=code_points(len(suites).to_bytes(2) + suites, 2),
        groups=code_points(extensions.get(Extension.SUPPORTED_GROUPS), 2),
        signature_schemes=code_points(extensions.get(Extension.SIGNATURE_ALGORITHMS), 2),
        extensions=tuple(extensions),
        server_name=server_name,
        random=random,
        session_id=session_id,
        contents=extensions,
    )
