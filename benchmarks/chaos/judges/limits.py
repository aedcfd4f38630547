"""Did a site draw more than the operator's commands allowed? Judged from the sum of its devices' own meters."""

import math
from bisect import bisect_right
from itertools import pairwise
from typing import NamedTuple

from chaos.judges.mandate import turns_s

# A KEBA box follows a command after 6.5 s, and takes none for 2 s after a stop.
REACTION_S = 9.0
POLL_S = 300
FAILSAFE_S = 600
# A tunnel that a fault has orphaned is noticed after one and a half keepalives of 600 s, and then dialled anew.
LINK_BACK_S = 1200
_TOLERANCE_W = 25  # A Modbus device is not told of a change of up to 20 W.

ON_ITS_WAY = "the command could not yet reach the site"
REBOOT = "a KEBA box rebooted"
PHASES = "a car was replaced by one on more phases"
UNREACHED = "the limit could not reach a device"
DISARMED = "unplugging cancelled a KEBA box's stop for an announced limit"
EMS_CLOCK = "the EMS's clock was wrong while a change was announced"
AEMP_CLOCK = "the aEMP's clock was wrong while a change was announced"


class Excess(NamedTuple):
    start_s: float
    end_s: float
    powers_w: dict[str, float]
    limit_w: float
    cause: str | None
    """One of those above, which neither program can prevent. None is a violation."""


class Steps:
    """A value over time, from (time, value) in order."""

    def __init__(self, steps):
        self.times_s, self.values = map(list, zip(*steps, strict=True))

    def at(self, at_s):
        return self.between(at_s, at_s)[0]

    def between(self, start_s, end_s):
        first, last = (max(1, bisect_right(self.times_s, at_s)) for at_s in (start_s, end_s))
        return self.values[first - 1 : last]

    def drops_s(self):
        steps = zip(self.times_s, self.values, strict=True)
        return [at_s for (_, before), (at_s, after) in pairwise(steps) if after < before]


class LimitJudge:
    """Of one house, over a span at whose end no fault is going on."""

    def __init__(self, house, mandate, wrong_aemp_clock, start_s, end_s):
        self.held_down_s = 0.0
        """For how long the site drew within a tenth of a yellow limit."""
        self._house, self._mandate, self._wrong_aemp_clock = house, mandate, wrong_aemp_clock
        self._start_s, self._end_s = start_s, end_s
        edges_s = {start_s - REACTION_S, *(at_s for at_s, _ in house.witness.told)}
        edges_s |= {at_s for since_s, until_s in house.cut_off for at_s in (since_s, until_s + LINK_BACK_S)}
        for at_s, books in mandate.versions(house.name):
            edges_s |= {at_s, *turns_s(books)}
        edges_s = sorted(at_s for at_s in edges_s if start_s - REACTION_S <= at_s <= end_s)
        self._ordered = Steps((at_s, mandate.allowed_w(house.name, at_s)) for at_s in edges_s)
        self._reached = Steps((at_s, mandate.allowed_w(house.name, at_s, self._known_s(at_s))) for at_s in edges_s)
        self._excuses = {name: list(self._excuses_of(device)) for name, device in house.devices.items()}

    def excesses(self):
        meters = {name: device.meter() for name, device in self._house.devices.items()}
        edges_s = {self._start_s, self._end_s, *(at_s for meter in meters.values() for at_s in meter.times_s)}
        edges_s |= {at_s + after_s for at_s in self._ordered.times_s for after_s in (0, REACTION_S)}
        edges_s |= {at_s for excuses in self._excuses.values() for excuse in excuses for at_s in excuse[:2]}
        found = []
        for from_s, until_s in pairwise(sorted(at_s for at_s in edges_s if self._start_s <= at_s <= self._end_s)):
            at_s = (from_s + until_s) / 2
            powers_w = {name: meter.at(at_s) for name, meter in meters.items()}
            power_w, limit_w = sum(powers_w.values()), max(self._ordered.between(at_s - REACTION_S, at_s))
            self.held_down_s += (until_s - from_s) * (0 < 0.9 * limit_w <= power_w <= limit_w + _TOLERANCE_W)
            if power_w <= limit_w + _TOLERANCE_W or until_s - from_s < 1e-4:
                continue
            cause = self._cause(at_s, powers_w)
            if found and from_s - found[-1].end_s < 1e-3 and found[-1].cause == cause:
                found[-1] = found[-1]._replace(end_s=until_s)
            else:
                found.append(Excess(from_s, until_s, powers_w, limit_w, cause))
        return found

    def _known_s(self, at_s):
        """The site must know all that was ordered up to this time. On a sound link, that is everything."""
        is_cut_off = self._house.cut_off.touch(at_s - LINK_BACK_S + 1e-3, at_s)
        return self._house.witness.told_s(at_s) if is_cut_off else at_s

    def _cause(self, at_s, powers_w):
        limit_w = max(self._reached.between(at_s - REACTION_S, at_s)) + _TOLERANCE_W
        if sum(powers_w.values()) <= limit_w:
            return ON_ITS_WAY
        causes = {
            name: cause
            for name, excuses in self._excuses.items()
            for since_s, until_s, cause in excuses
            if since_s <= at_s <= until_s and powers_w[name]
        }
        # An excuse is one device's. The others must still keep to the limit.
        if causes and sum(power_w for name, power_w in powers_w.items() if name not in causes) <= limit_w:
            return causes[max(causes, key=powers_w.get)]
        known_s = self._known_s(at_s - REACTION_S)
        for since_s, until_s in self._house.wrong_clock:
            mended_s = max(self._mended_s(device, until_s, POLL_S) for device in self._house.devices.values())
            if since_s <= at_s <= mended_s and self._had_announcement(min(since_s, known_s), at_s):
                return EMS_CLOCK
        for since_s, until_s in self._wrong_aemp_clock:
            if since_s <= at_s and known_s <= until_s and self._had_announcement(since_s, min(at_s, until_s)):
                return AEMP_CLOCK
        return None

    def _had_announcement(self, start_s, end_s):
        versions = self._mandate.versions(self._house.name, start_s, end_s)
        return any(turn_s > max(at_s, start_s) for at_s, books in versions for turn_s in turns_s(books))

    def _excuses_of(self, device):
        """The times in which its power may be too high, as (from, until, cause)."""
        drops_s = self._reached.drops_s()
        # A wallbox is told of an announced limit ahead. Any other device must be reached when the limit begins.
        news_s = self._house.witness.arrivals_s if device.is_wallbox else drops_s
        missed = [(at_s, UNREACHED) for at_s in news_s if self._is_out_of_reach(device, at_s)]
        for at_s, cause in (*device.incidents, *missed):
            if cause == REBOOT:
                yield at_s, self._mended_s(device, at_s, POLL_S, feeds_failsafe=True), cause
            elif cause == PHASES:
                yield at_s, self._mended_s(device, at_s), cause
            else:
                until_s = self._mended_s(device, at_s)
                yield from ((drop_s, until_s, cause) for drop_s in drops_s if at_s <= drop_s < until_s)

    def _outages(self, device):
        """When no command could reach the device, up to when the EMS must have found it again."""
        silences = [(since_s, until_s + device.found_s) for since_s, until_s in device.silent]
        return sorted(silences + [(since_s, until_s + device.greeted_s) for since_s, until_s in self._house.ems_down])

    def _is_out_of_reach(self, device, at_s):
        return any(since_s - REACTION_S <= at_s <= until_s for since_s, until_s in self._outages(device))

    def _mended_s(self, device, at_s, unnoticed_s=0, *, feeds_failsafe=False):
        """By when its power is down again: the EMS has reached it, or a wallbox's failsafe has tripped."""
        mended_s, tripped_s = at_s + unnoticed_s + REACTION_S, math.inf
        for since_s, until_s in self._outages(device):
            if since_s <= mended_s and at_s <= until_s + REACTION_S:
                mended_s = max(mended_s, until_s + REACTION_S)
                fed_s = max(at_s, since_s) if feeds_failsafe else since_s
                tripped_s = min(tripped_s, max(at_s, fed_s + FAILSAFE_S) + REACTION_S)
        return min(mended_s, tripped_s) if device.is_wallbox else mended_s
