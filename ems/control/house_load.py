"""The house's meter, and what it shows of the load beside the controlled devices."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from .device import ControlledDevice
from .reading import Reading

HOUSE_READING_LASTS_S = 120.0
# A smaller change of the base load is believed unchecked.
_STEP_W = 100
# A device that cannot be asked, such as a load behind an actuator, has told of a change by then.
_PATIENCE_S = 40.0

_Readings = Mapping[ControlledDevice, Reading]


class _Jump(NamedTuple):
    """A change of the base load that may be a device's, since the two meters are not read at one instant."""

    from_w: float
    compared: _Readings


class HouseLoad:
    """`base` is the house without the devices. It is negative where PV gives a surplus."""

    def __init__(self, usual_w: float) -> None:
        self.reading = Reading()
        self.base = Reading()
        self._usual_w = usual_w
        self._last_base_w = usual_w
        self._unsteady_s = -math.inf
        self._unknown: set[str] = set()
        self._jump: _Jump | None = None
        # The house's highest reading since a fall, dated as the first, and the base load that counts meanwhile.
        self._fall: Reading | None = None
        self._held_w = -math.inf
        # Small steps must not add up to an unchecked fall.
        self._peak_w = -math.inf

    @property
    def base_w(self) -> float:
        """Its likely value."""
        return self.base.or_else(self._usual_w)

    @property
    def most_base_w(self) -> float:
        """A meter that falls silent takes its surplus with it, and leaves its load."""
        return max(self._held_w, self.base.or_else(max(self._usual_w, self._last_base_w)))

    @property
    def least_base_w(self) -> float:
        return min(0.0, self._last_base_w)

    def recall(self, base_w: float) -> None:
        """From before a restart. It counts as it does for a meter that has fallen silent."""
        self._last_base_w = base_w

    def take(self, reading: Reading, devices: Sequence[ControlledDevice]) -> None:
        if reading == self.reading:  # The devices have moved on since.
            return
        self.reading, self._jump = reading, None
        if reading.power_w is None:
            self.base, self._fall = Reading(), None
            return
        known = _known_readings(devices)
        base_w = shown_w = reading.power_w - _sum_w(known)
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
        is_proved = self._check_fall(base_w, known)
        if is_measured and (not is_proved or base_w > self.base_w + _STEP_W):
            self._jump = _Jump(self.base_w if is_proved else self._held_w, known)
        self._believe(base_w, is_measured=is_measured and is_proved)
        if shown_w < self.most_base_w - _STEP_W or not is_proved:
            for device in _unheard(known, reading.at_s):
                device.measure_in(0)

    def follow(self, devices: Sequence[ControlledDevice], now_s: float) -> None:
        """Call it whenever time has passed or a device has news."""
        self.reading = self.reading.as_of(now_s)
        if self.reading.power_w is None:
            self.base, self._jump, self._fall = Reading(), None, None
        known = _known_readings(devices)
        if self._jump:
            self._check_jump(self._jump, known)
        if not all(device.is_steady for device in known):
            self._unsteady_s = now_s
        if self.base.is_known and (returned := [device for device in known if device.id in self._unknown]):
            # What they deliver was hidden in the base load, and must not count twice.
            self._unknown -= {device.id for device in returned}
            delivered_w = -sum(min(0.0, known[device].known_w) for device in returned)
            self._held_w += delivered_w
            self._believe(self.base_w + delivered_w, is_measured=False)

    def _check_fall(self, base_w: float, known: _Readings) -> bool:
        """A car that has stopped since its last reading looks like a surplus. Say whether that is ruled out.

        It takes two readings of the house, and one of each device after the first.
        """
        held_w, fall, now = self.most_base_w, self._fall, self.reading
        peak_w = max(self._peak_w, held_w)
        if not _unheard(known, math.inf):
            peak_w = base_w
        elif fall and not (_unheard(known, fall.at_s) and now.at_s < fall.at_s + _PATIENCE_S):
            held_w = peak_w = min(held_w, base_w + max(0.0, fall.known_w - now.known_w))
            fall = None
        elif fall:
            fall = Reading.measured(max(fall.known_w, now.known_w), fall.at_s)
        is_proved = base_w >= peak_w - _STEP_W
        self._peak_w = peak_w
        self._fall, self._held_w = (None, -math.inf) if is_proved else (fall or now, held_w)
        return is_proved

    def _check_jump(self, jump: _Jump, known: _Readings) -> None:
        """The devices' later readings show whether the change was theirs."""
        if jump.compared.keys() != known.keys():
            return
        base_w, moved_w = self.base_w, _sum_w(known) - _sum_w(jump.compared)
        if abs(moved_w) > _STEP_W and moved_w * (base_w - jump.from_w) > 0:
            self._jump, self._held_w = None, self.most_base_w
            self._believe(sorted((jump.from_w, base_w, base_w - moved_w))[1], is_measured=False)
        elif abs(moved_w) <= _STEP_W and not _unheard(known, self.reading.at_s):
            self._believe(base_w, is_measured=True)

    def _believe(self, base_w: float, *, is_measured: bool) -> None:
        self.base = (Reading.measured if is_measured else Reading.estimated)(base_w, self.reading.at_s)
        self._last_base_w = base_w


def _sum_w(readings: _Readings) -> float:
    return sum(each.known_w for each in readings.values())


def _unheard(readings: _Readings, since_s: float) -> list[ControlledDevice]:
    """The devices that have no reading since then, and may be drawing less than they were."""
    older = (device for device, each in readings.items() if not each.is_since(since_s))
    return [device for device in older if readings[device].known_w > device.least_w + _STEP_W]


def _known_readings(devices: Sequence[ControlledDevice]) -> dict[ControlledDevice, Reading]:
    """Each is asked once, since it can go stale between two looks."""
    return {device: reading for device in devices if (reading := device.reading).is_known}
