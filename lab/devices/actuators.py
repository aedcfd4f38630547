"""A radio gateway with switching actuators behind it, on a link that loses messages."""

import math
import random
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass

from ...base.address import Address
from ...link.clock import Clock, Timer
from ...wire.devices.actuators import (
    DUTY_BUDGET_S,
    DUTY_WINDOW_S,
    MIN_SPACING_S,
    Decoder,
    Measurement,
    Overload,
    Quantity,
    Status,
    StatusRequest,
    SwitchCommand,
    encode,
)
from .tcp_device import TcpDevice

_BUFFERED_MESSAGES = 4
_REPORT_EVERY_S = 600
_VOLTAGE_V = 230.0


@dataclass
class SwitchedLoad:
    rated_w: float
    on: bool = True
    reachable: bool = True

    @property
    def power_w(self) -> float:
        return self.rated_w if self.on else 0


class ActuatorGateway(TcpDevice):
    """`loads_w` gives each actuator's number its load; `loss` is the chance that one radio message is lost.

    It counts what a driver does wrong in `too_soon` and `overloads`, and lists each change in `switchings`
    as (monotonic time, actuator, on).
    """

    def __init__(
        self,
        clock: Clock,
        loads_w: dict[int, float],
        *,
        loss: float = 0,
        seed: int = 0,
        airtime_s: float = 0.05,
        address: Address | None = None,
    ) -> None:
        super().__init__(address)
        self.loads = {number: SwitchedLoad(rated_w) for number, rated_w in loads_w.items()}
        self.loss = loss
        self.messages = self.too_soon = self.overloads = 0
        self.switchings: list[tuple[float, int, bool]] = []
        self.on_switch: Callable[[int, bool], object] = lambda number, on: None
        self._clock = clock
        self._airtime_s = airtime_s
        self._random = random.Random(seed)
        self._decoder = Decoder()
        self._waiting: deque[StatusRequest | SwitchCommand] = deque()
        self._sent_s: deque[float] = deque()
        self._received_s = -math.inf
        self._radio: Timer | None = None
        self._reports: Timer | None = None

    @property
    def power_w(self) -> float:
        return sum(load.power_w for load in self.loads.values())

    async def __aexit__(self, *_: object) -> None:
        for timer in (self._radio, self._reports):
            if timer:
                timer.cancel()
        self._radio = self._reports = None
        await super().__aexit__()

    def respond(self, received: bytearray) -> bytes:
        self._reports = self._reports or self._clock.call_later(_REPORT_EVERY_S, self._report_all)
        for message in self._decoder.feed(bytes(received)):
            if isinstance(message, StatusRequest | SwitchCommand):
                now_s = self._clock.monotonic_s()
                self.messages += 1
                self.too_soon += now_s - self._received_s < MIN_SPACING_S
                self._received_s = now_s
                if len(self._waiting) < _BUFFERED_MESSAGES:
                    self._waiting.append(message)
                if self._radio is None:
                    self._transmit()
        received.clear()
        return b""

    def _transmit(self) -> None:
        self._radio = None
        if not self._waiting:
            return
        message, now_s = self._waiting.popleft(), self._clock.monotonic_s()
        self._radio = self._clock.call_later(MIN_SPACING_S, self._transmit)
        while self._sent_s and self._sent_s[0] <= now_s - DUTY_WINDOW_S:
            self._sent_s.popleft()
        if (len(self._sent_s) + 1) * self._airtime_s > DUTY_BUDGET_S + 1e-9:
            self.overloads += 1
            self.broadcast(encode(Overload()))
            return
        self._sent_s.append(now_s)
        self._clock.call_later(self._airtime_s, lambda: self._arrive(message))

    def _arrive(self, message: StatusRequest | SwitchCommand) -> None:
        load = self.loads.get(message.actuator)
        if load is None or not self._gets_through(load):
            return
        if isinstance(message, StatusRequest):
            if self._gets_through(load):
                self.broadcast(encode(Status(message.actuator, load.on)))
        elif load.on != message.on:
            load.on = message.on
            self.switchings.append((self._clock.monotonic_s(), message.actuator, load.on))
            self.on_switch(message.actuator, load.on)
            self._report(message.actuator)

    def _report_all(self) -> None:
        self._reports = self._clock.call_later(_REPORT_EVERY_S, self._report_all)
        for number in self.loads:
            self._report(number)

    def _report(self, number: int) -> None:
        load = self.loads[number]
        values = (load.power_w, min(load.power_w / _VOLTAGE_V, 65), _VOLTAGE_V)
        for quantity, value in zip(Quantity, values, strict=True):
            if self._gets_through(load):
                self.broadcast(encode(Measurement(number, quantity, value)))

    def _gets_through(self, load: SwitchedLoad) -> bool:
        return load.reachable and self._random.random() >= self.loss
