"""The SM-PKI's rules.

Live certificates differ in the order of their attributes, in their policy OIDs and in having LDAP distribution
points only, so none of these is judged.
"""

from collections.abc import Iterator

from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from ..ca.templates import LIFETIME_YEARS, TEST_ORGANISATION
from ..describe import (
    SIGNATURE_ALGORITHMS,
    attribute_of,
    common_name_of,
    curve_of,
    device_id_of,
    extension_of,
    is_ca,
    is_self_issued,
    role_of,
    use_of,
    wan_role_in,
)
from ..roles import BRAINPOOL_CURVES, CA_ROLES, WAN_SUFFIXES, Curve, Role, Use
from . import facts, rules
from .rules import Fault

_CA_CURVES = {
    Role.ROOT: (Curve.BRAINPOOL_P384, Curve.BRAINPOOL_P512),
    Role.SUB_CA: (Curve.BRAINPOOL_P256, Curve.BRAINPOOL_P384),
}
_CRITICAL = (facts.KEY_USAGE, facts.BASIC_CONSTRAINTS, facts.EXTENDED_KEY_USAGE)
_CA_EXTENSIONS = (facts.SUBJECT_KEY_ID, facts.KEY_USAGE, facts.BASIC_CONSTRAINTS, facts.POLICIES)
_LEAF_EXTENSIONS = (*_CA_EXTENSIONS, facts.AUTHORITY_KEY_ID, facts.ISSUER_ALT_NAME, facts.CRL_POINTS)


def check_wan(certificate: x509.Certificate) -> Iterator[Fault]:
    name = common_name_of(certificate)
    # A CA's helpers (.CA.CRL-S, .CA.TLS-S, .CA.TLS) and its own TLS certificate have no role of their own here.
    role = wan_role_in(name)
    if role is None and ".CA." not in name and role_of(certificate) in CA_ROLES:
        role = role_of(certificate)
    yield from _check_names(certificate, role)
    yield from _check_curve(certificate, role)
    yield from _check_hash(certificate, role)
    if role is not None and (excess := facts.overlong(certificate, LIFETIME_YEARS[role])):
        is_confirmed = role in (Role.GATEWAY, Role.EMT, Role.SUB_CA)
        yield rules.WAN_LIFETIME if is_confirmed else rules.WAN_USUAL_LIFETIME, excess
    if is_self_issued(certificate) and role is not Role.ROOT:
        yield rules.WAN_SELF_SIGNED, "is self-signed, but is no root"
    if (extensions := facts.criticality_of(certificate)) is not None:
        yield from _check_extensions(extensions, role)
        yield from _check_constraints(certificate, role)
        yield from _check_key_usage(certificate, role)


def _check_names(certificate: x509.Certificate, role: Role | None) -> Iterator[Fault]:
    subject, name = certificate.subject, common_name_of(certificate)
    organisation = attribute_of(subject, NameOID.ORGANIZATION_NAME)
    if organisation == "SM-Test-PKI":
        yield rules.WAN_OLD_ORGANISATION, "has O=SM-Test-PKI, the older name of the test PKI"
    elif organisation not in ("SM-PKI-DE", TEST_ORGANISATION):
        yield rules.WAN_ORGANISATION, f"has O={organisation}" if organisation else "has no organisation"
    if role not in WAN_SUFFIXES and "CA" not in name.split(".")[1:]:
        yield rules.WAN_ROLE, "has no role suffix in its common name"
    if not attribute_of(subject, NameOID.COUNTRY_NAME):
        yield rules.WAN_ATTRIBUTES, "has no country"
    if role is not None and not attribute_of(subject, NameOID.SERIAL_NUMBER).isdecimal():
        yield rules.WAN_ATTRIBUTES, "has no decimal serialNumber attribute"
    if role is Role.GATEWAY and device_id_of(certificate) is None:
        yield rules.WAN_DEVICE_ID, "is not named after a device id"


def _check_curve(certificate: x509.Certificate, role: Role | None) -> Iterator[Fault]:
    curve = curve_of(certificate)
    allowed = BRAINPOOL_CURVES if role is None else _CA_CURVES.get(role, (Curve.BRAINPOOL_P256,))
    if curve not in allowed:
        is_content = curve in BRAINPOOL_CURVES and use_of(certificate) in (Use.SIG, Use.ENC)
        yield (
            rules.WAN_CONTENT_CURVE if is_content else rules.WAN_CURVE,
            f"has a key on {curve or 'no known elliptic curve'}; it needs {' or '.join(allowed)}",
        )


def _check_hash(certificate: x509.Certificate, role: Role | None) -> Iterator[Fault]:
    used = SIGNATURE_ALGORITHMS.get(certificate.signature_algorithm_oid)
    issuer, allowed = ("root", ("SHA-384", "SHA-512")) if role in CA_ROLES else ("sub-CA", ("SHA-256", "SHA-384"))
    if role is not None and used is not None and used not in allowed:
        yield rules.WAN_SIGNATURE_HASH, f"is signed with {used}; a {issuer} signs with {' or '.join(allowed)}"


def _check_extensions(extensions: dict[str, bool], role: Role | None) -> Iterator[Fault]:
    needed: list[str] = []
    forbidden: list[str] = []
    if role in WAN_SUFFIXES:
        needed, forbidden = [*_LEAF_EXTENSIONS], [facts.KEY_USAGE_PERIOD]
        (forbidden if role is Role.GATEWAY else needed).append(facts.SUBJECT_ALT_NAME)
    elif role in CA_ROLES:
        needed = [*_CA_EXTENSIONS, *([facts.AUTHORITY_KEY_ID] if role is Role.SUB_CA else [])]
    yield from ((rules.WAN_MISSING_EXTENSION, f"lacks {name}") for name in needed if name not in extensions)
    yield from ((rules.WAN_FORBIDDEN_EXTENSION, f"has {name}") for name in forbidden if name in extensions)
    for name, is_critical in extensions.items():
        if name in facts.EXTENSION_NAMES.values() and is_critical != (name in _CRITICAL):
            yield rules.WAN_CRITICALITY, facts.flag_fault(name, is_critical)


def _check_constraints(certificate: x509.Certificate, role: Role | None) -> Iterator[Fault]:
    constraints = extension_of(certificate, x509.BasicConstraints)
    if role in WAN_SUFFIXES and is_ca(certificate):
        yield rules.WAN_CA_CONSTRAINTS, "is an end user's certificate with cA set"
    if role is Role.SUB_CA and constraints is not None and constraints.path_length != 0:
        found = "no path length" if constraints.path_length is None else f"the path length {constraints.path_length}"
        yield rules.WAN_CA_CONSTRAINTS, f"is a sub-CA with {found}"


def _check_key_usage(certificate: x509.Certificate, role: Role | None) -> Iterator[Fault]:
    usage = extension_of(certificate, x509.KeyUsage)
    if usage is None or role is None:
        return
    found = facts.usages_in(usage)
    purposes = extension_of(certificate, x509.ExtendedKeyUsage)
    if role in CA_ROLES:
        # The real root leaves CRLs to a signer of its own, so it may do without cRLSign.
        fitting = [{"keyCertSign", "cRLSign"}, *([{"keyCertSign"}] if role is Role.ROOT else [])]
    elif purposes is None:
        fitting = [{"digitalSignature"}, {"keyEncipherment", "keyAgreement"}]
    else:
        fitting = [{"digitalSignature"}]
        if ExtendedKeyUsageOID.CLIENT_AUTH not in purposes and role is Role.GATEWAY:
            yield rules.WAN_KEY_USAGE, "is a gateway's TLS certificate without clientAuth"
        elif not {ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH}.intersection(purposes):
            yield rules.WAN_KEY_USAGE, "has an extendedKeyUsage with neither clientAuth nor serverAuth"
    if found not in fitting:
        wanted = ", or ".join(" + ".join(sorted(each)) for each in fitting)
        yield rules.WAN_KEY_USAGE, f"has the key usage {' + '.join(sorted(found)) or 'none'}; it needs {wanted}"
