"""Taking grid states from one aEMP: obey, store, then acknowledge. Optionally with a heartbeat."""

import asyncio
import logging
from collections import deque
from collections.abc import Callable
from contextlib import suppress

from ....base.errors import RefusedError
from ....link.clock import Clock
from ....link.service import Service
from ....wire.messages import Acknowledgement, GridState, Hello, Phase
from ...control.limits import Limits, Order
from ...loop.controller import Controller
from ...records.store import RETRY_S, Store
from .config import HeartbeatConfig
from .uplink import Uplink

log = logging.getLogger(__name__)

_MAX_UNACKNOWLEDGED = 32
_LONGEST_WAIT_FOR_DEVICES_S = 25.0


class Steering(Service):
    def __init__(
        self,
        uplink: Uplink,
        limits: Limits,
        controller: Controller,
        set_limit: Callable[[str, Order | None], object],
        store: Store,
        clock: Clock,
    ) -> None:
        super().__init__()
        self._uplink = uplink
        self._limits = limits
        self._controller = controller
        self._set_limit = set_limit
        self._store = store
        self._clock = clock
        self._failsafe_source = f"{uplink.name} failsafe"
        self._unacknowledged: deque[int] = deque(maxlen=_MAX_UNACKNOWLEDGED)
        self._has_news = asyncio.Event()
        self._heard = asyncio.Event()
        self._has_updated = asyncio.Event()
        controller.listeners.append(self._has_updated.set)
        uplink.handlers[GridState.kind] = self._receive

    async def start(self) -> None:
        self.spawn(self._acknowledge())
        if heartbeat := self._uplink.config.heartbeat:
            # Until the aEMP has been heard, the stored limit and the failsafe limit both hold.
            self._apply_failsafe(heartbeat)
            self.spawn(self._watch(heartbeat))
            self.spawn(self._ask_for_heartbeats(heartbeat))

    def _receive(self, payload: bytes) -> None:
        state, name = GridState.decode(payload), self._uplink.name
        known = self._limits.orders.get(name)
        if known and known.id is not None and known.sent_at and state.id < known.id and state.sent_at < known.sent_at:
            raise RefusedError(f"state {state.id} is older than state {known.id}, which stands")
        if known is None or _content(known) != _content(state):
            order = Order(
                phase=state.phase,
                max_w=state.max_w,
                min_w=state.min_w,
                scope=self._uplink.config.scope,
                id=state.id,
                command=state.command,
                received_at=self._clock.now(),
                sent_at=state.sent_at,
                announced=state.announced,
            )
            self._set_limit(name, order)
        if self._failsafe_source in self._limits.orders:
            self._set_limit(self._failsafe_source, None)
        if state.id not in self._unacknowledged:
            self._unacknowledged.append(state.id)
        self._has_news.set()
        self._heard.set()

    async def _acknowledge(self) -> None:
        """An acknowledgement is a promise that outlasts a kill, so it waits for the disk and the devices."""
        while True:
            await self._clock.wait(self._has_news, RETRY_S if self._unacknowledged else None)
            self._has_news.clear()
            ids = list(self._unacknowledged)
            self._unacknowledged.clear()
            await self._store.try_flush()
            if self._store.problem:
                self._unacknowledged.extend(each for each in ids if each not in self._unacknowledged)
                continue
            await self._uplink.remember_accepted()
            await self._wait_for_cuts()
            # Without the right time no announcement can be kept, so nothing is promised. The aEMP sends it again.
            if ids and (now := self._uplink.stamp()):
                for each in ids:
                    self._uplink.send(Acknowledgement(id=each, at=now))

    async def _wait_for_cuts(self) -> None:
        with suppress(TimeoutError):
            async with self._clock.timeout(_LONGEST_WAIT_FOR_DEVICES_S):
                while any(device.awaits_cut for device in self._controller.devices):
                    self._has_updated.clear()
                    await self._has_updated.wait()

    async def _ask_for_heartbeats(self, heartbeat: HeartbeatConfig) -> None:
        """The grid state that answers is the heartbeat: unlike a ping, it comes from the aEMP itself."""
        while True:
            await self._clock.sleep(heartbeat.timeout_seconds / 3)
            self._uplink.send(Hello(prices=False))

    async def _watch(self, heartbeat: HeartbeatConfig) -> None:
        name = self._uplink.name
        while True:
            self._heard.clear()
            if await self._clock.wait(self._heard, heartbeat.timeout_seconds):
                continue
            log.warning("%s: no heartbeat for %g s; the failsafe limit holds", name, heartbeat.timeout_seconds)
            self._apply_failsafe(heartbeat)
            if last := self._limits.orders.get(name):  # What it has announced still holds.
                now = self._clock.now()
                self._set_limit(
                    name, Order(phase=Phase.GREEN, scope=last.scope, received_at=now, announced=last.announced)
                )
            if not await self._clock.wait(self._heard, heartbeat.hold_seconds):
                log.warning("%s: still no heartbeat; the failsafe limit is lifted", name)
                self._set_limit(self._failsafe_source, None)
                await self._heard.wait()

    def _apply_failsafe(self, heartbeat: HeartbeatConfig) -> None:
        if self._failsafe_source not in self._limits.orders:
            scope, now = self._uplink.config.scope, self._clock.now()
            order = Order(phase=Phase.YELLOW, max_w=heartbeat.failsafe_w, scope=scope, received_at=now)
            self._set_limit(self._failsafe_source, order)


def _content(state: Order | GridState) -> tuple[object, ...]:
    return state.id, state.phase, state.max_w, state.min_w, state.announced
