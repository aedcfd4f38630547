"""What to send to the switching actuators, and when. It has no I/O and no clock.

A switch counts as done only once a status that was asked for after it says so.
"""

import math
from collections import deque
from collections.abc import Iterable
from dataclasses import dataclass, field
from enum import Enum, auto

from ....link.rate import backed_off_s
from ....wire.devices.actuators import (
    DUTY_BUDGET_S,
    DUTY_WINDOW_S,
    MIN_SPACING_S,
    Measurement,
    Message,
    Overload,
    Quantity,
    Status,
    StatusRequest,
    SwitchCommand,
)

ANSWER_TIMEOUT_S = 2.0
OVERLOAD_PAUSE_S = 300.0
_MARGIN_S = 0.02  # The radio gateway counts from arrival, and the network may delay one message more than the next.
_QUICK_RETRIES = 10
_LONGEST_RETRY_S = 300.0
_ORDINARY_SHARE = 0.8  # The rest of the air time is kept for switching off.
_EVIDENCE_SHARE = 0.5


class Step(Enum):
    SWITCH = auto()
    ASK = auto()
    LISTEN = auto()


@dataclass
class Actuator:
    """`on` is what it last reported. `confirmed` says that it is known to be at `target`."""

    number: int
    target: bool | None = None
    on: bool | None = None
    confirmed: bool = False
    failures: int = 0
    measured: dict[Quantity, float] = field(default_factory=dict[Quantity, float])
    heard_s: float = -math.inf
    power_s: float = -math.inf
    """When it last reported its power."""
    last_power_w: float = 0
    """What it reported then. Unlike `power_w`, this outlasts a switching and a silence."""
    wanted_s: float = -math.inf
    """A status from this time on has been asked for."""
    step: Step = Step.ASK
    due_s: float = -math.inf
    answer_due_s: float = -math.inf

    @property
    def power_w(self) -> float | None:
        return self.measured.get(Quantity.POWER_W)

    @property
    def is_unreachable(self) -> bool:
        return self.failures >= _QUICK_RETRIES

    @property
    def is_urgent(self) -> bool:
        return self.target is False and not self.confirmed and not self.is_unreachable


class SwitchSchedule:
    def __init__(self, numbers: Iterable[int], *, airtime_s: float, check_s: float) -> None:
        self.actuators = {number: Actuator(number) for number in numbers}
        self._check_s = check_s
        self._messages_per_window = math.floor(DUTY_BUDGET_S / airtime_s)
        self._sent_s: deque[float] = deque(maxlen=self._messages_per_window)
        self._quiet_until_s = -math.inf

    def want(self, number: int, on: bool) -> None:
        actuator = self.actuators[number]
        if actuator.target != on:
            actuator.target, actuator.confirmed, actuator.failures = on, False, 0
            actuator.step, actuator.due_s = Step.SWITCH, -math.inf
            actuator.measured.pop(Quantity.POWER_W, None)

    def ask_at(self, number: int, moment_s: float) -> None:
        """An extra status is only evidence, so it gets no air time that switching may need."""
        actuator = self.actuators[number]
        used = sum(sent_s > moment_s - DUTY_WINDOW_S for sent_s in self._sent_s)
        if used < self._messages_per_window * _EVIDENCE_SHARE:
            actuator.wanted_s = max(actuator.wanted_s, moment_s)
            if actuator.confirmed and actuator.step is Step.ASK:
                actuator.due_s = min(actuator.due_s, actuator.wanted_s)

    def receive(self, message: Message, now_s: float) -> None:
        if isinstance(message, Overload):
            self._quiet_until_s = now_s + OVERLOAD_PAUSE_S
        elif actuator := self.actuators.get(message.actuator):
            if isinstance(message, Measurement):
                actuator.measured[message.quantity] = message.value
                if message.quantity is Quantity.POWER_W:
                    actuator.power_s, actuator.last_power_w = now_s, actuator.power_w or 0
            elif isinstance(message, Status):
                self._take_status(actuator, message.on, now_s)

    def _take_status(self, actuator: Actuator, on: bool, now_s: float) -> None:
        actuator.on, actuator.heard_s, actuator.answer_due_s = on, now_s, -math.inf
        if actuator.target not in (None, on):
            if actuator.step is Step.LISTEN or actuator.confirmed:
                self._fail(actuator, now_s)
        elif actuator.step is Step.LISTEN:
            actuator.confirmed, actuator.failures = actuator.target is not None, 0
            actuator.step = Step.ASK
            actuator.due_s = actuator.wanted_s if actuator.wanted_s > now_s else now_s + self._check_s

    def _fail(self, actuator: Actuator, now_s: float) -> None:
        """Try again, ever more slowly, so that one dead actuator does not use up the others' air time."""
        actuator.confirmed = False
        actuator.failures += 1
        actuator.step = Step.ASK if actuator.target is None else Step.SWITCH
        wait_s = backed_off_s(2, _LONGEST_RETRY_S, actuator.failures - _QUICK_RETRIES)
        actuator.due_s = now_s + (wait_s if actuator.is_unreachable else 0)

    def take_due(self, now_s: float) -> Message | None:
        """The message to send now, if any; it is counted as sent."""
        for actuator in self.actuators.values():
            if actuator.step is Step.LISTEN and now_s >= actuator.answer_due_s:
                self._fail(actuator, now_s)
        ready = [actuator for actuator in self.actuators.values() if self._ready_s(actuator) <= now_s]
        if not ready:
            return None
        actuator = min(ready, key=_rank)
        self._sent_s.append(now_s)
        self._quiet_until_s = now_s + MIN_SPACING_S + _MARGIN_S
        actuator.due_s = now_s
        if actuator.step is Step.SWITCH:
            actuator.step = Step.ASK
            return SwitchCommand(actuator.number, bool(actuator.target))
        actuator.step, actuator.answer_due_s = Step.LISTEN, now_s + ANSWER_TIMEOUT_S
        return StatusRequest(actuator.number)

    def next_due_s(self) -> float:
        return min(map(self._ready_s, self.actuators.values()))

    def _ready_s(self, actuator: Actuator) -> float:
        if actuator.step is Step.LISTEN:
            return actuator.answer_due_s
        allowed = max(1, int(self._messages_per_window * (1 if actuator.is_urgent else _ORDINARY_SHARE)))
        airtime_free_s = (
            self._sent_s[-allowed] + DUTY_WINDOW_S + _MARGIN_S if len(self._sent_s) >= allowed else -math.inf
        )
        # Answers carry no reference to their question, so an earlier one must be in, or overdue, before the next.
        unambiguous_s = actuator.answer_due_s if actuator.step is Step.ASK else -math.inf
        return max(actuator.due_s, self._quiet_until_s, airtime_free_s, unambiguous_s)


def _rank(actuator: Actuator) -> tuple[bool, bool, int, bool, float]:
    """Switching off goes first, and every first command before any reading back."""
    is_routine = actuator.confirmed or actuator.target is None
    return not actuator.is_urgent, is_routine, actuator.failures, actuator.step is Step.ASK, actuator.due_s
