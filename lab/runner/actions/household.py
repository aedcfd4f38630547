"""What happens to a house: the weather, the grid's state and frequency, and the household's choices."""

from datetime import timedelta
from typing import ClassVar

from pydantic import Field

from ....base.config import Seconds
from ....base.errors import InputError
from ....wire.messages import Phase
from ...devices.household import ApplianceSimulator
from ..needs import Need, known_simulators, our_ems
from ..run import Run
from ..spelling import spell_span
from ..step import Action
from .people import through_page

# The EMS needs this long to hold a machine back before the household presses its button.
_LOADING_S = 5


class Weather(Action):
    name: ClassVar[str] = "weather"
    needs: ClassVar[tuple[Need, ...]] = (known_simulators,)

    outdoor_c: float | None = Field(default=None, ge=-50, le=50)
    clearness: float | None = Field(default=None, ge=0, le=1)

    async def act(self, run: Run) -> str:
        changes = self.model_dump(include={"outdoor_c", "clearness"}, exclude_none=True)
        for site in self.sites(run):
            for device in site.equipment.devices.values():
                device.update()
            vars(site.equipment.surroundings).update(changes)
            for device in site.equipment.devices.values():
                device.update()
        return f"the weather changes: {', '.join(f'{name} {value:g}' for name, value in changes.items())}"


class GridState(Action):
    """The site's grid meter tells another state."""

    name: ClassVar[str] = "grid-state"
    needs: ClassVar[tuple[Need, ...]] = (known_simulators,)

    phase: Phase
    max_w: float = Field(default=30_000, ge=0, le=1e9)
    min_w: float = Field(default=-30_000, ge=-1e9, le=1e9)

    async def act(self, run: Run) -> str:
        for site in self.sites(run):
            if site.equipment.grid_meter is None:
                raise InputError(f"{site.name} needs `grid_meter: true`")
            site.equipment.grid_meter.set(colour=self.phase.value, max_w=self.max_w, min_w=self.min_w)
            run.grid_states.setdefault(site.name, []).append((run.clock.now(), self.phase, self.min_w, self.max_w))
        bounds = "" if self.phase is Phase.GREEN else f", from {self.min_w:g} to {self.max_w:g} W"
        return f"the grid meter tells {self.phase}{bounds}"


class Frequency(Action):
    name: ClassVar[str] = "frequency"
    needs: ClassVar[tuple[Need, ...]] = (known_simulators,)

    hz: float = Field(ge=0, le=100)

    async def act(self, run: Run) -> str:
        for site in self.sites(run):
            if not site.equipment.frequency_meter:
                raise InputError(f"{site.name} needs a `frequency_response`")
            site.equipment.frequency_meter.frequency_hz = self.hz
            run.frequencies.setdefault(site.name, []).append((run.clock.now(), self.hz))
        return f"the frequency is {self.hz:g} Hz"


class TakePart(Action):
    name: ClassVar[str] = "take-part"
    needs: ClassVar[tuple[Need, ...]] = (our_ems,)

    device: str
    takes_part: bool = True

    async def act(self, run: Run) -> str:
        for site in self.sites(run):
            device = site.ems.service.household.device(self.device)
            if not await through_page(run, site, "PATCH", {"takes_part": self.takes_part}, f"devices/{device.id}"):
                device.choose(takes_part=self.takes_part)
        return f"{self.device} {'takes' if self.takes_part else 'does not take'} part"


class LoadAppliance(Action):
    """The household asks for a run, and then loads the machine."""

    name: ClassVar[str] = "load-appliance"
    needs: ClassVar[tuple[Need, ...]] = (our_ems,)

    device: str
    ready_in: Seconds

    async def act(self, run: Run) -> str:
        end, machines = run.clock.now() + timedelta(seconds=self.ready_in), list[ApplianceSimulator]()
        for site in self.sites(run):
            if not isinstance(machine := site.equipment.device(self.device), ApplianceSimulator):
                raise InputError(f"{self.device} is no appliance")
            if not await through_page(run, site, "POST", {"latest_end": end.isoformat()}, f"devices/{self.device}/run"):
                site.ems.service.household.device(self.device).request_run(end)
            run.runs_due[site.name, self.device] = run.clock.now(), end
            machines.append(machine)
        await run.clock.sleep(_LOADING_S)
        for machine in machines:
            machine.load()
        return f"{self.device} is to be ready in {spell_span(self.ready_in)}"
