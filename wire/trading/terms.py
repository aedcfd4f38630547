"""What both sides of a trading node go by: the grid command in force, and the node's own settings."""

from dataclasses import dataclass

from pydantic import Field

from ...base.config import ConfigModel, Seconds
from .messages import MAX_TTL


@dataclass(frozen=True)
class Period:
    """A grid command under which quota may be traded."""

    command: str
    quota_w: int
    until: int | None = None


class TradingTerms(ConfigModel):
    ttl: int = Field(default=32, ge=1, le=MAX_TTL)
    """How many links a message may cross."""
    collect_seconds: Seconds = Field(default=5, gt=0)
    """How long to wait for offers, and then for their acknowledgements. Longer than a round trip along the feeder."""
    retry_seconds: Seconds = Field(default=60, gt=0)
    """The pause before an unmet demand or an unconfirmed withdrawal is repeated."""
    max_duration_seconds: Seconds = Field(default=1800, ge=1, le=86400)
    """The longest trade, and so the longest that a cut-off site can be without the quota that it gave away."""
    guard_seconds: Seconds = 30
    """How long a seller holds back past a trade's end. It covers two clocks' difference and the buyer's wallbox."""
    settle_seconds: Seconds = 10
    """How long a seller holds back quota that was handed back, while the buyer's wallbox follows."""
    cost_ct_per_kwh: float = 0
    """What this site's offers ask. Nothing is billed."""
    max_cost_ct_per_kwh: float | None = None
    """Dearer offers are declined."""
