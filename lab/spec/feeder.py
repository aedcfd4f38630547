"""The cables under a scenario's sites, as its file describes them."""

from typing import Self

from pydantic import Field, model_validator

from ...base.config import ConfigModel, ConfigPath

_STREET_KEYS = ("transformer_kva", "streets", "span_m", "household_w")


class FeederSpec(ConfigModel):
    """Your own network, or else streets with one house for each site."""

    network: ConfigPath | None = None
    """A file written by `pandapower.to_json`. Its loads and generators keep their powers, and the wallboxes add."""
    buses: dict[str, str] = Field(default_factory=dict[str, str])
    """Each site's bus, by name or index. By default the bus that is named like the site."""
    transformer_kva: float = Field(default=100, ge=1, le=10_000)
    streets: int = Field(default=2, ge=1, le=100)
    span_m: float = Field(default=50, ge=1, le=1000)
    """The cable from one house to the next."""
    household_w: float = Field(default=1500, ge=0, le=1e6)
    yesterday_error: float = Field(default=0.3, ge=0, le=1)
    """Yesterday's meter values differ from today's truth by up to this share."""

    @model_validator(mode="after")
    def _has_one_network(self) -> Self:
        if self.network and (unused := [key for key in _STREET_KEYS if key in self.model_fields_set]):
            raise ValueError(f"{unused[0]} describes the generated streets, and has no effect on your `network`")
        return self
