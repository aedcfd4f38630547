"""The HAN's rules for type A (self-signed) and type B (from a CA). Type C is judged as an SM-PKI certificate."""

from collections.abc import Iterator

from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from ..ca.templates import HAN_LIFETIME_YEARS
from ..describe import SM_PKI_ORGANISATION, attribute_of, curve_of, extension_of, is_ca, is_self_issued, role_of
from ..roles import CA_ROLES, Curve, Role
from . import facts, rules
from .rules import Fault

_MAX_ATTRIBUTE_CHARACTERS = 64
_TYPE_A_FORBIDDEN = (facts.KEY_USAGE_PERIOD, facts.POLICIES, facts.CRL_POINTS)
_TYPE_B_NEEDED = (facts.AUTHORITY_KEY_ID, facts.SUBJECT_KEY_ID, facts.BASIC_CONSTRAINTS)
_TYPE_B_ALLOWED = set(facts.EXTENSION_NAMES.values()) - {facts.KEY_USAGE_PERIOD, facts.ISSUER_ALT_NAME}


def check_han(certificate: x509.Certificate) -> Iterator[Fault]:
    role = role_of(certificate)
    if (curve := curve_of(certificate)) not in tuple(Curve):
        yield rules.HAN_CURVE, f"has a key on {curve or 'no known elliptic curve'}"
    if (length := facts.serial_bytes(certificate)) < 8:
        yield rules.HAN_SERIAL, f"has a serial number of {length} of the 8 bytes needed"
    if any(len(each.value) > _MAX_ATTRIBUTE_CHARACTERS for each in (*certificate.subject, *certificate.issuer)):
        yield rules.HAN_ATTRIBUTE_LENGTH, f"has a name attribute of more than {_MAX_ATTRIBUTE_CHARACTERS} characters"
    organisation = attribute_of(certificate.subject, NameOID.ORGANIZATION_NAME)
    if role is Role.GATEWAY and SM_PKI_ORGANISATION.match(organisation):
        yield rules.HAN_ORGANISATION, f"has O={organisation}, but is not from the SM-PKI"
    usage = extension_of(certificate, x509.KeyUsage)
    if role in CA_ROLES and usage is not None and usage.key_cert_sign:
        return  # A CA for technicians' certificates: what follows is for those that TLS uses.
    if excess := facts.overlong(certificate, HAN_LIFETIME_YEARS):
        yield rules.HAN_LIFETIME, excess
    if not is_self_issued(certificate) and role in (Role.GATEWAY, Role.CLS, Role.CONSUMER):
        yield rules.HAN_ISSUER, f"has the role {role} and comes from a CA"
    if usage is not None and not usage.digital_signature:
        yield rules.HAN_KEY_USAGE, "has a key usage without digitalSignature"
    if is_ca(certificate):
        yield rules.HAN_IS_CA, "has cA set"
    if (extensions := facts.criticality_of(certificate)) is not None:
        yield from _check_extensions(certificate, extensions)


def _check_extensions(certificate: x509.Certificate, extensions: dict[str, bool]) -> Iterator[Fault]:
    from_ca = not is_self_issued(certificate)
    needed = _TYPE_B_NEEDED if from_ca else ()
    yield from ((rules.HAN_MISSING_EXTENSION, f"lacks {name}") for name in needed if name not in extensions)
    for name in (facts.KEY_USAGE, facts.BASIC_CONSTRAINTS, facts.EXTENDED_KEY_USAGE):
        if name not in extensions and name not in needed:
            yield rules.HAN_RECOMMENDED_EXTENSION, f"lacks {name}"
    purposes = extension_of(certificate, x509.ExtendedKeyUsage)
    if purposes and not {ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH} <= set(purposes):
        yield rules.HAN_RECOMMENDED_EXTENSION, "has not both clientAuth and serverAuth"
    for name, is_critical in extensions.items():
        if name not in _TYPE_B_ALLOWED if from_ca else name in _TYPE_A_FORBIDDEN:
            yield rules.HAN_FORBIDDEN_EXTENSION, f"has the extension {name}"
        is_constraint = name in (facts.KEY_USAGE, facts.BASIC_CONSTRAINTS)
        is_judged = is_constraint or name in (facts.SUBJECT_ALT_NAME, facts.EXTENDED_KEY_USAGE)
        if is_judged and is_critical != (is_constraint and from_ca):
            yield rules.HAN_CRITICALITY, facts.flag_fault(name, is_critical)
