"""What a site can have beside its wallbox: household devices, meters and frequency response."""

from collections import Counter
from typing import Annotated, Any, Literal, Self

from pydantic import ConfigDict, Field, model_validator

from ...base.config import ConfigModel, Seconds
from ...ems.devices.household.config import DeviceSettings
from ...ems.planning.live import Role
from ...profiles.models.metering import MeterProtocol
from ...wire.devices.actuators import MAX_ACTUATORS
from ...wire.meters.reports import IMPORT_WH
from ..devices.frequency_meter import COILS
from ..devices.household import SIMULATORS

Name = Annotated[str, Field(pattern=r"^[a-z0-9][a-z0-9-]{0,31}$")]
Watts = Annotated[float, Field(ge=-1e7, le=1e7)]


class DeviceSpec(DeviceSettings):
    """As in the EMS's `devices`, without registers. A reading that is given is the simulator's first state."""

    via: Literal["modbus", "actuator"] = "modbus"

    @model_validator(mode="after")
    def _can_be_simulated(self) -> Self:
        if self.kind not in SIMULATORS:
            raise ValueError(f"the lab has no simulator for a {self.kind}")
        if self.via == "actuator" and self.device_class.role in (Role.STORAGE, Role.GENERATOR):
            raise ValueError(f"a {self.kind} cannot be switched by an actuator")
        return self


class EvaluationSpec(ConfigModel):
    """Any further field is one of an evaluation profile."""

    model_config = ConfigDict(extra="allow")

    taf: Literal[1, 2, 6, 7, 9, 10, 14]
    obis: tuple[str, ...] = Field(default=(IMPORT_WH,), min_length=1)


class MeterSpec(ConfigModel):
    id: Name
    protocol: MeterProtocol = MeterProtocol("M-Bus")
    power_w: Watts = 0
    """What flows through it beyond the meters that it feeds."""
    import_wh: float = Field(default=0, ge=0, le=1e9)
    feeds: tuple[Name, ...] = ()
    """Meters of this site behind it. The EMP balances them against it."""
    evaluations: tuple[EvaluationSpec, ...] = ()
    profile: dict[str, Any] = Field(default={})
    """Fields of its meter profile, such as `interval_seconds`."""


class FrequencyLoadSpec(ConfigModel):
    """One of the site's devices, its `wallbox`, or with `power_w` a plain load behind a relay."""

    id: Name
    group: Literal["I", "II", "III", "IV", "V"]
    power_w: float | None = Field(default=None, gt=0, le=1e7)


class FrequencySpec(ConfigModel):
    interval: Seconds = Field(default=0.05, ge=0.005, le=5)
    loads: tuple[FrequencyLoadSpec, ...] = Field(min_length=1, max_length=COILS)


class EquipmentSpec(ConfigModel):
    load_w: float = Field(default=0, ge=0, le=1e6)
    """The household's own steady load."""
    devices: tuple[DeviceSpec, ...] = Field(default=(), max_length=MAX_ACTUATORS)
    grid_meter: bool = False
    """The EMS reads the grid state from an M-Bus meter."""
    meters: tuple[MeterSpec, ...] = Field(default=(), max_length=100)
    frequency_response: FrequencySpec | None = None

    @property
    def relay_loads(self) -> list[FrequencyLoadSpec]:
        return [load for load in (self.frequency_response.loads if self.frequency_response else ()) if load.power_w]

    @property
    def ports(self) -> list[str]:
        """A name for each address that its simulators need."""
        wanted = {
            "actuators": any(device.via == "actuator" for device in self.devices),
            "grid-meter": self.grid_meter,
            "frequency": self.frequency_response,
        }
        return [
            *(f"device/{device.id}" for device in self.devices),
            *(f"meter/{meter.id}" for meter in self.meters),
            *(name for name, is_wanted in wanted.items() if is_wanted),
        ]

    @model_validator(mode="after")
    def _names_fit(self) -> Self:
        devices, meters = ["wallbox", *(each.id for each in self.devices)], [each.id for each in self.meters]
        names = Counter([*devices, *meters, "grid", *(load.id for load in self.relay_loads)])
        if twice := [name for name, count in names.items() if count > 1]:
            raise ValueError(f"the id {twice[0]!r} is taken")
        for load in self.frequency_response.loads if self.frequency_response else ():
            if load.power_w is None and load.id not in devices:
                raise ValueError(f"frequency_response: {load.id!r} is no device of this site; give it a power_w")
        for place, meter in enumerate(self.meters):
            if unknown := set(meter.feeds) - set(meters[:place]):
                raise ValueError(f"the meter {meter.id!r} feeds {min(unknown)!r}, which must be listed above it")
        return self
