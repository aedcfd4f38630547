"""Where each site and aEMP of a lab has its files and addresses."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import Literal

from ...base.address import Address
from ...pki.keys import TokenSpec
from ...profiles.dialect import Dialect
from ...profiles.models.connections import ProfileSet
from ..spec.lab import AempSpec, SiteSpec

Leg = Literal["han", "wan"]
WALLBOX_ID = "wallbox"


@dataclass(frozen=True)
class Detour:
    """A relay that stands in one leg, so that faults can reach it."""

    leg: Leg
    listen: Address
    target: Address


@dataclass
class AempPlan:
    spec: AempSpec
    keys: Path
    address: Address
    web: Address
    token: TokenSpec | None = None

    @property
    def server_name(self) -> str:
        return f"{self.spec.name}.lab"


@dataclass
class SitePlan:
    spec: SiteSpec
    folder: Path
    gateway_id: str
    dialect: Dialect
    keys: Path
    han_keys: Path
    cls_keys: Path
    addresses: dict[str, Address]
    detours: list[Detour] = field(default_factory=list[Detour])
    token: TokenSpec | None = None
    tunnel_profiles: ProfileSet = field(default_factory=ProfileSet)
    admin_profiles: ProfileSet = field(default_factory=ProfileSet)

    @property
    def name(self) -> str:
        return self.spec.name

    @property
    def hks(self) -> int:
        return self.spec.hks[0]

    def cls_address(self, aemp: AempPlan) -> Address:
        return self.addresses[f"cls-{aemp.spec.name}"]

    def dialled(self, target: Address) -> Address:
        """What to dial in order to reach `target`."""
        return next((each.listen for each in self.detours if each.target == target), target)
