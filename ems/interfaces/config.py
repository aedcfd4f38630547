"""How the link to Home Assistant is configured."""

from pydantic import Field

from ...base.address import Address
from ...base.config import ConfigModel, Secret


class HomeAssistantConfig(ConfigModel):
    broker: Address
    username: str | None = None
    password: Secret | None = None
    discovery_prefix: str = Field(default="homeassistant", pattern=r"^[A-Za-z0-9_/-]{1,64}$")
    commands: bool = True
    """Whether charges may be started and stopped through the broker."""
