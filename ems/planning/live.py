"""What a running EMS and a kind of device tell each other, between two plans."""

from dataclasses import dataclass
from datetime import datetime
from enum import Enum, auto
from typing import NamedTuple


class Role(Enum):
    LOAD = auto()
    """Counts towards every limit."""
    STORAGE = auto()
    """A load that can also supply the house."""
    HOUSEHOLD = auto()
    """Exempt from a limit on devices. It is held back only before it starts."""
    GENERATOR = auto()
    """Its setpoint is what it may deliver at most."""


class Reading(NamedTuple):
    """A field of the device that is measured. `example` stands in while a config is checked."""

    name: str
    unit: str
    english: str
    german: str
    example: float = 0


@dataclass(frozen=True)
class Live:
    """Power is negative where it is delivered."""

    now: datetime
    power_w: float
    setpoint_w: float
    """As it was when the device was measured."""
    planned_w: float | None
    """None without a plan: the device does what it would do by itself."""
    rest_w: float
    """The house's power without this device."""
    poll_s: float
    """How long it may take until the next reading."""


@dataclass(frozen=True)
class Leeway:
    """The powers that a device can be given right now."""

    lowest_w: float = 0
    wanted_w: float = 0
    highest_w: float = 0
    needed_w: float = 0
    """What the household's wishes need now. A yellow Pmax gives way to it."""
    least_running_w: float = 0
    until: datetime | None = None
    """When this will change by itself."""
