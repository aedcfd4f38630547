"""Keeping the newest authentic CRL of each CA."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec

from ..base.errors import InputError
from .describe import extension_of, label_of
from .encoding import MALFORMED


@dataclass(frozen=True)
class Crl:
    """A CRL, read once so that a look-up is cheap. Its signature is not checked yet."""

    signed: x509.CertificateRevocationList
    issuer: x509.Name
    key_id: bytes | None
    number: int
    this_update: datetime
    next_update: datetime | None
    revoked: dict[int, datetime]

    @staticmethod
    def read(signed: x509.CertificateRevocationList, source: str) -> "Crl":
        try:
            issuer, extensions = signed.issuer, list(signed.extensions)
            revoked = {entry.serial_number: entry.revocation_date_utc for entry in signed}
            dates = signed.last_update_utc, signed.next_update_utc
        except MALFORMED as error:
            raise InputError(f"{source}: holds a damaged CRL ({error})") from error
        key_id, number = None, 0
        for extension in extensions:
            if isinstance(extension.value, x509.AuthorityKeyIdentifier):
                key_id = extension.value.key_identifier
            elif isinstance(extension.value, x509.CRLNumber):
                number = extension.value.crl_number
            elif _narrows(extension):
                raise InputError(f"{source}: the CRL of {label_of(issuer)} is a delta, partial or indirect CRL")
        return Crl(signed, issuer, key_id, number, *dates, revoked)

    def names(self, ca: x509.Certificate) -> bool:
        key_id = extension_of(ca, x509.SubjectKeyIdentifier)
        return self.issuer == ca.subject and (self.key_id is None or key_id is None or self.key_id == key_id.digest)

    def is_signed_by(self, ca: x509.Certificate) -> bool:
        usage = extension_of(ca, x509.KeyUsage)
        try:
            key = ca.public_key()
            may_sign = usage is None or usage.crl_sign
            return may_sign and isinstance(key, ec.EllipticCurvePublicKey) and self.signed.is_signature_valid(key)
        except MALFORMED:
            return False


@dataclass
class CaStatus:
    """The CRL in force for one CA. Verified paths hold on to this, and so see each new CRL."""

    ca: x509.Certificate
    crl: Crl | None = None

    def take_newest(self, offered: Iterable[Crl]) -> list[str]:
        """Take a better CRL if there is one, and return what is wrong with the others."""
        problems: list[str] = []
        for crl in sorted(offered, key=_age, reverse=True):
            if not crl.names(self.ca):
                continue
            if self.crl is not None and _age(crl) < _age(self.crl):
                problems.append(f"the CRL of {label_of(crl.issuer)} is older than the one in use")
            elif self.crl is None or crl.signed != self.crl.signed:
                if not crl.is_signed_by(self.ca):
                    problems.append(f"the CRL of {label_of(crl.issuer)} has a wrong signature")
                    continue
                self.crl = crl
            break
        return problems


class CrlBook:
    """A sub-CA may first be met in a peer's chain, so the CRLs on offer are kept until their CA is known."""

    def __init__(self) -> None:
        self._offered: Sequence[Crl] = ()
        self._statuses: dict[x509.Certificate, CaStatus] = {}

    def status_of(self, ca: x509.Certificate) -> CaStatus:
        """Call this only for a CA that is trusted or has been verified."""
        if ca not in self._statuses:
            self._statuses[ca] = CaStatus(ca)
            self._statuses[ca].take_newest(self._offered)
        return self._statuses[ca]

    def newest(self, earlier: Sequence[Crl]) -> list[Crl]:
        """The CRLs in force, and those of `earlier` whose CA has not been met."""
        statuses = self._statuses.values()
        in_force = {id(status.crl): status.crl for status in statuses if status.crl}
        return [*in_force.values(), *(crl for crl in earlier if not any(crl.names(each.ca) for each in statuses))]

    def offer_too(self, crls: Sequence[Crl]) -> bool:
        """Add to what is on offer, and return whether any of it was newer."""
        self._offered = [*self._offered, *crls]
        return self.offer(self._offered)[0]

    def offer(self, crls: Sequence[Crl]) -> tuple[bool, list[str]]:
        """Return whether anything was taken, and why anything was not."""
        statuses = list(self._statuses.values())
        before = [status.crl for status in statuses]
        problems = [problem for status in statuses for problem in status.take_newest(crls)]
        unclaimed = [crl for crl in crls if not any(crl.names(status.ca) for status in statuses)]
        if len(unclaimed) == len(crls) and any(before):
            problems.append("none of its CRLs is from a CA that is known here")
        has_news = bool(unclaimed) and [crl.signed for crl in crls] != [crl.signed for crl in self._offered]
        taken = any(status.crl is not old for status, old in zip(statuses, before, strict=True))
        if not problems or not self._offered:
            self._offered = crls
        return taken or (has_news and not problems), problems


def _age(crl: Crl) -> tuple[int, datetime]:
    return crl.number, crl.this_update


def _narrows(extension: x509.Extension[x509.ExtensionType]) -> bool:
    """Whether the extension keeps a CRL from being the whole truth about its issuer's certificates."""
    scope = extension.value
    if isinstance(scope, x509.IssuingDistributionPoint):
        only_one_kind = scope.only_contains_ca_certs or scope.only_contains_user_certs
        return (
            only_one_kind or scope.only_contains_attribute_certs or scope.indirect_crl or bool(scope.only_some_reasons)
        )
    return extension.critical or isinstance(scope, x509.DeltaCRLIndicator)
