"""One entry of `devices` in the EMS's config."""

from collections.abc import Mapping
from datetime import UTC, datetime
from typing import Self

from pydantic import ConfigDict, Field, field_validator, model_validator

from ....base.config import ConfigModel, Seconds
from ....link.field.modbus import ModbusConfig, Register
from ...control.config import Name
from ...planning.device import Device
from ...planning.kinds import device_kinds
from ...planning.live import Role

POWER = "power_w"
_ANY_TIME = datetime(2000, 1, 1, tzinfo=UTC)


class DeviceModbusConfig(ModbusConfig):
    read: dict[str, Register]
    """`power_w`, negative where it is delivered, and each reading of the kind."""
    setpoint: Register | None = None
    """Takes the power in W, with the same sign."""
    enable: Register | None = None
    """Takes 1 while the EMS steers, and 0 while the device is left to itself."""
    poll_seconds: Seconds = Field(default=10, ge=0.1, le=900)
    settle_seconds: Seconds = Field(default=5, ge=0.01, le=900)
    """How long the device takes to follow a setpoint."""

    @model_validator(mode="after")
    def _writes_are_possible(self) -> Self:
        if any(each and each.table == "input" for each in (self.setpoint, self.enable)):
            raise ValueError("an input register cannot be written")
        return self


class DeviceSettings(ConfigModel):
    """Any further field is one of the kind's own, as in a plan request."""

    model_config = ConfigDict(extra="allow")

    kind: str
    id: Name
    takes_part: bool = True
    """The household's choice, until it makes another on the page."""

    @field_validator("kind")
    @classmethod
    def _can_be_run(cls, kind: str) -> str:
        kind = kind.strip().lower().replace("-", "_").replace(" ", "_")
        known = sorted(name for name, each in device_kinds().items() if each.title)
        if kind not in known:
            raise ValueError(f"a device's kind must be one of {', '.join(known)}")
        return kind

    @model_validator(mode="after")
    def _fields_fit_the_kind(self) -> Self:
        known = sorted(self.device_class.model_fields.keys() - set(self.device_class.window_fields or ()))
        if unknown := self.own_fields.keys() - self.device_class.model_fields.keys():
            raise ValueError(f"a {self.kind} has no field {min(unknown)!r}; its own are {', '.join(known)}")
        if given := [name for name in self.device_class.window_fields or () if name in self.own_fields]:
            raise ValueError(f"{given[0]} is given with each run, on the page or in the API")
        if self.example().rated_w() <= 0:
            raise ValueError(f"this {self.kind} needs its highest power, above 0 W")
        return self

    @property
    def device_class(self) -> type[Device]:
        return device_kinds()[self.kind]

    @property
    def own_fields(self) -> dict[str, object]:
        return self.model_extra or {}

    def with_state(self, readings: Mapping[str, float], more: Mapping[str, object]) -> Device:
        kind = self.device_class
        fields = kind.with_readings({**self.own_fields, "kind": self.kind, "id": self.id}, readings)
        return kind.model_validate({**fields, **more})

    def example(self) -> Device:
        """The device in a state that was not measured."""
        kind = self.device_class
        examples = {each.name: each.example for each in kind.readings if each.name not in self.own_fields}
        return self.with_state(examples, dict.fromkeys(kind.window_fields or (), _ANY_TIME))


class DeviceConfig(DeviceSettings):
    modbus: DeviceModbusConfig | None = None
    actuator: str | None = None
    """One of `switching.actuators`, for a device that is either on or off."""

    @model_validator(mode="after")
    def _can_be_driven(self) -> Self:
        kind, read = self.device_class, self.modbus.read if self.modbus else {}
        if bool(self.modbus and self.modbus.setpoint) == bool(self.actuator):
            raise ValueError("a device needs exactly one of modbus.setpoint and actuator")
        if self.actuator and kind.role in (Role.STORAGE, Role.GENERATOR):
            raise ValueError(f"a {self.kind} needs modbus.setpoint, not an actuator")
        names = [POWER, *(each.name for each in kind.readings)]
        if unknown := read.keys() - names:
            raise ValueError(f"modbus.read: a {self.kind} has no {min(unknown)!r}, only {', '.join(names)}")
        supplied = {*read, *self.own_fields, *([POWER] if self.actuator else [])}
        if lacking := [name for name in names if name not in supplied]:
            raise ValueError(f"modbus.read needs a register for {lacking[0]}")
        setpoint = self.modbus and self.modbus.setpoint
        lowest_w = -self.example().rated_w() if kind.role in (Role.STORAGE, Role.GENERATOR) else 0
        highest_w = 0 if kind.role is Role.GENERATOR else self.example().rated_w()
        if setpoint and not (setpoint.holds(lowest_w) and setpoint.holds(highest_w)):
            raise ValueError(f"modbus.setpoint cannot hold {lowest_w:g} to {highest_w:g} W; check format and scale")
        return self
