"""What a house must do under limits and faults, written a second time: slowly, and from the devices' own meters.

It knows nothing of the EMS but what happened to it. A test tells it each event, and asks it for its complaints.
"""

from dataclasses import dataclass

from hypothesis import strategies as st

FAILSAFE_S = 60
# By then a silence has been noticed, and the others have made room. The same holds for a recovery.
SETTLED_S = 100
REACTION_S = 9
ROUNDING_W = 150


@dataclass
class Part:
    """One device, which always wants all that it can get."""

    name: str
    least_w: float
    most_w: float
    has_failsafe: bool = False
    silent_since_s: float | None = None


class Reference:
    def __init__(self, parts):
        self.parts = {part.name: part for part in parts}
        self.limit_w = None
        self.event_s = self.limit_s = 0
        self._powers_w = dict.fromkeys(self.parts, 0)

    def take(self, event, subject, now_s):
        self.event_s = now_s
        if event == "limit":
            self.limit_w, self.limit_s = subject, now_s
        elif event == "silence" and self.parts[subject].silent_since_s is None:
            self.parts[subject].silent_since_s = now_s
        elif event == "recovery":
            self.parts[subject].silent_since_s = None

    def complaints(self, powers_w, now_s):
        """Call it often, with each device's real power."""
        risen = [name for name, power_w in powers_w.items() if power_w > self._powers_w[name] + 1]
        self._powers_w, total_w = powers_w, sum(powers_w.values())
        limit_w = sum(part.most_w for part in self.parts.values()) if self.limit_w is None else self.limit_w
        if risen and now_s > self.limit_s + REACTION_S and total_w > limit_w + 1:
            yield f"{risen} rose to a total of {total_w} W under {limit_w} W"
        if now_s < self.event_s + SETTLED_S:
            return
        answering = [part for part in self.parts.values() if part.silent_since_s is None]
        silent = [part for part in self.parts.values() if part.silent_since_s is not None]
        drawn_w = sum(powers_w[part.name] for part in answering)
        # A silent device may surely be drawing what it does draw. Without a failsafe, it may be drawing anything.
        room_w = limit_w - sum(powers_w[part.name] if part.has_failsafe else part.most_w for part in silent)
        if drawn_w > max(0, room_w) + 1:
            yield f"those that answer draw {drawn_w} W, where the silent ones leave {room_w} W"
        if not silent or now_s > self.event_s + FAILSAFE_S + 2 * SETTLED_S:
            yield from self._waste(answering, room_w - drawn_w, powers_w)

    def unknown(self, now_s):
        """The devices of which the EMS can know nothing, or None while that is still changing."""
        if now_s < self.event_s + SETTLED_S:
            return None
        return {part.name for part in self.parts.values() if part.silent_since_s is not None}

    def _waste(self, answering, left_w, powers_w):
        running = [part for part in answering if powers_w[part.name]]
        spare_w = sum(powers_w[part.name] - part.least_w for part in running if part.has_failsafe)
        for part in answering:
            if part in running and left_w > ROUNDING_W and powers_w[part.name] < part.most_w - ROUNDING_W:
                yield f"{part.name} could take more of the {left_w} W that are left"
            if part not in running and left_w > part.least_w + ROUNDING_W:
                yield f"{part.name} could run on the {left_w} W that are left"
            could_start = left_w > 500 + ROUNDING_W and left_w + spare_w > part.least_w + ROUNDING_W
            if part not in running and part.has_failsafe and could_start:
                yield f"{part.name} could run if another car gave up some power; {left_w} W are left"


def stories(names, max_size):
    """Events, each with the seconds that follow it. Every story ends with all faults over."""
    events = st.one_of(
        st.tuples(st.just("limit"), st.sampled_from([None, 0, 4200, 6000, 9000, 12_000, 15_000, 20_000])),
        st.tuples(st.sampled_from(["silence", "silence", "recovery"]), st.sampled_from(names)),
        st.tuples(st.just("restart"), st.none()),
    )
    steps = st.lists(st.tuples(events, st.sampled_from([1, 4, 15, 40, 110, 280])), min_size=3, max_size=max_size)
    ending = [(("recovery", name), 1) for name in names[1:]] + [(("recovery", names[0]), SETTLED_S + 10)]
    return steps.map(lambda story: story + ending)
