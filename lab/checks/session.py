"""One run of `smgwkit check`, from the first word to the reports."""

import asyncio
from collections.abc import Callable, Sequence
from contextlib import AsyncExitStack
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase

from ...base.errors import InputError, LinkError
from ...link.clock import Clock
from ...link.tunnel.trace import Sink
from ...profiles.dialect import Dialect
from . import vendor as vendors
from .advice import advised
from .dialect import find_dialect
from .examiners import examiner_for
from .examining.examiner import Examiner, Target
from .examining.terms import ROLE_TITLES, NotTested, Role
from .model import Check, Report, Result, Status
from .run import CHECKS, choose, examine, forecast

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


def plan_for(
    targets: Sequence[Target], vendor: Dialect | None, only: Sequence[str], skip: Sequence[str], *, quick: bool = False
) -> Plan:
    """`choose` and `for_vendor` in one, so that `only` and `skip` can name the check that a vendor adds."""
    roles = [each.role for each in targets]
    wanted, unwanted = (
        [pattern for listed in patterns for each in listed.split(",") if (pattern := each.strip().lower())]
        for patterns in (only, skip)
    )
    names = [check.name for check in CHECKS if any(role in check.roles for role in roles)]
    its_names = [vendors.CHECK_NAME, *([f"{vendors.CHECK_NAME} {vendor.name}"] if vendor else [])]
    naming_it = {each for each in (*wanted, *unwanted) if any(fnmatchcase(name, each) for name in its_names)}
    naming_it_alone = {each for each in naming_it if not any(fnmatchcase(name, each) for name in names)}
    if naming_it_alone & set(wanted) and (not vendor or Role.AEMP in roles):
        raise InputError(f"the check {vendors.CHECK_NAME!r} runs only with --vendor, against a CLS or a gateway")
    others, skipped = ([each for each in listed if each not in naming_it_alone] for listed in (wanted, unwanted))
    if wanted and not others:
        choose(roles, (), skipped)  # A misspelt name is still refused.
        chosen = {role: list[Check]() for role in roles}
    else:
        chosen = choose(roles, others if wanted else only, skipped, quick=quick)
    plan = for_vendor([(each, chosen[each.role]) for each in targets], vendor)
    if naming_it & set(unwanted):
        plan = [(target, [each for each in checks if each.name != vendors.CHECK_NAME]) for target, checks in plan]
    if not any(checks for _, checks in plan):
        raise InputError("this choice leaves no check")
    return plan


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

        def take(result: Result) -> None:
            record(number, result := advised(result, examiner))
            on_result(result)

        await examine(examiner, checks, take)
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
