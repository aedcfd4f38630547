"""Expectations about the messages in the tunnels, and what the programs have made of them."""

from datetime import datetime, timedelta
from itertools import pairwise
from typing import ClassVar, Literal

from pydantic import Field

from ....base.config import Seconds
from ....base.errors import InputError
from ....wire.messages import Phase
from ...laboratory import Site
from ..needs import Need, our_aemp, our_ems, our_gateway, our_grid_operator, our_keys, our_part
from ..observer import MAX_TRACED_SITES
from ..record import Seen
from ..run import Run
from ..spelling import spell_span
from ..step import Expectation, at_each

_PARTY = {"aemp": "aEMP", "ems": "EMS"}


class MessagePassed(Expectation):
    """The gateway has relayed an MQTT message since the last action or fault began."""

    name: ClassVar[str] = "message"
    needs: ClassVar[tuple[Need, ...]] = (our_gateway,)

    to: Literal["aemp", "ems"]
    topic: str = ""
    """A part of the topic."""

    def describe(self) -> str:
        return f"a message{f' on {self.topic}' if self.topic else ''} reaches the {_PARTY[self.to]}"

    async def look(self, run: Run, since: datetime) -> Seen:
        sites = [site for site in self.sites(run) if site.name in run.observer.traced and not site.gateway.program]
        if not sites:
            raise InputError(f"messages are seen only at our own gateway, and at the first {MAX_TRACED_SITES} sites")
        start = run.last_event_at

        def at(site: Site) -> Seen:
            count = sum(
                name == site.name
                and (peer == "ems") == (self.to == "ems")
                and event.direction == "out"
                and event.summary.startswith("PUBLISH")
                and self.topic in event.summary
                and event.time >= start
                for name, peer, event in run.result.messages
            )
            return Seen(count > 0, f"{count} message{'s' * (count != 1)} to the {_PARTY[self.to]}")

        return at_each(sites, at)


class PhaseReceived(Expectation):
    """The EMS holds this phase."""

    name: ClassVar[str] = "phase"
    needs: ClassVar[tuple[Need, ...]] = (our_ems,)

    phase: Phase

    def describe(self) -> str:
        return f"the EMS has received {self.phase}"

    async def look(self, run: Run, since: datetime) -> Seen:
        def at(site: Site) -> Seen:
            ems = site.ems.service
            phase = ems.in_force.phase if ems.limits.orders else "no phase"
            return Seen(phase == self.phase, f"{phase} received")

        return at_each(self.sites(run), at)


class PricesReceived(Expectation):
    """The EMS holds the scenario's prices for the coming hours."""

    name: ClassVar[str] = "prices"
    needs: ClassVar[tuple[Need, ...]] = (our_ems,)

    hours: float = Field(default=12, gt=0)

    def describe(self) -> str:
        return f"the EMS has the prices of the next {self.hours:g} h"

    async def look(self, run: Run, since: datetime) -> Seen:
        now = run.clock.now()
        source = {(slot.start, slot.end): slot.eur_per_kwh for slot in run.result.prices}

        def at(site: Site) -> Seen:
            slots = [slot for slot in site.ems.service.prices.slots if slot.end > now]
            held_h = sum((slot.end - max(slot.start, now)) / timedelta(hours=1) for slot in slots)
            if any(
                abs(source.get((each.start, each.end), each.eur_per_kwh) - each.eur_per_kwh) > 1e-9 for each in slots
            ):
                return Seen(False, "the EMS's prices differ from the aEMP's")
            return Seen(held_h >= self.hours, f"{held_h:.0f} h of prices received")

        return at_each(self.sites(run), at)


class ReadingsStored(Expectation):
    """The aEMP has stored each site's readings, none twice, from the first until now."""

    name: ClassVar[str] = "readings"
    needs: ClassVar[tuple[Need, ...]] = (our_grid_operator,)

    max_gap: Seconds = 1000
    aemp: str | None = None

    def describe(self) -> str:
        return f"the aEMP has readings with no gap over {spell_span(self.max_gap)}"

    async def look(self, run: Run, since: datetime) -> Seen:
        aemp = run.aemp(self.aemp, steering=True)
        stored = {site.name: [each.at for each in await aemp.readings(site.name)] for site in self.sites(run)}

        def at(site: Site) -> Seen:
            times = stored[site.name]
            if site.ems.program:  # By the lab's clock, so that no reading dated ahead stands in for later ones.
                times = sorted({each.at for each in run.result.readings[site.name] if each.power_w is not None})
                refusals = [each.refusal for each in run.result.readings[site.name][-1:] if each.refusal]
                if refusals and not stored[site.name]:
                    return Seen(False, f"no reading is stored: {refusals[0]}")
            if not (times and stored[site.name]) or len(set(times)) < len(times):
                return Seen(
                    False, "a reading is stored twice" if len(set(times)) < len(times) else "no reading is stored"
                )
            gap_s = max(later - earlier for earlier, later in pairwise([*times, run.clock.now()])).total_seconds()
            return Seen(gap_s <= self.max_gap, f"{len(times)} readings, longest gap {spell_span(gap_s)}")

        return at_each(self.sites(run), at)


class KeysReplaced(Expectation):
    """The site has confirmed a newer key than it had at the last `rotate-keys`, and no step is under way."""

    name: ClassVar[str] = "keys"
    needs: ClassVar[tuple[Need, ...]] = (our_aemp, our_keys)

    layer: Literal["working", "management"] = "working"
    aemp: str | None = None

    def describe(self) -> str:
        return f"the {self.layer} key is replaced"

    async def look(self, run: Run, since: datetime) -> Seen:
        def at(site: Site) -> Seen:
            before, keys = run.keys_before.get(site.name), run.aemp(self.aemp).site(site.name).keys
            if before is None or keys is None:
                raise InputError("this needs a rotate-keys step before it")
            if keys.pending:
                return Seen(False, f"the step {keys.pending} is under way")
            is_new = getattr(keys, f"{self.layer}_counter") > getattr(before, f"{self.layer}_counter")
            return Seen(is_new, "the site has confirmed a new key" if is_new else "the key is the old one")

        return at_each(self.sites(run), at)


class Logged(Expectation):
    """One of our parts has logged these words since the last action or fault began."""

    name: ClassVar[str] = "log"
    needs: ClassVar[tuple[Need, ...]] = (our_part,)

    contains: str = Field(min_length=1)
    part: str | None = None

    def describe(self) -> str:
        return f"{f'the {self.part}' if self.part else 'a part'} logs {self.contains!r}"

    async def look(self, run: Run, since: datetime) -> Seen:
        names = {part.name for part in self.parts(run, self.part)} if self.part else None
        start = run.last_event_at
        lines = [line for line in run.result.log if line.at >= start and (names is None or line.part in names)]
        if found := [line for line in lines if self.contains in line.message]:
            return Seen(True, found[0].message)
        return Seen(False, f"it is in none of {len(lines)} lines" + "".join(f"; last: {x.message}" for x in lines[-1:]))
