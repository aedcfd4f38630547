"""Judging a peer's chain: its issuer, dates, revocation, role, use and curve."""

import logging
from collections import OrderedDict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import Self

from cryptography import x509
from cryptography.x509.oid import ExtendedKeyUsageOID
from OpenSSL import crypto

from ..base.errors import InputError, RefusedError, StorageError
from ..base.files import stamp_of, write_atomically
from .crls import CaStatus, Crl, CrlBook
from .describe import (
    SIGNATURE_ALGORITHMS,
    curve_of,
    extension_of,
    is_ca,
    is_han,
    is_quality_seal,
    is_self_issued,
    label_of,
    role_of,
    use_of,
)
from .encoding import MALFORMED, load_certificates, load_crls, to_pem
from .roles import BRAINPOOL_CURVES, Curve, Role, Use
from .times import utc

log = logging.getLogger(__name__)

MAX_CHAIN_LENGTH = 10
MAX_CACHED_CHAINS = 20_000

_NO_CHECK_TIME = 0x200000  # X509_V_FLAG_NO_CHECK_TIME, which pyOpenSSL does not name.
# X509_V_ERR_: UNABLE_TO_GET_ISSUER_CERT, DEPTH_ZERO_SELF_SIGNED_CERT, SELF_SIGNED_CERT_IN_CHAIN,
# UNABLE_TO_GET_ISSUER_CERT_LOCALLY, UNABLE_TO_VERIFY_LEAF_SIGNATURE
_UNKNOWN_ISSUER_CODES = (2, 18, 19, 20, 21)


class Reason(StrEnum):
    UNKNOWN_ISSUER = "unknown-issuer"
    BAD_CHAIN = "bad-chain"
    EXPIRED = "expired"
    NOT_YET_VALID = "not-yet-valid"
    REVOKED = "revoked"
    STALE_CRL = "stale-crl"
    NO_CRL = "no-crl"
    WRONG_ROLE = "wrong-role"
    WRONG_USE = "wrong-use"
    WRONG_CURVE = "wrong-curve"
    QUALITY_SEAL = "quality-seal"


class CertificateRejected(RefusedError):
    """The message gives the likely cause and is safe to log; `reason` gives it as a stable word."""

    def __init__(self, reason: Reason, message: str) -> None:
        super().__init__(message)
        self.reason = reason

    def __reduce__(self) -> tuple[type[Self], tuple[Reason, str]]:
        return type(self), (self.reason, str(self))


@dataclass(frozen=True, slots=True)
class _Step:
    """One certificate of a path. A root has no issuer."""

    label: str
    serial: int
    not_before: datetime
    not_after: datetime
    issuer: CaStatus | None


@dataclass(frozen=True, slots=True)
class _Path:
    """All that stays true of a chain whose signatures hold, whatever the time and the CRLs."""

    certificates: tuple[x509.Certificate, ...]
    steps: tuple[_Step, ...]
    role: Role | None
    use: Use | None
    curve: str | None
    in_han: bool
    quality_seal: bool
    for_clients: bool


class TrustStore:
    """Trusted CAs and their CRLs. Without a CRL file, revocation is not checked. Use it from one thread.

    The newest CRLs are copied to `crl_memory`, so that an older file does not replace them after a restart either.
    """

    def __init__(
        self, trust_path: Path | str | None, crl_path: Path | str | None = None, *, crl_memory: Path | None = None
    ) -> None:
        self.problem: str | None = None
        self._trust_path = None if trust_path is None else Path(trust_path)
        self._crl_path = None if crl_path is None else Path(crl_path)
        self._checks_revocation = crl_path is not None
        self._stamps = stamp_of(self._trust_path), stamp_of(self._crl_path)
        self._trusted: list[x509.Certificate] = []
        self._store = _openssl_store([], None)
        self._crls = CrlBook()
        self._paths: OrderedDict[tuple[x509.Certificate, ...], _Path] = OrderedDict()
        self._memory_path = crl_memory if crl_path else None
        self._remembered: list[Crl] = []
        self._read_trust()
        if problems := self._read_crls()[1]:
            raise InputError(problems[0])
        self._recall_crls()
        self._remember_crls()

    @classmethod
    def of(
        cls, trusted: Sequence[x509.Certificate], crls: Sequence[x509.CertificateRevocationList] | None = None
    ) -> Self:
        """A store that has no files."""
        store = cls(None)
        store._trust(list(trusted))
        if crls is not None:
            store._checks_revocation = True
            store._crls.offer([Crl.read(crl, "the list of CRLs") for crl in crls])
        return store

    @property
    def certificates(self) -> tuple[x509.Certificate, ...]:
        return tuple(self._trusted)

    def refresh(self) -> bool:
        """Read the files again if they have changed, and return whether anything new was taken.

        What is damaged, forged or older is left aside: the state before stays, and `problem` and the log say why.
        """
        stamps = stamp_of(self._trust_path), stamp_of(self._crl_path)
        if stamps == self._stamps:
            return False
        self._stamps = stamps
        problems: list[str] = []
        new_trust = new_crls = False
        try:
            new_trust = self._read_trust()
        except InputError as error:
            problems.append(str(error))
        try:
            new_crls, refused = self._read_crls()
            problems += refused
        except InputError as error:
            problems.append(str(error))
        self.problem = f"{'; '.join(problems)}; what was loaded before stays in use" if problems else None
        if self.problem:
            log.warning("%s", self.problem)
        self._remember_crls()
        return new_trust or new_crls

    def verify(
        self,
        chain: Sequence[x509.Certificate] | x509.Certificate,
        at: datetime | None = None,
        *,
        role: str | Collection[str] | None = None,
        use: str | None = None,
        allow_quality_seal: bool = True,
    ) -> tuple[x509.Certificate, ...]:
        """Return the path from the leaf to its root, or raise `CertificateRejected`.

        `chain` is the leaf, then any issuers that came with it. `role` may list several.
        """
        sent = (chain,) if isinstance(chain, x509.Certificate) else tuple(chain)
        at = utc(at)
        path = self._paths.get(sent) or self._build(sent, self._store)
        if not all(step.not_before <= at <= step.not_after for step in path.steps[1:]):
            path = self._other_path(sent, at) or path
        _check_dates(path, at)
        if self._checks_revocation:
            _check_revocation(path, at)
        _check_holder(path, role, use)
        if path.quality_seal and not allow_quality_seal:
            raise CertificateRejected(
                Reason.QUALITY_SEAL,
                f"{path.steps[0].label} is a quality-seal certificate; commission the gateway first",
            )
        return path.certificates

    def _read_trust(self) -> bool:
        if self._trust_path is None:
            return False
        trusted = load_certificates(self._trust_path)
        if not any(is_self_issued(certificate) for certificate in trusted):
            raise InputError(f"{self._trust_path}: holds no root certificate, so no chain can end in it")
        if trusted == self._trusted:
            return False
        try:
            self._trust(trusted)
        except crypto.Error as error:
            raise InputError(f"{self._trust_path}: holds a certificate that OpenSSL cannot read") from error
        return True

    def _trust(self, trusted: list[x509.Certificate]) -> None:
        self._store = _openssl_store(trusted, None)
        self._trusted = trusted
        self._paths.clear()
        for certificate in filter(is_ca, trusted):
            self._crls.status_of(certificate)

    def _read_crls(self) -> tuple[bool, list[str]]:
        if self._crl_path is None:
            return False, []
        taken, problems = self._crls.offer([Crl.read(crl, str(self._crl_path)) for crl in load_crls(self._crl_path)])
        return taken, [f"{self._crl_path}: {problem}" for problem in problems]

    def _recall_crls(self) -> None:
        if self._memory_path is None or not self._memory_path.exists():
            return
        try:
            self._remembered = [Crl.read(crl, str(self._memory_path)) for crl in load_crls(self._memory_path)]
        except InputError as error:
            log.warning("%s; going on with %s alone", error, self._crl_path)
        if self._crls.offer_too(self._remembered):
            self.problem = f"{self._crl_path} is older than the CRLs in {self._memory_path}, which stay in use"
            log.warning("%s", self.problem)

    def _remember_crls(self) -> None:
        if self._memory_path is None:
            return
        newest = self._crls.newest(self._remembered)
        if [crl.signed for crl in newest] != [crl.signed for crl in self._remembered]:
            self._remembered = newest
            try:
                write_atomically(self._memory_path, to_pem(crl.signed for crl in newest))
            except StorageError as error:  # A full disk must not keep a revocation from taking effect.
                log.warning("%s", error)

    def _remember(self, sent: tuple[x509.Certificate, ...], path: _Path) -> None:
        # A peer that pads its chain with certificates of its own must not be able to fill the memory with them.
        if all(certificate in path.certificates or certificate in self._trusted for certificate in sent):
            self._paths[sent] = path
            if len(self._paths) > MAX_CACHED_CHAINS:
                self._paths.popitem(last=False)

    def _other_path(self, sent: tuple[x509.Certificate, ...], at: datetime) -> _Path | None:
        """A CA that was certified twice gives a chain two paths, and only the time tells which one holds."""
        try:
            return self._build(sent, _openssl_store(self._trusted, at))
        except CertificateRejected:
            return None

    def _build(self, sent: tuple[x509.Certificate, ...], store: crypto.X509Store) -> _Path:
        if not 1 <= len(sent) <= MAX_CHAIN_LENGTH:
            raise CertificateRejected(
                Reason.BAD_CHAIN, f"a chain must have 1 to {MAX_CHAIN_LENGTH} certificates, not {len(sent)}"
            )
        try:
            leaf, *issuers = (crypto.X509.from_cryptography(certificate) for certificate in sent)
            try:
                verified = crypto.X509StoreContext(store, leaf, issuers).get_verified_chain()
            except crypto.X509StoreContextError as error:
                raise _explain(error) from error
            known = {certificate: certificate for certificate in (*sent, *self._trusted)}
            path = self._describe(tuple(known[each.to_cryptography()] for each in verified))
        except (crypto.Error, *MALFORMED) as error:
            raise CertificateRejected(Reason.BAD_CHAIN, "the chain holds a malformed certificate") from error
        self._remember(sent, path)
        self._remember_crls()  # The chain may have brought the sub-CA whose CRL was on offer.
        return path

    def _describe(self, certificates: tuple[x509.Certificate, ...]) -> _Path:
        for each in certificates[:-1]:
            if each.signature_algorithm_oid not in SIGNATURE_ALGORITHMS:
                raise CertificateRejected(
                    Reason.BAD_CHAIN,
                    f"the certificate of {label_of(each.subject)} is not signed with ECDSA and SHA-256 or stronger",
                )
        issuers = [*(self._crls.status_of(ca) for ca in certificates[1:]), None]
        steps = tuple(
            _Step(
                label_of(each.subject), each.serial_number, each.not_valid_before_utc, each.not_valid_after_utc, issuer
            )
            for each, issuer in zip(certificates, issuers, strict=True)
        )
        leaf = certificates[0]
        for_clients = ExtendedKeyUsageOID.CLIENT_AUTH in (extension_of(leaf, x509.ExtendedKeyUsage) or ())
        return _Path(
            certificates,
            steps,
            role_of(leaf),
            use_of(leaf),
            curve_of(leaf),
            is_han(leaf),
            is_quality_seal(leaf),
            for_clients,
        )


def leaf_first(certificates: Sequence[x509.Certificate]) -> list[x509.Certificate]:
    """Put first the certificate that issued none of the others, since bundles come in either order."""
    issuers = {each.issuer for each in certificates if not is_self_issued(each)}
    return sorted(dict.fromkeys(certificates), key=lambda each: each.subject in issuers)


def _openssl_store(trusted: Sequence[x509.Certificate], at: datetime | None) -> crypto.X509Store:
    store = crypto.X509Store()
    roots = {_name_and_key_id(certificate) for certificate in trusted if is_self_issued(certificate)}
    for certificate in trusted:
        # OpenSSL follows one path only. A link to a root that is trusted itself would tie it to the older root.
        if is_self_issued(certificate) or _name_and_key_id(certificate) not in roots:
            store.add_cert(crypto.X509.from_cryptography(certificate))
    if at is not None:
        store.set_time(at)
    store.set_flags(crypto.X509StoreFlags.X509_STRICT | (_NO_CHECK_TIME if at is None else 0))
    return store


def _name_and_key_id(certificate: x509.Certificate) -> tuple[x509.Name, x509.SubjectKeyIdentifier | None]:
    return certificate.subject, extension_of(certificate, x509.SubjectKeyIdentifier)


def _explain(error: crypto.X509StoreContextError) -> CertificateRejected:
    code, _depth, text = error.errors
    culprit = error.certificate.to_cryptography()
    label = label_of(culprit.subject)
    if code not in _UNKNOWN_ISSUER_CODES:
        return CertificateRejected(Reason.BAD_CHAIN, f"the chain is not valid at {label}: {text}")
    if is_self_issued(culprit):
        return CertificateRejected(Reason.UNKNOWN_ISSUER, f"unknown issuer: {label} is self-signed and not trusted")
    return CertificateRejected(
        Reason.UNKNOWN_ISSUER,
        f"unknown issuer: {label} was issued by a {label_of(culprit.issuer)} that is not trusted; "
        "it is from another PKI, or a sub-CA or link certificate is missing",
    )


def _check_dates(path: _Path, at: datetime) -> None:
    for step in path.steps:
        if at > step.not_after:
            raise CertificateRejected(
                Reason.EXPIRED,
                f"the certificate of {step.label} expired on {step.not_after.isoformat()}, "
                f"and it is {at.isoformat()}; renew it",
            )
        if at < step.not_before:
            raise CertificateRejected(
                Reason.NOT_YET_VALID,
                f"the certificate of {step.label} is not yet valid: it starts on {step.not_before.isoformat()}, "
                f"and it is {at.isoformat()}; check the clocks",
            )


def _check_revocation(path: _Path, at: datetime) -> None:
    """The leaf needs a CRL. A CA is checked where there is one, since the real root's CRL is indirect."""
    crls = [(step, step.issuer.crl) for step in path.steps if step.issuer and step.issuer.crl]
    for step, crl in crls:
        if since := crl.revoked.get(step.serial):
            raise CertificateRejected(
                Reason.REVOKED,
                f"the certificate of {step.label} (serial {step.serial:X}) is revoked as of {since.isoformat()}",
            )
    if (issuer := path.steps[0].issuer) and issuer.crl is None:
        raise CertificateRejected(
            Reason.NO_CRL, f"there is no CRL signed by {path.steps[1].label}, so revocation cannot be checked"
        )
    for _, crl in crls:
        if crl.next_update is not None and at > crl.next_update:
            raise CertificateRejected(
                Reason.STALE_CRL,
                f"stale CRL: that of {label_of(crl.issuer)} ran out on {crl.next_update.isoformat()}; "
                "get a new one (smgwkit pki crl DIR)",
            )
        if at < crl.this_update:
            raise CertificateRejected(
                Reason.STALE_CRL,
                f"the CRL of {label_of(crl.issuer)} dates from {crl.this_update.isoformat()} "
                f"and does not cover {at.isoformat()}; check the clocks",
            )


def _check_holder(path: _Path, role: str | Collection[str] | None, use: str | None) -> None:
    label = path.steps[0].label
    if role is not None and path.role != role:
        wanted = [Role.parse(each) for each in ([role] if isinstance(role, str) else role)]
        if path.role not in wanted:
            raise CertificateRejected(
                Reason.WRONG_ROLE,
                f"wrong role: {label} has the role {path.role or 'unknown'}, and {' or '.join(wanted)} is needed",
            )
    # A gateway may show its SM-PKI TLS certificate in the HAN (type C).
    uses = (path.use, Use.HAN) if (path.role, path.use) == (Role.GATEWAY, Use.TLS) else (path.use,)
    if use is not None and use not in uses and Use.parse(use) not in uses:
        found = f"is for {path.use.upper()}" if path.use else "has a key usage that fits no use"
        raise CertificateRejected(
            Reason.WRONG_USE, f"wrong use: the certificate of {label} {found}, and {use.upper()} is needed"
        )
    if use is not None and (path.role, path.use) == (Role.GATEWAY, Use.TLS) and not path.for_clients:
        raise CertificateRejected(
            Reason.WRONG_USE, f"wrong use: the certificate of {label} lacks clientAuth, and a gateway is a TLS client"
        )
    allowed = tuple(Curve) if path.in_han else BRAINPOOL_CURVES
    if path.curve not in allowed:
        raise CertificateRejected(
            Reason.WRONG_CURVE,
            f"wrong curve: the key of {label} is {path.curve or 'on no known curve'}; allowed are {', '.join(allowed)}",
        )
