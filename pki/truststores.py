"""Certificates without keys, marked as trusted in the two kinds of store that Java reads."""

import hashlib
import re
import struct
from collections.abc import Sequence

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding, KeySerializationEncryption, pkcs12

from .describe import common_name_of

_JKS_MAGIC, _JKS_VERSION, _JKS_TRUSTED_ENTRY = 0xFEEDFEED, 2, 2
_JKS_DIGEST_PHRASE = b"Mighty Aphrodite"


def to_pkcs12_truststore(certificates: Sequence[x509.Certificate], encryption: KeySerializationEncryption) -> bytes:
    """Java ignores a certificate without a key unless it carries Oracle's attribute for trust, as these do."""
    entries = [pkcs12.PKCS12Certificate(each, alias) for alias, each in _by_alias(certificates).items()]
    return pkcs12.serialize_java_truststore(entries, encryption)


def to_jks_truststore(certificates: Sequence[x509.Certificate], password: str | None) -> bytes:
    """Nothing in it is encrypted. The password only enters the checksum at its end."""
    entries = _by_alias(certificates)
    store = struct.pack("!III", _JKS_MAGIC, _JKS_VERSION, len(entries))
    for alias, certificate in entries.items():
        der = certificate.public_bytes(Encoding.DER)
        created_ms = int(certificate.not_valid_before_utc.timestamp()) * 1000
        store += struct.pack("!IH", _JKS_TRUSTED_ENTRY, len(alias)) + alias
        store += struct.pack("!qH5sI", created_ms, 5, b"X.509", len(der)) + der
    return store + hashlib.sha1((password or "").encode("utf-16-be") + _JKS_DIGEST_PHRASE + store).digest()


def _by_alias(certificates: Sequence[x509.Certificate]) -> dict[bytes, x509.Certificate]:
    """Java ignores an alias's case, and keeps one entry of each. After a rollover, two roots have one name."""
    entries: dict[bytes, x509.Certificate] = {}
    for certificate in dict.fromkeys(certificates):
        alias = name = re.sub(r"[^a-z0-9.]+", "-", common_name_of(certificate).lower())[:64] or "certificate"
        number = 1
        while alias.encode() in entries:
            number += 1
            alias = f"{name}-{number}"
        entries[alias.encode()] = certificate
    return entries
