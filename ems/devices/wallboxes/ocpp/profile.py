"""The one charging profile of an OCPP charger. A second period is its failsafe, which each renewal puts off."""

import math
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import Self

from .....link.field.ocpp import Payload
from ..config import WallboxConfig
from ..interface import Setpoint

# The first period also holds if the charger's clock lags.
_BEGAN_AGO = timedelta(days=1)
# An EMS that is still there replaces the profile within this time after an announced limit has begun.
_CUT_GRACE_S = 3


@dataclass(frozen=True)
class Profile:
    current_a: float
    phases: int | None
    fallback_a: float
    cut_s: float | None

    @classmethod
    def of(cls, setpoint: Setpoint, config: WallboxConfig) -> Self:
        """Unlike a KEBA box, a charger never falls back to more than it had."""
        current_a = _tenths(setpoint.current_a)
        fallback_a = min(current_a, _tenths(setpoint.fallback_a(config.failsafe_a)))
        phases = setpoint.phases if config.switches_phases else None
        return cls(current_a, phases, fallback_a, setpoint.cut_s if current_a else None)

    def is_stricter(self, other: Self) -> bool:
        is_sooner = (self.cut_s or math.inf) < (other.cut_s or math.inf)
        return self.current_a < other.current_a or self.fallback_a < other.fallback_a or is_sooner

    def lasts_s(self, failsafe_s: float, now_s: float) -> float:
        """For how long the current holds if the profile is not renewed."""
        if self.fallback_a == self.current_a:
            return math.inf
        return min(failsafe_s or math.inf, math.inf if self.cut_s is None else self.cut_s - now_s + _CUT_GRACE_S)

    def payload(self, purpose: str, now: datetime, lasts_s: float) -> Payload:
        limits = {0: self.current_a}
        if lasts_s < math.inf:
            limits[math.ceil(_BEGAN_AGO.total_seconds() + max(0.0, lasts_s))] = self.fallback_a
        phases = {"number_phases": self.phases} if self.phases else {}
        return {
            "charging_profile_id": 1,
            "stack_level": 0,
            "charging_profile_purpose": purpose,
            "charging_profile_kind": "Absolute",
            "charging_schedule": {
                "start_schedule": timestamp(now - _BEGAN_AGO),
                "charging_rate_unit": "A",
                "charging_schedule_period": [{"start_period": s, "limit": a, **phases} for s, a in limits.items()],
            },
        }


def timestamp(moment: datetime) -> str:
    return f"{moment:%Y-%m-%dT%H:%M:%SZ}"


def _tenths(current_a: float) -> float:
    """A limit must be a multiple of 0.1."""
    return math.floor(current_a * 10 + 1e-6) / 10
