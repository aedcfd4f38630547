"""Which witness a site has, and the expectations that ask one."""

from datetime import datetime, timedelta
from typing import ClassVar

from ....base.errors import InputError, SmgwkitError
from ...laboratory import Site
from ..record import Seen
from ..review import POLL_S, objection
from ..run import Run
from ..step import Expectation
from .reports import Reports
from .terms import Witness
from .wallbox import LentMeter, Meter, undriven


def witness_of(run: Run, site: Site) -> Witness:
    """Whoever brings a car to the lab's wallbox means that box, as much as one who names it."""
    if not site.ems.program:
        return Meter(run, site)
    hears_no_reports = all(aemp.program for aemp in run.lab.spec.aemps)
    is_lent = site.plan.spec.wallbox or site.wallbox.demands or hears_no_reports
    return LentMeter(run, site) if is_lent else Reports(run, site)


def require_driven(sites: list[Site]) -> None:
    for site in sites:
        if cause := undriven(site):
            raise InputError(f"the lab's wallbox at {site.name} shows nothing: {cause}")


class Witnessed(Expectation):
    """A time that is judged by reports ends with the first reading after it, and the timeline waits for that."""

    # Whether it judges a time even without `during`.
    looks_back: ClassVar[bool] = False

    async def hear(self, run: Run, since: datetime, until: datetime | None) -> Seen:
        raise NotImplementedError

    def goes_by_reports(self, run: Run) -> bool:
        return all(witness_of(run, site).source == "reports" for site in self.sites(run))

    async def look(self, run: Run, since: datetime) -> Seen:
        return await self.hear(run, since, None)

    async def conclude(self, run: Run, since: datetime, seen: Seen) -> Seen:
        if not ((self.during or self.looks_back) and any(site.ems.program for site in self.sites(run))):
            return seen
        until = run.clock.now()
        try:
            while (seen := await self.hear(run, since, until)).is_open:
                await run.clock.sleep(POLL_S)
            heard_at = run.clock.now()
            if seen.holds and seen.reviews:
                if failure := await objection(run, seen.reviews):
                    return failure
                if run.clock.now() - heard_at >= timedelta(seconds=POLL_S):  # A backlog may have filled a gap.
                    again = await self.hear(run, since, until)
                    return again if again.holds else seen
        except SmgwkitError as error:
            return Seen(False, str(error))
        return seen
