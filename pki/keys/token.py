"""What every token can do, and its elliptic-curve keys in the shape that `cryptography` expects."""

from abc import ABC, abstractmethod
from contextlib import AbstractContextManager, nullcontext
from enum import StrEnum
from typing import NoReturn, Self

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import Prehashed
from cryptography.hazmat.primitives.serialization import Encoding, KeySerializationEncryption, PrivateFormat

from ...base.errors import InputError, RefusedError

SECRET_BYTES = 32


class KeyUse(StrEnum):
    """An AES key has one use. A key that wraps can therefore never be made to reveal what it wrapped."""

    WRAP = "wrap"
    MAC = "mac"


class Token(ABC):
    """An open store of keys that works with them and never hands them out. Any thread may use it.

    A label is a path such as `folder/name`. No method overwrites a key.
    """

    location: str
    serial: str

    @abstractmethod
    def labels(self, folder: str | None = None) -> list[str]:
        """The labels of all keys, or of those directly in `folder`, sorted."""

    @abstractmethod
    def delete(self, label: str) -> None:
        """Destroy a key, if it is there."""

    @abstractmethod
    def install_secret(self, label: str, use: KeyUse, value: bytes) -> None:
        """Store an AES key that came in the clear, as at personalisation."""

    @abstractmethod
    def generate_secret(self, label: str, use: KeyUse, *, wrap_with: str) -> bytes:
        """Make an AES-256 key and return it wrapped (RFC 3394). It cannot be wrapped a second time."""

    @abstractmethod
    def unwrap_secret(self, label: str, use: KeyUse, wrapped: bytes, *, wrap_with: str) -> None:
        """Store a wrapped AES key. Raises RefusedError if it was altered, or wrapped with another key."""

    @abstractmethod
    def cmac(self, label: str, data: bytes) -> bytes:
        """AES-CMAC (NIST SP 800-38B)."""

    @abstractmethod
    def generate_private_key(self, label: str, curve: ec.EllipticCurve) -> ec.EllipticCurvePrivateKey: ...

    @abstractmethod
    def private_key(self, label: str) -> ec.EllipticCurvePrivateKey:
        """A key that signs and agrees on secrets for as long as the token is open."""

    @abstractmethod
    def sign_digest(self, label: str, digest: bytes, algorithm: hashes.HashAlgorithm) -> bytes:
        """ECDSA, encoded in DER."""

    @abstractmethod
    def agree(self, label: str, peer: ec.EllipticCurvePublicKey) -> bytes:
        """ECDH."""

    @abstractmethod
    def close(self) -> None: ...

    def batch(self) -> AbstractContextManager[object]:
        """Let the token store several changes together. Not every token can, so order them to be safe singly."""
        return nullcontext()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _missing(self, label: str, use: str) -> InputError:
        return InputError(f"{self.location}: holds no {use} key {label!r}")

    def _taken(self, label: str) -> InputError:
        return InputError(f"{self.location}: already holds a key {label!r}")

    def _not_unwrapped(self) -> RefusedError:
        return RefusedError(f"{self.location}: the wrapped key was altered, or is meant for another token")


def folder_of(label: str) -> str:
    return label.rpartition("/")[0]


class TokenPrivateKey(ec.EllipticCurvePrivateKey):
    """Usable wherever a private key is, except for export, and so except for TLS."""

    def __init__(self, token: Token, label: str, public_key: ec.EllipticCurvePublicKey) -> None:
        self._token = token
        self._label = label
        self._public_key = public_key

    @property
    def curve(self) -> ec.EllipticCurve:
        return self._public_key.curve

    @property
    def key_size(self) -> int:
        return self._public_key.key_size

    def public_key(self) -> ec.EllipticCurvePublicKey:
        return self._public_key

    def sign(
        self, data: bytes | bytearray | memoryview, signature_algorithm: ec.EllipticCurveSignatureAlgorithm
    ) -> bytes:
        algorithm = signature_algorithm.algorithm
        if isinstance(algorithm, Prehashed):
            by_size = {each.digest_size: each for each in (hashes.SHA256(), hashes.SHA384(), hashes.SHA512())}
            if len(data) != algorithm.digest_size or len(data) not in by_size:
                raise InputError("a token signs digests of 32, 48 or 64 bytes")
            return self._token.sign_digest(self._label, bytes(data), by_size[len(data)])
        return self._token.sign_digest(self._label, hashes.Hash.hash(algorithm, data), algorithm)

    def exchange(self, algorithm: ec.ECDH, peer_public_key: ec.EllipticCurvePublicKey) -> bytes:
        if peer_public_key.curve.name != self.curve.name:
            raise ValueError("the two keys are on different curves")  # As cryptography's own keys do.
        return self._token.agree(self._label, peer_public_key)

    def private_numbers(self) -> NoReturn:
        raise RefusedError(f"{self._token.location}: the key {self._label!r} cannot leave its token")

    def private_bytes(
        self, encoding: Encoding, format: PrivateFormat, encryption_algorithm: KeySerializationEncryption
    ) -> NoReturn:
        self.private_numbers()

    def __copy__(self) -> Self:
        return self

    def __deepcopy__(self, memo: object) -> Self:
        return self
