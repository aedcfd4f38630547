"""Where prices come from, and how they are sent."""

from datetime import time
from typing import Self

from pydantic import Field, model_validator

from ...base.config import ConfigModel, ConfigPath, Seconds
from ...base.times import TimeOfDay
from ...wire.prices.tariff import Tariff
from .feed import PriceFeedConfig


class PricesConfig(ConfigModel):
    """With neither `file` nor `feed`, prices are generated, and each message says so."""

    file: ConfigPath | None = None
    feed: PriceFeedConfig | None = None
    seed: int = 0
    tariff: Tariff | None = None
    """Fees and taxes to add before sending."""
    hours: int = Field(default=72, ge=1, le=336)
    daily_at: TimeOfDay = time(14)
    """German local time."""
    slots_per_message: int = Field(default=2000, ge=1, le=2000)
    """For all sites, also those that do not ask for pieces."""
    slots_per_piece: int = Field(default=12, ge=1, le=2000)
    """For sites that ask for pieces. A grid command can overtake prices only between two messages."""
    sites_per_second: float = Field(default=500, ge=1)
    """Prices are sent no faster, so that no grid command waits long behind them."""
    recheck_seconds: Seconds = Field(default=300, gt=0)
    """How often to look whether `file` has changed."""

    @model_validator(mode="after")
    def _has_one_source(self) -> Self:
        if self.file and self.feed:
            raise ValueError("give file or feed, not both")
        return self
