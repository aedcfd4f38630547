"""The house's meter, and what it shows of the load beside the controlled devices."""

import math
from collections.abc import Sequence

from .device import ControlledDevice
from .reading import Reading

HOUSE_READING_LASTS_S = 120.0


class HouseLoad:
    """`base` is the house without the devices. It is negative where PV gives a surplus."""

    def __init__(self, usual_w: float) -> None:
        self.reading = Reading()
        self.base = Reading()
        self._usual_w = usual_w
        self._last_base_w = usual_w
        self._unsteady_s = -math.inf
        self._unknown: set[str] = set()

    @property
    def base_w(self) -> float:
        """Its likely value."""
        return self.base.or_else(self._usual_w)

    @property
    def most_base_w(self) -> float:
        """A meter that falls silent takes its surplus with it, and leaves its load."""
        return self.base.or_else(max(self._usual_w, self._last_base_w))

    @property
    def least_base_w(self) -> float:
        return min(0.0, self._last_base_w)

    def recall(self, base_w: float) -> None:
        """From before a restart. It counts as it does for a meter that has fallen silent."""
        self._last_base_w = base_w

    def take(self, reading: Reading, devices: Sequence[ControlledDevice]) -> None:
        if reading == self.reading:  # The devices have moved on since.
            return
        self.reading = reading
        if reading.power_w is None:
            self.base = Reading()
            return
        known = _known_readings(devices)
        base_w = reading.power_w - sum(each.known_w for each in known.values())
        is_measured = all(each.is_measured for device, each in known.items() if device.is_limited)
        self._unknown = {device.id for device in devices if device not in known}
        if not all(device.is_steady for device in known):
            # The two meters disagree while a device changes, so only a load that no device explains is believed.
            most_w = sum(max(device.held_w, device.given_w or 0) for device in known)
            base_w, is_measured = max(self.most_base_w, reading.power_w - most_w), False
        elif not reading.is_since(self._unsteady_s):  # It is from before the devices' latest change.
            base_w, is_measured = self.most_base_w, False
        if self._unknown:  # Their power stays in the base load, but what they deliver is no surplus.
            base_w, is_measured = max(0.0, base_w), False
        self._believe(base_w, is_measured=is_measured)

    def follow(self, devices: Sequence[ControlledDevice], now_s: float) -> None:
        """Call it whenever time has passed or a device has news."""
        self.reading = self.reading.as_of(now_s)
        if self.reading.power_w is None:
            self.base = Reading()
        known = _known_readings(devices)
        if not all(device.is_steady for device in known):
            self._unsteady_s = now_s
        if self.base.is_known and (returned := [device for device in known if device.id in self._unknown]):
            # What they deliver was hidden in the base load, and must not count twice.
            self._unknown -= {device.id for device in returned}
            delivered_w = -sum(min(0.0, known[device].known_w) for device in returned)
            self._believe(self.base_w + delivered_w, is_measured=False)

    def _believe(self, base_w: float, *, is_measured: bool) -> None:
        self.base = (Reading.measured if is_measured else Reading.estimated)(base_w, self.reading.at_s)
        self._last_base_w = base_w


def _known_readings(devices: Sequence[ControlledDevice]) -> dict[ControlledDevice, Reading]:
    """Each is asked once, since it can go stale between two looks."""
    return {device: reading for device in devices if (reading := device.reading).is_known}
