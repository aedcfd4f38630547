"""How the house and its limits are configured."""

from typing import Annotated

from pydantic import Field

from ...base.choice import Choice
from ...base.config import ConfigModel, Seconds

Name = Annotated[str, Field(pattern=r"^[A-Za-z0-9][A-Za-z0-9._-]{0,47}$")]


class Scope(Choice):
    DEVICES = "devices"
    """The controllable devices: household load is exempt, and PV surplus comes on top."""
    SITE = "site"
    """The power at the house's meter."""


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
