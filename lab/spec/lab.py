"""What a lab consists of: its sites, its aEMPs and its prices."""

import ipaddress
from collections import Counter
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self, cast

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ...aemp.config import Role
from ...aemp.trading.relay import TradeRelayConfig
from ...base.config import ConfigModel, ConfigPath, Seconds, as_list, validate_document
from ...base.documents.reading import Document
from ...gateway.config import DialectName
from ...grid.powerline.transport import PowerlineSettings
from ...link.tunnel.ends import Hks
from ...pki.ca.variants import variant_named
from ...profiles.dialect import SocksDialect
from ...profiles.models.connections import ProxyProfile
from ...wire.obedience import TOLERANCE_W
from ...wire.prices.tariff import Tariff
from .equipment import EquipmentSpec, Name

MAX_SITES = 1000
_TAKEN_FILE_NAMES = {"gateway", "ems", "profiles", "cls-tunnel", "aemp-tunnel", "lock"}


def overlaid(base: dict[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    """Mappings merge key by key; anything else is replaced."""
    merged = dict(base)
    for key, change in changes.items():
        both_map = isinstance(change, Mapping) and isinstance(base.get(key), dict)
        merged[key] = overlaid(base[key], cast(Mapping[str, Any], change)) if both_map else change
    return merged


def _one_ip_address(text: str) -> str:
    address = ipaddress.ip_address(text)
    if address.is_unspecified:
        raise ValueError("name one address, since it goes into profiles and lab.json")
    return str(address)


def _without_nul(words: tuple[str, ...]) -> tuple[str, ...]:
    if any("\0" in word for word in words):
        raise ValueError("a command cannot hold a NUL character")
    return words


def _only_proxy_fields(fields: dict[str, Any]) -> dict[str, Any]:
    known = [name for name in ProxyProfile.model_fields if name not in ("scenario", "cls_id", "emt_id")]
    if unknown := fields.keys() - set(known):
        raise ValueError(f"{min(unknown)!r} cannot be set here; these can: {', '.join(known)}")
    return fields


IpAddress = Annotated[str, AfterValidator(_one_ip_address)]
Command = Annotated[tuple[str, ...], Field(min_length=1), AfterValidator(_without_nul)]
# `external` leaves a part out for the user to start. A command is started in its place.
OwnProgram = Literal["external"] | Command


class Replaceable(ConfigModel):
    program: OwnProgram | None = None
    """Your own program in place of ours. `{config}` stands for the part's config file, `{lab}` for the lab's folder."""
    config: dict[str, Any] = Field(default={})
    """Laid over the config that the lab writes for this part."""

    @property
    def takes_config(self) -> bool:
        """Ours does, and so does a command with `{config}`."""
        return self.program is None or any("{config}" in word for word in self.program)


class ReportsSpec(ConfigModel):
    """What the readings of the user's own EMS are held to."""

    max_gap: Seconds = Field(default=70, gt=0)
    """How long a reading stands for the device's power. The default suits one a minute."""
    tolerance_w: float = Field(default=TOLERANCE_W, ge=0, le=1e6)
    feeds_in: bool = False
    """Without it, a negative power is taken for a wrong sign or an error code, and proves nothing."""


class SiteSpec(EquipmentSpec):
    """A house: a gateway, an EMS and a simulated wallbox."""

    name: Name = "house"
    count: int = Field(default=1, ge=1, le=MAX_SITES)
    """With more than one, they are numbered: house-1, house-2 and so on."""
    hks: Annotated[tuple[Hks, ...], BeforeValidator(as_list), Field(min_length=1)] = (3,)
    """The scenario. Numbered sites take those of a list in turn."""
    dialect: DialectName | None = None
    gateway_certificate: Annotated[str, AfterValidator(variant_named)] | None = None
    """What the gateway shows in the HAN instead of a self-signed certificate on P-256: another curve, or `sm-pki`."""
    socks: SocksDialect | None = None
    """The deviations that the EMS is set up for. By default, those of the dialect."""
    transformer: str | None = None
    substation: str | None = None
    yellow_w: float | None = Field(default=None, ge=0)
    red_w: float | None = Field(default=None, ge=0)
    proxy: Annotated[dict[str, Any], AfterValidator(_only_proxy_fields)] = Field(default={})
    """Fields of the proxy profiles, such as `idle_timeout_seconds`."""
    link: dict[str, Any] = Field(default={})
    """Laid over each entry of `aemps` in the EMS's config."""
    powerline: PowerlineSettings | None = None
    """Its WAN leg runs through the powerline model."""
    wallbox: Literal["keba", "ocpp"] | None = None
    """The EMS drives the lab's wallbox of this kind. Without it, ours drives a KEBA, and the user's reports."""
    reports: ReportsSpec = ReportsSpec()
    ems: Replaceable = Replaceable()
    gateway: Replaceable = Replaceable()

    def numbered(self) -> list[Self]:
        if self.count == 1:
            return [self]
        return [
            self.model_copy(
                update={"name": f"{self.name}-{index + 1}", "count": 1, "hks": (self.hks[index % len(self.hks)],)}
            )
            for index in range(self.count)
        ]


class AempSpec(Replaceable):
    name: Name = "aemp"
    role: Role = Role.BOTH
    requests_tunnels: bool = True
    """Whether it asks the GWA for HKS4 tunnels by itself."""


class LabSpec(ConfigModel):
    sites: tuple[SiteSpec, ...] = Field(default=(SiteSpec(),), min_length=1)
    aemps: tuple[AempSpec, ...] = Field(default=(AempSpec(),), min_length=1, max_length=4)
    gwa: Replaceable = Replaceable()
    prices: ConfigPath | None = None
    """A price file. Without one, prices are generated from the seed."""
    tariff: Tariff | None = None
    trading: TradeRelayConfig | None = None
    """The links along which sites trade their quota."""
    seed: int = 0
    web: bool = False
    """Serve each EMS's page and each aEMP's console."""
    host: IpAddress = "127.0.0.1"
    """Where the gateways listen for a CLS, and our aEMPs for gateways."""
    external_host: IpAddress | None = None
    """Where external parts listen, if they are on another machine."""

    @classmethod
    def single(cls, hks: int = 3, *, external_cls: bool = False, external_aemp: bool = False, **fields: Any) -> Self:
        """One house and one aEMP. With a part of the user's, an HKS4 tunnel waits until it is asked for."""
        site = overlaid({"hks": hks, "ems": {"program": "external" if external_cls else None}}, fields.pop("site", {}))
        aemp = {"program": "external" if external_aemp else None, "requests_tunnels": not external_cls}
        return validate_document(Document("the lab", {"sites": [site], "aemps": [aemp], **fields}), cls)

    @property
    def all_sites(self) -> list[SiteSpec]:
        return [each for site in self.sites for each in site.numbered()]

    @property
    def serves_api(self) -> bool:
        return self.web

    @property
    def traders(self) -> set[str]:
        links, junctions = (self.trading.links, self.trading.junctions) if self.trading else ((), ())
        return {name for link in links for name in link} - set(junctions)

    @property
    def has_own_programs(self) -> bool:
        parts = [self.gwa, *self.aemps, *(part for site in self.sites for part in (site.ems, site.gateway))]
        return any(part.program for part in parts)

    @model_validator(mode="after")
    def _names_differ(self) -> Self:
        if sum(site.count for site in self.sites) > MAX_SITES:
            raise ValueError(f"a lab has at most {MAX_SITES} sites")
        names = Counter([*(site.name for site in self.all_sites), *(aemp.name for aemp in self.aemps), "gwa"])
        if twice := [name for name, count in names.items() if count > 1]:
            raise ValueError(f"the name {twice[0]!r} is used twice")
        if unknown := self.traders - {site.name for site in self.all_sites}:
            raise ValueError(f"trading.links: {min(unknown)!r} is neither a site nor one of the junctions")
        if reserved := _TAKEN_FILE_NAMES & {each.name for each in self.aemps}:
            raise ValueError(f"an aEMP cannot be named {reserved.pop()!r}")
        return self
