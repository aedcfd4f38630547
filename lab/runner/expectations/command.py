"""The expectation about the aEMP's last command."""

from datetime import datetime
from typing import ClassVar, Literal

from ....aemp.fleet.models import Delivery
from ....base.errors import InputError
from ...laboratory import Site
from ..needs import Need, our_grid_operator
from ..record import Evidence, Seen
from ..run import Run
from ..step import at_each
from ..witnesses.choice import Witnessed, witness_of
from ..witnesses.terms import CLOCK_SLACK, Bounds, end_of


class CommandProgress(Witnessed):
    """The aEMP's own record of its last command. For the user's EMS to have obeyed, its witness must agree."""

    name: ClassVar[str] = "command"
    needs: ClassVar[tuple[Need, ...]] = (our_grid_operator,)

    state: Literal["sent", "acknowledged", "obeyed"] = "obeyed"
    aemp: str | None = None

    def describe(self) -> str:
        return f"the aEMP has its command as {self.state}"

    def describe_in(self, run: Run) -> str:
        is_own = self.state == "obeyed" and all(site.ems.program for site in self.sites(run))
        return "the device obeys the last command" if is_own else self.describe()

    async def hear(self, run: Run, since: datetime, until: datetime | None) -> Seen:
        if run.last_command is None:
            raise InputError("no phase has been ordered yet")
        command = await run.aemp(self.aemp, steering=True).command(run.last_command)
        deliveries = {each.site: each for each in command.deliveries or ()}
        if not (sites := [site for site in self.sites(run) if site.name in deliveries]):
            raise InputError(f"the last command went to no site that matches {self.site}")

        def at(site: Site) -> Seen:
            delivery, witness = deliveries[site.name], witness_of(run, site)
            if violation := _violation(delivery, site):
                return violation
            if self.state == "obeyed" and delivery.acknowledged_at:
                return witness.obeyed(delivery, since, until)
            if getattr(delivery, f"{self.state}_at"):
                return Seen(True, delivery.state)
            silence = "and not acknowledged" if delivery.sent_at else "since the site is not connected"
            cause = delivery.refusal or witness.program_end() or witness.refusal()
            return Seen(False, f"{delivery.state}, {silence}{f'; {cause}' if cause else ''}")

        return at_each(sites, at)


def _violation(delivery: Delivery, site: Site) -> Seen | None:
    if (at := delivery.violated_at) is None:
        return None
    if site.ems.program and (end := end_of(delivery)) and at + CLOCK_SLACK > end:
        return None  # It may be the rise after the end, by a slow clock. The witness knows when it arrived.
    bounds, power_w = Bounds(delivery.min_w, delivery.max_w), delivery.violated_w
    breach = "" if power_w is None else f": {bounds.spell_breach(power_w, at)}, as the device reports"
    return Seen(False, f"violated{breach}", Evidence(delivery.site, "reports", at, power_w, *bounds))
