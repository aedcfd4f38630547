"""Polls the registers that a device's config names, and writes its setpoint."""

import asyncio
import math
from collections.abc import Callable

from ....base.errors import LinkError
from ....link.clock import Clock
from ....link.field.modbus import ModbusDevice
from ...control.reading import SLACK_S, Reading
from .config import POWER, DeviceModbusConfig

_RETRY_S = 5.0
_FAILURES_TO_GIVE_UP = 2
# A smaller step does not keep the house's base load from being measured.
_LARGE_STEP_W = 200
# A device that never comes to rest must not keep a broken limit out of the record.
_LONGEST_UNREST_S = 60


class ModbusDriver:
    """No call waits. The setpoint is written again with each poll, for a watchdog or after a restart."""

    def __init__(self, config: DeviceModbusConfig, clock: Clock, on_news: Callable[[], object]) -> None:
        self.readings: dict[str, float] = {}
        self.measured_s = -math.inf
        self.setpoint_when_measured_w: float | None = None
        self.fault: str | None = None
        self._config = config
        self._clock = clock
        self._on_news = on_news
        self._device = ModbusDevice(config, clock)
        self._target: tuple[float, bool] | None = None
        self._written: tuple[float, bool] | None = None
        self._steady_from_s = self._followed_from_s = self._unrest_from_s = -math.inf
        self._in_device_w = -math.inf
        self._replaced: list[tuple[float, float]] = []  # Earlier setpoints, each with the time until which it may act.
        self._due_s: set[float] = set()
        self._wake = asyncio.Event()

    @property
    def is_confirmed(self) -> bool:
        return self._written == self._target

    @property
    def is_steady(self) -> bool:
        return self.measured_s + 1e-3 >= self._steady_from_s

    @property
    def has_followed(self) -> bool:
        given_up_s = self._unrest_from_s + max(_LONGEST_UNREST_S, self._config.settle_seconds)
        return self.measured_s + 1e-3 >= min(self._followed_from_s, given_up_s)

    @property
    def power(self) -> Reading:
        if POWER not in self.readings:
            return Reading(at_s=self.measured_s)
        lasts_s = 2 * self._config.poll_seconds + _LONGEST_UNREST_S
        return Reading.measured(self.readings[POWER], self.measured_s, lasts_s).as_of(self._clock.monotonic_s())

    @property
    def pending_w(self) -> float:
        """The highest setpoint that it may still be following, beside the latest."""
        unconfirmed_w = -math.inf if self.is_confirmed else self._in_device_w
        return max([unconfirmed_w, *(power_w for _, power_w in self._replaced)])

    def set(self, power_w: float, *, steered: bool) -> None:
        if self._target == (power_w, steered):
            return
        if self._clock.monotonic_s() > self._followed_from_s + self._config.settle_seconds:
            self._unrest_from_s = self._clock.monotonic_s()
        self._followed_from_s = self._clock.monotonic_s() + self._config.settle_seconds
        if self._target is None or self._target[1] != steered or abs(power_w - self._target[0]) > _LARGE_STEP_W:
            self._steady_from_s = self._followed_from_s
        self._target = power_w, steered
        self.measure_in(self._config.settle_seconds)

    def measure_in(self, delay_s: float) -> None:
        self._due_s.add(self._clock.monotonic_s() + delay_s)
        self._wake.set()

    async def run(self) -> None:
        failures, poll_at_s = 0, -math.inf
        try:
            while True:
                self._wake.clear()
                now_s = self._clock.monotonic_s()
                is_due = min([poll_at_s, *self._due_s]) <= now_s + 1e-6
                if is_due:
                    self._due_s = {each for each in self._due_s if each > now_s + 1e-6}
                    poll_at_s = now_s + self._config.poll_seconds
                try:
                    await self._exchange(reads=is_due)
                    failures = 0
                except LinkError as error:
                    failures, self._written = failures + 1, None
                    poll_at_s = self._clock.monotonic_s() + min(_RETRY_S * (failures - 1), self._config.poll_seconds)
                    if failures >= _FAILURES_TO_GIVE_UP and self.fault is None:
                        self.readings, self.fault = {}, str(error)
                        self._on_news()
                await self._clock.wait(self._wake, max(0, min([poll_at_s, *self._due_s]) - self._clock.monotonic_s()))
        finally:
            self._device.close()

    async def _exchange(self, *, reads: bool) -> None:
        config, target, written = self._config, self._target, self._written
        if target and (reads or target != written):
            self._note_writing(target[0] if target[1] else -math.inf)
            if config.setpoint:
                await self._device.write_value(config.setpoint, target[0])
            if config.enable:
                await self._device.write_value(config.enable, target[1])
            self._written, self._in_device_w = target, target[0] if target[1] else -math.inf
        if reads:
            began_s = self._clock.monotonic_s()
            self.readings = await self._device.read_values(config.read)
            self.measured_s, self.fault = began_s, None
            self._replaced = [each for each in self._replaced if each[0] > began_s + SLACK_S]
            self.setpoint_when_measured_w = target[0] if target and target[1] else None
        if reads or self._written != written:
            self._on_news()

    def _note_writing(self, power_w: float) -> None:
        if power_w < self._in_device_w and self.fault is None:
            self._replaced.append((self._clock.monotonic_s() + self._config.settle_seconds, self._in_device_w))
            self.measure_in(self._config.settle_seconds)
