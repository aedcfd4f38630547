"""Expectations that measure how long something took. They use recorded times, so polling does not blur them."""

from datetime import datetime
from typing import ClassVar

from ....base.config import Seconds
from ....base.errors import InputError
from ....wire.messages import Phase
from ...laboratory import Site
from ..needs import Need, our_ems, our_gateway
from ..record import Seen
from ..run import Run
from ..spelling import spell_span
from ..step import Expectation, at_each


class _Timing(Expectation):
    at_most: Seconds
    at_least: Seconds = 0

    def subject(self) -> str:
        raise NotImplementedError

    def happened_at(self, run: Run, site: Site, start: datetime) -> datetime | None:
        raise NotImplementedError

    def describe(self) -> str:
        span = f"{spell_span(self.at_least)} to " if self.at_least else "at most "
        return f"{self.subject()}{'' if self.site == '*' else f' at {self.site}'} in {span}{spell_span(self.at_most)}"

    async def look(self, run: Run, since: datetime) -> Seen:
        start = run.last_event_at

        def at(site: Site) -> Seen:
            if (moment := self.happened_at(run, site, start)) is None:
                return Seen(False, f"not after {spell_span((run.clock.now() - start).total_seconds())}")
            took_s = (moment - start).total_seconds()
            link = f" at {site.plan.spec.powerline.bits_per_second:g} bit/s" if site.plan.spec.powerline else ""
            return Seen(self.at_least <= took_s <= self.at_most, f"took {spell_span(took_s)}{link}")

        return at_each(self.sites(run), at)


class TunnelTime(_Timing):
    """From the last action or fault, or else the start, until the gateway had a new tunnel."""

    name: ClassVar[str] = "tunnel-time"
    needs: ClassVar[tuple[Need, ...]] = (our_gateway,)

    def subject(self) -> str:
        return "a tunnel opens"

    def happened_at(self, run: Run, site: Site, start: datetime) -> datetime | None:
        return next((t.opened_at for t in run.result.tunnels if t.site == site.name and t.opened_at >= start), None)


class PhaseTime(_Timing):
    """From the last action or fault until the EMS received this phase."""

    name: ClassVar[str] = "phase-time"
    needs: ClassVar[tuple[Need, ...]] = (our_ems,)

    phase: Phase

    def subject(self) -> str:
        return f"{self.phase} arrives"

    def happened_at(self, run: Run, site: Site, start: datetime) -> datetime | None:
        if run.last_action_at is None:
            raise InputError("no phase has been ordered yet")
        orders = site.ems.service.limits.orders.values()
        return min((o.received_at for o in orders if o.phase == self.phase and o.received_at >= start), default=None)
