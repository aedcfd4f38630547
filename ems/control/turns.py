"""Who is served first when power is short, and how the budget is used up."""

import math
from collections.abc import Mapping, Sequence
from datetime import datetime

from ..planning.live import Leeway
from .balance import Ceiling
from .device import HANDOVER_S, ControlledDevice

# A device is not started for less, so that a restless budget does not switch it on and off.
_WORTH_A_START_W = 500


def in_turn(
    served: Sequence[ControlledDevice], waiting: Sequence[ControlledDevice], now: datetime
) -> list[ControlledDevice]:
    """Those that were served keep their order. A device overtakes another only when it is far more urgent."""
    urgency = {device.id: device.urgency(now) for device in (*served, *waiting)}
    queue: list[ControlledDevice] = []
    for device in (*served, *sorted(waiting, key=lambda each: -urgency[each.id])):
        overtaken = (place for place, other in enumerate(queue) if urgency[device.id] > urgency[other.id] + HANDOVER_S)
        queue.insert(next(overtaken, len(queue)), device)
    return queue


class Serving:
    """One round of shares. `reserved_w` is what a device may draw whatever it is told, and is lost to the others."""

    def __init__(self, leeways: Mapping[str, Leeway], reserved_w: Mapping[str, float], budget: Ceiling) -> None:
        self._shares_w: dict[str, float] = {}
        self._leeways = leeways
        self._reserved_w = reserved_w
        self._budget = budget

    def serve(self, queue: Sequence[ControlledDevice], now: datetime) -> dict[str, float]:
        """Each gets what it can use. What is left starts one more, or goes to those that asked for it."""
        for device in queue:
            self._give(device, min(self._wanted_w(device), device.useful_w))
        for place, device in enumerate(queue):
            if not self._shares_w[device.id] and device.urgency(now) > -math.inf:
                self._make_room_for(device, queue[:place], now)
        for device in queue:
            self._give(device, self._wanted_w(device))
        return self._shares_w

    def _wanted_w(self, device: ControlledDevice) -> float:
        """Under a limit, one that is out of reach is told to stop, so that its share comes free in the end."""
        return self._leeways[device.id].wanted_w if device.is_reachable or self._budget.should_w == math.inf else 0

    def _give(self, device: ControlledDevice, wanted_w: float) -> None:
        self._shares_w[device.id] = device.fit_w(min(wanted_w, self._room_w(device))) if wanted_w > 0 else wanted_w

    def _room_w(self, device: ControlledDevice) -> float:
        budget, others = self._budget, {**self._reserved_w, **self._shares_w}
        used_w = sum(max(each_w, self._reserved_w.get(name, 0)) for name, each_w in others.items() if name != device.id)
        return max(0.0, budget.should_w - used_w, min(self._leeways[device.id].needed_w, budget.must_w - used_w))

    def _make_room_for(self, device: ControlledDevice, ahead: Sequence[ControlledDevice], now: datetime) -> None:
        """A rest that is too small to run on would be wasted, so those ahead give up what is lacking."""
        least_w, room_w = self._leeways[device.id].least_running_w, self._room_w(device)
        if not (1 if device.given_w else _WORTH_A_START_W) <= room_w < least_w <= self._wanted_w(device):
            return
        if least_w - room_w > device.top_w:  # It would take less than the others give up.
            return
        before_w = dict(self._shares_w)
        for other in ahead:
            self._give(other, min(before_w[other.id], other.kept_w(now)))
        self._give(device, least_w)
        for other in ahead:
            self._give(other, before_w[other.id])
