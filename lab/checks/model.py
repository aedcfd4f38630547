"""What a check is, and what comes of it."""

from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, replace
from datetime import datetime
from enum import StrEnum
from typing import Literal

from .examining.evidence import Evidence
from .examining.examiner import Examiner
from .examining.terms import ROLE_TITLES, NotTested, Role

Level = Literal["must", "should"]
TOLD = "told-"
"""Begins the name of an experiment that runs only if the user says what else the device trusts."""


class Status(StrEnum):
    PASS = "pass"
    FAIL = "fail"
    NOT_TESTED = "not-tested"


@dataclass(frozen=True)
class Check:
    name: str
    requirements: tuple[str, ...]
    title: str
    fix: str
    roles: Role
    level: Level
    connections: int
    """How many it takes at most, beside the first one that all checks share."""
    run: Callable[[Examiner], Awaitable[str]]
    """Returns what it saw, or raises Failed or NotTested."""
    shares: tuple[tuple[str, int], ...] = ()
    """Those of `connections` that it has in common with other checks: the name of each experiment, and how many."""
    unseen: str = ""
    """Why it is never tested, if it is not."""


class Catalogue(list[Check]):
    def add(
        self,
        name: str,
        requirements: str,
        roles: Role,
        *,
        fix: str,
        level: Level = "must",
        connections: int = 0,
        shares: Mapping[str, int] | None = None,
    ) -> Callable[[Callable[[Examiner], Awaitable[str]]], Check]:
        """Register a function as a check. Its docstring is the title; `requirements` are separated by semicolons.

        `connections` counts what the check alone needs from a client, and `shares` what other checks need too.
        """

        def register(run: Callable[[Examiner], Awaitable[str]]) -> Check:
            ids, shared = tuple(each.strip() for each in requirements.split(";")), tuple((shares or {}).items())
            total = connections + sum(count for _, count in shared)
            self.append(Check(name, ids, run.__doc__ or name, fix, roles, level, total, run, shared))
            return self[-1]

        return register

    def add_untestable(self, name: str, requirements: str, roles: Role, title: str, why: str, level: Level) -> None:
        """List a requirement that cannot be seen from outside, so that no report hides it."""

        async def run(_examiner: Examiner) -> str:
            raise NotTested(why)

        run.__doc__ = title
        self.add(name, requirements, roles, fix="", level=level)(run)
        self[-1] = replace(self[-1], unseen=why)


@dataclass(frozen=True)
class Result:
    check: Check
    status: Status
    detail: str
    duration_s: float
    blocked: bool = False
    evidence: tuple[Evidence, ...] = ()


@dataclass(frozen=True)
class Report:
    role: Role
    address: str
    started_at: datetime
    results: tuple[Result, ...]

    @property
    def title(self) -> str:
        return f"{ROLE_TITLES[self.role]} at {self.address}"

    def faults(self, *, strict: bool = False) -> list[Result]:
        """The failures that count: of a MUST, and with `strict` of a SHOULD too."""
        return [each for each in self.results if each.status is Status.FAIL and (strict or each.check.level == "must")]

    @property
    def is_complete(self) -> bool:
        return not any(each.blocked for each in self.results)
