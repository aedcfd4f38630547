"""What people do in a scenario: the administrator, the household and the aEMP's operator."""

import json
from datetime import timedelta
from typing import Any, ClassVar, Literal

from pydantic import Field

from ....base.config import Seconds
from ....base.errors import InputError, RefusedError
from ....link.tunnel.channel import dial
from ....link.tunnel.http import HttpClient, Request
from ....profiles.models.connections import ProfileSet
from ....wire.engine import Engine
from ....wire.messages import GridState, Phase, Prices
from ...devices.car import Car
from ...laboratory import Site
from ...part import start_program, stop_program
from ...spec.lab import Command
from ..needs import Need, our_aemp, our_ems, our_grid_operator, our_keys
from ..run import Run
from ..spelling import spell_span
from ..step import Action


class Wait(Action):
    """Nothing: only `at` or `after` counts."""

    name: ClassVar[str] = "wait"

    async def play(self, run: Run, location: str) -> None:
        pass


class Configure(Action):
    """The GWA sends the HAN, WAN and proxy profile, one request each. Without this step, gateways start with them."""

    name: ClassVar[str] = "configure"

    async def act(self, run: Run) -> str:
        for site in self.sites(run):
            for profile in site.plan.tunnel_profiles.all():
                await run.lab.operator.change_profiles(site.plan.gateway_id, ProfileSet.of([profile]))
        return "the GWA sends the HAN, WAN and proxy profile"


class Connect(Action):
    """The GWA commands an HKS4 tunnel. Our aEMP asks for that by itself."""

    name: ClassVar[str] = "connect"

    async def act(self, run: Run) -> str:
        for site in self.sites(run):
            for proxy in site.plan.tunnel_profiles.proxy if site.plan.hks == 4 else ():
                await run.lab.operator.open_tunnel(site.plan.gateway_id, proxy.id)
        return "the GWA commands the HKS4 tunnels"


class PlugIn(Action):
    """A car arrives."""

    name: ClassVar[str] = "plug-in"

    room_kwh: float = Field(default=100, ge=0)
    """How much its battery can take."""
    phases: Literal[1, 2, 3] = 3
    max_a: float = Field(default=16, ge=6, le=63)
    draw_share: float = Field(default=1, gt=0, le=1)

    async def act(self, run: Run) -> str:
        for site in self.sites(run):
            site.wallbox.plug_in(Car(self.room_kwh, phases=self.phases, max_a=self.max_a, draw_share=self.draw_share))
        return "a car is plugged in"


class Unplug(Action):
    """The car leaves."""

    name: ClassVar[str] = "unplug"

    async def act(self, run: Run) -> str:
        for site in self.sites(run):
            site.wallbox.unplug()
        return "the car is unplugged"


class Charge(Action):
    """The household asks for a charge, through the EMS's page if the scenario has `web: true`."""

    name: ClassVar[str] = "charge"
    needs: ClassVar[tuple[Need, ...]] = (our_ems,)

    energy_kwh: float = Field(gt=0, le=500)
    leaves_in: Seconds | None = None
    """Without it, the car charges at once."""

    async def act(self, run: Run) -> str:
        now = run.clock.now()
        departure = None if self.leaves_in is None else now + timedelta(seconds=self.leaves_in)
        for site in self.sites(run):
            wish = {"energy_kwh": self.energy_kwh, "departure": departure and departure.isoformat()}
            if not await through_page(run, site, "POST", wish):
                site.ems.service.request_charge(self.energy_kwh, departure)
            run.requests[site.name] = now, departure
        when = "at once" if self.leaves_in is None else f"within {spell_span(self.leaves_in)}"
        return f"the household asks for {self.energy_kwh:g} kWh {when}"


class StopCharge(Action):
    """The household stops the charge."""

    name: ClassVar[str] = "stop-charge"
    needs: ClassVar[tuple[Need, ...]] = (our_ems,)

    async def act(self, run: Run) -> str:
        for site in self.sites(run):
            if not await through_page(run, site, "DELETE", None):
                site.ems.service.stop_charge()
        return "the household stops the charge"


async def through_page(
    run: Run, site: Site, method: str, body: dict[str, Any] | None, path: str = "wallboxes/wallbox/charge"
) -> bool:
    """Ask the EMS's API, and say whether it has one."""
    if (address := site.ems.service.web_address) is None:
        return False
    channel = await dial(address, Engine(), run.clock)
    content = json.dumps(body).encode() if body else b""
    request = Request(method, f"/api/v1/{path}", content, {"content-type": "application/json"})
    try:
        response = await HttpClient(channel, run.clock, str(address)).request(request)
    finally:
        channel.close()
    if response.status >= 300:
        raise RefusedError(f"the page answered {response.status}: {response.body[:200].decode(errors='replace')}")
    return True


class SetPhase(Action):
    """The aEMP orders a phase, now or announced for later."""

    name: ClassVar[str] = "phase"
    needs: ClassVar[tuple[Need, ...]] = (our_grid_operator,)

    phase: Phase
    max_w: float | None = Field(default=None, ge=0)
    """In place of the site's contractual quota."""
    min_w: float | None = None
    quotas_w: dict[str, float] = Field(default_factory=dict[str, float])
    """Quotas for single sites. With no other target, only these get the command."""
    transformer: str | None = None
    substation: str | None = None
    starts_in: Seconds = 0
    lasts: Seconds | None = None
    aemp: str | None = None

    async def act(self, run: Run) -> str:
        start = run.clock.now() + timedelta(seconds=self.starts_in)
        command = await run.aemp(self.aemp, steering=True).set_phase(
            self.phase,
            sites=None if self.site == "*" else [site.name for site in self.sites(run)],
            transformer=self.transformer,
            substation=self.substation,
            start=start if self.starts_in else None,
            end=None if self.lasts is None else start + timedelta(seconds=self.lasts),
            max_w=self.max_w,
            min_w=self.min_w,
            quotas_w=self.quotas_w or None,
        )
        run.last_command = command.id
        group = self.transformer or self.substation or (self.site != "*" and self.site)
        details = [
            f" for {group}" if group else "",
            f", to start in {spell_span(self.starts_in)}" if self.starts_in else "",
            f", for {spell_span(self.lasts)}" if self.lasts else "",
        ]
        return f"the aEMP orders {self.phase}{''.join(details)}"


class Overstep(Action):
    """An aEMP sends the kind of message that is not its own: a supplier red, or a grid operator prices."""

    name: ClassVar[str] = "overstep"
    needs: ClassVar[tuple[Need, ...]] = (our_aemp,)

    aemp: str

    async def act(self, run: Run) -> str:
        aemp, now = run.aemp(self.aemp), run.clock.now()
        if aemp.config.role == "both":
            raise InputError(f"{self.aemp} has both roles, so it cannot overstep")
        message = (
            GridState(id=2**62, sent_at=now, phase=Phase.RED, max_w=0)
            if aemp.config.role == "supplier"
            else Prices(sent_at=now, slots=tuple(run.result.prices[:1]))
        )
        for site in self.sites(run):
            aemp.exchange.send(site.name, message.kind, message.encode())
        return f"{self.aemp} sends a {message.kind} message, which it may not"


class RotateKeys(Action):
    """The aEMP replaces a key through the tunnel."""

    name: ClassVar[str] = "rotate-keys"
    needs: ClassVar[tuple[Need, ...]] = (our_aemp, our_keys)

    layer: Literal["working", "management"] = "working"
    compromised: bool = False
    aemp: str | None = None

    async def act(self, run: Run) -> str:
        for site in self.sites(run):
            run.keys_before[site.name] = run.aemp(self.aemp).site(site.name).keys
            await run.aemp(self.aemp).rotate_keys(site.name, self.layer, self.compromised)
        return f"the aEMP replaces the {'compromised ' * self.compromised}{self.layer} key"


class RunCommand(Action):
    """Run a command of your own, which must exit with 0. The scenario then runs in real time."""

    name: ClassVar[str] = "run"

    command: Command
    timeout: Seconds = 60

    async def act(self, run: Run) -> str:
        folder = run.lab.folder
        output = folder / "commands.log"
        process = await start_program(self.command, folder, folder / "lab.json", output)
        try:
            async with run.clock.timeout(self.timeout):
                status = await process.wait()
        except TimeoutError:
            raise RefusedError(f"{self.command[0]} did not end within {spell_span(self.timeout)}") from None
        finally:
            await stop_program(process)
        if status:
            last_words = output.read_bytes()[-300:].decode(errors="replace").strip()
            raise RefusedError(f"{self.command[0]} ended with status {status}: {last_words}")
        return f"run {' '.join(self.command)}"
