"""What the fleet's rules take from the config."""

from typing import Annotated, Protocol, Self

from pydantic import Field, model_validator

from ...base.config import ConfigModel, ConfigPath
from ...wire.messages import LimitWatts, Phase

GroupName = Annotated[str, Field(min_length=1, max_length=64, pattern=r"^[^\x00-\x1f\x7f\\]+$")]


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


class Terms(Protocol):
    """The fleet's contract, as the aEMP's config states it."""

    @property
    def yellow_w(self) -> float: ...
    @property
    def red_w(self) -> float: ...
    @property
    def release_seconds(self) -> float: ...
    @property
    def obey_within_seconds(self) -> float: ...
    @property
    def tolerance_w(self) -> float: ...


def contractual_w(terms: Terms, site: SiteConfig, phase: Phase) -> float:
    if phase is Phase.RED:
        return terms.red_w if site.red_w is None else site.red_w
    return terms.yellow_w if site.yellow_w is None else site.yellow_w
