"""Reports as text, JSON and JUnit XML."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from ...base.text import printable
from ...profiles.dialect import Dialect
from ..junit import Case, Suite, junit_xml
from .examining.evidence import Evidence
from .examining.terms import ROLE_TITLES, Role
from .masking import masked
from .model import Report, Result, Status
from .recipes import recipe_for
from .session import Findings
from .vendor import describe

NOTICE = "This is no certification, and smgwkit has never met a certified gateway."
FEW_STEPS = 6
_TEXT_BYTES = 24


def result_text(result: Result, *, evidence: bool = False) -> str:
    """A failure shows its evidence if that is short. With `evidence`, every result shows all of it."""
    check, failed = result.check, result.status is Status.FAIL
    label = "FAIL" if failed else result.status.replace("-", " ")
    lines = [f"{label:<11}{check.name:<22} {check.title}", f"{', '.join(check.requirements)} ({check.level})"]
    lines[-1] += f": {result.detail}"
    if evidence or (failed and len(result.evidence) <= FEW_STEPS):
        lines += [f"- {_step_text(each, None if evidence else _TEXT_BYTES)}" for each in result.evidence]
    elif failed:
        lines.append(f"The evidence has {len(result.evidence)} steps; --evidence shows them.")
    lines += [f"Fix: {check.fix}"] if failed else []
    return f"\n{'':<11}".join(printable(line, 4000) for line in lines)


def bytes_text(data: bytes, max_bytes: int | None = None) -> str:
    """As quoted text if they are text, and otherwise in hex."""
    shown = masked(data)[:max_bytes]
    is_text = all(32 <= byte < 127 or byte in b"\t\r\n" for byte in shown)
    return (repr(shown)[1:] if is_text else shown.hex(" ")) + " ..." * (len(shown) < len(data))


def summary_text(report: Report) -> str:
    counts = Counter(each.status for each in report.results)
    failed = f"{counts[Status.FAIL]} failed"
    if advised := counts[Status.FAIL] - len(report.faults()):
        failed += f" ({advised} of them only SHOULD)"
    return f"{report.title}: {counts[Status.PASS]} passed, {failed}, {counts[Status.NOT_TESTED]} not tested."


def vendor_lines(reports: Sequence[Report], vendor: Dialect | None) -> list[str]:
    return list(dict.fromkeys(describe(vendor, report.role) for report in reports)) if vendor else []


def closing_text(found: Findings) -> str:
    recipes = [recipe_of(each, report.role) for report in found.reports for each in report.results]
    lines = [*dict.fromkeys(recipes), *vendor_lines(found.reports, found.vendor)]
    lines += [*map(summary_text, found.reports), found.caveat, NOTICE]
    return "\n".join(printable(line) for line in lines if line)


def recipe_of(result: Result, role: Role) -> str | None:
    return recipe_for(result.check, role) if result.status is Status.FAIL else None


def as_json(reports: Sequence[Report], vendor: Dialect | None = None) -> dict[str, Any]:
    results = [
        {
            "subject": ROLE_TITLES[report.role],
            "address": report.address,
            "name": each.check.name,
            "title": each.check.title,
            "requirements": each.check.requirements,
            "level": each.check.level,
            "status": each.status,
            "detail": each.detail,
            "fix": each.check.fix if each.status is Status.FAIL else None,
            "recipe": recipe_of(each, report.role),
            "evidence": [
                {"at": seen.at, "did": seen.did, "saw": seen.saw, "bytes": masked(seen.data).hex()}
                for seen in each.evidence
            ],
            "duration_s": round(each.duration_s, 3),
        }
        for report in reports
        for each in report.results
    ]
    return {
        "version": 1,
        "notice": NOTICE,
        "started_at": reports[0].started_at,
        "complete": all(report.is_complete for report in reports),
        "vendor": vendor and {"dialect": vendor.name, "effect": " ".join(vendor_lines(reports, vendor))},
        "checks": results,
    }


def as_junit(reports: Sequence[Report], *, strict: bool, vendor: Dialect | None = None) -> str:
    """A failure that does not count for the exit status is a skip here, so that CI agrees with it."""
    suites: list[Suite] = []
    for report in reports:
        cases, faults = list[Case](), report.faults(strict=strict)
        for each in report.results:
            name, lines = f"{each.check.name} [{', '.join(each.check.requirements)}]", [each.detail]
            if each.status is Status.FAIL:
                lines = [f"{each.check.level.upper()} not met: {each.detail}", f"Fix: {each.check.fix}"]
            lines += [recipe_of(each, report.role) or "", *vendor_lines([report], vendor)]
            lines += [f"{seen.at.isoformat(timespec='milliseconds')} {_step_text(seen)}" for seen in each.evidence]
            status = "fail" if each in faults else "pass" if each.status is Status.PASS else "skip"
            cases.append(Case(name, status, "\n".join(printable(line) for line in lines if line), each.duration_s))
        title = f"smgwkit check {ROLE_TITLES[report.role]}{f', dialect {vendor.name}' if vendor else ''}"
        suites.append(Suite(title, cases, report.started_at))
    return junit_xml(suites)


def _step_text(step: Evidence, max_bytes: int | None = None) -> str:
    return f"{step.did}: {step.saw}{f' [{bytes_text(step.data, max_bytes)}]' if step.data else ''}"
