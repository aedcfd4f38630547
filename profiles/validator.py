"""The validator. The command line and the gateway run the same checks through it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING

from cryptography import x509

from ..base.findings import Finding
from ..base.offsets import with_offset
from . import rules
from .checks import certificates as check_certificates
from .checks import connections as check_connections
from .checks import metering as check_metering
from .checks import tunnels as check_tunnels
from .checks.review import GATEWAY_KEY_IDS, Issue, Review, Target, label
from .dialect import Dialect, load_dialect
from .models.connections import ProfileSet
from .reading import Reading, read_paths

if TYPE_CHECKING:
    from ..pki.verify import TrustStore

_FAULTS_OF_AGE = (rules.CERTIFICATE_EXPIRED, rules.CERTIFICATE_REVOKED, rules.CERTIFICATE_CHAIN)


def validate_profiles(
    paths: Iterable[Path | str] | Path | str,
    *,
    dialect: Dialect | Path | str | None = None,
    trust: "TrustStore | None" = None,
    key_ids: Sequence[str] = GATEWAY_KEY_IDS,
    at: datetime | None = None,
    is_whole_set: bool = False,
) -> list[Finding]:
    """Check files and folders as one gateway's set, and return every finding in the order of files and lines."""
    listed = [paths] if isinstance(paths, Path | str) else paths
    dialect = dialect if isinstance(dialect, Dialect) else load_dialect(dialect)
    target = Target(with_offset(at) if at else datetime.now(UTC), dialect, key_ids, trust, is_whole_set)
    return check_reading(read_paths(Path(path) for path in listed), target)


def check_reading(reading: Reading, target: Target) -> list[Finding]:
    entries = {id(entry.profile): entry for entry in reading.entries}
    findings = list(reading.findings)
    for issue in _issues(Review([entry.profile for entry in reading.entries], target, reading.is_partial)):
        if entry := entries.get(id(issue.profile)):
            findings.append(_finding(issue, entry.document.location((*entry.place, *issue.place))))
        else:
            findings.append(_finding(issue, reading.entries[0].document.source if reading.entries else "profiles"))
    return sorted(findings, key=_file_and_line)


def check_for_gateway(
    proposed: ProfileSet,
    *,
    dialect: Dialect,
    key_ids: Iterable[str],
    trust: "TrustStore | Sequence[x509.Certificate]",
    now: datetime,
    current: ProfileSet | None = None,
) -> list[Finding]:
    """Check all that a gateway would hold after a change. It must refuse the change if any finding is an error.

    A certificate that has expired, is revoked or has lost its CA is only a warning in a profile that stays as it is in
    the `current` set. Otherwise one partner's certificate would block the gateway's start and every other change.
    """
    from ..pki.verify import TrustStore

    store = trust if isinstance(trust, TrustStore) else TrustStore.of(trust)
    return check_set(proposed, Target(now, dialect, tuple(key_ids), store, is_whole_set=True), current)


def check_set(profiles: ProfileSet, target: Target, current: ProfileSet | None = None) -> list[Finding]:
    """Check a set that is loaded already. A finding's location is then `kind/id`."""
    standing = current.by_id() if current else {}
    findings: list[Finding] = []
    for issue in _issues(Review(list(profiles.all()), target)):
        profile = issue.profile
        finding = _finding(issue, f"{profile.kind}/{profile.id}" if profile else "profiles")
        is_tolerated = issue.rule in _FAULTS_OF_AGE and profile and standing.get(profile.id) == profile
        findings.append(replace(finding, severity="warning") if is_tolerated else finding)
    return findings


def _issues(review: Review) -> Iterator[Issue]:
    for module in (check_connections, check_tunnels, check_certificates, check_metering):
        yield from module.check(review)


def _finding(issue: Issue, location: str) -> Finding:
    message = f"{label(issue.profile)}: {issue.message}" if issue.profile else issue.message
    return issue.rule.finding(location, message, issue.fix)


def _file_and_line(finding: Finding) -> tuple[str, int]:
    file, _, line = finding.location.rpartition(":")
    return (file, int(line)) if line.isdecimal() else (finding.location, 0)
