"""How wallboxes are configured."""

from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ....base.address import Address
from ....base.choice import Choice
from ....base.config import ConfigModel, ConfigPath, Seconds, Secret
from ....base.times import TimeOfDay
from ....wire.devices import keba
from ...control.config import Name
from ...planning.ratings import MIN_CURRENT_A


def _with_keba_port(value: object) -> object:
    return f"{value.strip()}:{keba.PORT}" if isinstance(value, str) and ":" not in value else value


def _count(value: object) -> object:
    return int(value) if value in ("1", "3") else value


KebaAddress = Annotated[Address, BeforeValidator(_with_keba_port)]


class WallboxKind(Choice):
    KEBA = "keba"
    OCPP = "ocpp"


class UsualCharge(ConfigModel):
    energy_kwh: float = Field(gt=0, le=500)
    departure: TimeOfDay
    """German time."""


class WallboxConfig(ConfigModel):
    id: Name = "wallbox"
    """With OCPP also the charge point's identity."""
    kind: WallboxKind = WallboxKind.KEBA
    max_a: float = Field(default=16, ge=MIN_CURRENT_A, le=63)
    phases: Annotated[Literal[1, 3], BeforeValidator(_count)] = 3
    switches_phases: bool = False
    efficiency: float = Field(default=1, ge=0.5, le=1)
    """The share of the metered energy that reaches the battery."""
    usual_charge: UsualCharge | None = None
    """Requested by itself whenever a car is plugged in."""
    poll_seconds: Seconds = Field(default=10, ge=5, le=900)
    """Between readings while current is offered."""
    idle_poll_seconds: Seconds = Field(default=60, ge=5, le=3600)
    address: KebaAddress | None = None
    """KEBA: the box's IP address, with a port if that is not 7090."""
    serial: str | None = None
    """KEBA: tells boxes apart where NAT hides their addresses."""
    failsafe_seconds: Seconds = 300
    """After this long without the EMS the box falls back to `failsafe_a`. 0 turns that off."""
    failsafe_a: float = Field(default=0, ge=0, le=63)
    password: Secret | None = None
    """OCPP: the charger's authorisation key."""

    @model_validator(mode="after")
    def _fits_its_kind(self) -> Self:
        if self.kind is WallboxKind.KEBA and self.address is None:
            raise ValueError("a KEBA wallbox needs its address")
        if self.kind is WallboxKind.OCPP and len(self.password.get_secret_value() if self.password else "") < 16:
            raise ValueError("an OCPP wallbox needs a password of at least 16 characters")
        if self.switches_phases and self.phases == 1:
            raise ValueError("only a three-phase wallbox can switch phases")
        if self.failsafe_seconds and not 10 <= self.failsafe_seconds <= 600:
            raise ValueError("failsafe_seconds is 0, or 10 to 600")
        if self.failsafe_a and not MIN_CURRENT_A <= self.failsafe_a <= self.max_a:
            raise ValueError(f"failsafe_a is 0, or {MIN_CURRENT_A} up to max_a")
        return self


class OcppConfig(ConfigModel):
    listen: Address = Address("127.0.0.1", 8887)
    certificate: ConfigPath | None = None
    """With `key`, chargers connect by wss:// instead of ws://."""
    key: ConfigPath | None = None

    @model_validator(mode="after")
    def _has_both(self) -> Self:
        if (self.certificate is None) != (self.key is None):
            raise ValueError("certificate and key go together")
        return self
