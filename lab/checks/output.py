"""Reports as text, JSON and JUnit XML."""

from collections import Counter
from collections.abc import Sequence
from typing import Any

from ...base.text import printable
from ..junit import Case, Suite, junit_xml
from .examining.terms import ROLE_TITLES
from .model import Report, Result, Status

NOTICE = "This is no certification, and smgwkit has never met a certified gateway."


def result_text(result: Result) -> str:
    check = result.check
    label = "FAIL" if result.status is Status.FAIL else result.status.replace("-", " ")
    lines = [f"{label:<11}{check.name:<23}{check.title}", f"{', '.join(check.requirements)} ({check.level})"]
    lines[-1] += f": {result.detail}"
    lines += [f"Fix: {check.fix}"] if result.status is Status.FAIL else []
    return f"\n{'':<11}".join(map(printable, lines))


def summary_text(report: Report) -> str:
    counts = Counter(each.status for each in report.results)
    failed = f"{counts[Status.FAIL]} failed"
    if advised := counts[Status.FAIL] - len(report.faults()):
        failed += f" ({advised} of them only SHOULD)"
    return f"{report.title}: {counts[Status.PASS]} passed, {failed}, {counts[Status.NOT_TESTED]} not tested."


def as_json(reports: Sequence[Report]) -> dict[str, Any]:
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
            "evidence": [
                {"at": seen.at, "did": seen.did, "saw": seen.saw, "bytes": seen.data.hex()} for seen in each.evidence
            ],
            "duration_s": round(each.duration_s, 3),
        }
        for report in reports
        for each in report.results
    ]
    complete = all(report.is_complete for report in reports)
    return {
        "version": 1,
        "notice": NOTICE,
        "started_at": reports[0].started_at,
        "complete": complete,
        "checks": results,
    }


def as_junit(reports: Sequence[Report], *, strict: bool) -> str:
    """A failure that does not count for the exit status is a skip here, so that CI agrees with it."""
    suites: list[Suite] = []
    for report in reports:
        cases: list[Case] = []
        for each in report.results:
            name, message = f"{each.check.name} [{', '.join(each.check.requirements)}]", each.detail
            if each.status is Status.FAIL:
                message = f"{each.check.level.upper()} not met: {each.detail}\nFix: {each.check.fix}"
            passed = "pass" if each.status is Status.PASS else "skip"
            cases.append(
                Case(name, "fail" if each in report.faults(strict=strict) else passed, message, each.duration_s)
            )
        suites.append(Suite(f"smgwkit check {ROLE_TITLES[report.role]}", cases, report.started_at))
    return junit_xml(suites)
