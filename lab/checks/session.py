"""One run of `smgwkit check`, from the first word to the reports."""

from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass

from ...link.clock import Clock
from ...link.tunnel.trace import Sink
from ...profiles.dialect import Dialect
from .dialect import find_dialect
from .examining.examiner import Examiner, Target
from .examining.terms import ROLE_TITLES, Blocked, Role
from .model import Check, Report, Result
from .run import examine, forecast


@dataclass(frozen=True)
class Findings:
    reports: list[Report]
    dialect: Dialect | None

    def exit_status(self, *, strict: bool) -> int:
        if any(report.faults(strict=strict) for report in self.reports):
            return 1
        return 0 if all(report.is_complete for report in self.reports) else 2


async def run_session(
    plan: Sequence[tuple[Target, Sequence[Check]]],
    clock: Clock,
    *,
    say: Callable[[str], object],
    on_result: Callable[[Result], object],
    trace: Sink | None = None,
    dialect_name: str | None = None,
) -> Findings:
    reports: list[Report] = []
    examiners: list[Examiner] = []
    async with AsyncExitStack() as stack:
        for target, checks in plan:
            examiner = await stack.enter_async_context(Examiner(target, clock, trace))
            examiners.append(examiner)
            doing = "Waiting for the {} on {}" if target.role in Role.CLIENT else "Checking the {} at {}"
            say(f"{doing.format(ROLE_TITLES[target.role], examiner.address)}. {forecast(target.role, checks)}")
            reports.append(await examine(examiner, checks, on_result))
        try:
            dialect = await find_dialect(examiners, dialect_name) if dialect_name else None
        except Blocked as absence:
            say(f"The dialect is not known: {absence}")
            dialect = None
    return Findings(reports, dialect)
