"""The EMS's config file."""

from collections import Counter
from pathlib import Path
from typing import Literal, Self

from pydantic import Field, model_validator

from ..base.address import Address
from ..base.config import ConfigModel, ConfigPath, Seconds
from ..link.web.config import WebConfig
from ..wire.devices import keba
from ..wire.messages import SiteName
from ..wire.prices.tariff import Tariff
from .control.config import HouseConfig, LimitsConfig
from .devices.actuators.driver import SwitchingConfig
from .devices.household.config import DeviceConfig
from .devices.wallboxes.config import KebaAddress, OcppConfig, WallboxConfig, WallboxKind
from .interfaces.config import HomeAssistantConfig
from .sources.aemp.config import AempLinkConfig, Sends
from .sources.frequency.response import FrequencyResponseConfig
from .sources.grid_meter import GridMeterConfig
from .sources.house_meter import HouseMeterConfig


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
