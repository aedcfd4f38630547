"""The keys of TLS 1.2, and its records under AES-GCM (RFC 5246, 5 and 6; RFC 5288)."""

import hmac
from dataclasses import dataclass

from cryptography.hazmat.primitives.ciphers.aead import AESGCM

TLS_1_2 = b"\3\3"
CHANGE_CIPHER_SPEC, ALERT, HANDSHAKE, APPLICATION_DATA = 20, 21, 22, 23
PLAIN_BYTES = 1 << 14
_NONCE_BYTES, _TAG_BYTES, _SALT_BYTES = 8, 16, 4
OVERHEAD_BYTES = _NONCE_BYTES + _TAG_BYTES


def vector(length_width: int, content: bytes) -> bytes:
    return len(content).to_bytes(length_width) + content


class Direction:
    """Protects the records that one side sends."""

    def __init__(self, key: bytes, salt: bytes) -> None:
        self._cipher, self._salt, self._count = AESGCM(key), salt, 0

    def seal(self, kind: int, plain: bytes) -> bytes:
        nonce = self._count.to_bytes(_NONCE_BYTES)
        return nonce + self._cipher.encrypt(self._salt + nonce, plain, self._next_header(kind, len(plain)))

    def unseal(self, kind: int, body: bytes) -> bytes:
        """Raises InvalidTag for a record that was altered, cut, repeated or moved."""
        header = self._next_header(kind, max(0, len(body) - OVERHEAD_BYTES))
        return self._cipher.decrypt(self._salt + body[:_NONCE_BYTES].ljust(_NONCE_BYTES), body[_NONCE_BYTES:], header)

    def _next_header(self, kind: int, plain_bytes: int) -> bytes:
        self._count += 1
        return (self._count - 1).to_bytes(8) + bytes([kind]) + TLS_1_2 + plain_bytes.to_bytes(2)


@dataclass(frozen=True)
class Suite:
    name: str
    hash: str
    key_bytes: int

    def expand(self, secret: bytes, label: bytes, seed: bytes, count: int) -> bytes:
        """The pseudorandom function."""
        output, link = b"", label + seed
        while len(output) < count:
            link = hmac.digest(secret, link, self.hash)
            output += hmac.digest(secret, link + label + seed, self.hash)
        return output[:count]

    def directions(self, master: bytes, client_random: bytes, server_random: bytes) -> tuple[Direction, Direction]:
        """The client's, then the server's."""
        size = self.key_bytes
        block = self.expand(master, b"key expansion", server_random + client_random, 2 * (size + _SALT_BYTES))
        salts = block[2 * size :]
        return Direction(block[:size], salts[:_SALT_BYTES]), Direction(block[size : 2 * size], salts[_SALT_BYTES:])


# No CBC: its padding cannot be checked in constant time from Python.
GCM_SUITES = {
    0xC02B: Suite("ECDHE-ECDSA-AES128-GCM-SHA256", "sha256", 16),
    0xC02C: Suite("ECDHE-ECDSA-AES256-GCM-SHA384", "sha384", 32),
}
