"""The config files of the aEMP, and of a tunnel front that runs alone."""

from datetime import time
from pathlib import Path
from typing import Annotated, Literal, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, Field, model_validator

from ..base.address import Address
from ..base.choice import Choice
from ..base.config import ConfigModel, ConfigPath, Seconds, Secret, as_list
from ..base.times import TimeOfDay
from ..link.protection import AempProtectionConfig
from ..link.tunnel.ends import EmtEndConfig
from ..link.web.config import WebConfig
from ..wire.messages import LimitWatts, SiteName
from ..wire.prices.tariff import Tariff
from .metering.receiver import ReceiverConfig
from .prices.feed import PriceFeedConfig
from .trading.relay import TradeRelayConfig

_BROKER_PORTS = {"mqtt": 1883, "mqtts": 8883}

GroupName = Annotated[str, Field(min_length=1, max_length=64, pattern=r"^[^\x00-\x1f\x7f\\]+$")]


def broker_address(url: str) -> Address:
    parts = urlsplit(url)
    if parts.username or parts.password:
        raise ValueError("put the credentials into username and password, so that they reach no log")
    if parts.scheme not in _BROKER_PORTS or not parts.hostname or parts.path.strip("/"):
        raise ValueError("a broker's URL is mqtt://host:port, or mqtts://host:port for TLS")
    return Address(parts.hostname, parts.port or _BROKER_PORTS[parts.scheme])


def _broker_url(url: str) -> str:
    broker_address(url)
    return url


def _web_url(url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.username or parts.port == 0:
        raise ValueError("write http://host:port or https://host:port, without credentials")
    return url


class Role(Choice):
    GRID_OPERATOR = "grid-operator"
    SUPPLIER = "supplier"
    BOTH = "both"


class SiteConfig(ConfigModel):
    certificate: ConfigPath | None = None
    """The gateway's WAN TLS certificate. The gateway id in it names the site, so a renewal changes nothing here."""
    gateway_id: str | None = Field(default=None, min_length=1, max_length=64)
    """In place of `certificate`."""
    transformer: GroupName | None = None
    substation: GroupName | None = None
    yellow_w: LimitWatts | None = None
    """The contractual quota, where it is not the fleet's."""
    red_w: LimitWatts | None = None
    hks4: bool = False
    """Whether the aEMP must ask the GWA for this site's tunnel."""

    @model_validator(mode="after")
    def _names_one_gateway(self) -> Self:
        if (self.certificate is None) == (self.gateway_id is None):
            raise ValueError("a site needs either certificate or gateway_id")
        return self


class SitesFile(ConfigModel):
    version: Literal[1] = 1
    sites: dict[SiteName, SiteConfig] = Field(default_factory=dict[str, SiteConfig])


class BrokerConfig(ConfigModel):
    urls: Annotated[tuple[Annotated[str, AfterValidator(_broker_url)], ...], BeforeValidator(as_list)] = ()
    """An outside broker, or the nodes of a cluster. Without any, the embedded broker is used."""
    username: str | None = None
    password: Secret | None = None
    trust: ConfigPath | None = None
    """The broker's CA certificates, in place of the system's."""
    certificate: ConfigPath | None = None
    """A client certificate, for brokers that ask for one."""
    key: ConfigPath | None = None

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.password and self.username is None:
            raise ValueError("a password needs a username")
        if (self.certificate is None) != (self.key is None):
            raise ValueError("certificate and key go together")
        if self.username is not None and not self.urls:
            raise ValueError("credentials need urls; the embedded broker takes none")
        if (self.trust or self.certificate) and not (self.urls and all(map(uses_tls, self.urls))):
            raise ValueError("trust and certificate need mqtts:// urls")
        return self


def uses_tls(url: str) -> bool:
    return urlsplit(url).scheme == "mqtts"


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


class PricesConfig(ConfigModel):
    """With neither `file` nor `feed`, prices are generated, and each message says so."""

    file: ConfigPath | None = None
    feed: PriceFeedConfig | None = None
    seed: int = 0
    tariff: Tariff | None = None
    """Fees and taxes to add before sending."""
    hours: int = Field(default=72, ge=1, le=336)
    daily_at: TimeOfDay = time(14)
    """German local time."""
    slots_per_message: int = Field(default=2000, ge=1, le=2000)
    """For all sites, also those that do not ask for pieces."""
    slots_per_piece: int = Field(default=12, ge=1, le=2000)
    """For sites that ask for pieces. A grid command can overtake prices only between two messages."""
    sites_per_second: float = Field(default=500, ge=1)
    """Prices are sent no faster, so that no grid command waits long behind them."""
    recheck_seconds: Seconds = Field(default=300, gt=0)
    """How often to look whether `file` has changed."""

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.file and self.feed:
            raise ValueError("give file or feed, not both")
        return self


class InfluxConfig(ConfigModel):
    url: Annotated[str, AfterValidator(_web_url)]
    org: str = "smgwkit"
    bucket: str = "smgwkit"
    token: Secret | None = None
    trust: ConfigPath | None = None
    batch_lines: int = Field(default=5000, ge=1)
    flush_seconds: Seconds = Field(default=1, gt=0)
    totals_seconds: Seconds = Field(default=60, ge=1)
    """How often each group's power and flexibility are written."""
    max_spooled_lines: int = Field(default=10_000_000, ge=1)
    """In a longer outage the oldest lines are dropped. SQLite still has their readings."""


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
