"""What has passed on one EMS's tunnel: which states came, which it acknowledged, and which readings were confirmed."""

import json
import math
import re
from bisect import bisect_right
from typing import NamedTuple

from chaos.judges.times import seconds

_PUBLISH = re.compile(r"PUBLISH sites/[^/]+/\w+/(\w+) \(QoS \d(?:, id (\d+))?")
_JSON = re.compile(rb'{"(version|phase)":')


class State(NamedTuple):
    id: int
    commands: frozenset[int]
    sent_s: float


class Witness:
    """`true_time_s` turns a time by the aEMP's clock into the true one."""

    def __init__(self, clock, true_time_s, on_reading_confirmed):
        self.possible = []
        """The state that it last acknowledged, and all that have reached it since."""
        self.acknowledged = None
        self.acknowledgements = 0
        self.connected_s = self.answered_s = -math.inf
        self.arrivals_s = []
        self.arrived_s, self.acknowledged_s = {}, {}
        """For each command, when a state that named it first came, and when one was first acknowledged."""
        self.told = [(-math.inf, -math.inf)]
        """For each acknowledgement: its time, and when the aEMP had sent that state."""
        self._clock, self._true_time_s, self._on_reading_confirmed = clock, true_time_s, on_reading_confirmed
        self._unconfirmed = {}
        self._is_new_link = False

    def told_s(self, at_s=math.inf):
        """By `at_s`, the site had acknowledged all that was ordered up to the time that this returns."""
        return self.told[bisect_right(self.told, at_s, key=lambda each: each[0]) - 1][1]

    def see(self, event):
        now_s = self._clock.now().timestamp()
        if event.summary.startswith("CONNECT"):
            self._unconfirmed, self._is_new_link = {}, True
        elif event.summary.startswith("PUBACK") and event.direction == "in":
            if reading := self._unconfirmed.pop((event.connection, event.summary.split()[-1]), None):
                self._on_reading_confirmed(*reading)
        elif (found := _PUBLISH.match(event.summary)) and found[1] in ("grid", "ack", "status"):
            # An authenticated message has its JSON in clear, between a header and a tag.
            text = event.payload[_JSON.search(event.payload).start() :].decode("latin-1")
            message, _ = json.JSONDecoder().raw_decode(text)
            if found[1] == "status":
                self._unconfirmed[event.connection, found[2]] = seconds(message["at"]), now_s
            elif found[1] == "grid":
                self._take_state(message, now_s)
            else:
                self._take_ack(message["id"], now_s)

    def forget(self, before_s):
        self.told[:] = [(-math.inf, self.told_s(before_s)), *(each for each in self.told if each[0] > before_s)]
        self.arrivals_s = [at_s for at_s in self.arrivals_s if at_s > before_s]
        held = frozenset().union(*(state.commands for state in self.possible))
        for times_s in (self.arrived_s, self.acknowledged_s):
            for number in times_s.keys() - held:
                del times_s[number]

    def _take_state(self, message, now_s):
        if self._is_new_link:
            self.connected_s, self._is_new_link = now_s, False
        commands = frozenset({message["command"], *(each["id"] for each in message["announced"])})
        state = State(message["id"], commands, self._true_time_s(seconds(message["sent_at"])))
        if self.possible and self.possible[-1].id == state.id:
            self.possible.pop()
        else:
            self.arrivals_s.append(now_s)
        self.possible.append(state)
        for number in commands:
            self.arrived_s.setdefault(number, now_s)

    def _take_ack(self, number, now_s):
        if places := [place for place, state in enumerate(self.possible) if state.id == number]:
            del self.possible[: places[-1]]
            self.acknowledged, self.answered_s = self.possible[0], now_s
            self.acknowledgements += 1
            self.told.append((now_s, max(self.told_s(), self.acknowledged.sent_s)))
            for command in self.acknowledged.commands:
                self.acknowledged_s.setdefault(command, now_s)
