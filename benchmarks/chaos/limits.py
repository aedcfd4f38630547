"""Was an acknowledged limit exceeded? Judged from the messages on the EMS's tunnel and from the wallbox's meter.

Times are seconds since the epoch. Nothing here asks the EMS what it thinks.
"""

import json
import math
import re
from bisect import bisect_right
from datetime import UTC, datetime
from itertools import pairwise
from typing import NamedTuple

# The box follows a command after 6.5 s, and takes none for 2 s after a stop.
REACTION_S = 9.0
POLL_S = 300
FAILSAFE_S = 600
_REMEMBERED_S = 1800
_TOLERANCE_W = 1
_PUBLISH = re.compile(r"PUBLISH sites/[^/]+/\w+/(\w+) \(QoS \d(?:, id (\d+))?")
_JSON = re.compile(rb'{"(version|phase)":')

REBOOT = "the wallbox rebooted"
PHASES = "a car was replaced by one on more phases, within seconds or while the EMS could not reach the wallbox"
UNREACHED = "a limit came while the wallbox was silent"
DISARMED = "an announced limit began after unplugging had cancelled its stop, and before the EMS could set it again"
CLOCK = "the EMS's clock was wrong while a change was announced"


class Excess(NamedTuple):
    start_s: float
    end_s: float
    power_w: float
    limit_w: float
    cause: str | None
    """One of those above, which no EMS can prevent. None is a violation."""


class State(NamedTuple):
    id: int
    max_w: float
    announced: list[tuple[float, float, float]]

    @classmethod
    def of(cls, message):
        spans = [(seconds(each["start"]), seconds(each["end"]), _watts(each)) for each in message["announced"]]
        return cls(message["id"], _watts(message), spans)

    def limit_w(self, at_s):
        return next((max_w for start_s, end_s, max_w in self.announced if start_s <= at_s < end_s), self.max_w)


class Witness:
    """Of one site. The EMS may hold the state that it last acknowledged, or any that has reached it since."""

    def __init__(self, wallbox, clock, on_reading_confirmed):
        self.possible = []
        self.acknowledged = None
        self.acknowledgements = 0
        self.connected_s = -math.inf
        self.held_down_s = 0.0
        """For how long a car drew less than it could, under an acknowledged limit."""
        self.unreachable, self.wrong_clock = [], []
        self._incidents = []
        self._wallbox, self._clock, self._on_reading_confirmed = wallbox, clock, on_reading_confirmed
        self._judged_s = self._now_s()
        self._history = [(-math.inf, [])]
        self._unconfirmed = {}
        self._is_new_link = False

    def see(self, event):
        if event.summary.startswith("CONNECT"):
            self._unconfirmed, self._is_new_link = {}, True
        elif event.summary.startswith("PUBACK") and event.direction == "in":
            if at := self._unconfirmed.pop((event.connection, event.summary.split()[-1]), None):
                self._on_reading_confirmed(seconds(at))
        elif (found := _PUBLISH.match(event.summary)) and found[1] in ("grid", "ack", "status"):
            # An authenticated message has its JSON in clear, between a header and a tag.
            text = event.payload[_JSON.search(event.payload).start() :].decode("latin-1")
            message, _ = json.JSONDecoder().raw_decode(text)
            if found[1] == "status":
                self._unconfirmed[event.connection, found[2]] = message["at"]
            else:
                self._take_state(State.of(message)) if found[1] == "grid" else self._take_ack(message["id"])
                self._history.append((self._now_s(), list(self.possible) if self.acknowledged else []))

    def _take_state(self, state):
        if self._is_new_link:
            self.connected_s, self._is_new_link = self._now_s(), False
        if state not in self.possible[-1:]:
            self.possible.append(state)
            self.note(UNREACHED)

    def _take_ack(self, number):
        if places := [place for place, state in enumerate(self.possible) if state.id == number]:
            del self.possible[: places[-1]]
            self.acknowledged = self.possible[0]
            self.acknowledgements += 1

    def note(self, cause):
        """Something has happened that may lead to an excess of that cause."""
        self._incidents.append((self._now_s(), cause))

    def judge(self):
        """Every excess since the last call, without a gap. Call it when no fault is going on."""
        start_s, end_s = self._judged_s, self._now_s()
        limits = self._limits(end_s)
        limit_times = [at_s for at_s, _ in limits]
        trace = [(at.timestamp(), power_w) for at, power_w in self._wallbox.trace]
        trace_times = [at_s for at_s, _ in trace]
        drops = [at_s for (_, before_w), (at_s, limit_w) in pairwise(limits) if limit_w < before_w]
        excuses = list(self._excuses(drops))
        edges = {*trace_times, *limit_times, *(at_s + REACTION_S for at_s in limit_times), start_s, end_s}
        edges |= {until_s for _, until_s, _ in excuses}
        excesses = []
        for from_s, until_s in pairwise(sorted(at_s for at_s in edges if start_s <= at_s <= end_s)):
            at_s = (from_s + until_s) / 2
            power_w = trace[bisect_right(trace_times, at_s) - 1][1]
            recent = limits[bisect_right(limit_times, at_s - REACTION_S) - 1 : bisect_right(limit_times, at_s)]
            limit_w = max(each_w for _, each_w in recent)
            self.held_down_s += (until_s - from_s) * (0 < limit_w - _TOLERANCE_W <= power_w <= limit_w + _TOLERANCE_W)
            if power_w <= limit_w + _TOLERANCE_W or until_s - from_s < 1e-4:
                continue
            cause = next((cause for since_s, by_s, cause in excuses if since_s <= at_s <= by_s), None)
            cause = cause or (CLOCK if self._is_misled(at_s) else None)
            if excesses and from_s - excesses[-1].end_s < 1e-3 and excesses[-1].cause == cause:
                excesses[-1] = excesses[-1]._replace(end_s=until_s)
            else:
                excesses.append(Excess(from_s, until_s, power_w, limit_w, cause))
        self._forget(end_s)
        return excesses

    def _limits(self, end_s):
        """The most that may be drawn, as (from when, watts)."""
        limits = []
        for (since_s, states), (until_s, _) in pairwise([*self._history, (end_s, None)]):
            turns = {at_s for state in states for span in state.announced for at_s in span[:2]}
            for at_s in [since_s, *sorted(at_s for at_s in turns if since_s < at_s < until_s)]:
                limits.append((at_s, max((state.limit_w(at_s) for state in states), default=math.inf)))
        return limits

    def _excuses(self, drops):
        """The times in which the power may be too high, as (from, until, cause)."""
        for at_s, cause in self._incidents:
            if cause == REBOOT:
                yield at_s, self._mended_s(at_s, POLL_S, feeds_failsafe=True), cause
            elif cause == PHASES:
                yield at_s, self._mended_s(at_s), cause
            elif cause == DISARMED or self._is_silent(at_s):
                until_s = self._mended_s(at_s)
                yield from ((drop_s, until_s, cause) for drop_s in drops if at_s <= drop_s < until_s)

    def _is_silent(self, at_s):
        return any(
            noticed_s and start_s - REACTION_S <= at_s <= end_s + noticed_s
            for start_s, end_s, noticed_s in self.unreachable
        )

    def _mended_s(self, at_s, unnoticed_s=0, *, feeds_failsafe=False):
        """By when the power is down again: the EMS has reached the box, or the failsafe has tripped."""
        until_s, tripped_s = at_s + unnoticed_s + REACTION_S, math.inf
        for start_s, end_s, noticed_s in sorted(self.unreachable):
            if start_s <= until_s and at_s <= end_s + noticed_s + REACTION_S:
                until_s = max(until_s, end_s + noticed_s + REACTION_S)
                fed_s = max(at_s, start_s) if feeds_failsafe else start_s
                tripped_s = min(tripped_s, max(at_s, fed_s + FAILSAFE_S) + REACTION_S)
        return min(until_s, tripped_s)

    def _is_misled(self, at_s):
        states = self._history[bisect_right(self._history, at_s, key=lambda each: each[0]) - 1][1]
        is_wrong = any(start_s <= at_s <= self._mended_s(end_s, POLL_S) for start_s, end_s in self.wrong_clock)
        return is_wrong and any(state.announced for state in states)

    def _forget(self, now_s):
        """The judge's own memory must stay flat too."""
        self._judged_s, old_s = now_s, now_s - _REMEMBERED_S
        del self._history[: max(0, bisect_right(self._history, old_s, key=lambda each: each[0]) - 1)]
        self._history[0] = (min(self._history[0][0], old_s), self._history[0][1])
        del self._wallbox.trace[:-1], self._wallbox.commands[:], self._wallbox.pacing_violations[:]
        self._incidents = [each for each in self._incidents if each[0] > old_s]
        self.unreachable = [each for each in self.unreachable if each[1] > old_s]
        self.wrong_clock = [each for each in self.wrong_clock if each[1] > old_s]

    def _now_s(self):
        return self._clock.now().timestamp()


def seconds(text):
    return math.inf if text is None else datetime.fromisoformat(text).timestamp()


def spell(at_s):
    return f"{datetime.fromtimestamp(at_s, UTC):%m-%d %H:%M:%S.%f}"[:-5]


def _watts(quota):
    return math.inf if quota["max_w"] is None else quota["max_w"]
