"""Trading quota with the neighbours: the protocol's node, with a clock, a tunnel and a file."""

import asyncio
import logging
import math
from collections.abc import Callable
from datetime import datetime
from pathlib import Path
from typing import Literal

from pydantic import BaseModel, Field, ValidationError

from ....base.errors import ProtocolError, StorageError
from ....base.files import write_atomically
from ....link.clock import Clock
from ....link.storage import refuse_newer_json
from ....wire.trading.messages import MAX_POWER_W, Acknowledgement, Frame, Id
from ....wire.trading.node import TradingNode
from ....wire.trading.router import random_id
from ....wire.trading.seller import Sale
from ....wire.trading.terms import Period, TradingTerms

log = logging.getLogger(__name__)


class TradingConfig(TradingTerms):
    """Lets the site pass unused quota to its neighbours in yellow, and ask them for theirs."""

    keep_w: int = Field(default=0, ge=0)
    """Quota that is never given away."""
    announce: bool = False
    """Offer spare quota unasked when a yellow phase begins."""


class _Stored(BaseModel):
    version: Literal[1] = 1
    node_id: Id
    sales: tuple[Sale, ...] = ()


class QuotaTrader:
    """`publish` sends a payload to `up/trade`, or drops it. `on_change` is called when `limit_w` may have changed."""

    def __init__(
        self,
        config: TradingConfig,
        state_file: Path,
        clock: Clock,
        publish: Callable[[bytes], object],
        on_change: Callable[[], object],
    ) -> None:
        self._config = config
        self._state_file = state_file
        self._clock = clock
        self._publish = publish
        self._on_change = on_change
        self._wake = asyncio.Event()
        stored = self._load()
        self._stored_sales: tuple[Sale, ...] | None = None
        self._node = TradingNode(stored.node_id, config, stored.sales)
        self._reported: float | None = None
        self._told: tuple[Period | None, int] = (None, 0)

    @property
    def is_buying(self) -> bool:
        return bool(self._node.purchases)

    def limit_w(self, quota_w: float | None, command: str | None) -> float | None:
        """What the site may draw, given the quota of the grid command in force. Pass every quota through this."""
        return None if quota_w is None else self._node.limit_w(quota_w, command, self._now())

    def update(self, command: str | None, quota_w: float | None, until: datetime | None, need_w: float) -> None:
        """Name the yellow command in force, or None, and the power that the site would draw without a limit."""
        period, need = None, math.ceil(need_w)
        if command is not None and quota_w is not None:
            period = Period(command, int(quota_w), int(until.timestamp()) if until else None)
            need = max(need, min(self._config.keep_w, period.quota_w))
        if (period, need) == self._told:
            return
        self._told = (period, need)
        is_new = period != self._node.period
        self._node.update(period, need, self._now())
        if is_new and self._config.announce:
            self._node.announce(self._now())
        self._wake.set()

    def receive(self, payload: bytes) -> None:
        """Take a payload from `down/trade`."""
        try:
            self._node.receive(Frame.decode(payload), self._now())
        except ProtocolError as error:
            log.warning("%s", error)
        self._wake.set()

    def connected(self) -> None:
        self._node.go_online(self._now())
        self._wake.set()

    async def run(self) -> None:
        while True:
            self._wake.clear()
            self._node.advance(self._now())
            frames = self._node.take_frames()
            self._report_change()
            if not await self._store():
                frames = [
                    frame
                    for frame in frames
                    if not (isinstance(frame.message, Acknowledgement) and frame.message.sender == self._node.id)
                ]
            for frame in frames:
                self._publish(frame.encode())
            now = self._now()
            self._node.advance(now)
            if self._node.has_frames or self._shift_w(now) != self._reported:
                continue
            deadline = self._node.next_deadline(now)
            await self._clock.wait(self._wake, None if deadline is None else deadline - now)

    def _now(self) -> float:
        return self._clock.now().timestamp()

    def _shift_w(self, now: float) -> float:
        period = self._node.period
        return self._node.limit_w(MAX_POWER_W, period.command if period else None, now) - MAX_POWER_W

    def _report_change(self) -> None:
        shift_w = self._shift_w(self._now())
        if shift_w != self._reported:
            if shift_w or self._reported:
                log.info("trades now move this site's quota by %+d W", shift_w)
            self._reported = shift_w
            self._on_change()

    async def _store(self) -> bool:
        """Say whether every sale is on disk. Only then may its acknowledgement leave."""
        sales = self._node.sales
        if sales != self._stored_sales:
            content = _Stored(node_id=self._node.id, sales=sales).model_dump_json()
            try:
                await self._clock.in_thread(write_atomically, self._state_file, content, private=True)
            except StorageError as error:
                log.error("%s; no quota is passed on until it can be", error)
                return False
            self._stored_sales = sales
        return True

    def _load(self) -> _Stored:
        try:
            return _Stored.model_validate_json(refuse_newer_json(self._state_file, self._state_file.read_bytes()))
        except (FileNotFoundError, NotADirectoryError):
            return _Stored(node_id=random_id())
        except (OSError, ValidationError):
            # A neighbour may be using any part of the quota, until the longest trade has run out.
            hold_s = self._config.max_duration_seconds + self._config.guard_seconds
            log.error("%s is unreadable; all quota counts as given away for %d s", self._state_file, hold_s)
            unknown = Sale(
                buyer="unknown",
                acceptance="unknown",
                offer="unknown",
                request="unknown",
                command="",
                power_w=MAX_POWER_W,
                held_from=0,
                held_until=self._now() + hold_s,
                returned=True,
            )
            return _Stored(node_id=random_id(), sales=(unknown,))
