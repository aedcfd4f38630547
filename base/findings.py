"""What the certificate lint and the profile validator report."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

Severity = Literal["error", "warning", "note"]


@dataclass(frozen=True)
class Finding:
    """One thing that is wrong or worth knowing. `location` is a file, with `:line` where there is one."""

    code: str
    severity: Severity
    message: str
    location: str
    clause: str
    fix: str


@dataclass(frozen=True)
class Rule:
    """A listable rule. `clause` names its source, or says that the rule is ours."""

    code: str
    severity: Severity
    summary: str
    clause: str
    fix: str

    def finding(self, location: str, message: str, fix: str | None = None) -> Finding:
        return Finding(self.code, self.severity, message, location, self.clause, fix or self.fix)


def has_errors(findings: Iterable[Finding]) -> bool:
    return any(finding.severity == "error" for finding in findings)
