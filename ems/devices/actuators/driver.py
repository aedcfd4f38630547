"""The driver for radio switching actuators behind one radio gateway."""

import asyncio
import logging
from collections.abc import Callable
from typing import Annotated, Self

from pydantic import Field, model_validator

from ....base.address import Address
from ....base.config import ConfigModel, Seconds
from ....base.errors import InputError, LinkError
from ....link.clock import Clock
from ....link.field.line import Line, SerialFormat, open_line
from ....wire.devices.actuators import MAX_ACTUATORS, Decoder, encode
from .schedule import Actuator, SwitchSchedule

_log = logging.getLogger(__name__)
_RECONNECT_S = 2.0
_SILENT_MESSAGES = 40  # A connection can die without a word. After this many with no answer, make a new one.


class SwitchingConfig(ConfigModel):
    address: Address
    """Where the radio gateway listens."""
    actuators: dict[str, Annotated[int, Field(ge=1, le=MAX_ACTUATORS)]] = Field(min_length=1)
    """A name for each actuator's number."""
    loads_w: dict[str, Annotated[float, Field(gt=0)]] = Field(default={})
    """The rating of each actuator's load that the EMS should run whenever the grid's limits leave room for it."""
    airtime_seconds: Seconds = Field(default=0.05, ge=0.001, le=0.7)
    """What one message is taken to cost of the 36 s an hour."""
    check_every_seconds: Seconds = Field(default=900, ge=60)
    """How often an actuator that has its state is asked again."""

    @model_validator(mode="after")
    def _names_and_numbers_fit(self) -> Self:
        if len(set(self.actuators.values())) < len(self.actuators):
            raise ValueError("two actuators have the same number")
        if unknown := self.loads_w.keys() - self.actuators.keys():
            raise ValueError(f"loads_w names {min(unknown)!r}, which is not among the actuators")
        return self


class SwitchingDriver:
    """Holds each actuator at the state last asked for. No call waits for the radio."""

    def __init__(self, config: SwitchingConfig, clock: Clock, on_news: Callable[[], object] = lambda: None) -> None:
        self._config = config
        self._on_news = on_news
        self._clock = clock
        self._schedule = SwitchSchedule(
            config.actuators.values(), airtime_s=config.airtime_seconds, check_s=config.check_every_seconds
        )
        self._wanted: dict[str, bool] = {}
        self._held_off: set[str] = set()
        self._unreachable: set[str] = set()
        self._unanswered = 0
        self._changed = asyncio.Event()

    def state(self, name: str) -> Actuator:
        if name not in self._config.actuators:
            raise InputError(f"there is no actuator {name!r}; there are {', '.join(self._config.actuators)}")
        return self._schedule.actuators[self._config.actuators[name]]

    def switch(self, name: str, on: bool) -> None:
        actuator, target = self.state(name), on and name not in self._held_off
        self._wanted[name] = on
        if actuator.target != target:
            self._schedule.want(actuator.number, target)
            self._changed.set()

    @property
    def check_s(self) -> float:
        return self._config.check_every_seconds

    def ask_in(self, name: str, delay_s: float) -> None:
        self._schedule.ask_at(self.state(name).number, self._clock.monotonic_s() + delay_s)
        self._changed.set()

    def hold_off(self, name: str, held: bool) -> None:
        """Keep a load off whatever `switch` says. Once released it is as `switch` last said, or else on."""
        (self._held_off.add if held else self._held_off.discard)(name)
        self.switch(name, self._wanted.get(name, True))

    async def run(self) -> None:
        last_fault = None
        while True:
            try:
                async with open_line(str(self._config.address), SerialFormat(0, 8, "N"), self._clock) as line:
                    last_fault = None
                    await self._converse(line)
            except LinkError as error:
                if str(error) != last_fault:
                    _log.warning("actuators: %s", error)
                last_fault = str(error)
            for actuator in self._schedule.actuators.values():
                actuator.measured.clear()
            await self._clock.sleep(_RECONNECT_S)

    async def _converse(self, line: Line) -> None:
        self._unanswered = 0
        listening = asyncio.create_task(self._listen(line))
        listening.add_done_callback(lambda _: self._changed.set())
        try:
            while not listening.done():
                self._changed.clear()
                if self._unanswered >= _SILENT_MESSAGES:
                    raise LinkError(f"the radio gateway at {self._config.address} has fallen silent")
                if message := self._schedule.take_due(self._clock.monotonic_s()):
                    self._unanswered += 1
                    await line.send(encode(message))
                self._report_unreachable()
                await self._clock.wait(self._changed, max(0, self._schedule.next_due_s() - self._clock.monotonic_s()))
            listening.result()
            raise LinkError(f"the radio gateway at {self._config.address} closed the connection")
        finally:
            listening.cancel()

    async def _listen(self, line: Line) -> None:
        decoder = Decoder()
        while data := await line.receive():
            self._unanswered = 0
            for message in decoder.feed(data):
                self._schedule.receive(message, self._clock.monotonic_s())
            self._changed.set()
            self._on_news()

    def _report_unreachable(self) -> None:
        unreachable = {name for name in self._config.actuators if self.state(name).is_unreachable}
        for name in unreachable - self._unreachable:
            _log.warning("actuator %r does not confirm its state; still trying", name)
            self.state(name).measured.clear()
        if unreachable != self._unreachable:
            self._unreachable = unreachable
            self._on_news()
