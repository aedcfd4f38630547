"""Faults of the line. They act in a relay, on the encrypted bytes of one leg."""

from collections.abc import AsyncGenerator
from contextlib import asynccontextmanager
from itertools import groupby
from typing import ClassVar

from pydantic import Field

from ....base.config import Seconds
from ....link.clock import Clock
from ....wire.socks.frames import FrameReader, frame
from ...layout.plans import Leg
from ...lines.relay import Flow, Impairment, Relay
from ..run import Run
from ..step import Fault, Firing


class _Effect(Impairment):
    def __init__(self, fault: "LinkFault", relay: Relay, clock: Clock, fire: Firing) -> None:
        self.fault, self.relay, self.clock, self.fire = fault, relay, clock, fire

    def admits(self) -> bool:
        return self.fault.admits(self.fire)

    async def carry(self, flow: Flow, pieces: list[bytes]) -> list[bytes]:
        return pieces if self.fire.over.is_set() else await self.fault.carry(self, flow, pieces)


class LinkFault(Fault):
    needs_relays: ClassVar[bool] = True

    leg: Leg = "wan"

    def target(self) -> str:
        return f"the {self.leg.upper()} leg of {super().target()}"

    def begin(self, relay: Relay, fire: Firing) -> None:
        """Act on the connections that stand."""

    def admits(self, fire: Firing) -> bool:
        return True

    async def carry(self, effect: _Effect, flow: Flow, pieces: list[bytes]) -> list[bytes]:
        return pieces

    @asynccontextmanager
    async def inject(self, run: Run, fire: Firing) -> AsyncGenerator[None]:
        relays = [relay for site in self.sites(run) for relay in site.relays if relay.detour.leg == self.leg]
        effects = [_Effect(self, relay, run.clock, fire) for relay in relays]
        for effect in effects:
            effect.relay.impairments.append(effect)
            self.begin(effect.relay, fire)
        yield
        for effect in effects:
            effect.relay.impairments.remove(effect)


class WanOutage(LinkFault):
    """The line is down: connections break, and new ones fail."""

    name: ClassVar[str] = "wan-outage"

    def begin(self, relay: Relay, fire: Firing) -> None:
        for flow in list(relay.connections):
            if fire("a connection was reset"):
                flow.reset()

    def admits(self, fire: Firing) -> bool:
        return not fire("a connection was refused")


class Reset(WanOutage):
    """Standing connections get a TCP reset. With `count` or `duration`, new ones do as well."""

    name: ClassVar[str] = "reset"

    @asynccontextmanager
    async def inject(self, run: Run, fire: Firing) -> AsyncGenerator[None]:
        async with super().inject(run, fire):
            if self.count is None and self.duration is None:
                fire.over.set()
            yield


class Stall(LinkFault):
    """Nothing passes and nobody is told, as when a NAT forgets a connection. Held bytes arrive afterwards."""

    name: ClassVar[str] = "stall"

    async def carry(self, effect: _Effect, flow: Flow, pieces: list[bytes]) -> list[bytes]:
        effect.fire(f"{sum(map(len, pieces))} bytes were held")
        await effect.fire.over.wait()
        return pieces


class Delay(LinkFault):
    """Data takes this long, each way."""

    name: ClassVar[str] = "delay"

    seconds: Seconds = Field(default=1, gt=0)

    async def carry(self, effect: _Effect, flow: Flow, pieces: list[bytes]) -> list[bytes]:
        if pieces and effect.fire(f"{sum(map(len, pieces))} bytes were delayed by {self.seconds:g} s"):
            await effect.clock.sleep(self.seconds)
        return pieces


class ThinBandwidth(LinkFault):
    """Each connection carries this many bits a second, each way."""

    name: ClassVar[str] = "thin-bandwidth"

    bits_per_second: float = Field(default=9600, ge=1)

    async def carry(self, effect: _Effect, flow: Flow, pieces: list[bytes]) -> list[bytes]:
        duration_s = 8 * sum(map(len, pieces)) / self.bits_per_second
        if pieces and effect.fire(f"{sum(map(len, pieces))} bytes took {duration_s:.2f} s"):
            await effect.clock.sleep(duration_s)
        return pieces


def _whole_frames(effect: _Effect, flow: Flow, data: bytes) -> list[tuple[int, bytes]] | None:
    """The SOCKS frames in `data`, if it is nothing but whole frames. Their headers are in clear."""
    if not effect.relay.carries_socks or not flow.passed_bytes:
        return None
    frames = FrameReader().feed(data)
    return frames if sum(4 + len(content) for _, content in frames) == len(data) else None


class SplitFrames(LinkFault):
    """Each SOCKS frame becomes several, and every piece of the stream travels alone."""

    name: ClassVar[str] = "split-frames"

    leg: Leg = "han"
    piece_bytes: int = Field(default=7, ge=1)

    async def carry(self, effect: _Effect, flow: Flow, pieces: list[bytes]) -> list[bytes]:
        data = b"".join(pieces)
        if len(data) <= self.piece_bytes or not effect.fire(f"{len(data)} bytes went in pieces of {self.piece_bytes}"):
            return pieces
        if frames := _whole_frames(effect, flow, data):
            data = b"".join(frame(state, half) for state, content in frames for half in _halves(content))
        return [data[at : at + self.piece_bytes] for at in range(0, len(data), self.piece_bytes)]


def _halves(content: bytes) -> list[bytes]:
    return [content[: len(content) // 2], content[len(content) // 2 :]] if len(content) > 1 else [content]


class JoinFrames(LinkFault):
    """What is sent within `seconds` arrives as one piece, and SOCKS frames of one state as one frame."""

    name: ClassVar[str] = "join-frames"

    leg: Leg = "han"
    seconds: Seconds = Field(default=0.5, gt=0)

    async def carry(self, effect: _Effect, flow: Flow, pieces: list[bytes]) -> list[bytes]:
        if not pieces:
            return pieces
        await effect.clock.sleep(self.seconds)
        data = b"".join(pieces) + flow.source.read_waiting()
        frames = _whole_frames(effect, flow, data)
        if frames and len(frames) > 1 and effect.fire(f"{len(frames)} frames were joined"):
            runs = groupby(frames, key=lambda each: each[0])
            return [b"".join(frame(state, b"".join(content for _, content in each)) for state, each in runs)]
        if not frames and len(data) > len(pieces[0]):
            effect.fire(f"{len(data)} bytes were joined")
        return [data]
