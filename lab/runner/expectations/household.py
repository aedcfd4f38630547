"""Expectations about a household. Power and temperature are the simulators' own, never what the EMS says."""

from datetime import datetime
from typing import ClassVar, Literal

from ....base.errors import InputError
from ...devices.household import ApplianceSimulator, HeatPumpSimulator
from ...laboratory import Site
from ..needs import Need, known_simulators, our_ems
from ..record import Evidence, Seen
from ..run import Run
from ..spelling import spell_span, spell_time
from ..step import Expectation, at_each
from ..witnesses.terms import METER_TOLERANCE_W
from .power import Bounded


def _require_reached(site: Site, device: str | None) -> None:
    """Simulators run by themselves, and then show nothing of the user's EMS."""
    if site.ems.program and not site.equipment.was_reached(device):
        raise InputError(f"your EMS has never spoken to {device or f'any simulator of {site.name}'}")


class HousePower(Bounded):
    """The power of the whole house at its meter, or of one `device`. It is negative where it is delivered."""

    name: ClassVar[str] = "house-power"

    device: str | None = None

    def describe(self) -> str:
        return f"{self.device or 'the house'} draws {self.bounds}"

    async def look(self, run: Run, since: datetime) -> Seen:
        def at(site: Site) -> Seen:
            samples = site.equipment.trace(since, self.device)
            _require_reached(site, self.device)
            for moment, power_w in samples:
                if not self.bounds.allow(power_w, METER_TOLERANCE_W):
                    evidence = Evidence(site.name, "simulators", moment, power_w, self.min_w, self.max_w)
                    return Seen(False, self.bounds.spell_breach(power_w, moment), evidence)
            lowest_w, highest_w = (pick(power_w for _, power_w in samples) for pick in (min, max))
            return Seen(True, f"{lowest_w:.0f} W" if lowest_w == highest_w else f"{lowest_w:.0f} to {highest_w:.0f} W")

        return at_each(self.sites(run), at)


class Comfort(Expectation):
    """Since the start, the house has stayed within its heat pump's band."""

    name: ClassVar[str] = "comfort"
    needs: ClassVar[tuple[Need, ...]] = (known_simulators,)

    device: str
    tolerance_k: float = 0.3

    def describe(self) -> str:
        return f"the house stays within the band of {self.device}"

    async def look(self, run: Run, since: datetime) -> Seen:
        def at(site: Site) -> Seen:
            if not isinstance(pump := site.equipment.device(self.device), HeatPumpSimulator):
                raise InputError(f"{self.device} is no heat pump")
            _require_reached(site, self.device)
            lowest_c, highest_c = (pick(celsius for _, celsius in pump.temperatures) for pick in (min, max))
            holds = (
                pump.device.min_c - self.tolerance_k <= lowest_c <= highest_c <= pump.device.max_c + self.tolerance_k
            )
            return Seen(holds, f"{lowest_c:.1f} to {highest_c:.1f} °C")

        return at_each(self.sites(run), at)


class RanOnce(Expectation):
    """Since it was last loaded, the appliance has run once, unbroken and in time."""

    name: ClassVar[str] = "ran-once"
    needs: ClassVar[tuple[Need, ...]] = (our_ems,)

    device: str

    def describe(self) -> str:
        return f"{self.device} runs once, unbroken and in time"

    async def look(self, run: Run, since: datetime) -> Seen:
        def at(site: Site) -> Seen:
            machine, due = site.equipment.device(self.device), run.runs_due.get((site.name, self.device))
            if not isinstance(machine, ApplianceSimulator) or due is None:
                raise InputError("ran-once needs a load-appliance step before it")
            runs = [each for each in machine.runs if each.started_at >= due[0]]
            if len(runs) != 1 or runs[0].ended_at is None:
                return Seen(False, f"{len(runs)} runs begun, and {sum(bool(each.ended_at) for each in runs)} ended")
            text = f"{spell_time(runs[0].started_at)} to {spell_time(runs[0].ended_at)}"
            # A start takes a few seconds to reach the machine.
            is_in_time = (runs[0].ended_at - due[1]).total_seconds() <= 10
            paused_s = runs[0].paused_s
            return Seen(is_in_time and not paused_s, f"{text}, paused for {spell_span(paused_s)}" if paused_s else text)

        return at_each(self.sites(run), at)


class Unkept(Expectation):
    """The EMS says on its page, and in its record of limits, that it cannot keep a limit."""

    name: ClassVar[str] = "unkept"
    needs: ClassVar[tuple[Need, ...]] = (our_ems,)

    bound: Literal["max", "min"]

    def describe(self) -> str:
        return f"the EMS says that it cannot keep P{self.bound}"

    async def look(self, run: Run, since: datetime) -> Seen:
        recorded = {site.name: await site.ems.service.recorder.read(run.clock.now()) for site in self.sites(run)}

        def at(site: Site) -> Seen:
            said = [each for each in site.ems.service.recorder.unkept if each.bound == self.bound]
            if not said or not any(each.unkept_at and not each.obeyed for each in recorded[site.name]):
                return Seen(False, "it says nothing of the kind")
            return Seen(True, f"{said[0].power_w:.0f} W against {said[0].limit_w:g} W")

        return at_each(self.sites(run), at)
