"""The EMS's config file."""

from collections import Counter
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from ..base.address import Address
from ..base.choice import Choice
from ..base.config import ConfigModel, ConfigPath, Seconds, Secret
from ..link.protection import SiteProtectionConfig
from ..link.tunnel.ends import ClsEndConfig
from ..link.web.config import WebConfig
from ..wire.devices import keba
from ..wire.messages import SiteName
from ..wire.prices.tariff import Tariff
from .devices.actuators.driver import SwitchingConfig
from .devices.household.config import DeviceConfig
from .devices.wallboxes.config import KebaAddress, Name, OcppConfig, WallboxConfig, WallboxKind
from .sources.aemp.trader import TradingConfig
from .sources.frequency.response import FrequencyResponseConfig
from .sources.grid_meter import GridMeterConfig
from .sources.house_meter import HouseMeterConfig


class Scope(Choice):
    DEVICES = "devices"
    """The controllable devices: household load is exempt, and PV surplus comes on top."""
    SITE = "site"
    """The power at the house's meter."""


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
        return self


class Section14aConfig(ConfigModel):
    """The controllable devices beside `wallboxes` and `devices`, which count towards the minimum power."""

    heat_pumps_w: tuple[float, ...] = ()
    cooling_w: tuple[float, ...] = ()
    batteries: int = Field(default=0, ge=0)
    raise_to_minimum: bool = False
    """Take a limit below the minimum power as the minimum power, instead of obeying it."""


class LimitsConfig(ConfigModel):
    """The quotas hold for a phase that comes without a figure."""

    green_w: float | None = Field(default=None, ge=0)
    yellow_w: float | None = Field(default=6000, ge=0)
    red_w: float | None = Field(default=0, ge=0)
    section_14a: Section14aConfig | None = None
    """With it, yellow and red without a figure mean the minimum power, and release is gradual."""
    release_seconds: Seconds | None = None
    """How long power takes to return after a limit: by default at once, and 300 s under section 14a."""


class HouseConfig(ConfigModel):
    connection_max_w: float | None = Field(default=None, gt=0)
    base_load_w: float = Field(default=0, ge=0, le=1e6)
    """Assumed where no meter says otherwise."""
    feed_in_eur_per_kwh: float = Field(default=0, ge=0, le=10)
    feed_in_max_w: float | None = Field(default=None, ge=0, le=1e9)
    replan_seconds: Seconds = Field(default=900, ge=10)
    """Between two plans for `devices` when nothing else calls for one."""


class HomeAssistantConfig(ConfigModel):
    broker: Address
    username: str | None = None
    password: Secret | None = None
    discovery_prefix: str = Field(default="homeassistant", pattern=r"^[A-Za-z0-9_/-]{1,64}$")
    commands: bool = True
    """Whether charges may be started and stopped through the broker."""


class EmsConfig(ConfigModel):
    version: Literal[1] = 1
    site: SiteName
    state: ConfigPath = Field(default=Path("ems-state"), validate_default=True)
    aemps: tuple[AempLinkConfig, ...] = Field(default=(), max_length=8)
    wallboxes: tuple[WallboxConfig, ...] = Field(default=(), max_length=32)
    devices: tuple[DeviceConfig, ...] = Field(default=(), max_length=32)
    keba_listen: KebaAddress = Address("127.0.0.1", keba.PORT)
    """Where all KEBA boxes answer. Real ones need port 7090 on an address that they can reach."""
    ocpp: OcppConfig = OcppConfig()
    limits: LimitsConfig = LimitsConfig()
    house: HouseConfig = HouseConfig()
    tariff: Tariff | None = None
    planner_seconds: Seconds = Field(default=10, gt=0)
    grid_meter: GridMeterConfig | None = None
    house_meter: HouseMeterConfig | None = None
    switching: SwitchingConfig | None = None
    frequency_response: FrequencyResponseConfig | None = None
    web: WebConfig | None = None
    home_assistant: HomeAssistantConfig | None = None

    @model_validator(mode="after")
    def _is_consistent(self) -> Self:
        boxes = [box.address for box in self.wallboxes if box.kind is WallboxKind.KEBA and box.address]
        switched = [each.actuator for each in self.devices if each.actuator]
        if unknown := set(switched) - set(self.switching.actuators if self.switching else ()):
            raise ValueError(f"a device names the actuator {min(unknown)!r}, which is not in switching.actuators")
        for what, names in (
            ("aEMP name", [aemp.name.lower() for aemp in self.aemps]),
            ("wallbox id", [box.id.lower() for box in self.wallboxes]),
            ("device id", [each.id.lower() for each in (*self.wallboxes, *self.devices)]),
            ("actuator", [*switched, *(self.switching.loads_w if self.switching else ())]),
            ("wallbox address", [str(address) for address in boxes]),
        ):
            if twice := [name for name, count in Counter(names).items() if count > 1]:
                raise ValueError(f"the {what} {twice[0]!r} is used more than once")
        if sum(Sends.PRICES in aemp.sends for aemp in self.aemps) > 1:
            raise ValueError("only one aEMP can send prices; give the others `sends: [grid]`")
        if self.keba_listen.is_loopback and (remote := [address for address in boxes if not address.is_loopback]):
            raise ValueError(f"the wallbox at {remote[0]} cannot answer to loopback; set keba_listen to 0.0.0.0:7090")
        return self
