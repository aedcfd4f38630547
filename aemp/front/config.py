"""The sites and limits of a front, and the config file of one that runs alone."""

from typing import Literal, Self

from pydantic import Field, model_validator

from ...base.config import ConfigModel, ConfigPath, Seconds
from ...link.tunnel.ends import EmtEndConfig
from ...wire.messages import SiteName
from ..broker.config import BrokerConfig
from ..fleet.config import SiteConfig


class SitesFile(ConfigModel):
    version: Literal[1] = 1
    sites: dict[SiteName, SiteConfig] = Field(default_factory=dict[str, SiteConfig])


class FrontLimits(ConfigModel):
    """Each holds for one site."""

    packets_per_second: float = Field(default=50, ge=1)
    """Every full KiB of a packet counts as one more. A faster site is slowed down, and loses nothing."""
    burst_packets: int = Field(default=200, ge=10)
    max_packet_bytes: int = Field(default=65_536, ge=1024, le=524_288)
    max_tunnels: int = Field(default=8, ge=1)
    """One more closes the oldest."""
    max_unsent_bytes: int = Field(default=1 << 20, ge=65_536)
    """A tunnel that falls further behind is closed."""
    connect_timeout_seconds: Seconds = Field(default=120, gt=0)
    """How long a tunnel may stand before its MQTT CONNECT."""
    broker_timeout_seconds: Seconds = 60
    """How long tunnels stand while the broker cannot be reached."""
    sweep_seconds: Seconds = Field(default=15, gt=0)
    """How often to look for silent tunnels, and to pass on again a reading that the aEMP has not confirmed."""


class Enrolment(ConfigModel):
    version: Literal[1] = 1
    sites: dict[SiteName, SiteConfig] = Field(default_factory=dict[str, SiteConfig])
    sites_file: ConfigPath | None = None
    """More sites, in a file that `smgwkit aemp enrol` writes. A change is taken without a restart."""
    sites_recheck_seconds: Seconds = Field(default=5, gt=0)
    broker: BrokerConfig = BrokerConfig()
    front: FrontLimits = FrontLimits()
    heartbeat_seconds: Seconds = Field(default=10, gt=0, le=3600)
    """How often links to an outside broker are probed, and fronts that run alone report that they live."""


class FrontConfig(Enrolment):
    tunnel: EmtEndConfig
    confirm_readings: bool = True
    """Acknowledge a reading only once the aEMP has stored it. Turn it off where another program takes its place."""

    @model_validator(mode="after")
    def _has_a_shared_broker(self) -> Self:
        if not self.broker.urls:
            raise ValueError("a front that runs alone needs broker.urls")
        return self
