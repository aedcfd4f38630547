"""The aEMP's config file."""

from pathlib import Path
from typing import Self

from pydantic import Field, model_validator

from ..base.address import Address
from ..base.choice import Choice
from ..base.config import ConfigPath, Seconds
from ..link.protection import AempProtectionConfig
from ..link.tunnel.ends import EmtEndConfig
from ..link.web.config import WebConfig
from ..wire.messages import LimitWatts
from .front.config import Enrolment
from .metering.receiver import ReceiverConfig
from .prices.config import PricesConfig
from .storage.config import InfluxConfig
from .trading.relay import TradeRelayConfig


class Role(Choice):
    GRID_OPERATOR = "grid-operator"
    SUPPLIER = "supplier"
    BOTH = "both"


class AempConfig(Enrolment):
    role: Role = Role.BOTH
    """A grid operator sends only phases, and a supplier only prices."""
    tunnel: EmtEndConfig | None = None
    """Leave it out where all tunnels end at fronts that run alone."""
    state: ConfigPath = Field(default=Path("aemp-state"), validate_default=True)
    """The folder of the databases."""
    yellow_w: LimitWatts = 6000
    red_w: LimitWatts = 0
    release_seconds: Seconds = Field(default=300, le=86_400)
    """The sites of one command leave red one after the other, spread over this time."""
    resend_seconds: Seconds = Field(default=10, gt=0)
    """A state that is not acknowledged is sent again after this time, then after twice as long, up to an hour."""
    obey_within_seconds: Seconds = 60
    """Power beyond the quota is a violation only this long after the site was told."""
    tolerance_w: LimitWatts = 100
    max_readings_per_day: int = Field(default=20_000, ge=1)
    """Of one site, so that none can fill the disk. Further ones are not acknowledged, and so stay with the site."""
    retention_seconds: Seconds = Field(default=90 * 86_400, ge=3600)
    """How long readings and prices are kept."""
    command_retention_seconds: Seconds = Field(default=731 * 86_400, ge=3600)
    """How long commands are kept after they have ended."""
    prices: PricesConfig = PricesConfig()
    protection: AempProtectionConfig = AempProtectionConfig()
    gwa: Address | None = None
    """Where to ask for HKS4 tunnels, with the certificate of `tunnel`."""
    renew_before_seconds: Seconds = Field(default=1800, gt=0)
    web: WebConfig | None = None
    influx: InfluxConfig | None = None
    reports: ReceiverConfig | None = None
    """Take gateways' meter reports on a port of their own, and watch for losses."""
    trading: TradeRelayConfig | None = None

    @model_validator(mode="after")
    def _can_be_reached(self) -> Self:
        if self.tunnel is None and not self.broker.urls:
            raise ValueError("the aEMP needs tunnel, or broker.urls and fronts that run alone")
        if self.tunnel is None and self.gwa:
            raise ValueError("gwa needs tunnel, whose certificate the aEMP shows to the GWA")
        if self.web and not (self.web.password or self.web.tokens):
            raise ValueError("web needs a password for the console, or tokens for the API, or both")
        if self.trading and self.role is Role.SUPPLIER:
            raise ValueError("only a grid operator relays trades of quota")
        return self
