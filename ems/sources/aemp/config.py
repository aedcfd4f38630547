"""One entry of `aemps` in the EMS's config."""

from typing import Self

from pydantic import Field, model_validator

from ....base.choice import Choice
from ....base.config import ConfigModel, Seconds, Secret
from ....link.protection import SiteProtectionConfig
from ....link.tunnel.ends import ClsEndConfig
from ...control.config import Name, Scope
from .trader import TradingConfig


class Sends(Choice):
    GRID = "grid"
    PRICES = "prices"


class Shared(Choice):
    POWER = "power"
    FLEXIBILITY = "flexibility"
    PLUGGED = "plugged"
    CHARGE = "charge"
    HOUSE_POWER = "house-power"


class HeartbeatConfig(ConfigModel):
    timeout_seconds: Seconds = Field(default=120, ge=10)
    failsafe_w: float = Field(default=4200, ge=0)
    hold_seconds: Seconds | None = None
    """After this long the failsafe limit is lifted. Without it, it holds until the aEMP is back."""


class AempLinkConfig(ConfigModel):
    name: Name = "aemp"
    tunnel: ClsEndConfig
    sends: tuple[Sends, ...] = Field(default=(Sends.GRID, Sends.PRICES), min_length=1)
    """What this aEMP may send. Anything else from it is refused."""
    protection: SiteProtectionConfig = Field(default_factory=SiteProtectionConfig)
    scope: Scope = Scope.DEVICES
    """What its limits apply to."""
    heartbeat: HeartbeatConfig | None = None
    """Without it, the last phase stands while the link is lost."""
    first_contact_w: float | None = Field(default=None, ge=0, le=1e9)
    """The limit while the EMS has no grid state of this aEMP's, as after a new installation. By default none."""
    trading: TradingConfig | None = None
    share: tuple[Shared, ...] | None = None
    """What it gets to see. By default `power` if it may set limits, and otherwise nothing."""
    status_seconds: Seconds = Field(default=900, ge=1)
    limited_status_seconds: Seconds = Field(default=60, ge=1)
    """Between readings while a limit of this aEMP's is in force."""
    keepalive_seconds: Seconds = Field(default=60, le=65535)
    username: str | None = None
    """For a broker that asks for a login."""
    password: Secret | None = None

    @property
    def shared(self) -> tuple[Shared, ...]:
        if self.share is not None:
            return self.share
        return (Shared.POWER,) if Sends.GRID in self.sends else ()

    @model_validator(mode="after")
    def _fits_what_it_sends(self) -> Self:
        if (self.heartbeat or self.trading) and Sends.GRID not in self.sends:
            raise ValueError("heartbeat and trading need an aEMP that sends grid")
        if self.first_contact_w is not None and Sends.GRID not in self.sends:
            raise ValueError("first_contact_w needs an aEMP that sends grid")
        return self
