"""Printing findings and rule lists as text, JSON or SARIF, for every command that has them."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from typing import Annotated
from urllib.parse import quote

import typer

from ..base.errors import InputError
from ..base.findings import Finding, Rule, has_errors
from ..base.text import printable
from .output import print_json, print_table

_LOCATION = re.compile(r"(?P<file>.*?)(?::(?P<line>[0-9]+)(?::[0-9]+)?|#[0-9]+)?", re.DOTALL)


class FindingsFormat(StrEnum):
    TEXT = "text"
    JSON = "json"
    SARIF = "sarif"


FindingsFormatOption = Annotated[
    FindingsFormat, typer.Option("--format", case_sensitive=False, help="How to print the result.")
]
IgnoreOption = Annotated[
    list[str] | None,
    typer.Option("--ignore", metavar="CODE", help="Leave out findings with this code. Repeat it, or use commas."),
]


def report(
    findings: Iterable[Finding],
    rules: Iterable[Rule],
    form: FindingsFormat,
    *,
    ignore: Sequence[str] | None = None,
    examined: str = "",
    unexamined: Sequence[str] = (),
) -> None:
    """Print what is not ignored, and exit with 1 if an error is among it. `examined` reads like "3 files".

    `unexamined` says what could not be examined, and why. That exits with 2, whatever is ignored.
    """
    rules = list(rules)
    ignored_codes = _known_codes(ignore or (), rules)
    found = list(findings)
    kept = [finding for finding in found if finding.code not in ignored_codes]
    if form is FindingsFormat.JSON:
        print_json({"findings": [asdict(finding) for finding in kept]})
    elif form is FindingsFormat.SARIF:
        print_json(_sarif(kept, rules))
    else:
        _print_text(kept, len(found) - len(kept), examined)
    if unexamined:
        raise InputError("\n".join(unexamined))
    if has_errors(kept):
        raise typer.Exit(1)


def print_rules(rules: Iterable[Rule], form: FindingsFormat) -> None:
    if form is FindingsFormat.JSON:
        print_json({"rules": [asdict(rule) for rule in rules]})
    elif form is FindingsFormat.SARIF:
        print_json(_sarif([], list(rules)))
    else:
        rows = [(rule.code, rule.severity, rule.summary, rule.clause) for rule in rules]
        print_table(("code", "severity", "rule", "clause"), rows)


def _known_codes(ignore: Sequence[str], rules: Sequence[Rule]) -> set[str]:
    """A mistyped code is refused, since it would otherwise ignore nothing without a word."""
    codes = {rule.code.lower(): rule.code for rule in rules}
    wanted = [code for text in ignore for code in text.replace(",", " ").split()]
    if unknown := [code for code in wanted if code.lower() not in codes]:
        raise InputError(f"--ignore: no rule has the code {', '.join(unknown)}; the rules command lists them")
    return {codes[code.lower()] for code in wanted}


def _print_text(findings: Sequence[Finding], ignored: int, examined: str) -> None:
    for finding in findings:
        print(printable(f"{finding.location}: {finding.severity} {finding.code}: {finding.message}"))
        print(printable(f"    fix: {finding.fix} [{finding.clause}]"))
    counts = Counter(finding.severity for finding in findings)
    parts = [counted(counts[severity], severity) for severity in ("error", "warning", "note") if counts[severity]]
    summary = ", ".join(parts) or "no findings"
    print(summary + (f" in {examined}" if examined else "") + (f" ({ignored} ignored)" if ignored else ""))


def counted(number: int, noun: str) -> str:
    return f"{number} {noun}{'' if number == 1 else 's'}"


def _sarif(findings: Sequence[Finding], rules: Sequence[Rule]) -> dict[str, object]:
    from importlib.metadata import version

    descriptors = [
        {
            "id": rule.code,
            "shortDescription": {"text": rule.summary},
            "help": {"text": f"{rule.fix} [{rule.clause}]"},
            "defaultConfiguration": {"level": rule.severity},
        }
        for rule in rules
    ]
    results = [
        {
            "ruleId": finding.code,
            "level": finding.severity,
            "message": {"text": f"{finding.message} (fix: {finding.fix})"},
            "locations": [{"physicalLocation": _physical_location(finding.location)}],
            "properties": {"clause": finding.clause},
        }
        for finding in findings
    ]
    driver = {"name": "smgwkit", "version": version("smgwkit"), "rules": descriptors}
    return {
        "$schema": "https://json.schemastore.org/sarif-2.1.0.json",
        "version": "2.1.0",
        "runs": [{"tool": {"driver": driver}, "results": results}],
    }


def _physical_location(location: str) -> dict[str, object]:
    match = _LOCATION.fullmatch(location)
    assert match is not None
    path = Path(match["file"])
    uri = path.as_uri() if path.is_absolute() else quote(path.as_posix(), errors="surrogateescape")
    physical: dict[str, object] = {"artifactLocation": {"uri": uri}}
    if match["line"] and int(match["line"]) > 0:
        physical["region"] = {"startLine": int(match["line"])}
    return physical
