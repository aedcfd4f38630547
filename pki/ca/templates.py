"""What goes into each kind of certificate and CRL. Nothing here reads a clock or touches a file."""

import ipaddress
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from ...base.errors import InputError
from ..describe import DEVICE_ID, attribute_of
from ..identity import Identity
from ..keyfiles import hash_for
from ..roles import HAN_SUFFIXES, WAN_SUFFIXES, RevocationReason, Role, Use, uses_of

TEST_ORGANISATION = "SM-Test-PKI-DE"
HAN_ORGANISATION = "smgwkit TEST ONLY"  # A HAN certificate must not name the SM-PKI.
MAX_ATTRIBUTE_BYTES = 64

LIFETIME_YEARS = {Role.ROOT: 8, Role.SUB_CA: 5, Role.GATEWAY: 2, Role.EMT: 2, Role.GWA: 3, Role.MANUFACTURER: 2}
HAN_LIFETIME_YEARS = 7

_CA_NAMES = {Role.ROOT: "SM-Test-Root.CA", Role.SUB_CA: "smgwkit-Test.CA"}
_HOME = "http://pki.smgwkit.invalid"  # The name is reserved and never resolves.
_CONTACT = x509.UniformResourceIdentifier(f"{_HOME}/")
_NOTICE = x509.UserNotice(None, "Test certificate made by smgwkit. Not for production use.")
_POLICIES = x509.CertificatePolicies(
    [x509.PolicyInformation(x509.ObjectIdentifier("0.4.0.127.0.7.3.4.1.1.1"), [_NOTICE])]
)
CLIENT_PURPOSE = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH])
_TLS_PURPOSES = x509.ExtendedKeyUsage([ExtendedKeyUsageOID.CLIENT_AUTH, ExtendedKeyUsageOID.SERVER_AUTH])
_HOST_NAME = re.compile(r"(?=.{1,253}\Z)(\*\.)?[A-Za-z0-9_-]{1,63}(\.[A-Za-z0-9_-]{1,63})*")

_Extensions = list[tuple[x509.ExtensionType, bool]]


@dataclass(frozen=True)
class Holder:
    """Whom a certificate is for, checked and spelled as the certificate will have it."""

    role: Role
    use: Use
    common_name: str
    unit: str | None = None
    hosts: tuple[str, ...] = ()
    swapped_key_usage: bool = False
    client_only: bool = False
    """Its extended key usage lacks serverAuth, as a gateway's may (detail specifications, 4.3.5.4)."""

    @staticmethod
    def of(role: str, name: str, use: str | None, unit: str | None = None, hosts: Sequence[str] = ()) -> "Holder":
        role = Role.parse(role)
        if not uses_of(role):
            raise InputError(f"a {role} certificate comes only from init or a rollover")
        use = uses_of(role)[0] if use is None else Use.parse(use)
        if use is Use.TLS and role not in WAN_SUFFIXES:
            use = Use.HAN
        if use not in uses_of(role):
            raise InputError(f"the role {role} has no {use} certificate, only: {', '.join(uses_of(role))}")
        hosts = (hosts,) if isinstance(hosts, str) else tuple(hosts)
        if hosts and role is Role.GATEWAY and use is not Use.HAN:
            raise InputError("a gateway's SM-PKI certificate must not carry host names")
        unit = None if unit is None else _checked_attribute(unit, "unit")
        return Holder(role, use, _common_name(role, use, name), unit, hosts)

    def subject(self, sequence: int) -> x509.Name:
        organisation = HAN_ORGANISATION if self.use is Use.HAN else TEST_ORGANISATION
        return _name(self.common_name, organisation, self.unit, sequence)

    @property
    def lifetime(self) -> timedelta:
        return timedelta(days=365 * (HAN_LIFETIME_YEARS if self.use is Use.HAN else LIFETIME_YEARS[self.role]))


@dataclass(frozen=True)
class Validity:
    not_before: datetime
    not_after: datetime

    def __post_init__(self) -> None:
        if self.not_after <= self.not_before:
            raise InputError(
                f"the certificate would end ({self.not_after.isoformat()}) "
                f"before it starts ({self.not_before.isoformat()})"
            )


def wan_certificate(
    holder: Holder, sequence: int, public_key: ec.EllipticCurvePublicKey, validity: Validity, issuer: Identity
) -> x509.Certificate:
    is_enc = (holder.use is Use.ENC) != holder.swapped_key_usage
    extensions: _Extensions = [
        (_key_usage(sign=not is_enc, encrypt=is_enc), True),
        (x509.BasicConstraints(ca=False, path_length=None), True),
        *_issued_by(issuer),
    ]
    if holder.use is Use.TLS:
        extensions.append((CLIENT_PURPOSE if holder.client_only else _TLS_PURPOSES, True))
    if holder.role is not Role.GATEWAY:
        extensions.append((x509.SubjectAlternativeName([*map(_host, holder.hosts), _CONTACT]), False))
    return _sign(holder.subject(sequence), public_key, validity, extensions, issuer.certificate.subject, issuer.key)


def han_certificate(
    holder: Holder, sequence: int, key: ec.EllipticCurvePrivateKey, validity: Validity
) -> x509.Certificate:
    """Type A of the TR-03109-1 detail specifications, chapter 4: self-signed, with no critical extension."""
    extensions: _Extensions = [
        (_key_usage(sign=not holder.swapped_key_usage, encrypt=holder.swapped_key_usage), False),
        (x509.BasicConstraints(ca=False, path_length=None), False),
        (_TLS_PURPOSES, False),
        (x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), False),
    ]
    device_name = f"{holder.common_name.rpartition('.')[0].lower()}.sm"
    is_device = holder.role in (Role.GATEWAY, Role.CLS) and _HOST_NAME.fullmatch(device_name)
    if hosts := dict.fromkeys([device_name, *holder.hosts] if is_device else holder.hosts):
        extensions.append((x509.SubjectAlternativeName(map(_host, hosts)), False))
    subject = holder.subject(sequence)
    return _sign(subject, key.public_key(), validity, extensions, subject, key)


def ca_certificate(
    role: Role, generation: int, key: ec.EllipticCurvePrivateKey, start: datetime, issuer: Identity | None
) -> x509.Certificate:
    """A root (no issuer), a sub-CA, or a link: a root's name and key, signed by the root before it."""
    subject = _name(_CA_NAMES[role], TEST_ORGANISATION, None, generation)
    validity = Validity(start, start + timedelta(days=365 * LIFETIME_YEARS[role]))
    extensions: _Extensions = [
        (_key_usage(certify=True), True),
        # Roots have no path limit: each link certificate makes the path from an older root one longer.
        (x509.BasicConstraints(ca=True, path_length=0 if role is Role.SUB_CA else None), True),
        (x509.SubjectAlternativeName([_CONTACT]), False),
    ]
    if issuer is None:
        extensions += [
            (x509.AuthorityKeyIdentifier.from_issuer_public_key(key.public_key()), False),
            (_POLICIES, False),
        ]
        return _sign(subject, key.public_key(), validity, extensions, subject, key)
    extensions += _issued_by(issuer)
    return _sign(subject, key.public_key(), validity, extensions, issuer.certificate.subject, issuer.key)


def revocation_list(
    issuer: Identity, number: int, validity: Validity, revoked: Iterable[tuple[int, datetime, RevocationReason]]
) -> x509.CertificateRevocationList:
    entries: list[x509.RevokedCertificate] = []
    for serial, since, reason in revoked:
        entry = x509.RevokedCertificateBuilder(serial, since)
        if reason is not RevocationReason.UNSPECIFIED:  # RFC 5280 5.3.1 prefers no reason to this one.
            entry = entry.add_extension(x509.CRLReason(x509.ReasonFlags[reason.name.lower()]), critical=False)
        entries.append(entry.build())
    return (
        x509.CertificateRevocationListBuilder(revoked_certificates=entries)
        .issuer_name(issuer.certificate.subject)
        .last_update(validity.not_before)
        .next_update(validity.not_after)
        .add_extension(x509.CRLNumber(number), critical=False)
        .add_extension(_authority_key_id(issuer), critical=False)
        .sign(issuer.key, hash_for(issuer.key))
    )


def make_csr(
    key: ec.EllipticCurvePrivateKey, role: str, name: str, *, use: str | None = None
) -> x509.CertificateSigningRequest:
    """A PKCS#10 request for `Pki.sign`, which proves that the sender holds `key`."""
    subject = _name(Holder.of(role, name, use).common_name, TEST_ORGANISATION, None, None)
    return x509.CertificateSigningRequestBuilder().subject_name(subject).sign(key, hash_for(key))


def hosts_in(extensions: x509.Extensions) -> tuple[str, ...]:
    """The DNS names and IP addresses of a certificate or a request."""
    try:
        names = extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except x509.ExtensionNotFound:
        return ()
    return tuple(str(name.value) for name in names if isinstance(name, x509.DNSName | x509.IPAddress))


def _common_name(role: Role, use: Use, name: str) -> str:
    """Add the role's suffix, unless the name has it already."""
    name = _checked_attribute(name, "name")
    suffix = HAN_SUFFIXES[role] if use is Use.HAN else WAN_SUFFIXES[role]
    if name.lower().endswith(f".{suffix.lower()}"):
        name = _checked_attribute(name[: -len(suffix) - 1], "name")
    if role is Role.GATEWAY and DEVICE_ID.fullmatch(name.upper()):
        name = name.upper()
    claimed = next((part for part in name.split(".")[1:] if part in ("CA", *WAN_SUFFIXES.values())), None)
    if claimed not in (None, suffix):
        raise InputError(f"the name {name!r} holds .{claimed}, which marks another role than {role}")
    return name if claimed else _checked_attribute(f"{name}.{suffix}", "name with its role suffix")


def _checked_attribute(text: str, what: str) -> str:
    text = text.strip()
    if not text or not text.isprintable() or len(text.encode()) > MAX_ATTRIBUTE_BYTES:
        raise InputError(f"the {what} must be 1 to {MAX_ATTRIBUTE_BYTES} bytes of printable text, not {text[:80]!r}")
    return text


def _name(common_name: str, organisation: str, unit: str | None, sequence: int | None) -> x509.Name:
    attributes = [
        (NameOID.COMMON_NAME, common_name),
        (NameOID.ORGANIZATION_NAME, organisation),
        (NameOID.ORGANIZATIONAL_UNIT_NAME, unit),
        (NameOID.COUNTRY_NAME, "DE"),
        (NameOID.SERIAL_NUMBER, None if sequence is None else str(sequence)),
    ]
    return x509.Name([x509.NameAttribute(oid, value) for oid, value in attributes if value is not None])


def _host(host: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(host))
    except ValueError:
        if not _HOST_NAME.fullmatch(host):
            raise InputError(f"{host!r} is neither an IP address nor a DNS name in ASCII") from None
        return x509.DNSName(host)


def _key_usage(*, sign: bool = False, encrypt: bool = False, certify: bool = False) -> x509.KeyUsage:
    return x509.KeyUsage(
        digital_signature=sign,
        key_encipherment=encrypt,
        key_agreement=encrypt,
        key_cert_sign=certify,
        crl_sign=certify,
        content_commitment=False,
        data_encipherment=False,
        encipher_only=False,
        decipher_only=False,
    )


def _authority_key_id(issuer: Identity) -> x509.AuthorityKeyIdentifier:
    key_id = issuer.certificate.extensions.get_extension_for_class(x509.SubjectKeyIdentifier).value
    return x509.AuthorityKeyIdentifier.from_issuer_subject_key_identifier(key_id)


def _issued_by(issuer: Identity) -> _Extensions:
    name = issuer.certificate.subject
    address = f"{_HOME}/{attribute_of(name, NameOID.COMMON_NAME)}-{attribute_of(name, NameOID.SERIAL_NUMBER)}.crl"
    point = x509.DistributionPoint([x509.UniformResourceIdentifier(address)], None, None, None)
    return [
        (_authority_key_id(issuer), False),
        (_POLICIES, False),
        (x509.IssuerAlternativeName([_CONTACT]), False),
        (x509.CRLDistributionPoints([point]), False),
    ]


def _sign(
    subject: x509.Name,
    public_key: ec.EllipticCurvePublicKey,
    validity: Validity,
    extensions: _Extensions,
    issuer: x509.Name,
    signing_key: ec.EllipticCurvePrivateKey,
) -> x509.Certificate:
    # Always eight bytes: the one length that both editions of the HAN profile allow.
    serial = 1 << 62 | x509.random_serial_number() % (1 << 62)
    builder = (
        x509.CertificateBuilder(issuer, subject, public_key, serial)
        .not_valid_before(validity.not_before)
        .not_valid_after(validity.not_after)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public_key), critical=False)
    )
    for extension, critical in extensions:
        builder = builder.add_extension(extension, critical)
    return builder.sign(signing_key, hash_for(signing_key))
