"""Key shares, and enough of TLS 1.3's key schedule (RFC 8446, 7.1) to read what a server sends."""

import hmac
from collections.abc import Iterable, Iterator

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, x448, x25519
from cryptography.hazmat.primitives.ciphers.aead import AESCCM, AESGCM, ChaCha20Poly1305
from cryptography.hazmat.primitives.kdf.hkdf import HKDFExpand
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from ....base.errors import ProtocolError

_CURVES: dict[int, type[ec.EllipticCurve]] = {
    19: ec.SECP192R1, 21: ec.SECP224R1, 22: ec.SECP256K1, 23: ec.SECP256R1, 24: ec.SECP384R1, 25: ec.SECP521R1,
    26: ec.BrainpoolP256R1, 27: ec.BrainpoolP384R1, 28: ec.BrainpoolP512R1,
    31: ec.BrainpoolP256R1, 32: ec.BrainpoolP384R1, 33: ec.BrainpoolP512R1,
}  # fmt: skip
_X25519, _X448 = 29, 30
SHAREABLE_GROUPS = (*_CURVES, _X25519, _X448)
# Each suite's cipher, the bytes of its key, and its hash.
_PROTECTIONS = {
    0x1301: (AESGCM, 16, hashes.SHA256()),
    0x1302: (AESGCM, 32, hashes.SHA384()),
    0x1303: (ChaCha20Poly1305, 32, hashes.SHA256()),
    0x1304: (AESCCM, 16, hashes.SHA256()),
}
READABLE_SUITES = tuple(_PROTECTIONS)


class KeyShare:
    def __init__(self, group: int) -> None:
        self.group = group
        if group in _CURVES:
            self._key = ec.generate_private_key(_CURVES[group]())
            self.public = self._key.public_key().public_bytes(Encoding.X962, PublicFormat.UncompressedPoint)
        else:
            self._key = (x25519.X25519PrivateKey if group == _X25519 else x448.X448PrivateKey).generate()
            self.public = self._key.public_key().public_bytes_raw()

    def agree(self, public: bytes) -> bytes:
        key = self._key
        try:
            if isinstance(key, ec.EllipticCurvePrivateKey):
                return key.exchange(ec.ECDH(), ec.EllipticCurvePublicKey.from_encoded_point(key.curve, public))
            if isinstance(key, x25519.X25519PrivateKey):
                return key.exchange(x25519.X25519PublicKey.from_public_bytes(public))
            return key.exchange(x448.X448PublicKey.from_public_bytes(public))
        except ValueError as error:
            raise ProtocolError("the peer's key share is no point of the group") from error


def _expand(digest: hashes.HashAlgorithm, secret: bytes, label: bytes, context: bytes, size: int) -> bytes:
    info = size.to_bytes(2) + bytes([6 + len(label)]) + b"tls13 " + label + bytes([len(context)]) + context
    return HKDFExpand(digest, size, info).derive(secret)


def server_handshake_secret(suite: int, shared: bytes, hellos: bytes) -> bytes:
    digest = _PROTECTIONS[suite][2]

    def derive(secret: bytes, label: bytes, transcript: bytes) -> bytes:
        (hashing := hashes.Hash(digest)).update(transcript)
        return _expand(digest, secret, label, hashing.finalize(), digest.digest_size)

    zeros = bytes(digest.digest_size)
    salt = derive(hmac.digest(zeros, zeros, digest.name), b"derived", b"")
    return derive(hmac.digest(salt, shared, digest.name), b"s hs traffic", hellos)


def open_records(suite: int, secret: bytes, records: Iterable[bytes]) -> Iterator[tuple[int, bytes]]:
    """The true kind and the content of each record that this traffic secret opens."""
    make_cipher, key_bytes, digest = _PROTECTIONS[suite]
    cipher = make_cipher(_expand(digest, secret, b"key", b"", key_bytes))
    nonce, number = int.from_bytes(_expand(digest, secret, b"iv", b"", 12)), 0
    for record in records:
        try:
            plain = cipher.decrypt((nonce ^ number).to_bytes(12), record[5:], record[:5]).rstrip(b"\0")
        except InvalidTag:
            continue
        number += 1
        if plain:
            yield plain[-1], plain[:-1]
