"""Turning what a user asks for into a checked order for one certificate, sound or deliberately broken."""

from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import NameOID

from ...base.errors import InputError, RefusedError
from ..describe import attribute_of, extension_of
from ..encoding import MALFORMED, parse_csr, read_file
from ..keys.access import TokenSpec
from ..roles import BRAINPOOL_CURVES, Curve, Defect, Role, Use
from ..times import utc
from .issuers import BACKDATING
from .register import Entry
from .templates import CLIENT_PURPOSE, Holder, Validity, hosts_in


@dataclass(frozen=True)
class Order:
    holder: Holder
    validity: Validity
    curve: str | ec.EllipticCurve | None = None
    quality_seal: bool = False
    token: TokenSpec | None = None

    def __post_init__(self) -> None:
        if self.quality_seal and (self.holder.role is not Role.GATEWAY or self.holder.use is Use.HAN):
            raise InputError("only a gateway's TLS, SIG and ENC certificates can be quality-seal certificates")
        if self.token is not None and self.holder.use not in (Use.SIG, Use.ENC):
            raise InputError("only SIG and ENC keys can stay in a token: the TLS library needs its key in memory")

    @property
    def key_curve(self) -> str | ec.EllipticCurve:
        return self.curve or (Curve.P256 if self.holder.use is Use.HAN else Curve.BRAINPOOL_P256)


@dataclass(frozen=True)
class Request:
    """What is taken from a PKCS#10 request whose signature holds."""

    public_key: ec.EllipticCurvePublicKey
    name: str
    unit: str | None
    hosts: tuple[str, ...]


def validity_for(holder: Holder, not_before: datetime | None, not_after: datetime | None, now: datetime) -> Validity:
    """Fill in the dates that are left out. An end in the past with no start gives an expired certificate."""
    start = now - BACKDATING if not_before is None else utc(not_before)
    end = start + holder.lifetime if not_after is None else utc(not_after)
    if not_before is None and end <= start:
        start = utc(end - holder.lifetime)
    return Validity(start, end)


def holder_of(entry: Entry) -> Holder:
    """The holder for a certificate's successor."""
    if entry.use is None:
        raise InputError(f"{entry.name} is a CA; replace it with: pki rollover")
    unit = attribute_of(entry.certificate.subject, NameOID.ORGANIZATIONAL_UNIT_NAME) or None
    client_only = extension_of(entry.certificate, x509.ExtendedKeyUsage) == CLIENT_PURPOSE
    return Holder(
        entry.role, entry.use, entry.name, unit, hosts_in(entry.certificate.extensions), client_only=client_only
    )


def read_request(csr: x509.CertificateSigningRequest | bytes | Path | str) -> Request:
    source = str(csr) if isinstance(csr, Path | str) else "the certificate request"
    if not isinstance(csr, x509.CertificateSigningRequest):
        csr = parse_csr(csr if isinstance(csr, bytes) else read_file(csr), source)
    try:
        key, subject, hosts, proven = csr.public_key(), csr.subject, hosts_in(csr.extensions), csr.is_signature_valid
    except MALFORMED as error:
        raise InputError(f"{source}: cannot be read ({error})") from error
    if not proven:
        raise RefusedError(f"{source}: its signature is wrong, so it does not prove that the sender holds the key")
    if not isinstance(key, ec.EllipticCurvePublicKey) or key.curve.name not in BRAINPOOL_CURVES:
        raise RefusedError(
            f"{source}: the SM-PKI certifies only keys on Brainpool curves; "
            "make one with: openssl ecparam -name brainpoolP256r1 -genkey -noout"
        )
    unit = attribute_of(subject, NameOID.ORGANIZATIONAL_UNIT_NAME) or None
    return Request(key, attribute_of(subject, NameOID.COMMON_NAME), unit, hosts)


def spoil(order: Order, defect: Defect, now: datetime) -> Order:
    """Change the one thing that `defect` names. Revocation and the issuer are the authority's part."""
    holder = order.holder
    is_han = holder.use is Use.HAN
    match defect:
        case Defect.EXPIRED:
            return replace(order, validity=Validity(now - timedelta(days=31), now - timedelta(days=1)))
        case Defect.NOT_YET_VALID:
            return replace(order, validity=Validity(now + timedelta(days=365), now + timedelta(days=730)))
        case Defect.WRONG_CURVE:  # P-256 is the usual mistake in the WAN, but is allowed in the HAN.
            return replace(order, curve=ec.SECP521R1() if is_han else Curve.P256)
        case Defect.WRONG_KEY_USAGE:
            return replace(order, holder=replace(holder, swapped_key_usage=True))
        case Defect.WRONG_ROLE:
            usual, second = (Role.CONSUMER, Role.CLS) if is_han else (Role.MANUFACTURER, Role.EMT)
            other = second if holder.role is usual else usual
            name = holder.common_name.partition(".")[0] or "other"
            return replace(
                order, holder=Holder.of(other, name, holder.use, holder.unit, holder.hosts), quality_seal=False
            )
        case Defect.REVOKED | Defect.UNKNOWN_ISSUER:
            if is_han:
                raise InputError(f"a HAN certificate is self-signed, so it cannot be {defect}; issue a second one")
            return order
