"""Under-frequency load shedding: seven states for each of five load groups. It has no I/O and no clock."""

import random
from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum


@dataclass(frozen=True)
class LoadGroup:
    """Loads that go off below `off_hz`. A group without `on_hz` does not wait for the frequency to recover."""

    name: str
    off_hz: float
    on_hz: float | None
    off_s: float
    monitor_s: float
    delay_s: float
    random_s: float

    @property
    def max_off_s(self) -> float:
        """The longest time off, unless a group after this one is still off by then."""
        return self.off_s + self.monitor_s + self.delay_s + self.random_s


# In the order in which they are shed. They return in the opposite order.
LOAD_GROUPS = (
    LoadGroup("I", 49.7, 49.8, 30, 150, 90, 30),  # space and water heaters, fridges, freezers
    LoadGroup("II", 49.5, 49.7, 30, 90, 60, 30),  # dishwashers, washing machines, dryers
    LoadGroup("III", 49.3, 49.5, 30, 30, 30, 30),  # hobs, ovens
    LoadGroup("IV", 49.0, None, 10, 0, 0, 5),  # in-line heaters
    LoadGroup("V", 48.9, None, 2, 0, 0, 2),  # lighting
)


class GroupState(IntEnum):
    ARMED = 1
    HELD_OFF = 2
    AWAITING_RECOVERY = 3
    DELAYED = 4
    AWAITING_LATER_GROUPS = 5
    RANDOM_WAIT = 6
    AWAITING_NOMINAL = 7

    @property
    def is_on(self) -> bool:
        return self in (GroupState.ARMED, GroupState.AWAITING_NOMINAL)


@dataclass(frozen=True)
class GroupSwitch:
    group: str
    on: bool


class FrequencyController:
    """One house's controller. Give each house its own `seed`, or none, so that houses do not return together."""

    def __init__(
        self, groups: Sequence[LoadGroup] = LOAD_GROUPS, *, nominal_hz: float = 50.0, seed: int | None = None
    ) -> None:
        self.groups = tuple(groups)
        self.states = {group.name: GroupState.ARMED for group in groups}
        self._due_s = dict.fromkeys(self.states, 0.0)
        self._nominal_hz = nominal_hz
        self._random = random.Random(seed)

    def is_on(self, group: str) -> bool:
        return self.states[group].is_on

    def step(self, now_s: float, frequency_hz: float | None) -> list[GroupSwitch]:
        """Take one reading and say which groups switch now.

        None is a missed reading: it sheds nothing, and the timers run on, so a dead meter leaves no load off.
        """
        switches: list[GroupSwitch] = []
        later_groups_on = True
        for group in reversed(self.groups):
            was_on = self.is_on(group.name)
            while move := self._next(group, now_s, frequency_hz, later_groups_on):
                self.states[group.name], self._due_s[group.name] = move
            is_on = self.is_on(group.name)
            if is_on != was_on:
                switches.insert(0, GroupSwitch(group.name, is_on))
            if not later_groups_on and self.states[group.name] is GroupState.AWAITING_LATER_GROUPS:
                self._due_s[group.name] = now_s
            later_groups_on = later_groups_on and is_on
        return switches

    def _next(
        self, group: LoadGroup, now_s: float, frequency_hz: float | None, later_groups_on: bool
    ) -> tuple[GroupState, float] | None:
        """The next state and when it ends. A period starts where the last ended, so slow readings add no time."""
        due_s = self._due_s[group.name]
        is_due = now_s >= due_s

        def reached(level_hz: float | None) -> bool:
            return frequency_hz is not None and level_hz is not None and frequency_hz >= level_hz

        match self.states[group.name]:
            case GroupState.ARMED if frequency_hz is not None and frequency_hz < group.off_hz:
                return GroupState.HELD_OFF, now_s + group.off_s
            case GroupState.HELD_OFF if is_due and group.on_hz is None:
                return GroupState.AWAITING_LATER_GROUPS, due_s
            case GroupState.HELD_OFF if is_due:
                return GroupState.AWAITING_RECOVERY, due_s + group.monitor_s
            case GroupState.AWAITING_RECOVERY if is_due or reached(group.on_hz):
                return GroupState.DELAYED, min(now_s, due_s) + group.delay_s
            case GroupState.DELAYED if is_due:
                return GroupState.AWAITING_LATER_GROUPS, due_s
            case GroupState.AWAITING_LATER_GROUPS if later_groups_on:
                return GroupState.RANDOM_WAIT, due_s + self._random.uniform(0, group.random_s)
            case GroupState.RANDOM_WAIT if is_due:
                return GroupState.AWAITING_NOMINAL, due_s
            case GroupState.AWAITING_NOMINAL if reached(max(self._nominal_hz, group.off_hz)):
                return GroupState.ARMED, now_s
            case _:
                return None
