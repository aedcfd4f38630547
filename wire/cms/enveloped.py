"""AuthEnvelopedData: ECKA-EG, AES key wrap, and AES-GCM or AES-CBC-CMAC (detail specification 5.3.2 and 5.4)."""

import hmac
import secrets
from enum import StrEnum
from typing import TypeVar

from cryptography.exceptions import InvalidTag
from cryptography.hazmat.primitives import cmac, hashes, keywrap, padding
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from cryptography.hazmat.primitives.kdf.x963kdf import X963KDF
from cryptography.hazmat.primitives.serialization import Encoding, PublicFormat

from ...base.errors import ProtocolError, RefusedError
from . import structures
from .structures import Enveloped, Recipient

T = TypeVar("T")


class ContentCipher(StrEnum):
    AES_GCM = "aes-gcm"
    AES_CBC_CMAC = "aes-cbc-cmac"


_ECKA_EG_SHA256 = "0.4.0.127.0.7.1.1.5.1.1.3"
_AES128_WRAP = "2.16.840.1.101.3.4.1.5"
_AES128_GCM = "2.16.840.1.101.3.4.1.6"
_AES128_CBC_CMAC = "0.4.0.127.0.7.1.3.1.1.2"

_KDF_HASHES: dict[str, hashes.HashAlgorithm] = {
    _ECKA_EG_SHA256: hashes.SHA256(),
    "0.4.0.127.0.7.1.1.5.1.1.4": hashes.SHA384(),
    "0.4.0.127.0.7.1.1.5.1.1.5": hashes.SHA512(),
}
_WRAP_KEY_BYTES = {_AES128_WRAP: 16, "2.16.840.1.101.3.4.1.25": 24, "2.16.840.1.101.3.4.1.45": 32}
_CIPHERS = {  # The mode, and the length of all its keys together.
    _AES128_GCM: (ContentCipher.AES_GCM, 16),
    "2.16.840.1.101.3.4.1.26": (ContentCipher.AES_GCM, 24),
    "2.16.840.1.101.3.4.1.46": (ContentCipher.AES_GCM, 32),
    _AES128_CBC_CMAC: (ContentCipher.AES_CBC_CMAC, 32),
    "0.4.0.127.0.7.1.3.1.1.3": (ContentCipher.AES_CBC_CMAC, 48),
    "0.4.0.127.0.7.1.3.1.1.4": (ContentCipher.AES_CBC_CMAC, 64),
}
_ZERO_IV = bytes(16)
_MAC_BYTES = 16
_NONCE_BYTES = 12
_UNDECRYPTABLE = "the CMS content cannot be decrypted: it was altered, or encrypted for another key"


def encrypt(
    content_type: str, content: bytes, key_id: bytes, public_key: ec.EllipticCurvePublicKey, cipher: ContentCipher
) -> bytes:
    attributes = b"" if content_type == structures.DATA else structures.encode_attributes(content_type)
    if cipher == ContentCipher.AES_GCM:
        algorithm, key, iv = _AES128_GCM, secrets.token_bytes(16), secrets.token_bytes(_NONCE_BYTES)
        sealed = AESGCM(key).encrypt(iv, content, attributes)
        ciphertext, mac = sealed[:-_MAC_BYTES], sealed[-_MAC_BYTES:]
    else:
        algorithm, key, iv = _AES128_CBC_CMAC, secrets.token_bytes(32), None  # REQ.CMS.AuthEnvelopedData.50
        padder = padding.PKCS7(128).padder()
        encryptor = Cipher(algorithms.AES(key[:16]), modes.CBC(_ZERO_IV)).encryptor()
        ciphertext = encryptor.update(padder.update(content) + padder.finalize()) + encryptor.finalize()
        mac = _cmac(key[16:], ciphertext + attributes)  # REQ.CMS.AesCbcCmac.30

    ephemeral = ec.generate_private_key(public_key.curve)
    wrapping_key = _wrapping_key(ephemeral.exchange(ec.ECDH(), public_key), _ECKA_EG_SHA256, _AES128_WRAP)
    point = ephemeral.public_key().public_bytes(Encoding.X962, PublicFormat.UncompressedPoint)
    recipient = Recipient(key_id, point, _ECKA_EG_SHA256, _AES128_WRAP, keywrap.aes_key_wrap(wrapping_key, key))
    return structures.encode_enveloped(
        Enveloped([recipient], content_type, algorithm, iv, _MAC_BYTES, ciphertext, attributes, mac)
    )


def decrypt(data: bytes, key_id: bytes, private_key: ec.EllipticCurvePrivateKey) -> tuple[str, bytes]:
    """Return the content's type and the content."""
    enveloped = structures.decode_enveloped(data)
    recipient = next((each for each in enveloped.recipients if each.key_id == key_id), None)
    if recipient is None:
        raise RefusedError("the CMS message is encrypted for another certificate; compare the ENC certificates")
    stated_type = structures.decode_attributes(enveloped.attributes)[0] if enveloped.attributes else None
    if (stated_type or structures.DATA) != enveloped.content_type:
        raise ProtocolError("the CMS content type is not the one in the authenticated attributes")
    cipher, key_bytes = supported(_CIPHERS, enveloped.cipher_algorithm, "content encryption")
    open_content = _open_gcm if cipher == ContentCipher.AES_GCM else _open_cbc_cmac
    try:
        peer = ec.EllipticCurvePublicKey.from_encoded_point(private_key.curve, recipient.ephemeral_point)
        secret = private_key.exchange(ec.ECDH(), peer)
        wrapping_key = _wrapping_key(secret, recipient.agreement_algorithm, recipient.wrap_algorithm)
        key = keywrap.aes_key_unwrap(wrapping_key, recipient.wrapped_key)
        if len(key) != key_bytes:
            raise ProtocolError("the CMS content key has another length than its algorithm needs")
        return enveloped.content_type, open_content(enveloped, key)
    except (ValueError, InvalidTag, keywrap.InvalidUnwrap) as error:
        raise RefusedError(_UNDECRYPTABLE) from error


def supported(table: dict[str, T], oid: str, purpose: str) -> T:
    if oid not in table:
        raise ProtocolError(f"the CMS {purpose} algorithm {oid} is not one that TR-03109-1 lists")
    return table[oid]


def _open_gcm(enveloped: Enveloped, key: bytes) -> bytes:
    nonce = enveloped.iv or b""
    if len(nonce) != _NONCE_BYTES or not enveloped.mac_bytes == len(enveloped.mac) == _MAC_BYTES:
        raise ProtocolError("AES-GCM needs a nonce of 12 and a tag of 16 bytes (REQ.CMS.AuthEnvelopedData.70, .80)")
    return AESGCM(key).decrypt(nonce, enveloped.ciphertext + enveloped.mac, enveloped.attributes)


def _open_cbc_cmac(enveloped: Enveloped, key: bytes) -> bytes:
    if enveloped.iv is not None:  # The MAC would not cover an IV.
        raise ProtocolError("AES-CBC-CMAC must come without parameters (REQ.CMS.AuthEnvelopedData.50)")
    half = len(key) // 2
    if not hmac.compare_digest(_cmac(key[half:], enveloped.ciphertext + enveloped.attributes), enveloped.mac):
        raise RefusedError(_UNDECRYPTABLE)
    decryptor = Cipher(algorithms.AES(key[:half]), modes.CBC(_ZERO_IV)).decryptor()
    unpadder = padding.PKCS7(128).unpadder()
    return unpadder.update(decryptor.update(enveloped.ciphertext) + decryptor.finalize()) + unpadder.finalize()


def _wrapping_key(secret: bytes, agreement_algorithm: str, wrap_algorithm: str) -> bytes:
    length = supported(_WRAP_KEY_BYTES, wrap_algorithm, "key wrap")
    # UNCHECKED: the specification does not state the KDF's SharedInfo. This is the one of RFC 5753.
    shared_info = structures.encode_shared_info(wrap_algorithm, length)
    return X963KDF(supported(_KDF_HASHES, agreement_algorithm, "key agreement"), length, shared_info).derive(secret)


def _cmac(key: bytes, data: bytes) -> bytes:
    mac = cmac.CMAC(algorithms.AES(key))
    mac.update(data)
    return mac.finalize()
