"""The rules for every certificate, in the WAN and in the HAN."""

from collections.abc import Iterator
from datetime import datetime
from typing import Any

from asn1crypto import x509 as asn1
from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.serialization import Encoding

from ..describe import SIGNATURE_ALGORITHMS, extension_of, is_ca, label_of
from ..encoding import MALFORMED
from . import rules
from .facts import criticality_of, serial_bytes
from .rules import Fault


def check_general(certificate: x509.Certificate, at: datetime) -> Iterator[Fault]:
    if at > certificate.not_valid_after_utc:
        yield rules.EXPIRED, f"expired on {certificate.not_valid_after_utc.isoformat()}"
    if at < certificate.not_valid_before_utc:
        yield rules.NOT_YET_VALID, f"is not valid before {certificate.not_valid_before_utc.isoformat()}"
    if certificate.version is not x509.Version.v3:
        yield rules.VERSION, f"is X.509 {certificate.version.name}"
    if certificate.serial_number <= 0 or serial_bytes(certificate) > 20:
        yield rules.SERIAL, f"has the serial number {certificate.serial_number:X}"
    if (algorithm := certificate.signature_algorithm_oid) not in SIGNATURE_ALGORITHMS:
        yield rules.SIGNATURE_ALGORITHM, f"is signed with the algorithm {algorithm.dotted_string}"
    if fault := _key_encoding_fault(certificate):
        yield rules.KEY_ENCODING, fault
    if criticality_of(certificate) is None:
        yield rules.MALFORMED_EXTENSIONS, "has a damaged or repeated extension, so its extensions were not checked"
        return
    for extension in certificate.extensions:
        if extension.critical and isinstance(extension.value, x509.UnrecognizedExtension):
            yield rules.UNKNOWN_CRITICAL, f"has the unknown critical extension {extension.oid.dotted_string}"
    usage = extension_of(certificate, x509.KeyUsage)
    if usage is not None and usage.key_cert_sign and not is_ca(certificate):
        yield rules.LEAF_SIGNS, "is no CA, but has the key usage keyCertSign"


def check_signature(certificate: x509.Certificate, issuer: x509.Certificate) -> Iterator[Fault]:
    try:
        certificate.verify_directly_issued_by(issuer)
    except InvalidSignature:
        yield rules.BAD_SIGNATURE, f"has a signature that the key of {label_of(issuer.subject)} did not make"
    except MALFORMED:
        return  # A key or an algorithm that cannot be used has a finding of its own.


def _key_encoding_fault(certificate: x509.Certificate) -> str | None:
    """cryptography hides how a key was encoded, so this reads the DER."""
    untyped: Any = asn1.Certificate
    try:
        key_info = untyped.load(certificate.public_bytes(Encoding.DER))["tbs_certificate"]["subject_public_key_info"]
        if key_info["algorithm"]["algorithm"].native != "ec":
            return None
        if key_info["algorithm"]["parameters"].name != "named":
            return "spells out its curve's parameters and does not name the curve"
        return None if key_info["public_key"].native.startswith(b"\x04") else "has a compressed point as its key"
    except (AttributeError, *MALFORMED):
        return "has a key that cannot be read"
