"""Faults of a whole part: it is down, its clock is wrong, or its certificate is no longer good."""

from collections.abc import AsyncGenerator, Generator
from contextlib import asynccontextmanager, contextmanager
from datetime import timedelta
from pathlib import Path
from typing import ClassVar, Literal

from pydantic import Field

from ....base.errors import InputError
from ....pki.identity import Identity, common_name_of, device_id_of
from ..needs import Need, our_gateway, our_part, started_part
from ..record import LogLine, TunnelRecord
from ..run import YEARS, Run
from ..step import Fault, Firing
from .gateway import cut_tunnels, subscribed


class Restart(Fault):
    """A part stops, and starts again after `duration`, or at once."""

    name: ClassVar[str] = "restart"
    needs: ClassVar[tuple[Need, ...]] = (started_part,)

    part: str
    """ems, gateway, gwa, aemp, or an aEMP's name."""

    def target(self) -> str:
        return f"the {self.part} of {super().target()}" if self.part in ("ems", "gateway") else f"the {self.part}"

    @asynccontextmanager
    async def inject(self, run: Run, fire: Firing) -> AsyncGenerator[None]:
        stopped = [part for part in self.parts(run, self.part) if part.is_running and fire(f"{part.name} was stopped")]
        for part in stopped:
            await part.stop()
        if self.duration is None and self.name == "restart":
            fire.over.set()
        yield
        for part in stopped:
            await part.start()


class GwaDown(Restart):
    """The GWA is away."""

    name: ClassVar[str] = "gwa-down"

    part: str = Field(default="gwa", pattern="^gwa$")


class ClockSkew(Fault):
    """A part's time of day is wrong by `seconds`, which may be negative."""

    name: ClassVar[str] = "clock-skew"
    needs: ClassVar[tuple[Need, ...]] = (our_part,)

    part: str = "gateway"
    seconds: float = Field(ge=-1e9, le=1e9)

    def target(self) -> str:
        return f"the {self.part}"

    @asynccontextmanager
    async def inject(self, run: Run, fire: Firing) -> AsyncGenerator[None]:
        parts = self.parts(run, self.part)
        if any((part.clock.now() + timedelta(seconds=self.seconds)).year not in YEARS for part in parts):
            raise InputError(f"a clock must stay between the years {YEARS[0]} and {YEARS[-1]}")
        for part in parts:
            part.clock.skew_s += self.seconds
            fire(f"{part.name} read {part.clock.now():%H:%M:%S} UTC at {run.clock.now():%H:%M:%S}")
        yield
        for part in parts:
            part.clock.skew_s -= self.seconds


class _CertificateFault(Fault):
    word: ClassVar[str]

    party: Literal["gateway", "aemp"] = "gateway"
    """Whose WAN TLS certificate it is."""

    def target(self) -> str:
        return f"the gateway of {super().target()}" if self.party == "gateway" else "the aEMP"

    def files(self, run: Run) -> list[tuple[Path, Path]]:
        plans = [site.plan for site in self.sites(run)] if self.party == "gateway" else run.lab.blueprint.aemps
        return [(plan.keys / "tls.crt", plan.keys / "tls.key") for plan in plans]

    @contextmanager
    def noticing(self, run: Run, fire: Firing) -> Generator[None]:
        """It fires when one of our parts objects, or when a peer of the user's takes the certificate all the same."""
        names = {site.name for site in self.sites(run)}

        def objected(line: LogLine) -> None:
            if self.word in line.message:
                fire(f"{line.part} logged: {line.message}")

        def accepted(tunnel: TunnelRecord) -> None:
            if tunnel.site in names and not tunnel.closed_at:
                fire("a handshake was made with it")

        with subscribed(run.observer.on_log, objected), subscribed(run.observer.on_tunnel, accepted):
            yield


class ExpiredCertificate(_CertificateFault):
    """The party shows an expired certificate, and the tunnels are cut so that it has to."""

    name: ClassVar[str] = "expired-certificate"
    needs: ClassVar[tuple[Need, ...]] = (our_gateway,)
    word: ClassVar[str] = "expired"

    @asynccontextmanager
    async def inject(self, run: Run, fire: Firing) -> AsyncGenerator[None]:
        good = {files: Identity.load(*files) for files in self.files(run)}
        if any(each.certificate.not_valid_after_utc < run.clock.now() for each in good.values()):
            raise InputError("its certificate has expired already")
        for files, identity in good.items():
            name = device_id_of(identity.certificate) or common_name_of(identity.certificate) or self.party
            pki = run.lab.blueprint.pki
            pki.issue(self.party, name, broken="expired", save=False, now=run.clock.now()).save(*files)
        try:
            with self.noticing(run, fire):
                cut_tunnels(self.sites(run))
                yield
        finally:
            for files, identity in good.items():
                identity.save(*files)


class RevokedCertificate(_CertificateFault):
    """The party's certificate goes on the CRL. At the end it gets a new one, and the GWA updates the profiles."""

    name: ClassVar[str] = "revoked-certificate"
    word: ClassVar[str] = "revoked"

    @asynccontextmanager
    async def inject(self, run: Run, fire: Firing) -> AsyncGenerator[None]:
        lab, pki = run.lab, run.lab.blueprint.pki
        revoked = [Identity.load(*files) for files in self.files(run)]
        with self.noticing(run, fire):
            for identity in revoked:
                pki.revoke(identity, now=run.clock.now())
            yield
        for identity in revoked:
            pki.renew(identity, now=run.clock.now())
        for site in lab.sites.values() if self.party == "aemp" else ():
            lab.blueprint.plan_profiles(site.plan)
            await lab.operator.change_profiles(site.plan.gateway_id, site.plan.tunnel_profiles)
