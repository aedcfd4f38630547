"""The software token: each key is one row of a file, encrypted under the master key."""

import os
from contextlib import AbstractContextManager
from pathlib import Path

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import cmac, hashes, keywrap, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.asymmetric.utils import Prehashed
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.ciphers.algorithms import AES

from ...base.errors import StorageError
from .token import SECRET_BYTES, KeyUse, Token, TokenPrivateKey, folder_of
from .token_file import TokenFile

_PRIVATE = "private"
_NONCE_BYTES = 12


class SoftwareToken(Token):
    def __init__(self, path: Path, pin: str) -> None:
        self._file = TokenFile(path)
        self.location, self.serial = str(path), self._file.serial
        try:
            self._master = AESGCM(self._file.unlock("PIN", pin))
        except BaseException:
            self._file.close()
            raise
        # A MAC key that was used once works without the disk, even while another thread is writing.
        self._mac_keys: dict[str, bytes] = {}

    def labels(self, folder: str | None = None) -> list[str]:
        if folder is None:
            rows = self._file.execute("SELECT label FROM keys ORDER BY label")
        else:
            rows = self._file.execute("SELECT label FROM keys WHERE folder = ? ORDER BY label", (folder,))
        return [label for (label,) in rows]

    def delete(self, label: str) -> None:
        self._file.execute("DELETE FROM keys WHERE folder = ? AND label = ?", (folder_of(label), label))
        self._mac_keys.pop(label, None)

    def install_secret(self, label: str, use: KeyUse, value: bytes) -> None:
        self._store(label, use, value)

    def generate_secret(self, label: str, use: KeyUse, *, wrap_with: str) -> bytes:
        value = os.urandom(SECRET_BYTES)
        wrapped = keywrap.aes_key_wrap(self._load(wrap_with, KeyUse.WRAP), value)
        self._store(label, use, value)
        return wrapped

    def unwrap_secret(self, label: str, use: KeyUse, wrapped: bytes, *, wrap_with: str) -> None:
        try:
            self._store(label, use, keywrap.aes_key_unwrap(self._load(wrap_with, KeyUse.WRAP), wrapped))
        except keywrap.InvalidUnwrap:
            raise self._not_unwrapped() from None

    def cmac(self, label: str, data: bytes) -> bytes:
        key = self._mac_keys.get(label) or self._mac_keys.setdefault(label, self._load(label, KeyUse.MAC))
        mac = cmac.CMAC(AES(key))
        mac.update(data)
        return mac.finalize()

    def generate_private_key(self, label: str, curve: ec.EllipticCurve) -> ec.EllipticCurvePrivateKey:
        key = ec.generate_private_key(curve)
        encoded = key.private_bytes(
            serialization.Encoding.DER, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
        )
        self._store(label, _PRIVATE, encoded)
        return TokenPrivateKey(self, label, key.public_key())

    def private_key(self, label: str) -> ec.EllipticCurvePrivateKey:
        return TokenPrivateKey(self, label, self._load_private(label).public_key())

    def sign_digest(self, label: str, digest: bytes, algorithm: hashes.HashAlgorithm) -> bytes:
        return self._load_private(label).sign(digest, ec.ECDSA(Prehashed(algorithm)))

    def agree(self, label: str, peer: ec.EllipticCurvePublicKey) -> bytes:
        return self._load_private(label).exchange(ec.ECDH(), peer)

    def batch(self) -> AbstractContextManager[object]:
        return self._file.transaction()

    def close(self) -> None:
        self._file.close()
        self._mac_keys.clear()

    def _store(self, label: str, use: str, value: bytes) -> None:
        nonce = os.urandom(_NONCE_BYTES)
        sealed = nonce + self._master.encrypt(nonce, value, self._binding(label, use))
        row = (folder_of(label), label, str(use), sealed)
        if not self._file.execute("INSERT OR IGNORE INTO keys VALUES (?, ?, ?, ?) RETURNING label", row):
            raise self._taken(label)
        self._mac_keys.pop(label, None)  # Left by a batch that was rolled back.

    def _load(self, label: str, use: str) -> bytes:
        rows = self._file.execute(
            "SELECT sealed FROM keys WHERE folder = ? AND label = ? AND use = ?", (folder_of(label), label, str(use))
        )
        if not rows:
            raise self._missing(label, use)
        sealed: bytes = rows[0][0]
        try:
            return self._master.decrypt(sealed[:_NONCE_BYTES], sealed[_NONCE_BYTES:], self._binding(label, use))
        except (InvalidTag, ValueError):
            raise StorageError(f"{self.location}: the key {label!r} is damaged or was altered") from None

    def _load_private(self, label: str) -> ec.EllipticCurvePrivateKey:
        key = serialization.load_der_private_key(self._load(label, _PRIVATE), None)
        assert isinstance(key, ec.EllipticCurvePrivateKey)
        return key

    def _binding(self, label: str, use: str) -> bytes:
        return f"{self.serial} {use} {label}".encode()
