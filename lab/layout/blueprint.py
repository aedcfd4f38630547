"""From a lab's description to its certificates, addresses and profiles."""

from collections.abc import Sequence
from datetime import datetime
from functools import cached_property
from pathlib import Path
from typing import Any

from ...base.address import Address
from ...base.errors import InputError
from ...pki.ca.authority import Issued, Pki
from ...pki.describe import curve_of
from ...pki.identity import load_certificates
from ...pki.keys import personalise_lab
from ...profiles.builder import Partner, admin_profiles, tunnel_profiles
from ...profiles.dialect import Dialect, load_dialect
from ..spec.lab import AempSpec, LabSpec, Replaceable, SiteSpec
from .equipment import metering_profiles
from .folder import LabFolder
from .plans import AempPlan, Detour, Leg, SitePlan

_WAN_USES = ("tls", "sig", "enc")


class Blueprint:
    """Makes whatever the folder lacks, and reuses the rest."""

    def __init__(self, folder: LabFolder, spec: LabSpec, now: datetime, *, with_detours: bool) -> None:
        self.folder = folder
        self.spec = spec
        self._now = now
        self._with_detours = with_detours
        pki = folder.path / "pki"
        self.pki = Pki.open(pki) if (pki / "trust.crt").exists() else Pki.init(pki, now=now)
        self.gwa_keys = pki / "gwa"
        self.gwa = {name: self._address(f"gwa/{name}", spec.gwa) for name in ("management", "service", "api")}
        # The passive EMP, to which meters' values go.
        self.emp_keys = pki / "emp"
        self.emp = folder.address("emp", spec.host) if any(site.meters for site in spec.sites) else None
        with self.pki.batch():
            for use in _WAN_USES if self.emp else ():
                self._issue("emt", "emp", use, self.emp_keys, hosts=["emp.lab"])
            self.aemps = [self._plan_aemp(aemp) for aemp in spec.aemps]
            self.sites = [self._plan_site(site, number) for number, site in enumerate(spec.all_sites, start=1)]
        for site in self.sites:
            self.plan_profiles(site)
        for aemp in self.aemps:
            self._personalise(aemp)

    def is_protected(self, site: SitePlan, aemp: AempPlan) -> bool:
        """A user's own program gets plain JSON."""
        return not (site.spec.ems.program or aemp.spec.program)

    def ocpp_password(self, site: SitePlan) -> str:
        return self.folder.secret(f"{site.name}/ocpp")

    def plan_profiles(self, site: SitePlan) -> None:
        """From the certificates as they are on disk now."""
        gwa = _partner(site.dialled(self.gwa["management"]), self.gwa_keys)
        site.admin_profiles = admin_profiles(gwa, self.gwa["service"], site.dialect)
        site.tunnel_profiles = metering_profiles(site, self.emp, self.emp_keys)
        for aemp in self.aemps:
            # A CLS that listens has one address, and so one HAN profile, for each aEMP.
            shares_han_profile = site.hks == 3 or len(self.aemps) == 1
            fields: dict[str, Any] = {"retry_wait_seconds": 1} if site.hks == 4 else {}
            profiles = tunnel_profiles(
                site.hks,
                cls_certificate=site.cls_keys / "han.crt",
                emt=_partner(site.dialled(aemp.address), aemp.keys),
                cls_address=site.dialled(site.cls_address(aemp)),
                server_name=aemp.server_name,
                cls_id="cls" if shares_han_profile else f"cls-{aemp.spec.name}",
                emt_id=aemp.spec.name,
                dialect=site.dialect,
                **fields | site.spec.proxy,
            )
            site.tunnel_profiles = site.tunnel_profiles.merged(profiles)

    def _plan_aemp(self, aemp: AempSpec) -> AempPlan:
        keys = self.pki.folder / ("aemp" if aemp.name == "aemp" else f"aemps/{aemp.name}")
        for use in _WAN_USES:
            self._issue("emt", aemp.name, use, keys, hosts=[f"{aemp.name}.lab"])
        address = self._address(f"{aemp.name}/tunnel", aemp, self.spec.host)
        return AempPlan(aemp, keys, address, self.folder.address(f"{aemp.name}/web"))

    def _plan_site(self, site: SiteSpec, number: int) -> SitePlan:
        dialect, gateway_id, pki = load_dialect(site.dialect), f"EKIT00{number:08}", self.pki.folder
        if not dialect.offers(f"HKS{site.hks[0]}"):
            raise InputError(f"the dialect {dialect.name} does not offer HKS{site.hks[0]}")
        keys = pki / ("gateway" if number == 1 else f"gateways/{gateway_id}")
        for use in _WAN_USES:
            self._issue("gateway", gateway_id, use, keys)
        han_keys = self._han_keys("gateway", gateway_id, keys, dialect)
        if site.gateway_certificate:
            han_keys = self._variants[site.gateway_certificate].certificate_path.parent
        cls_keys = self._han_keys("cls", "ems", pki / "cls" if number == 1 else keys / "cls", dialect)
        lends_wallbox = site.wallbox and site.ems.program == "external"
        addresses = {
            "socks": self._address(f"{site.name}/socks", site.gateway, self.spec.host),
            "wakeup": self._address(f"{site.name}/wakeup", site.gateway),
            "wallbox": self.folder.address(f"{site.name}/wallbox", self.spec.host if lends_wallbox else "127.0.0.1"),
            **{name: self.folder.address(f"{site.name}/{name}") for name in ("keba", "web", *site.ports)},
            **{f"cls-{aemp.name}": self._address(f"{site.name}/cls-{aemp.name}", site.ems) for aemp in self.spec.aemps},
        }
        if site.wallbox == "ocpp":
            addresses["ocpp"] = self._address(f"{site.name}/ocpp", site.ems)
        folder = self.folder.path if number == 1 else self.folder.path / "sites" / site.name
        plan = SitePlan(site, folder, gateway_id, dialect, keys, han_keys, cls_keys, addresses)
        if self._with_detours or site.powerline:
            han = [addresses["socks"]] if plan.hks == 3 else [plan.cls_address(aemp) for aemp in self.aemps]
            wan = [self.gwa["management"], *(aemp.address for aemp in self.aemps)]
            wan += [self.emp] if self.emp else []
            legs: dict[Leg, list[Address]] = {"han": han, "wan": wan}
            for leg, targets in legs.items():
                for index, target in enumerate(targets):
                    plan.detours.append(Detour(leg, self.folder.address(f"{site.name}/{leg}-{index}"), target))
        return plan

    @cached_property
    def _variants(self) -> dict[str, Issued]:
        return self.pki.issue_variants(now=self._now)

    def _han_keys(self, role: str, name: str, folder: Path, dialect: Dialect) -> Path:
        curve = "secp256r1" if "secp256r1" in dialect.han_curves else dialect.han_curves[0]
        existing = folder / "han.crt"
        if existing.exists() and curve_of(load_certificates(existing)[0]) != curve:
            folder = folder / curve
        self._issue(role, name, "han", folder, curve=curve)
        return folder

    def _issue(
        self, role: str, name: str, use: str, folder: Path, *, curve: str | None = None, hosts: Sequence[str] = ()
    ) -> None:
        if not (folder / f"{use}.crt").exists():
            into = folder.relative_to(self.pki.folder).as_posix()
            self.pki.issue(role, name, use=use, curve=curve, hosts=hosts, into=into, now=self._now)

    def _address(self, purpose: str, part: Replaceable, host: str = "127.0.0.1") -> Address:
        if part.program == "external":
            return self.folder.address(purpose, self.spec.external_host or self.spec.host, ours=False)
        return self.folder.address(purpose, host)

    def _personalise(self, aemp: AempPlan) -> None:
        if sites := [site for site in self.sites if self.is_protected(site, aemp)]:
            tokens = personalise_lab(
                self.folder.path / "tokens", aemp=aemp.spec.name, sites=[site.name for site in sites]
            )
            aemp.token = tokens.aemp
            for site in sites:
                site.token = tokens.sites[site.name]


def _partner(address: Address, keys: Path) -> Partner:
    return Partner(address, *(keys / f"{use}.crt" for use in _WAN_USES))
