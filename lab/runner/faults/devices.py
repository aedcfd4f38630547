"""Faults on the line to a simulated meter or household device."""

from collections.abc import AsyncGenerator
from contextlib import asynccontextmanager
from typing import ClassVar

from ...devices.tcp_device import FaultyAnswers, LineFault
from ...laboratory import Site
from ..needs import Need, known_device
from ..run import Run
from ..step import Fault, Firing


class _LineFault(Fault):
    fault: ClassVar[LineFault]
    needs: ClassVar[tuple[Need, ...]] = (known_device,)

    device: str
    """A meter's or a device's id, or `grid` for the grid meter."""

    def target(self) -> str:
        return f"{self.device} of {super().target()}"

    def _simulator(self, site: Site) -> FaultyAnswers:
        equipment = site.equipment
        if self.device == "grid" and equipment.grid_meter:
            return equipment.grid_meter
        if self.device in equipment.devices or not equipment.meters:
            return equipment.device(self.device)
        return equipment.meter(self.device)

    @asynccontextmanager
    async def inject(self, run: Run, fire: Firing) -> AsyncGenerator[None]:
        simulators = [self._simulator(site) for site in self.sites(run)]
        for simulator in simulators:
            simulator.fail(self.fault, on_spoiled=lambda: fire(f"{self.device} was asked, and its answer spoiled"))
        yield
        for simulator in simulators:
            simulator.recover()


class Silent(_LineFault):
    name: ClassVar[str] = "silent"
    fault: ClassVar[LineFault] = LineFault.SILENT


class BadChecksum(_LineFault):
    name: ClassVar[str] = "bad-checksum"
    fault: ClassVar[LineFault] = LineFault.BAD_CHECKSUM


class TornFrame(_LineFault):
    name: ClassVar[str] = "torn-frame"
    fault: ClassVar[LineFault] = LineFault.TORN
