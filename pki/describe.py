"""What a certificate says about its holder. None of these functions checks that it is true."""

import re
from typing import TypeVar

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from ..base.text import printable
from .encoding import MALFORMED
from .roles import HAN_SUFFIXES, WAN_SUFFIXES, Role, Use

DEVICE_ID = re.compile(r"E([A-Z]{3})(?!FF)([0-9A-F]{2})([0-9]{8})")  # Maker, block and number.
SIGNATURE_ALGORITHMS = {
    x509.SignatureAlgorithmOID.ECDSA_WITH_SHA256: "SHA-256",
    x509.SignatureAlgorithmOID.ECDSA_WITH_SHA384: "SHA-384",
    x509.SignatureAlgorithmOID.ECDSA_WITH_SHA512: "SHA-512",
}
SM_PKI_ORGANISATION = re.compile(r"SM-.*PKI", re.IGNORECASE)

_WAN_ROLES = {suffix: role for role, suffix in WAN_SUFFIXES.items()}
_HAN_ROLES = {suffix: role for role, suffix in HAN_SUFFIXES.items()}
_Extension = TypeVar("_Extension", bound=x509.ExtensionType)


def fingerprint(certificate: x509.Certificate) -> str:
    """SHA-256 of the DER form, as 64 lower-case hex digits."""
    return certificate.fingerprint(hashes.SHA256()).hex()


def attribute_of(name: x509.Name, oid: x509.ObjectIdentifier) -> str:
    """The first such attribute, or an empty string."""
    return next((str(attribute.value) for attribute in name.get_attributes_for_oid(oid)), "")


def common_name_of(certificate: x509.Certificate) -> str:
    return attribute_of(certificate.subject, NameOID.COMMON_NAME)


def label_of(name: x509.Name) -> str:
    """A name for messages, safe to log."""
    return printable(attribute_of(name, NameOID.COMMON_NAME) or name.rfc4514_string() or "(empty name)", 100)


def extension_of(certificate: x509.Certificate, kind: type[_Extension]) -> _Extension | None:
    try:
        return certificate.extensions.get_extension_for_class(kind).value
    except (x509.ExtensionNotFound, *MALFORMED):
        return None


def curve_of(certificate: x509.Certificate) -> str | None:
    """The curve's name, or None for a key that is not on a known elliptic curve."""
    try:
        key = certificate.public_key()
    except MALFORMED:
        return None
    return key.curve.name if isinstance(key, ec.EllipticCurvePublicKey) else None


def is_ca(certificate: x509.Certificate) -> bool:
    constraints = extension_of(certificate, x509.BasicConstraints)
    return constraints is not None and constraints.ca


def is_self_issued(certificate: x509.Certificate) -> bool:
    return certificate.subject == certificate.issuer


def is_han(certificate: x509.Certificate) -> bool:
    """Whether the certificate stands outside the SM-PKI, so that the HAN rules fit it."""
    name = common_name_of(certificate)
    names_sm_pki = any(
        SM_PKI_ORGANISATION.match(attribute_of(each, NameOID.ORGANIZATION_NAME))
        for each in (certificate.subject, certificate.issuer)
    )
    if is_self_issued(certificate):
        return not names_sm_pki or _han_role_in(name) is not None
    return not names_sm_pki and wan_role_in(name) is None


def wan_role_in(common_name: str) -> Role | None:
    """The first suffix counts: what follows it is an extension that the holder chooses."""
    return next((_WAN_ROLES[suffix] for suffix in common_name.split(".")[1:] if suffix in _WAN_ROLES), None)


def _han_role_in(common_name: str) -> Role | None:
    _, dot, suffix = common_name.rpartition(".")
    return _HAN_ROLES.get(suffix.lower()) if dot else None


def role_of(certificate: x509.Certificate) -> Role | None:
    """The role that the common name claims, or None. A link certificate counts as a root."""
    name = common_name_of(certificate)
    if is_han(certificate) and (role := _han_role_in(name)):
        return role
    if is_ca(certificate):
        is_root = is_self_issued(certificate) or name in ("SM-Root.CA", "SM-Test-Root.CA")
        return Role.ROOT if is_root else Role.SUB_CA
    return wan_role_in(name)


def use_of(certificate: x509.Certificate) -> Use | None:
    """HAN outside the SM-PKI; inside it, what the key usages allow. None for a CA, or usages that fit nothing."""
    usage = extension_of(certificate, x509.KeyUsage)
    if is_han(certificate):
        return Use.HAN if usage is None or usage.digital_signature else None
    if usage is None or usage.key_cert_sign or is_ca(certificate):
        return None
    if extension_of(certificate, x509.ExtendedKeyUsage) is not None:
        return Use.TLS if usage.digital_signature and _tls_purposes(certificate) else None
    if usage.digital_signature == usage.key_agreement:
        return None
    return Use.SIG if usage.digital_signature else Use.ENC


def device_id_of(certificate: x509.Certificate) -> str | None:
    """The 14-character device id in capitals, from the common name or a DNS name `<id>.sm`."""
    alternatives = extension_of(certificate, x509.SubjectAlternativeName)
    dns_names = alternatives.get_values_for_type(x509.DNSName) if alternatives else []
    for name in (common_name_of(certificate), *(each for each in dns_names if each.endswith(".sm"))):
        if name.isascii() and DEVICE_ID.fullmatch(candidate := name.partition(".")[0].upper()):
            return candidate
    return None


def is_quality_seal(certificate: x509.Certificate) -> bool:
    """Whether this is a certificate that a gateway leaves the factory with: its sequence number is 0."""
    return role_of(certificate) is Role.GATEWAY and attribute_of(certificate.subject, NameOID.SERIAL_NUMBER) == "0"


def _tls_purposes(certificate: x509.Certificate) -> set[x509.ObjectIdentifier]:
    purposes = extension_of(certificate, x509.ExtendedKeyUsage) or ()
    return {ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH}.intersection(purposes)
