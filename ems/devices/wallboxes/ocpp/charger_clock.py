"""Tells a charger's wrong clock from samples that it has queued and sends late."""

import math

_TOLERANCE_S = 2.0
_MAX_LEAD_S = 365 * 86400.0


class ChargerClock:
    """`offset_s` is how far the charger's clock is ahead. `now_s` is monotonic time."""

    def __init__(self) -> None:
        self.offset_s = 0.0
        self._lead_s, self._lead_since_s = 0.0, -math.inf

    def age_s(self, lead_s: float, now_s: float) -> float:
        """How old a sample is whose time lies `lead_s` ahead of ours.

        No sample comes from the future. Queued ones come together, so a lag that lasts is the clock's.
        """
        lead_s = min(lead_s, _MAX_LEAD_S)
        if abs(lead_s - self._lead_s) > _TOLERANCE_S:
            self._lead_s, self._lead_since_s = lead_s, now_s
        has_lasted = now_s - self._lead_since_s > 2 * _TOLERANCE_S
        if lead_s > self.offset_s + _TOLERANCE_S or (has_lasted and lead_s < self.offset_s - _TOLERANCE_S):
            self.offset_s = lead_s
        return self.offset_s - lead_s if lead_s < self.offset_s - _TOLERANCE_S else 0
