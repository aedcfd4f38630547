"""What is known of a power, how well, and since when. Times are monotonic seconds."""

import math
from dataclasses import dataclass
from enum import StrEnum
from typing import Self

# Timers and sums of times are not exact.
SLACK_S = 1e-3


class Quality(StrEnum):
    MEASURED = "measured"
    ESTIMATED = "estimated"
    """Inferred from a status, a rating or a setting. It serves control, and proves nothing."""
    UNKNOWN = "unknown"


@dataclass(frozen=True, slots=True)
class Reading:
    """`Reading()` is what is known before anything was heard."""

    quality: Quality = Quality.UNKNOWN
    power_w: float | None = None
    """Negative where it is delivered. None exactly when it is unknown."""
    at_s: float = -math.inf
    """When it was taken. A sum is as old as its oldest measured part, and an unknown one as the last that was known."""
    stale_s: float = math.inf
    """When it becomes unknown."""
    least_w: float | None = None
    """Of an estimated sum, what its measured parts prove."""

    @classmethod
    def measured(cls, power_w: float, at_s: float, lasts_s: float = math.inf) -> Self:
        return cls(Quality.MEASURED, power_w, at_s, at_s + lasts_s)

    @classmethod
    def estimated(cls, power_w: float, at_s: float, lasts_s: float = math.inf, *, least_w: float | None = None) -> Self:
        return cls(Quality.ESTIMATED, power_w, at_s, at_s + lasts_s, least_w)

    @property
    def is_measured(self) -> bool:
        return self.quality is Quality.MEASURED

    @property
    def is_known(self) -> bool:
        return self.quality is not Quality.UNKNOWN

    @property
    def is_lost(self) -> bool:
        """It was known once."""
        return not self.is_known and self.at_s > -math.inf

    @property
    def known_w(self) -> float:
        """The power, for a caller that has made sure that it is known."""
        assert self.power_w is not None
        return self.power_w

    def or_else(self, unknown_w: float) -> float:
        """The power. The caller names the safe side for an unknown one."""
        return unknown_w if self.power_w is None else self.power_w

    def lost(self) -> Self:
        return type(self)(at_s=self.at_s)

    def as_of(self, now_s: float) -> Self:
        return self.lost() if now_s + SLACK_S >= self.stale_s else self

    def is_since(self, moment_s: float) -> bool:
        return self.at_s + SLACK_S >= moment_s

    def age_s(self, now_s: float) -> float | None:
        """None if there never was a reading."""
        return None if self.at_s == -math.inf else now_s - self.at_s
