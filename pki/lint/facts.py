"""What the rules of both profiles read from a certificate."""

from cryptography import x509
from cryptography.x509.oid import ExtensionOID

from ..encoding import MALFORMED

AUTHORITY_KEY_ID = "authorityKeyIdentifier"
SUBJECT_KEY_ID = "subjectKeyIdentifier"
KEY_USAGE = "keyUsage"
KEY_USAGE_PERIOD = "privateKeyUsagePeriod"
POLICIES = "certificatePolicies"
SUBJECT_ALT_NAME = "subjectAltName"
ISSUER_ALT_NAME = "issuerAltName"
BASIC_CONSTRAINTS = "basicConstraints"
EXTENDED_KEY_USAGE = "extendedKeyUsage"
CRL_POINTS = "cRLDistributionPoints"

EXTENSION_NAMES = {
    ExtensionOID.AUTHORITY_KEY_IDENTIFIER: AUTHORITY_KEY_ID,
    ExtensionOID.SUBJECT_KEY_IDENTIFIER: SUBJECT_KEY_ID,
    ExtensionOID.KEY_USAGE: KEY_USAGE,
    ExtensionOID.PRIVATE_KEY_USAGE_PERIOD: KEY_USAGE_PERIOD,
    ExtensionOID.CERTIFICATE_POLICIES: POLICIES,
    ExtensionOID.SUBJECT_ALTERNATIVE_NAME: SUBJECT_ALT_NAME,
    ExtensionOID.ISSUER_ALTERNATIVE_NAME: ISSUER_ALT_NAME,
    ExtensionOID.BASIC_CONSTRAINTS: BASIC_CONSTRAINTS,
    ExtensionOID.EXTENDED_KEY_USAGE: EXTENDED_KEY_USAGE,
    ExtensionOID.CRL_DISTRIBUTION_POINTS: CRL_POINTS,
}

# Real certificates run to the end of their last day, and years differ in length.
_SLACK_DAYS = 2


def criticality_of(certificate: x509.Certificate) -> dict[str, bool] | None:
    """Whether each extension is critical, by its name or else its OID. None if they cannot be read."""
    try:
        return {
            EXTENSION_NAMES.get(each.oid) or each.oid.dotted_string: each.critical for each in certificate.extensions
        }
    except MALFORMED:
        return None


def usages_in(usage: x509.KeyUsage) -> set[str]:
    bits = {
        "digitalSignature": usage.digital_signature,
        "nonRepudiation": usage.content_commitment,
        "keyEncipherment": usage.key_encipherment,
        "dataEncipherment": usage.data_encipherment,
        "keyAgreement": usage.key_agreement,
        "keyCertSign": usage.key_cert_sign,
        "cRLSign": usage.crl_sign,
    }
    return {name for name, is_set in bits.items() if is_set}


def serial_bytes(certificate: x509.Certificate) -> int:
    """The length in DER, where a set top bit costs one byte more."""
    return certificate.serial_number.bit_length() // 8 + 1


def overlong(certificate: x509.Certificate, max_years: int) -> str | None:
    """Say how the certificate outlasts `max_years`, if it does."""
    days = (certificate.not_valid_after_utc - certificate.not_valid_before_utc).days
    if days <= max_years * 365.25 + _SLACK_DAYS:
        return None
    return f"is valid for {days} days ({days / 365.25:.1f} years); the limit is {max_years} years"


def flag_fault(name: str, is_critical: bool) -> str:
    return f"{name} is critical and must not be" if is_critical else f"{name} must be critical"
