"""A ClientHello with any content, and a server's first flight with any choice."""

import secrets
import struct
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding

from ....pki.identity import Identity
from ..bare.records import vector
from ..client_hello import ClientHello
from ..registry import RENEGOTIATION_SIGNAL, SSL_3, TLS_1_0, TLS_1_2, TLS_1_3, Extension
from ..server_hello import NAMED_CURVE, Message
from .keys import KeyShare

ALERT, HANDSHAKE, APPLICATION_DATA = 21, 22, 23
_RECORD_BYTES = 1 << 14
_UNCOMPRESSED_ONLY = b"\1\0"
_ECDSA_SIGN = 64
_HASHES = {2: hashes.SHA1, 3: hashes.SHA224, 4: hashes.SHA256, 5: hashes.SHA384, 6: hashes.SHA512}
_SSL_2_CIPHERS = bytes.fromhex("010080 020080 030080 040080 050080 060040 0700c0")


def _codes(length_width: int, codes: Sequence[int]) -> bytes:
    return vector(length_width, struct.pack(f"!{len(codes)}H", *codes))


def _extensions(contents: Mapping[int, bytes]) -> bytes:
    listed = b"".join(kind.to_bytes(2) + vector(2, content) for kind, content in contents.items())
    return vector(2, listed) if listed else b""


def _message(kind: Message, body: bytes) -> bytes:
    return bytes([kind]) + vector(3, body)


def records(kind: int, version: int, content: bytes) -> bytes:
    pieces = (content[at : at + _RECORD_BYTES] for at in range(0, len(content), _RECORD_BYTES))
    return b"".join(bytes([kind]) + version.to_bytes(2) + vector(2, piece) for piece in pieces)


@dataclass(frozen=True)
class Offer:
    """What a ClientHello holds. An empty list leaves its extension out."""

    version: int
    suites: tuple[int, ...]
    groups: tuple[int, ...] = ()
    schemes: tuple[int, ...] = ()
    certificate_schemes: tuple[int, ...] = ()
    share: int | None = None
    """The group of the one key share. Without it, a TLS 1.3 server names its choice in a HelloRetryRequest."""
    listed_versions: tuple[int, ...] = ()
    flags: tuple[int, ...] = ()
    """Extensions without content."""
    signals_renegotiation: bool = False
    server_name: str | None = None

    def message(self, share: KeyShare | None) -> bytes:
        contents: dict[int, bytes] = dict.fromkeys(self.flags, b"")
        if self.server_name:
            contents[Extension.SERVER_NAME] = vector(2, b"\0" + vector(2, self.server_name.encode()))
        if self.listed_versions:
            contents[Extension.SUPPORTED_VERSIONS] = _codes(1, self.listed_versions)
        if self.groups:
            contents[Extension.EC_POINT_FORMATS] = _UNCOMPRESSED_ONLY
            contents[Extension.SUPPORTED_GROUPS] = _codes(2, self.groups)
        if TLS_1_3 in self.listed_versions:
            contents[Extension.KEY_SHARE] = vector(
                2, share.group.to_bytes(2) + vector(2, share.public) if share else b""
            )
        if self.certificate_schemes:
            contents[Extension.SIGNATURE_ALGORITHMS_CERT] = _codes(2, self.certificate_schemes)
        if self.schemes:
            contents[Extension.SIGNATURE_ALGORITHMS] = _codes(2, self.schemes)
        suites = (*self.suites, RENEGOTIATION_SIGNAL) if self.signals_renegotiation else self.suites
        version = min(self.version, TLS_1_2) if self.listed_versions else self.version
        start = version.to_bytes(2) + secrets.token_bytes(32) + vector(1, b"")
        return _message(Message.CLIENT_HELLO, start + _codes(2, suites) + vector(1, b"\0") + _extensions(contents))

    @property
    def record_version(self) -> int:
        return min(self.version, TLS_1_0)


def ssl_2_hello() -> bytes:
    body = (
        struct.pack("!BHHHH", Message.CLIENT_HELLO, 2, len(_SSL_2_CIPHERS), 0, 16)
        + _SSL_2_CIPHERS
        + secrets.token_bytes(16)
    )
    return (0x8000 | len(body)).to_bytes(2) + body


def takes_ssl_2(answer: bytes) -> bool:
    """Whether this begins a SERVER-HELLO of SSL 2.0 that lists a cipher."""
    return len(answer) >= 11 and answer[0] >= 0x80 and answer[2] == 4 and answer[5:7] == b"\0\2" and any(answer[9:11])


@dataclass(frozen=True)
class Choice:
    """What a server picks, up to TLS 1.2."""

    version: int
    suite: int
    group: int
    scheme: int
    """ECDSA with some hash. Before TLS 1.2 it is always SHA-1."""

    def flight(self, hello: ClientHello, identity: Identity) -> bytes:
        """The records from ServerHello to ServerHelloDone, truly signed, so that only the choice can be refused."""
        contents: dict[int, bytes] = {}
        if RENEGOTIATION_SIGNAL in hello.suites or Extension.RENEGOTIATION_INFO in hello.extensions:
            contents[Extension.RENEGOTIATION_INFO] = vector(1, b"")
        if Extension.EC_POINT_FORMATS in hello.extensions:
            contents[Extension.EC_POINT_FORMATS] = _UNCOMPRESSED_ONLY
        if Extension.EXTENDED_MASTER_SECRET in hello.extensions and self.version > SSL_3:
            contents[Extension.EXTENDED_MASTER_SECRET] = b""
        random, names_schemes = secrets.token_bytes(32), self.version == TLS_1_2
        chosen = self.version.to_bytes(2) + random + vector(1, b"") + self.suite.to_bytes(2) + b"\0"
        chain = b"".join(vector(3, each.public_bytes(Encoding.DER)) for each in (identity.certificate, *identity.chain))
        key = bytes([NAMED_CURVE]) + self.group.to_bytes(2) + vector(1, KeyShare(self.group).public)
        digest = _HASHES[self.scheme >> 8] if names_schemes else hashes.SHA1
        signature = vector(2, identity.key.sign(hello.random + random + key, ec.ECDSA(digest())))
        wanted = vector(1, bytes([_ECDSA_SIGN])) + _codes(2, (0x0403, 0x0503, 0x0603)) * names_schemes
        messages = (
            _message(Message.SERVER_HELLO, chosen + _extensions(contents)),
            _message(Message.CERTIFICATE, vector(3, chain)),
            _message(Message.SERVER_KEY_EXCHANGE, key + self.scheme.to_bytes(2) * names_schemes + signature),
            _message(Message.CERTIFICATE_REQUEST, wanted + vector(2, b"")),
            _message(Message.SERVER_HELLO_DONE, b""),
        )
        return b"".join(records(HANDSHAKE, self.version, each) for each in messages)
