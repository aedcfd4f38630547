"""Expectations about the feeder, the quota of a group, and trades."""

from datetime import datetime
from typing import ClassVar

from pydantic import Field

from ....base.config import Seconds
from ....base.errors import InputError
from ...laboratory import Site
from ..actions.grid import feeder_of
from ..needs import Need, our_grid_operator
from ..record import Seen
from ..run import Run
from ..spelling import spell_time
from ..step import Expectation, at_each
from ..witnesses.choice import require_driven
from ..witnesses.terms import METER_TOLERANCE_W, binding_quotas


class FeederWithinLimits(Expectation):
    """Since the last `charge` step, or else the start, pandapower's power flow was within the limits throughout."""

    name: ClassVar[str] = "feeder"

    max_loading_percent: float = Field(default=100, gt=0)
    min_voltage_pu: float = Field(default=0.9, gt=0, le=1.5)
    overloaded: bool = False
    """Expect the opposite: it was past a limit at some time."""

    def describe(self) -> str:
        loading, voltage = f"{self.max_loading_percent:g}% loading", f"{self.min_voltage_pu:g} pu"
        if self.overloaded:
            return f"the feeder goes above {loading} or below {voltage}"
        return f"the feeder stays within {loading} and above {voltage}"

    async def look(self, run: Run, since: datetime) -> Seen:
        require_driven(self.sites(run))
        watch, now = feeder_of(run), run.clock.now()
        start = max((at for at, _ in run.requests.values()), default=run.result.started_at)
        watch.judged[start] = now
        states = watch.states(start, now)
        at, _, fullest = max(states, key=lambda span: span[2].loading_percent)
        lowest = min((state for _, _, state in states), key=lambda state: state.voltage_pu)
        is_past = fullest.loading_percent > self.max_loading_percent or lowest.voltage_pu < self.min_voltage_pu
        text = f"up to {fullest.loading_percent:.0f}% at {fullest.branch} at {spell_time(at)}"
        return Seen(is_past == self.overloaded, f"{text}, down to {lowest.voltage_pu:.3f} pu at {lowest.bus}")


class GroupQuotaKept(Expectation):
    """Since the start, the wallboxes together have never drawn more than the sum of their quotas."""

    name: ClassVar[str] = "group-quota"
    needs: ClassVar[tuple[Need, ...]] = (our_grid_operator,)

    grace: Seconds = 15
    """The time allowed after an order that lowers the sum."""

    def describe(self) -> str:
        return "the wallboxes together keep the sum of their quotas"

    async def look(self, run: Run, since: datetime) -> Seen:
        sites, fullest = self.sites(run), None
        require_driven(sites)
        for _, start, end, quota_w in binding_quotas(run, sites, self.grace):
            changes = {at for site in sites for at, _ in site.wallbox.trace if start < at <= end}
            for moment in sorted({start, *changes}):
                power_w = sum(site.wallbox.power_at(moment) for site in sites)
                if power_w > quota_w + METER_TOLERANCE_W:
                    return Seen(False, f"{power_w:.0f} W at {spell_time(moment)}, under a quota of {quota_w:g} W")
                fullest = max(fullest or (0.0, quota_w), (power_w, quota_w))
        if fullest is None:
            return Seen(False, "at no time did every site have a quota")
        return Seen(True, f"at most {fullest[0]:.0f} W, under a quota of {fullest[1]:g} W")


class Bought(Expectation):
    """By the aEMP's record, the site now holds just this quota of other sites."""

    name: ClassVar[str] = "bought"
    needs: ClassVar[tuple[Need, ...]] = (our_grid_operator,)

    sellers: dict[str, int]
    """The power in W from each. Empty means none."""
    aemp: str | None = None

    def describe(self) -> str:
        return f"{'each site' if self.site == '*' else self.site} has bought {_spell_purchases(self.sellers)}"

    async def look(self, run: Run, since: datetime) -> Seen:
        if (relay := run.aemp(self.aemp, steering=True).trade_relay) is None:
            raise InputError("this step needs `trading` in the scenario")

        def at(site: Site) -> Seen:
            bought_w = relay.bought_w(site.name, run.clock.now())
            return Seen(bought_w == self.sellers, _spell_purchases(bought_w))

        return at_each(self.sites(run), at)


def _spell_purchases(bought_w: dict[str, int]) -> str:
    return " and ".join(f"{power_w} W from {seller}" for seller, power_w in sorted(bought_w.items())) or "nothing"
