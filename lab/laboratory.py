"""A whole infrastructure in one process: PKI, GWA, gateways, EMSs with wallboxes, and aEMPs, on real sockets."""

import asyncio
import random
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar, cast

from ..aemp import Aemp, AempConfig
from ..base.config import load_config
from ..base.errors import InputError
from ..base.imports import require_extra
from ..ems import Ems, EmsConfig
from ..gateway import Gateway, GatewayConfig
from ..gwa import Gwa, GwaConfig, Operator
from ..link.administration.management import TunnelGrant
from ..link.clock import Clock, SimulatedClock
from ..link.service import Service
from .connect import request_lab_tunnel
from .devices.car import SimulatedWallbox
from .devices.keba import KebaSimulator
from .equipment import Equipment
from .layout.blueprint import Blueprint
from .layout.configs import Configs
from .layout.folder import LabFolder
from .layout.plans import WALLBOX_ID, AempPlan, Detour, SitePlan
from .lines.powerline import PowerlineLink
from .lines.relay import Relay
from .part import Part
from .spec.lab import LabSpec, Replaceable

S = TypeVar("S", bound=Service)

_WALLBOX_READY_S = 8


@dataclass
class Site:
    plan: SitePlan
    gateway: Part[Gateway]
    ems: Part[Ems]
    wallbox: SimulatedWallbox
    relays: list[Relay]
    equipment: Equipment

    @property
    def name(self) -> str:
        return self.plan.name


class Lab(Service):
    """Use it with `async with`. It runs from config files in `folder`, and writes lab.json there once it is ready.

    `debugging` has each gateway write a decoded trace and a key log.
    """

    def __init__(
        self, folder: Path | str, spec: LabSpec | None = None, clock: Clock | None = None, *, debugging: bool = False
    ) -> None:
        super().__init__()
        self.folder = Path(folder).absolute()
        self.spec = spec or LabSpec()
        self.clock = clock or Clock()
        self.sites: dict[str, Site] = {}
        self.aemps: dict[str, Part[Aemp]] = {}
        self.manifest: dict[str, Any] = {}
        self._debugging = debugging

    async def start(self) -> None:
        await self.prepare(with_detours=False, with_tunnel_profiles=True)
        await self.start_parts()

    async def prepare(self, *, with_detours: bool, with_tunnel_profiles: bool) -> None:
        """Write every file, and make the parts without starting them."""
        simulated = isinstance(self.clock, SimulatedClock)
        if simulated and self.spec.has_own_programs:
            raise InputError("your own programs run in real time, not on a simulated clock")
        self.files = LabFolder(self.folder)
        self.cleanup.callback(self.files.close)
        self.blueprint = Blueprint(self.files, self.spec, self.clock.now(), with_detours=with_detours)
        self._configs = Configs(self.blueprint, simulated=simulated, debugging=self._debugging)
        self._configs.write_all(with_tunnel_profiles=with_tunnel_profiles)
        self.operator = Operator(load_config(self.folder / "gwa.yaml", GwaConfig), self.clock)
        self.gwa = self._part("gwa", self.folder / "gwa.yaml", _make_gwa, self.spec.gwa)
        self.aemps = {plan.spec.name: self._aemp_part(plan) for plan in self.blueprint.aemps}
        self.sites = {plan.name: await self._site(plan) for plan in self.blueprint.sites}

    async def start_parts(self) -> None:
        """Servers come before their clients, so that no first attempt fails. A user's program comes last."""
        sites = self.sites.values()
        parts: list[Part[Any]] = [
            self.gwa,
            *(site.ems for site in sites if site.plan.hks != 3),
            *(site.gateway for site in sites if site.plan.hks != 5),
            *self.aemps.values(),
            *(site.gateway for site in sites if site.plan.hks == 5),
            *(site.ems for site in sites if site.plan.hks == 3),
        ]
        self.cleanup.push_async_callback(_stop_together, parts)
        for part in sorted(parts, key=lambda part: bool(part.program)):
            if part.program and not self.manifest:
                self.manifest = self._configs.write_manifest()
            await part.start()
        self.manifest = self.manifest or self._configs.write_manifest()

    @property
    def site(self) -> Site:
        """The first site, which lab.json describes."""
        return next(iter(self.sites.values()))

    @property
    def aemp(self) -> Aemp:
        """The first aEMP."""
        return next(iter(self.aemps.values())).service

    @property
    def ems(self) -> Ems:
        return self.site.ems.service

    @property
    def gateway(self) -> Gateway:
        return self.site.gateway.service

    @property
    def wallbox(self) -> KebaSimulator:
        """With `wallbox: ocpp` it is an `OcppSimulator`, which has the same car and meter."""
        return cast(KebaSimulator, self.site.wallbox)

    def plug_in_soon(self) -> None:
        """Bring a car, once the EMS has had time to tell the wallbox not to charge unasked."""
        self.cleanup.callback(self.clock.call_later(_WALLBOX_READY_S, self.wallbox.plug_in).cancel)

    async def connect(self) -> TunnelGrant:
        """Ask the GWA, as the aEMP, for an HKS4 tunnel."""
        return await request_lab_tunnel(self.folder, self.clock)

    def _part(self, name: str, config: Path, make: Callable[[Path, Clock], S], spec: Replaceable) -> Part[S]:
        return Part(name, config, make, spec.program, self, self.folder, self.clock)

    def _aemp_part(self, plan: AempPlan) -> Part[Aemp]:
        return self._part(plan.spec.name, self.folder / f"{plan.spec.name}.yaml", _make_aemp, plan.spec)

    async def _over_powerline(self, plan: SitePlan) -> list[Detour]:
        """The cable lies behind the WAN relays, so that faults still reach that leg."""
        if plan.spec.powerline is None:
            return plan.detours
        rng = random.Random(f"{self.spec.seed}/{plan.name}/powerline")
        link = await self.add(PowerlineLink(plan.spec.powerline, self.clock, rng))
        return [replace(d, target=await link.relay(d.target)) if d.leg == "wan" else d for d in plan.detours]

    def _wallbox(self, plan: SitePlan) -> SimulatedWallbox:
        if plan.spec.wallbox != "ocpp":
            return KebaSimulator(self.clock, address=plan.addresses["wallbox"], reply_port=plan.addresses["keba"].port)
        require_extra("ocpp", "ocpp")
        from .devices.ocpp import PURPOSES, OcppSimulator

        password = self.blueprint.ocpp_password(plan)
        return OcppSimulator(self.clock, plan.addresses["ocpp"], WALLBOX_ID, password, purposes=PURPOSES)

    async def _site(self, plan: SitePlan) -> Site:
        rng = random.Random(f"{self.spec.seed}/{plan.name}")

        def make_ems(config: Path, clock: Clock) -> Ems:
            return Ems(load_config(config, EmsConfig), clock, rng=rng)

        wallbox = self._wallbox(plan)
        detours = await self._over_powerline(plan)
        relays = [Relay(each, self.clock, carries_socks=each.leg == "han" and plan.hks == 3) for each in detours]
        return Site(
            plan,
            self._part(f"{plan.name}/gateway", plan.folder / "gateway.yaml", _make_gateway, plan.spec.gateway),
            self._part(f"{plan.name}/ems", plan.folder / "ems.yaml", make_ems, plan.spec.ems),
            await self.add(wallbox),
            [await self.add(relay) for relay in relays],
            await self.add(Equipment(plan, wallbox, self.clock)),
        )


async def _stop_together(parts: list[Part[Any]]) -> None:
    """One after the other, each would first try to reach those that have gone."""
    for outcome in await asyncio.gather(*(part.stop() for part in parts), return_exceptions=True):
        if outcome:
            raise outcome


def _make_gwa(config: Path, clock: Clock) -> Gwa:
    return Gwa(load_config(config, GwaConfig), clock)


def _make_gateway(config: Path, clock: Clock) -> Gateway:
    return Gateway(load_config(config, GatewayConfig), clock)


def _make_aemp(config: Path, clock: Clock) -> Aemp:
    return Aemp(load_config(config, AempConfig), clock)
