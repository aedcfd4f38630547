"""Keys and record protection of TLS 1.2, for the four suites of TR-03116-3 (RFC 5246, 5288 and 7366)."""

import hmac
import os
from dataclasses import dataclass

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes

from ....base.errors import ProtocolError
from ....wire.tls.bare import records as gcm

VERSION = gcm.TLS_1_2
BLOCK_BYTES = 16
_SALT_BYTES = 4


@dataclass(frozen=True)
class Suite(gcm.Suite):
    mac_bytes: int = 0
    """0 for GCM."""


SUITES = {code: Suite(each.name, each.hash, each.key_bytes) for code, each in gcm.GCM_SUITES.items()} | {
    0xC023: Suite("ECDHE-ECDSA-AES128-SHA256", "sha256", 16, 32),
    0xC024: Suite("ECDHE-ECDSA-AES256-SHA384", "sha384", 32, 48),
}
CBC = tuple(code for code, suite in SUITES.items() if suite.mac_bytes)


def record(kind: int, fragment: bytes) -> bytes:
    return bytes([kind]) + VERSION + len(fragment).to_bytes(2) + fragment


class Protection:
    """One direction of a connection. `randoms` is the server's, then the client's."""

    def __init__(self, suite: Suite, master: bytes, randoms: bytes, *, of_server: bool, encrypt_first: bool) -> None:
        sizes = (suite.mac_bytes, suite.key_bytes, 0 if suite.mac_bytes else _SALT_BYTES)
        block, parts = suite.expand(master, b"key expansion", randoms, 2 * sum(sizes)), list[bytes]()
        for size in sizes:
            parts.append(block[size : 2 * size] if of_server else block[:size])
            block = block[2 * size :]
        self._mac_key, self._key, salt = parts
        self._gcm = gcm.Direction(self._key, salt)
        self._suite, self._encrypt_first, self._sequence = suite, encrypt_first, 0

    def seal(self, kind: int, content: bytes, padding_bytes: int = BLOCK_BYTES, *, bad_padding: bool = False) -> bytes:
        """CBC gets the longest padding that is within `padding_bytes`, which counts the length byte too."""
        if self._suite.mac_bytes:
            fragment = self._seal_cbc(kind, content, padding_bytes, bad_padding)
        else:
            fragment = self._gcm.seal(kind, content)
        self._sequence += 1
        return record(kind, fragment)

    def open(self, kind: int, fragment: bytes) -> bytes:
        try:
            content = self._open_cbc(kind, fragment) if self._suite.mac_bytes else self._gcm.unseal(kind, fragment)
        except (InvalidTag, ValueError, IndexError):
            raise ProtocolError("it sent a TLS record that cannot be decrypted") from None
        self._sequence += 1
        return content

    def _seal_cbc(self, kind: int, content: bytes, padding_bytes: int, bad_padding: bool) -> bytes:
        plain = content if self._encrypt_first else content + self._mac(kind, content)
        count = padding_bytes - (len(plain) + padding_bytes) % BLOCK_BYTES
        padding = bytearray([count - 1] * count)
        padding[0] ^= bad_padding
        start = os.urandom(BLOCK_BYTES)
        sealed = start + Cipher(algorithms.AES(self._key), modes.CBC(start)).encryptor().update(plain + padding)
        return sealed + self._mac(kind, sealed) if self._encrypt_first else sealed

    def _open_cbc(self, kind: int, fragment: bytes) -> bytes:
        sealed = self._without_mac(kind, fragment) if self._encrypt_first else fragment
        cipher = Cipher(algorithms.AES(self._key), modes.CBC(sealed[:BLOCK_BYTES]))
        padded = cipher.decryptor().update(sealed[BLOCK_BYTES:])
        plain = padded[: -1 - padded[-1]]
        return plain if self._encrypt_first else self._without_mac(kind, plain)

    def _without_mac(self, kind: int, data: bytes) -> bytes:
        covered, mac = data[: -self._suite.mac_bytes], data[-self._suite.mac_bytes :]
        if mac != self._mac(kind, covered):
            raise InvalidTag
        return covered

    def _mac(self, kind: int, data: bytes) -> bytes:
        return hmac.digest(self._mac_key, self._sequence.to_bytes(8) + record(kind, data), self._suite.hash)
