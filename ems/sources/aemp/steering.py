"""Taking grid states from one aEMP: obey, store, then acknowledge. Optionally with a heartbeat."""

import asyncio
import logging
from collections.abc import Callable
from contextlib import suppress
from datetime import datetime

from ....base.errors import RefusedError
from ....link.clock import Clock
from ....link.service import Service
from ....wire.messages import Acknowledgement, GridState, Held, Hello, Phase, Recall, is_plausible
from ....wire.states import may_have_forgotten, stricter_of
from ...control.limits import Limits, Order
from ...loop.controller import Controller
from ...records.store import RETRY_S, Store
from .config import HeartbeatConfig
from .timing import TimedState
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
        report_soon: Callable[[], object],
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
        self._report_soon = report_soon
        # The last state that was taken on whole. The order in force differs from it under the failsafe.
        self._held_key = f"held/{uplink.name}"
        self._held = self._stored_state()
        self._received_at: datetime | None = None
        # What the order in force was made from.
        self._obeyed: TimedState | None = None
        controller.preparers.append(self._follow_the_clock)
        self._reported_id: int | None = None
        self._unacknowledged: dict[int, datetime] = {}
        self._has_news = asyncio.Event()
        self._heard = asyncio.Event()
        self._has_updated = asyncio.Event()
        controller.listeners.append(self._has_updated.set)
        uplink.handlers[GridState.kind] = self._receive
        uplink.handlers[Recall.kind] = self._say_what_is_held

    async def start(self) -> None:
        self.spawn(self._acknowledge())
        self._resume_following()
        if heartbeat := self._uplink.config.heartbeat:
            # Until the aEMP has been heard, the stored limit and the failsafe limit both hold.
            self._apply_failsafe(heartbeat)
            self.spawn(self._watch(heartbeat))
            self.spawn(self._ask_for_heartbeats(heartbeat))

    def _receive(self, payload: bytes) -> None:
        state, held, now = GridState.decode(payload), self._held, self._clock.now()
        if held and may_have_forgotten(state, held, now.timestamp()):
            self._obey(TimedState(stricter_of(held, state, now.timestamp()), self._clock))
            self._say_what_is_held()
            return
        if held and state.replaces != held.id and state.id < held.id and state.sent_at < held.sent_at:
            raise RefusedError(f"state {state.id} is older than state {held.id}, which stands")
        self._obey(TimedState(state, self._clock))
        if held is None or (held.id, held.run) != (state.id, state.run):
            self._received_at = now
            self._store.put(self._held_key, state)
        self._held = state
        if self._failsafe_source in self._limits.orders:
            self._set_limit(self._failsafe_source, None)
        self._unacknowledged.setdefault(state.id, self._received_at or now)
        while len(self._unacknowledged) > _MAX_UNACKNOWLEDGED:
            del self._unacknowledged[next(iter(self._unacknowledged))]
        self._has_news.set()
        self._heard.set()

    def _obey(self, timed: TimedState) -> None:
        self._obeyed = timed
        order, known = self._order_of(timed.to_obey(), self._clock.now()), self._limits.orders.get(self._uplink.name)
        if known is None or _content(known) != _content(order):
            self._set_limit(self._uplink.name, order)

    def _resume_following(self) -> None:
        """The stored order allows for the clock as it was, so only a jump from now on is news."""
        order, now = self._limits.orders.get(self._uplink.name), self._clock.now()
        if self._held and order and order.id is not None and is_plausible(now):
            state = GridState.model_validate(order, from_attributes=True)
            self._obeyed = TimedState(state.model_copy(update={"run": self._held.run, "sent_at": now}), self._clock)

    def _follow_the_clock(self) -> None:
        """Before control sees the new time, or the limit would lapse for a moment and get a new grace."""
        if self._obeyed and self._obeyed.has_clock_jumped:
            self._obey(self._obeyed)

    def _order_of(self, state: GridState, now: datetime) -> Order:
        return Order(
            phase=state.phase,
            max_w=state.max_w,
            min_w=state.min_w,
            scope=self._uplink.config.scope,
            id=state.id,
            command=state.command,
            received_at=now,
            sent_at=state.sent_at,
            announced=state.announced,
            grace_seconds=state.grace_seconds,
            tolerance_w=state.tolerance_w,
        )

    def _stored_state(self) -> GridState | None:
        """Format 1 kept only the order that the state had become."""
        state, order = self._store.get(self._held_key, GridState), self._store.get(f"limit/{self._uplink.name}", Order)
        if state is None and order and order.id is not None and order.sent_at:
            return GridState.model_validate(order, from_attributes=True)
        return state

    def _say_what_is_held(self, _recall: bytes = b"") -> None:
        """On an unreadable disk it is not known, and "nothing" would let the aEMP lift it."""
        if self._held or self._store.was_read:
            self._uplink.send(Held(state=self._held))

    async def _acknowledge(self) -> None:
        """An acknowledgement is a promise that outlasts a kill, so it waits for the disk and the devices."""
        while True:
            await self._clock.wait(self._has_news, RETRY_S if self._unacknowledged else None)
            self._has_news.clear()
            received, self._unacknowledged = self._unacknowledged, {}
            await self._store.try_flush()
            if self._store.problem:
                self._unacknowledged = received | self._unacknowledged
                continue
            await self._uplink.remember_accepted()
            await self._wait_for_cuts()
            # Without the right time no announcement can be kept, so nothing is promised. The aEMP sends it again.
            if received and (now := self._uplink.stamp()):
                for each, at in received.items():
                    self._uplink.send(Acknowledgement(id=each, at=now, received_at=at if is_plausible(at) else None))
                self._report_after(max(received))

    def _report_after(self, state_id: int) -> None:
        """Only a reading after the acknowledgement shows obedience. Heartbeats repeat a state, and need none."""
        if state_id != self._reported_id:
            self._reported_id = state_id
            self._report_soon()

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
            self._obeyed = None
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


def _content(order: Order) -> tuple[object, ...]:
    return order.id, order.command, order.phase, order.max_w, order.min_w, order.announced
