"""Keeps the house's last base load, so that a restart does not hand it to the devices."""

import math

from pydantic import BaseModel

from ...link.clock import Clock
from ..control.house_load import HouseLoad
from .store import Store

_KEY = "base-load"
# A house's load never stands still, and the disk may be an SD card. A late fall only costs some power.
_STEP_W, _FALL_PAUSE_S = 100, 900.0


class _Stored(BaseModel):
    power_w: float = 0


class BaseLoadMemory:
    """Only the load is kept. A surplus is not counted on without a meter."""

    def __init__(self, house: HouseLoad, store: Store, clock: Clock) -> None:
        self._house = house
        self._store = store
        self._clock = clock
        self._stored_w = (store.get(_KEY, _Stored) or _Stored()).power_w
        self._stored_s = -math.inf
        house.recall(self._stored_w)

    def observe(self) -> None:
        """An estimate is kept too: while one device is silent there is nothing better."""
        if not self._house.base.is_known:
            return
        base_w, now_s = max(0.0, self._house.most_base_w), self._clock.monotonic_s()
        rise_w = base_w - self._stored_w
        if rise_w > _STEP_W or (rise_w < -_STEP_W and now_s >= self._stored_s + _FALL_PAUSE_S):
            self._stored_w, self._stored_s = base_w, now_s
            self._store.put(_KEY, _Stored(power_w=self._stored_w))
