"""The transport layer: byte streams cut into confirmed fragments, which share one half-duplex medium by priority."""

import math
import random
from collections import deque
from dataclasses import dataclass, field

from pydantic import Field

from ...base.config import ConfigModel, Seconds
from .channel import SLOT_S

BRIDGED_BIT_PER_S = 1328


class PowerlineSettings(ConfigModel):
    bits_per_second: float = Field(default=BRIDGED_BIT_PER_S, ge=1)
    """The payload rate of a long transfer without loss. The field trial measured 1328 over a bridge and 2368 over
    one repeater level. That is far less than the slots could carry, so a fragment waits out the difference."""
    fragment_bytes: int = Field(default=32, ge=1, le=1024)
    repeater_levels: int = Field(default=1, ge=0, le=15)
    loss: float = Field(default=0, ge=0, lt=1)
    """The share of fragments that are lost and sent again, on top of what the measured rate includes."""
    max_attempts: int = Field(default=8, ge=1)
    """For each fragment. After that its connection breaks."""
    poll_seconds: Seconds = Field(default=1, gt=0)
    """How often the master asks an idle slave whether it has data."""


@dataclass(eq=False)
class Stream:
    """One direction of one connection. A higher priority goes first, and streams of equal priority take turns."""

    uplink: bool
    priority: int = 0
    waiting: bytearray = field(default_factory=bytearray)
    known_at_s: float = 0
    """From when the master knows that there is data."""
    attempts: int = 0


@dataclass(frozen=True)
class Delivery:
    stream: Stream
    data: bytes | None
    """None where the stream broke."""


class Medium:
    """It has no clock: call `advance` at `next_due_s`."""

    def __init__(self, settings: PowerlineSettings, rng: random.Random) -> None:
        self.fragments = 0
        self.retries = 0
        self._settings = settings
        self._rng = rng
        self._turns = deque[Stream]()
        self._on_air: tuple[Stream, int] | None = None
        self._free_at_s = 0.0

    def send(self, stream: Stream, data: bytes, now_s: float) -> None:
        if data and not stream.waiting:
            poll_seconds = self._settings.poll_seconds
            stream.known_at_s = math.ceil(now_s / poll_seconds) * poll_seconds if stream.uplink else now_s
            self._turns.append(stream)
        stream.waiting += data

    def drop(self, stream: Stream) -> None:
        if stream in self._turns:
            self._turns.remove(stream)
        stream.waiting.clear()

    def next_due_s(self) -> float | None:
        if self._on_air:
            return _slot_end_s(self._free_at_s)
        return min((stream.known_at_s for stream in self._turns), default=None)

    def advance(self, now_s: float) -> list[Delivery]:
        deliveries: list[Delivery] = []
        while (due_s := self.next_due_s()) is not None and due_s <= now_s + 1e-6:
            if self._on_air:
                deliveries += self._finish(*self._on_air)
                self._on_air = None
            else:
                self._begin(max(due_s, self._free_at_s))
        return deliveries

    def _begin(self, start_s: float) -> None:
        settings = self._settings
        stream = max((each for each in self._turns if each.known_at_s <= start_s), key=lambda each: each.priority)
        self._on_air = (stream, min(len(stream.waiting), settings.fragment_bytes))
        # Packets have one size, so a short fragment takes as long as a full one.
        exchange_s = 2 * (settings.repeater_levels + 1) * SLOT_S
        self._free_at_s = start_s + max(exchange_s, 8 * settings.fragment_bytes / settings.bits_per_second)
        self.fragments += 1

    def _finish(self, stream: Stream, size: int) -> list[Delivery]:
        if stream not in self._turns:
            return []
        self._turns.remove(stream)
        if self._rng.random() < self._settings.loss:
            stream.attempts += 1
            if stream.attempts >= self._settings.max_attempts:
                stream.waiting.clear()
                return [Delivery(stream, None)]
            self.retries += 1
            self._turns.append(stream)
            return []
        data, stream.attempts = bytes(stream.waiting[:size]), 0
        del stream.waiting[:size]
        if stream.waiting:
            self._turns.append(stream)
        return [Delivery(stream, data)]


def _slot_end_s(moment_s: float) -> float:
    return math.ceil(moment_s / SLOT_S - 1e-6) * SLOT_S
