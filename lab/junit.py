"""JUnit XML, as CI servers read it."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from datetime import datetime
from typing import Literal
from xml.etree import ElementTree

from ..base.text import printable

Status = Literal["pass", "fail", "skip"]
_TAGS = {"fail": "failure", "skip": "skipped"}


@dataclass(frozen=True)
class Case:
    name: str
    status: Status
    message: str = ""
    duration_s: float = 0


@dataclass(frozen=True)
class Suite:
    name: str
    cases: Sequence[Case]
    started_at: datetime | None = None


def junit_xml(suites: Iterable[Suite]) -> str:
    root = ElementTree.Element("testsuites")
    every_case: list[Case] = []
    for suite in suites:
        every_case += suite.cases
        element = ElementTree.SubElement(root, "testsuite", {"name": _clean(suite.name)} | _totals(suite.cases))
        if suite.started_at:
            element.set("timestamp", suite.started_at.isoformat(timespec="seconds"))
        for case in suite.cases:
            names = {"classname": _clean(suite.name), "name": _clean(case.name)}
            child = ElementTree.SubElement(element, "testcase", names, time=f"{case.duration_s:.3f}")
            message = _clean(case.message)
            if tag := _TAGS.get(case.status):
                ElementTree.SubElement(child, tag, message=message.partition("\n")[0]).text = message
            elif message:
                ElementTree.SubElement(child, "system-out").text = message
    root.attrib.update(_totals(every_case))
    ElementTree.indent(root)
    return '<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(root, "us-ascii").decode() + "\n"


def _totals(cases: Sequence[Case]) -> dict[str, str]:
    return {
        "tests": str(len(cases)),
        "failures": str(sum(case.status == "fail" for case in cases)),
        "errors": "0",
        "skipped": str(sum(case.status == "skip" for case in cases)),
        "time": f"{sum(case.duration_s for case in cases):.3f}",
    }


def _clean(text: str) -> str:
    """XML cannot hold control characters, even escaped."""
    return "\n".join(printable(line) for line in text.split("\n"))
