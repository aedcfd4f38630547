"""The config files of a lab's programs. The lab runs its parts from these very files."""

import json
from pathlib import Path
from typing import Any

from ...aemp.config import Role
from ...base.config import config_data
from ...pki.keys import TokenSpec
from ...profiles.dialect import SocksDialect
from ...profiles.files import dump_profiles
from ..spec.lab import overlaid
from .blueprint import Blueprint
from .equipment import ems_equipment, report_receiver
from .folder import MANIFEST
from .plans import WALLBOX_ID, AempPlan, SitePlan

Data = dict[str, Any]

_SENDS = {Role.BOTH: ["grid", "prices"], Role.GRID_OPERATOR: ["grid"], Role.SUPPLIER: ["prices"]}
_PLAIN = {"grid": "none"}


class Configs:
    """With `simulated`, parts poll less often, since each poll of a long night costs real time."""

    def __init__(self, blueprint: Blueprint, *, simulated: bool, debugging: bool) -> None:
        self._blueprint = blueprint
        self._folder = blueprint.folder
        self._simulated = simulated
        self._trust: Data = {"trust": blueprint.pki.trust_path, "crl": blueprint.pki.crl_path}
        self._trust |= self._slowly(recheck_seconds=120)
        self._debugging = debugging

    def write_all(self, *, with_tunnel_profiles: bool) -> None:
        blueprint, folder, write = self._blueprint, self._folder.path, self._folder.write_config
        write(folder / "gwa.yaml", overlaid(self._gwa(), blueprint.spec.gwa.config))
        for aemp in blueprint.aemps:
            write(folder / f"{aemp.spec.name}.yaml", overlaid(self._aemp(aemp), aemp.spec.config))
        for site in blueprint.sites:
            profiles = site.admin_profiles.merged(site.tunnel_profiles) if with_tunnel_profiles else site.admin_profiles
            self._folder.write(site.folder / "profiles.yaml", dump_profiles(profiles))
            write(site.folder / "gateway.yaml", overlaid(self._gateway(site), site.spec.gateway.config))
            write(site.folder / "ems.yaml", overlaid(self._ems(site), site.spec.ems.config))
        site, aemp = blueprint.sites[0], blueprint.aemps[0]
        asking = {"gwa": blueprint.gwa["api"], "gateways": [site.gateway_id]} if site.hks == 4 else {}
        write(folder / "cls-tunnel.yaml", self._cls_end(site, aemp))
        write(folder / "aemp-tunnel.yaml", self._emt_end(aemp) | asking)
        self._folder.remember()

    def write_manifest(self) -> Data:
        """lab.json: how a user's program reaches the first site and the first aEMP."""
        blueprint = self._blueprint
        site, aemp = blueprint.sites[0], blueprint.aemps[0]
        manifest: Data = {
            "version": 1,
            "hks": site.hks,
            "site": site.name,
            **{name: self._trust[name] for name in ("trust", "crl")},
            "gateway": {
                "id": site.gateway_id,
                "socks": site.dialled(site.addresses["socks"]),
                "han_certificate": site.han_keys / "han.crt",
                "wan_certificate": site.keys / "tls.crt",
            },
            "cls": {"address": site.cls_address(aemp), **_identity(site.cls_keys, "han")},
            "aemp": {"address": aemp.address, "server_name": aemp.server_name, **_identity(aemp.keys, "tls")},
            "gwa": {"api": blueprint.gwa["api"]},
            **({"wallbox": self._lent_wallbox(site)} if site.spec.ems.program else {}),
        }
        manifest = self._folder.spelled(manifest, self._folder.path)
        self._folder.write(self._folder.path / MANIFEST, json.dumps(manifest, indent=2) + "\n")
        self._folder.remember()
        return manifest

    def _lent_wallbox(self, site: SitePlan) -> Data:
        if site.spec.wallbox != "ocpp":
            return {"kind": "keba", "address": site.addresses["wallbox"], "reply_port": site.addresses["keba"].port}
        password = self._folder.path / "state" / "ocpp-password"
        self._folder.write(password, self._blueprint.ocpp_password(site))
        return {"kind": "ocpp", "address": site.addresses["ocpp"], "identity": WALLBOX_ID, "password_file": password}

    def _gwa(self) -> Data:
        blueprint = self._blueprint
        return {
            "keys": blueprint.gwa_keys,
            **self._trust,
            "pki": blueprint.pki.folder,
            "management": blueprint.gwa["management"],
            "api": blueprint.gwa["api"],
            "gateways": {site.gateway_id: site.addresses["wakeup"] for site in blueprint.sites},
        }

    def _gateway(self, site: SitePlan) -> Data:
        debugging = {"trace": site.folder / "trace.log", "key_log": site.folder / "keys.log"}
        return {
            "keys": site.keys,
            "han_keys": site.han_keys,
            **self._trust,
            "profiles": site.folder / "profiles.yaml",
            "state": site.folder / "state" / "gateway",
            **({"dialect": site.spec.dialect} if site.spec.dialect else {}),
            "socks": site.addresses["socks"],
            "wakeup": site.addresses["wakeup"],
            **(debugging if self._debugging else {}),
        }

    def _cls_end(self, site: SitePlan, aemp: AempPlan) -> Data:
        end = {"hks": site.hks, **_identity(site.cls_keys, "han"), "gateway_certificate": site.han_keys / "han.crt"}
        if site.hks != 3:
            return end | {"listen": site.cls_address(aemp)}
        socks = site.spec.socks or site.dialect.socks
        end |= {"gateway": site.dialled(site.addresses["socks"]), "server_name": aemp.server_name}
        end |= {} if site.dialect.renegotiation_info else {"renegotiation_info": False}
        return end | ({} if socks == SocksDialect() else {"socks": config_data(socks)})

    def _emt_end(self, aemp: AempPlan) -> Data:
        return {"listen": aemp.address, **_identity(aemp.keys, "tls"), **self._trust}

    def _ems(self, site: SitePlan) -> Data:
        links: list[Data] = []
        for aemp in self._blueprint.aemps:
            link: Data = {"name": aemp.spec.name, "sends": _SENDS[aemp.spec.role], "tunnel": self._cls_end(site, aemp)}
            is_protected = self._blueprint.is_protected(site, aemp)
            link["protection"] = _protection(site.token, aemp) if is_protected else {"levels": _PLAIN}
            link |= {} if aemp.spec.role is Role.SUPPLIER else {"share": ["power", "flexibility"]}
            link |= {"trading": {}} if "grid" in link["sends"] and site.name in self._blueprint.spec.traders else {}
            links.append(overlaid(link | self._slowly(keepalive_seconds=120), site.spec.link))
        wallbox: Data = {"id": WALLBOX_ID, "address": site.addresses["wallbox"]}
        if site.spec.wallbox == "ocpp":
            wallbox = {"id": WALLBOX_ID, "kind": "ocpp", "password": self._blueprint.ocpp_password(site)}
        return {
            "site": site.name,
            "state": site.folder / "state" / "ems",
            "aemps": links,
            "keba_listen": site.addresses["keba"],
            **({"ocpp": {"listen": site.addresses["ocpp"]}} if site.spec.wallbox == "ocpp" else {}),
            "wallboxes": [wallbox | self._slowly(poll_seconds=120, idle_poll_seconds=900, failsafe_seconds=600)],
            **ems_equipment(site, seed=self._blueprint.spec.seed, simulated=self._simulated),
            **({"web": {"listen": site.addresses["web"]}} if self._blueprint.spec.web else {}),
        }

    def _aemp(self, aemp: AempPlan) -> Data:
        blueprint, spec, name = self._blueprint, self._blueprint.spec, aemp.spec.name
        prices: Data = {"file": spec.prices} if spec.prices else {"seed": spec.seed}
        prices |= {"tariff": config_data(spec.tariff)} if spec.tariff else {}
        plain = {site.name: _PLAIN for site in blueprint.sites if not blueprint.is_protected(site, aemp)}
        web: Data = {"listen": aemp.web, "password": self._folder.secret(f"{name}/password")}
        web |= {"tokens": [self._folder.secret(f"{name}/token")]}
        asks = aemp.spec.requests_tunnels and any(site.hks == 4 for site in blueprint.sites)
        readings = self._folder.path / "state" / name / "readings.db"
        takes_reports = blueprint.emp and aemp is blueprint.aemps[0]
        return {
            "role": aemp.spec.role,
            "tunnel": self._emt_end(aemp),
            "state": self._folder.path / "state" / name,
            "sites": {site.name: _enrolment(site, asks) for site in blueprint.sites},
            "prices": prices | self._slowly(recheck_seconds=3600),
            "protection": _protection(aemp.token, aemp) | {"sites": plain} if aemp.token else {"levels": _PLAIN},
            **({"gwa": blueprint.gwa["api"]} if asks else {}),
            **({"web": web} if spec.serves_api else {}),
            **({"trading": config_data(spec.trading)} if spec.trading and aemp.spec.role is not Role.SUPPLIER else {}),
            **(
                {"reports": report_receiver(blueprint.sites, blueprint.emp, blueprint.emp_keys, self._trust, readings)}
                if takes_reports
                else {}
            ),
            **self._slowly(front={"sweep_seconds": 120}),
        }

    def _slowly(self, **settings: object) -> Data:
        return settings if self._simulated else {}


def _identity(folder: Path, use: str) -> Data:
    return {"certificate": folder / f"{use}.crt", "key": folder / f"{use}.key"}


def _protection(token: TokenSpec | None, aemp: AempPlan) -> Data:
    assert token
    return {"aemp": aemp.spec.name, "token": {"file": Path(token.location), "pin_file": token.pin_file}}


def _enrolment(site: SitePlan, asks_for_tunnels: bool) -> Data:
    terms = site.spec.model_dump(include={"transformer", "substation", "yellow_w", "red_w"}, exclude_none=True)
    hks4 = {"hks4": True} if asks_for_tunnels and site.hks == 4 else {}
    return {"certificate": site.keys / "tls.crt", **terms, **hks4}
