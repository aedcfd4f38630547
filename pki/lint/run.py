"""Choosing the rules that fit each certificate, and turning faults into findings."""

from collections.abc import Iterable, Sequence
from datetime import datetime
from pathlib import Path

from cryptography import x509

from ...base.findings import Finding
from ..describe import extension_of, is_han, is_self_issued, label_of
from ..encoding import load_certificates, quietly
from ..roles import Network
from ..times import utc
from .general import check_general, check_signature
from .han import check_han
from .wan import check_wan


def lint_files(
    paths: Iterable[Path | str] | Path | str, at: datetime | None = None, network: str | None = None
) -> list[Finding]:
    """Lint every certificate of every file. A file that cannot be read raises `InputError`."""
    listed = [paths] if isinstance(paths, Path | str) else paths
    return [found for path in listed for found in lint_certificates(load_certificates(path), str(path), at, network)]


def lint_certificates(
    certificates: Sequence[x509.Certificate], source: str, at: datetime | None = None, network: str | None = None
) -> list[Finding]:
    """`network` forces the rules of the WAN or the HAN. In a bundle, the location is `source#position`."""
    at = utc(at)
    findings: list[Finding] = []
    with quietly():
        issuers = {(each.subject, _key_id(each)): each for each in certificates}
        for position, certificate in enumerate(certificates, 1):
            in_han = is_han(certificate) if network is None else Network.parse(network) is Network.HAN
            faults = [*check_general(certificate, at), *(check_han if in_han else check_wan)(certificate)]
            if issuer := _issuer_of(certificate, issuers):
                faults += check_signature(certificate, issuer)
            location = source if len(certificates) == 1 else f"{source}#{position}"
            findings += (rule.finding(location, f"{label_of(certificate.subject)}: {text}") for rule, text in faults)
    return findings


def _key_id(certificate: x509.Certificate) -> bytes | None:
    key_id = extension_of(certificate, x509.SubjectKeyIdentifier)
    return key_id.digest if key_id else None


def _issuer_of(
    certificate: x509.Certificate, issuers: dict[tuple[x509.Name, bytes | None], x509.Certificate]
) -> x509.Certificate | None:
    """Only an issuer that is beyond doubt, since two CAs may share a name."""
    authority = extension_of(certificate, x509.AuthorityKeyIdentifier)
    key_id = authority.key_identifier if authority else None
    if is_self_issued(certificate) and key_id in (None, _key_id(certificate)):
        return certificate
    return issuers.get((certificate.issuer, key_id)) if key_id else None
