"""What happens to a site's meters."""

from datetime import date
from typing import ClassVar, Literal

from pydantic import Field

from ....base.errors import InputError
from ....link.administration.readout import ReadoutRequest
from ...spec.equipment import Watts
from ..run import Run
from ..step import Action


class MeterPower(Action):
    """On a meter that feeds others, this is power that none of them counts."""

    name: ClassVar[str] = "meter-power"

    meter: str
    power_w: Watts

    async def act(self, run: Run) -> str:
        for site in self.sites(run):
            site.equipment.set_meter_power(self.meter, self.power_w)
        return f"{self.power_w:g} W flow through {self.meter}"


class ExchangeMeter(Action):
    """Another meter, which counts from zero, takes its place unannounced."""

    name: ClassVar[str] = "exchange-meter"

    meter: str
    serial: str = Field(default="19999999", pattern=r"^[0-9]{8}$")

    async def act(self, run: Run) -> str:
        for site in self.sites(run):
            site.equipment.exchange_meter(self.meter, self.serial)
        return f"{self.meter} is exchanged"


class Readout(Action):
    """The GWA has the gateway send an evaluation's values now."""

    name: ClassVar[str] = "readout"

    meter: str
    taf: Literal[6, 9, 10, 14]
    day: date | None = None

    async def act(self, run: Run) -> str:
        for site in self.sites(run):
            profiles = site.plan.tunnel_profiles.evaluation
            found = [each.id for each in profiles if (each.taf, each.channels[0].meter) == (self.taf, self.meter)]
            if not found:
                raise InputError(f"{site.name} has no TAF {self.taf} for a meter {self.meter!r}")
            request = ReadoutRequest(profile=found[0], reason="asked for in a scenario", day=self.day)
            await run.lab.operator.command(site.plan.gateway_id, "POST", "readout", request)
        return f"the GWA asks for TAF {self.taf} of {self.meter}"
