"""Reading, making and offering the session tickets of TLS 1.3 (RFC 8446, 4.6.1), with TLS_AES_128_GCM_SHA256."""

import hashlib
import hmac
import os
from collections.abc import Iterable
from dataclasses import dataclass, replace

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat
from OpenSSL import SSL

from ....base.errors import ProtocolError
from ....wire.dissection import APPLICATION_DATA, HANDSHAKE
from ....wire.tls.bare.records import vector
from ....wire.tls.client_hello import Cursor
from ....wire.tls.engine import TlsContext, TlsEngine
from ....wire.tls.registry import Extension
from ....wire.tls.server_hello import Message, whole_messages
from ..examining.dialogues import Stance
from ..examining.examiner import TLS_1_3
from . import messages
from .messages import Hello, pack_codes
from .records import record

POLICY = replace(TLS_1_3, suites=("TLS_AES_128_GCM_SHA256",))
PSK_ALONE, PSK_WITH_ECDHE = 0, 1
_SUITE, _P256, _VERSION = 0x1301, 23, b"\3\4"
_SIGNATURES = (0x0403, 0x0503, 0x081A, 0x081B, 0x081C)
_HASH_BYTES, _TAG_BYTES = 32, 16
_MAX_SENT_RECORDS = 64


@dataclass(frozen=True, repr=False)
class Ticket:
    lifetime_s: int
    age_add: int
    identity: bytes
    allows_early_data: bool


def _expand(secret: bytes, label: bytes, context: bytes, size_bytes: int) -> bytes:
    info = size_bytes.to_bytes(2) + vector(1, b"tls13 " + label) + vector(1, context)
    return HKDFExpand(hashes.SHA256(), size_bytes, info).derive(secret)


class ServerKeys:
    """A value for `Stance.tune`, which learns the keys of what the server sends after the handshake."""

    def __init__(self) -> None:
        self._secret = b""

    def __call__(self, context: SSL.Context) -> None:
        context.set_keylog_callback(self._take)

    def tickets_in(self, records: Iterable[bytes]) -> list[Ticket]:
        sequence, handshake = 0, b""
        for each in records:
            if (inner := self._open(each, sequence)) is not None:
                sequence += 1
                handshake += inner[:-1] if inner[-1:] == bytes([HANDSHAKE]) else b""
        return [_read_ticket(body) for kind, body in whole_messages(handshake) if kind == Message.NEW_SESSION_TICKET]

    def early_data_ticket(self, replaced: bytes) -> bytes:
        """A record with a ticket that allows 0-RTT, to send in the place of one that OpenSSL has just made."""
        sequence = next(each for each in range(_MAX_SENT_RECORDS) if self._open(replaced, each) is not None)
        allowance = Extension.EARLY_DATA.to_bytes(2) + vector(2, (1 << 14).to_bytes(4))
        body = (3600).to_bytes(4) + os.urandom(4) + vector(1, b"\xff") + vector(2, os.urandom(64))
        inner = messages.message(Message.NEW_SESSION_TICKET, body + vector(2, allowance)) + bytes([HANDSHAKE])
        header = record(APPLICATION_DATA, bytes(len(inner) + _TAG_BYTES))[:5]
        cipher, nonce = self._cipher(sequence)
        return header + cipher.encrypt(nonce, inner, header)

    def _take(self, _connection: SSL.Connection, line: bytes) -> None:
        if line.startswith(b"SERVER_TRAFFIC_SECRET_0 "):
            self._secret = bytes.fromhex(line.split()[2].decode())

    def _cipher(self, sequence: int) -> tuple[AESGCM, bytes]:
        nonce = int.from_bytes(_expand(self._secret, b"iv", b"", 12)) ^ sequence
        return AESGCM(_expand(self._secret, b"key", b"", 16)), nonce.to_bytes(12)

    def _open(self, sealed: bytes, sequence: int) -> bytes | None:
        cipher, nonce = self._cipher(sequence)
        try:
            return cipher.decrypt(nonce, sealed[5:], sealed[:5]).rstrip(b"\0")
        except InvalidTag:
            return None


def _read_ticket(body: bytes) -> Ticket:
    fields = Cursor(body)
    lifetime_s, age_add, _nonce, identity = fields.number(4), fields.number(4), fields.vector(1), fields.vector(2)
    return Ticket(lifetime_s, age_add, identity, any(messages.read_extensions(fields).get(Extension.EARLY_DATA, b"")))


@dataclass(frozen=True, repr=False)
class Offer:
    """A value for `Stance.engine`: a ClientHello that offers a ticket in one mode, and nothing after it."""

    ticket: Ticket
    key: bytes
    mode: int

    def __call__(self, context: TlsContext, stance: Stance) -> TlsEngine:
        return _HelloOnly(context, record(HANDSHAKE, self._hello(stance.server_name)))

    def __str__(self) -> str:
        return f"a hello that offers its ticket {'with' if self.mode == PSK_WITH_ECDHE else 'without'} ECDHE"

    def _hello(self, server_name: str | None) -> bytes:
        share = ec.generate_private_key(ec.SECP256R1()).public_key()
        point = share.public_bytes(Encoding.X962, PublicFormat.UncompressedPoint)
        identities = vector(2, vector(2, self.ticket.identity) + self.ticket.age_add.to_bytes(4))
        no_binder = vector(2, vector(1, bytes(_HASH_BYTES)))
        extensions = messages.server_name_extension(server_name) | {
            Extension.SUPPORTED_VERSIONS: vector(1, _VERSION),
            Extension.SUPPORTED_GROUPS: pack_codes([_P256]),
            Extension.SIGNATURE_ALGORITHMS: pack_codes(_SIGNATURES),
            Extension.KEY_SHARE: vector(2, _P256.to_bytes(2) + vector(2, point)),
            Extension.PSK_KEY_EXCHANGE_MODES: vector(1, bytes([self.mode])),
            Extension.PRE_SHARED_KEY: identities + no_binder,
        }
        body = Hello(os.urandom(32), b"", (_SUITE,), extensions).body(Message.CLIENT_HELLO)
        bound = messages.message(Message.CLIENT_HELLO, body)[: -len(no_binder)]
        early_secret = hmac.digest(bytes(_HASH_BYTES), self.key, "sha256")
        binder_key = _expand(early_secret, b"res binder", hashlib.sha256().digest(), _HASH_BYTES)
        finished_key = _expand(binder_key, b"finished", b"", _HASH_BYTES)
        return bound + vector(2, vector(1, hmac.digest(finished_key, hashlib.sha256(bound).digest(), "sha256")))


class _HelloOnly(TlsEngine):
    def __init__(self, context: TlsContext, hello: bytes) -> None:
        super().__init__(context, lambda _chain: None)
        self._unsent, self._heard = hello, b""

    def take_output(self) -> bytes:
        output, self._unsent = self._unsent, b""
        return output

    def receive(self, data: bytes) -> bytes:
        self._heard += data
        if len(self._heard) >= 5 + int.from_bytes(self._heard[3:5]):
            self.error = ProtocolError("we left after its answer to our hello")
        return b""
