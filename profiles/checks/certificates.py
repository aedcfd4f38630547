"""Checks on the pinned certificates: role, use, curve, chain and dates."""

from collections.abc import Iterator
from datetime import timedelta
from functools import partial
from itertools import pairwise

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.x509.oid import ExtendedKeyUsageOID

from ...pki.describe import curve_of, extension_of, is_ca, is_self_issued, label_of, role_of, use_of
from ...pki.encoding import MALFORMED
from ...pki.roles import BRAINPOOL_CURVES, Curve, Role, Use
from .. import rules
from ..models.connections import HanProfile, HanRole, HanScenario, PeerProfile, WanProfile, WanRole
from ..models.pinned import PinnedCertificate
from .review import Issue, Review

_EXPIRY_NOTICE = timedelta(days=30)
_WAN_USES = {"tls_certificate": Use.TLS, "sig_certificate": Use.SIG, "enc_certificate": Use.ENC}
_PURPOSES = {"serverAuth": ExtendedKeyUsageOID.SERVER_AUTH, "clientAuth": ExtendedKeyUsageOID.CLIENT_AUTH}


def check(review: Review) -> Iterator[Issue]:
    yield from review.each(HanProfile, _han_curve, _han_role, _han_use, partial(_dates, "certificate"))
    for field in _WAN_USES:
        checks = (_wan_curve, _wan_role, _wan_use, _wan_chain, _dates)
        yield from review.each(WanProfile, *(partial(each, field) for each in checks))


def _leaf(profile: PeerProfile, field: str) -> x509.Certificate | None:
    pinned: PinnedCertificate | None = getattr(profile, field)
    return pinned and pinned.leaf


def _name(certificate: x509.Certificate) -> str:
    return label_of(certificate.subject)


def _han_curve(profile: HanProfile, review: Review) -> Iterator[Issue]:
    if (leaf := _leaf(profile, "certificate")) is None:
        return
    curve, dialect = curve_of(leaf), review.target.dialect
    if curve not in dialect.han_curves:
        rule = rules.DIALECT_HAN_CURVE if curve in tuple(Curve) else rules.CERTIFICATE_CURVE
        message = f"the key of {_name(leaf)} is on {curve or 'no known curve'}, but the dialect {dialect.name} takes "
        yield Issue(rule, profile, ("certificate",), message + ", ".join(dialect.han_curves))


def _han_role(profile: HanProfile, _review: Review) -> Iterator[Issue]:
    """A HAN certificate's name is free, so only one that plainly belongs to another party is at fault."""
    if (leaf := _leaf(profile, "certificate")) is None:
        return
    role = role_of(leaf)
    is_stranger = role in (Role.GATEWAY, Role.EMT, Role.SUB_CA) or (role is Role.ROOT and use_of(leaf) is not Use.HAN)
    # A technician's certificate may come from the admin's or the maker's own CA.
    if is_stranger or (role in (Role.GWA, Role.MANUFACTURER) and profile.role is not HanRole.TECHNICIAN):
        message = f"{_name(leaf)} has the role {role}, but this is the profile of a {profile.role}"
        yield Issue(rules.CERTIFICATE_ROLE, profile, ("certificate",), message)


def _han_use(profile: HanProfile, _review: Review) -> Iterator[Issue]:
    if leaf := _leaf(profile, "certificate"):
        purpose = "serverAuth" if profile.scenario in (HanScenario.HKS4, HanScenario.HKS5) else "clientAuth"
        yield from _tls_use(profile, "certificate", leaf, purpose)


def _tls_use(profile: PeerProfile, field: str, leaf: x509.Certificate, purpose: str) -> Iterator[Issue]:
    usage, purposes = extension_of(leaf, x509.KeyUsage), extension_of(leaf, x509.ExtendedKeyUsage)
    fix = "Issue it again with that usage."
    if usage and not usage.digital_signature:
        yield Issue(rules.CERTIFICATE_USE, profile, (field,), f"{_name(leaf)} lacks digitalSignature", fix)
    elif purposes and not {_PURPOSES[purpose], ExtendedKeyUsageOID.ANY_EXTENDED_KEY_USAGE} & set(purposes):
        yield Issue(rules.CERTIFICATE_USE, profile, (field,), f"{_name(leaf)} lacks {purpose}", fix)


def _wan_curve(field: str, profile: WanProfile, _review: Review) -> Iterator[Issue]:
    if (leaf := _leaf(profile, field)) and (curve := curve_of(leaf)) != Curve.BRAINPOOL_P256:
        rule = rules.CERTIFICATE_WAN_CURVE if curve in BRAINPOOL_CURVES else rules.CERTIFICATE_CURVE
        message = f"the key of {_name(leaf)} is on {curve or 'no known curve'}, not on {Curve.BRAINPOOL_P256}"
        yield Issue(rule, profile, (field,), message)


def _wan_role(field: str, profile: WanProfile, _review: Review) -> Iterator[Issue]:
    wanted = Role.GWA if profile.role is WanRole.ADMIN else Role.EMT
    if (leaf := _leaf(profile, field)) and (role := role_of(leaf)) is not wanted:
        message = f"{_name(leaf)} has the role {role or 'unknown'}, but this partner needs {wanted}"
        yield Issue(rules.CERTIFICATE_ROLE, profile, (field,), message)


def _wan_use(field: str, profile: WanProfile, _review: Review) -> Iterator[Issue]:
    if (leaf := _leaf(profile, field)) is None:
        return
    if (use := use_of(leaf)) is not _WAN_USES[field]:
        found = f"is for {use.upper()}" if use else "has key usages that fit no use"
        yield Issue(rules.CERTIFICATE_USE, profile, (field,), f"{_name(leaf)} {found}, but stands in {field}")
    elif use is Use.TLS:
        yield from _tls_use(profile, field, leaf, "serverAuth")


def _wan_chain(field: str, profile: WanProfile, review: Review) -> Iterator[Issue]:
    pinned: PinnedCertificate | None = getattr(profile, field)
    if pinned is None:
        return
    if review.target.trust is None:
        if cause := _broken_link(pinned):
            yield Issue(rules.CERTIFICATE_CHAIN, profile, (field,), cause)
        return
    from ...pki.verify import CertificateRejected, Reason  # OpenSSL loads only where there is a trust store.

    now = review.target.now
    at = min(max(now, pinned.leaf.not_valid_before_utc), pinned.leaf.not_valid_after_utc)
    try:
        review.target.trust.verify(pinned.chain, at if 1951 <= at.year <= 9000 else now)
    except CertificateRejected as rejection:
        has_dated_ca = at == now and rejection.reason in (Reason.EXPIRED, Reason.NOT_YET_VALID)
        if rejection.reason is Reason.REVOKED:
            yield Issue(rules.CERTIFICATE_REVOKED, profile, (field,), str(rejection))
        elif has_dated_ca or rejection.reason in (Reason.UNKNOWN_ISSUER, Reason.BAD_CHAIN):
            yield Issue(rules.CERTIFICATE_CHAIN, profile, (field,), str(rejection))


def _broken_link(pinned: PinnedCertificate) -> str | None:
    """Without a trust store, only the certificates that came together can be held against each other."""
    if is_self_issued(pinned.leaf):
        return f"{_name(pinned.leaf)} is self-signed, but a WAN certificate comes from the PKI"
    for certificate, issuer in pairwise(pinned.chain):
        if not is_ca(issuer):
            return f"{_name(issuer)} follows {_name(certificate)}, but is no CA"
        try:
            certificate.verify_directly_issued_by(issuer)
        except (InvalidSignature, *MALFORMED):
            return f"{_name(certificate)} was not issued by the {_name(issuer)} that follows it"
    return None


def _dates(field: str, profile: PeerProfile, review: Review) -> Iterator[Issue]:
    leaf, now, until = _leaf(profile, field), review.target.now, profile.valid_until
    if leaf is None or not profile.active or (until and until <= now):
        return
    first_use = max(now, profile.valid_from or now)
    begins, ends = leaf.not_valid_before_utc, leaf.not_valid_after_utc
    if ends < first_use:
        message = f"{_name(leaf)} is valid only until {ends.isoformat()}"
        yield Issue(rules.CERTIFICATE_EXPIRED, profile, (field,), message)
    elif begins > first_use:
        message = f"{_name(leaf)} is valid only from {begins.isoformat()}"
        yield Issue(rules.CERTIFICATE_NOT_YET_VALID, profile, (field,), message)
    if first_use <= ends < (until or now + _EXPIRY_NOTICE):
        message = f"{_name(leaf)} expires at {ends.isoformat()}, while the profile still holds"
        yield Issue(rules.CERTIFICATE_EXPIRES, profile, (field,), message)
