"""Expectations about profiles and tunnels."""

from datetime import datetime
from itertools import accumulate
from typing import ClassVar

from pydantic import Field

from ....base.config import Seconds
from ...laboratory import Site
from ..needs import Need, our_gateway
from ..record import Seen, TunnelRecord
from ..run import Run
from ..spelling import spell_span, spell_time
from ..step import Expectation, at_each


class ProfilesHeld(Expectation):
    """The profiles that the GWA reads back from the gateway equal those that were meant for it."""

    name: ClassVar[str] = "profiles"

    def describe(self) -> str:
        return "the gateway gives back the HAN, WAN and proxy profile"

    async def look(self, run: Run, since: datetime) -> Seen:
        held = {site.name: await run.lab.operator.profiles(site.plan.gateway_id) for site in self.sites(run)}

        def compare(site: Site) -> Seen:
            meant, found = site.plan.tunnel_profiles.by_id(), held[site.name].by_id()
            if wrong := [name for name, profile in meant.items() if found.get(name) != profile]:
                return Seen(False, f"{', '.join(wrong)} came back changed, or not at all")
            return Seen(True, f"{len(meant)} profiles read back unchanged")

        return at_each(self.sites(run), compare)


class TunnelOpen(Expectation):
    """The gateway has a tunnel to each aEMP, or with `open: false` none."""

    name: ClassVar[str] = "tunnel"

    open: bool = True
    aemp: str | None = None

    def describe(self) -> str:
        return f"{'a' if self.open else 'no'} tunnel is open{f' to {self.aemp}' if self.aemp else ''}"

    async def look(self, run: Run, since: datetime) -> Seen:
        wanted = {self.aemp} if self.aemp else set(run.lab.aemps)
        listed = {
            site.name: {each.emt_id: each.scenario for each in await run.lab.operator.tunnels(site.plan.gateway_id)}
            for site in self.sites(run)
            if site.gateway.program
        }

        def at(site: Site) -> Seen:
            records = [each for each in run.result.tunnels if each.site == site.name and each.aemp in wanted]
            standing = listed.get(site.name) or {
                each.aemp: f"{each.scenario}, {each.wan_tls.split()[0]}" for each in records if not each.closed_at
            }
            if wanted & standing.keys() and not self.open:
                return Seen(False, "a tunnel is open")
            if not self.open and (status := site.ems.exit_status) is not None:
                return Seen(False, f"no tunnel, but only because your program has ended with status {status}")
            if change := _change_since(records, since, is_open=self.open):
                return Seen(False, change)
            if missing := wanted - standing.keys():
                last = [each.reason for each in records if each.aemp in missing][-1:]
                return Seen(
                    not self.open, f"no tunnel to {min(missing)}" + "".join(f"; last closed: {r}" for r in last)
                )
            return Seen(True, f"tunnel open ({standing[min(wanted)]})")

        return at_each(self.sites(run), at)


class TunnelHistory(Expectation):
    """The tunnels to each aEMP since the start: how many there were, the oldest, and the longest time without one."""

    name: ClassVar[str] = "tunnels"
    needs: ClassVar[tuple[Need, ...]] = (our_gateway,)

    at_least: int = Field(default=1, ge=1)
    max_age: Seconds | None = None
    max_gap: Seconds | None = None

    def describe(self) -> str:
        terms = [f"at least {self.at_least} tunnels"]
        terms += [] if self.max_age is None else [f"none older than {spell_span(self.max_age)}"]
        terms += [] if self.max_gap is None else [f"no gap over {spell_span(self.max_gap)}"]
        return ", ".join(terms)

    async def look(self, run: Run, since: datetime) -> Seen:
        now = run.clock.now()

        def at(site: Site) -> Seen:
            own = [each for each in run.result.tunnels if each.site == site.name]
            spans = [[(t.opened_at, t.closed_at or now) for t in own if t.aemp == aemp] for aemp in run.lab.aemps]
            count = min(map(len, spans))
            age_s = max(((end - start).total_seconds() for each in spans for start, end in each), default=0)
            gap_s = max(_longest_gap_s(each, now) for each in spans)
            limits = ((age_s, self.max_age), (gap_s, self.max_gap))
            holds = count >= self.at_least and all(limit is None or value <= limit for value, limit in limits)
            return Seen(holds, f"{count} tunnels, the oldest {spell_span(age_s)}, longest gap {spell_span(gap_s)}")

        return at_each(self.sites(run), at)


def _change_since(records: list[TunnelRecord], since: datetime, *, is_open: bool) -> str | None:
    """What has happened between two looks."""
    for each in records:
        if not is_open and each.opened_at > since:
            return f"a tunnel opened at {spell_time(each.opened_at)}"
        if is_open and (end := each.closed_at) and end > since:
            others = (other for other in records if other is not each and other.aemp == each.aemp)
            if not any(other.opened_at <= end and not (other.closed_at and other.closed_at <= end) for other in others):
                return f"the tunnel closed at {spell_time(end)}: {each.reason}"
    return None


def _longest_gap_s(spans: list[tuple[datetime, datetime]], now: datetime) -> float:
    """After the first has opened. They may overlap, as when an aEMP asks for the next HKS4 tunnel in time."""
    covered_until = accumulate((end for _, end in spans), max)
    next_starts = [*(start for start, _ in spans[1:]), now]
    return max([0, *((start - end).total_seconds() for end, start in zip(covered_until, next_starts, strict=False))])
