"""A message at one of four security levels. At level `none` it is the payload itself.

`context` says whose message it is, and of what kind. It is not sent: both ends must supply the same.
"""

import struct
import zlib
from typing import NamedTuple

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers.aead import AESGCM

from ..base.choice import Choice
from ..pki.keys.refusals import MessageRefusedError, Reason


class Level(Choice):
    NONE = "none"
    CHECKSUM = "checksum"  # Needs no key. It catches damage and misrouting, and stops no attacker.
    AUTHENTICATED = "authenticated"
    ENCRYPTED = "encrypted"  # And authenticated.

    @property
    def strength(self) -> int:
        return _STRENGTH[self]

    @property
    def needs_key(self) -> bool:
        return self is Level.AUTHENTICATED or self is Level.ENCRYPTED


class Header(NamedTuple):
    """What stands before the payload at the two levels that need a key."""

    level: Level
    generation: int  # Of the working key.
    run: int  # Rises with each start of the sender.
    count_in_run: int
    sealed_at_s: int  # Unix time.
    nonce: bytes


NONCE_BYTES = 12
_MARK = b"\xf5"  # No UTF-8 text holds this byte, so no JSON can be taken for an envelope.
_STRENGTH = {level: strength for strength, level in enumerate(Level)}
_PREFIXES = {level: _MARK + b"M\x01" + bytes([level.strength]) for level in Level if level is not Level.NONE}
_LEVELS = {prefix: level for level, prefix in _PREFIXES.items()}
_PREFIX_BYTES = 4
_HEADER = struct.Struct(f">{_PREFIX_BYTES}sQQQq{NONCE_BYTES}s")
_TAG_BYTES = 16
_CHECKSUM_BYTES = 4


def level_of(data: bytes) -> Level:
    if not data.startswith(_MARK):
        return Level.NONE
    level = _LEVELS.get(data[:_PREFIX_BYTES])
    if level is None:
        raise MessageRefusedError(Reason.MALFORMED, "this is no envelope of format version 1")
    return level


def add_checksum(payload: bytes, context: bytes) -> bytes:
    body = _PREFIXES[Level.CHECKSUM] + payload
    return body + zlib.crc32(context + body).to_bytes(_CHECKSUM_BYTES)


def remove_checksum(data: bytes, context: bytes) -> bytes:
    payload = data[_PREFIX_BYTES:-_CHECKSUM_BYTES]
    if add_checksum(payload, context) != data:
        raise _forged()
    return payload


def protect(header: Header, payload: bytes, context: bytes, key: AESGCM) -> bytes:
    head = _HEADER.pack(_PREFIXES[header.level], *header[1:])
    if header.level is Level.ENCRYPTED:
        return head + key.encrypt(header.nonce, payload, context + head)
    return head + payload + key.encrypt(header.nonce, b"", context + head + payload)


def read_header(data: bytes) -> Header:
    """Nothing in it can be trusted until `unprotect` has succeeded."""
    level = level_of(data)
    if not level.needs_key or len(data) < _HEADER.size + _TAG_BYTES:
        raise MessageRefusedError(Reason.MALFORMED, "the envelope is cut short")
    return Header(level, *_HEADER.unpack_from(data)[1:])


def unprotect(header: Header, data: bytes, context: bytes, key: AESGCM) -> bytes:
    try:
        if header.level is Level.ENCRYPTED:
            return key.decrypt(header.nonce, data[_HEADER.size :], context + data[: _HEADER.size])
        key.decrypt(header.nonce, data[-_TAG_BYTES:], context + data[:-_TAG_BYTES])
    except InvalidTag:
        raise _forged() from None
    return data[_HEADER.size : -_TAG_BYTES]


def _forged() -> MessageRefusedError:
    return MessageRefusedError(
        Reason.FORGED, "the message is altered, under other keys, or meant for another site, kind or direction"
    )
