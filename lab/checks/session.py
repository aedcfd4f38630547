"""One run of `smgwkit check`, from the first word to the reports."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, field, replace

from ...base.errors import LinkError
from ...link.clock import Clock
from ...link.tunnel.trace import Sink
from ...profiles.dialect import Dialect
from . import vendor as vendors
from .dialect import find_dialect
from .examiners import examiner_for
from .examining.examiner import Examiner, Target
from .examining.terms import ROLE_TITLES, NotTested, Role
from .model import Check, Report, Result, Status
from .run import examine, forecast

Plan = Sequence[tuple[Target, Sequence[Check]]]


@dataclass
class Findings:
    reports: list[Report] = field(default_factory=list[Report])
    dialect: Dialect | None = None
    """What a gateway was found to speak."""
    vendor: Dialect | None = None
    """What we were told to play or to expect."""
    interrupted: bool = False

    @property
    def caveat(self) -> str | None:
        """Why this run cannot vouch for the device, whatever it found."""
        results = [result for report in self.reports for result in report.results]
        if self.interrupted:
            return "Incomplete: the run was interrupted."
        if all(each.status is Status.NOT_TESTED for each in results):
            return "Nothing could be tested."
        if not all(report.is_complete for report in self.reports):
            return "Incomplete: for some checks the device was not there, or gave us no tunnel."
        return None

    def exit_status(self, *, strict: bool) -> int:
        if self.interrupted:
            return 130
        if any(report.faults(strict=strict) for report in self.reports):
            return 1
        return 2 if self.caveat else 0


def for_vendor(plan: Plan, vendor: Dialect | None) -> Plan:
    """The plan to give to `run_session` together with `vendor`."""
    if not vendor:
        return plan
    for target, _ in plan:
        vendors.require_fitting_key(vendor, target)
    return [(target, vendors.under(vendor, target.role, checks)) for target, checks in plan]


async def run_session(
    plan: Plan,
    clock: Clock,
    *,
    say: Callable[[str], object],
    on_result: Callable[[Result], object],
    trace: Sink | None = None,
    dialect_name: str | None = None,
    vendor: Dialect | None = None,
    survives_cancel: bool = False,
) -> Findings:
    """With `survives_cancel`, a run that is cancelled returns what it has, and the other checks as not tested."""
    found = Findings([Report(each.role, str(each.address), clock.now(), ()) for each, _ in plan], vendor=vendor)
    examiners: list[Examiner] = []

    def record(number: int, result: Result) -> None:
        found.reports[number] = replace(found.reports[number], results=(*found.reports[number].results, result))

    def leave_out(number: int, why: str, *, blocked: bool) -> None:
        for check in plan[number][1][len(found.reports[number].results) :]:
            record(number, Result(check, Status.NOT_TESTED, why, 0, blocked))

    async def run_one(number: int, target: Target, checks: Sequence[Check]) -> None:
        examiner = await stack.enter_async_context(examiner_for(target, clock, trace, vendor))
        found.reports[number] = Report(target.role, str(examiner.address), clock.now(), ())
        outlook = forecast(target.role, checks, told=bool(target.keys.trusted))
        doing = "Waiting for the {} on {}" if target.role in Role.CLIENT else "Checking the {} at {}"
        say(f"{doing.format(ROLE_TITLES[target.role], examiner.address)}. {outlook}")
        found.reports[number] = await examine(examiner, checks, lambda it: (record(number, it), on_result(it)))
        examiners.append(examiner)

    try:
        async with AsyncExitStack() as stack:
            for number, (target, checks) in enumerate(plan):
                why, blocked = vendor and vendors.lacks_scenario(vendor, target.role), False
                try:
                    if not why:
                        await run_one(number, target, checks)
                except LinkError as absence:
                    if not examiners:
                        raise
                    why, blocked = str(absence), True  # What a gateway's first port gave is still worth a report.
                if why:
                    say(f"Not checking the {found.reports[number].title}: {why}.")
                    leave_out(number, why, blocked=blocked)
            found.dialect = await _dialect_of(examiners, dialect_name, say) if dialect_name else None
    except asyncio.CancelledError:
        if not survives_cancel:
            raise
        found.interrupted = True
        for number in range(len(plan)):
            leave_out(number, "the run was interrupted", blocked=True)
    return found


async def _dialect_of(examiners: Sequence[Examiner], name: str, say: Callable[[str], object]) -> Dialect | None:
    try:
        return await find_dialect(examiners, name)
    except NotTested as reason:
        say(f"The dialect is not known: {reason}")
        return None
