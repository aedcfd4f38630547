"""Carries the sites' demands and offers along the feeder's links, and keeps track of the quota that has moved."""

import logging
from collections import Counter, deque
from collections.abc import Callable
from dataclasses import dataclass
from datetime import datetime
from typing import Self

from pydantic import Field, model_validator

from ...base.config import ConfigModel, Seconds
from ...base.errors import ProtocolError
from ...wire.trading.messages import Accepted, Acknowledgement, Frame, Message
from ...wire.trading.router import Router, random_id

log = logging.getLogger(__name__)

_MAX_TRADES_A_SITE = 200


class TradeRelayConfig(ConfigModel):
    links: tuple[tuple[str, str], ...] = ()
    """Pairs of neighbours. Link only sites behind the same bottleneck: quota can move between any that are joined."""
    junctions: tuple[str, ...] = ()
    """Names in `links` that only pass messages on: a transformer, a cable box, a site that does not trade."""
    max_messages_per_minute: int = Field(default=3000, ge=1)
    """For each site, with those that it forwards. More are dropped."""
    settle_seconds: Seconds = 10
    """How long a buyer may still draw quota after its trade has ended."""

    @model_validator(mode="after")
    def _check_links(self) -> Self:
        for one, other in self.links:
            if one == other:
                raise ValueError(f"{one!r} is linked to itself")
        if unlinked := set(self.junctions).difference(*self.links):
            raise ValueError(f"the junction {min(unlinked)!r} is in no link")
        return self


@dataclass
class Trade:
    seller: str
    buyer: str
    command: str
    acknowledgement: Acknowledgement
    ends_at: float


class TradeRelay:
    """`quota_of` gives a site's yellow command and its quota, or None in any other phase."""

    def __init__(
        self,
        config: TradeRelayConfig,
        is_connected: Callable[[str], bool],
        quota_of: Callable[[str], tuple[str, float] | None],
    ) -> None:
        self.trades: list[Trade] = []
        self.on_change: Callable[[], object] = lambda: None
        self._config = config
        self._is_connected = is_connected
        self._quota_of = quota_of
        # A site knows a neighbour only by its place in this list, and so never learns its name.
        self._neighbours: dict[str, list[str]] = {}
        for one, other in config.links:
            for name, neighbour in ((one, other), (other, one)):
                if neighbour not in self._neighbours.setdefault(name, []):
                    self._neighbours[name].append(neighbour)
        self._stand_ins = {name: Router(random_id()) for name in self._neighbours}
        self._acceptances = {name: deque[str](maxlen=_MAX_TRADES_A_SITE) for name in self._neighbours}
        self._counts: dict[str, tuple[int, int]] = {}

    def receive(self, site: str, payload: bytes, now: datetime) -> list[tuple[str, bytes]]:
        """Take a payload from the site's `up/trade`. Return sites, each with a payload for its `down/trade`."""
        now_s = now.timestamp()
        if site not in self._neighbours or site in self._config.junctions or self._is_flooding(site, now_s):
            return []
        try:
            frame = Frame.decode(payload)
        except ProtocolError as error:
            log.warning("site %s: %s", site, error)
            return []
        if frame.message.hops == 1:
            self._observe(site, frame.message, now_s)
        return self._spread(site, frame, now_s)

    def shift_w(self, site: str, now: datetime) -> float:
        """What trades add to the site's quota, or take from it, as far as they passed through this relay."""
        now_s, quota = now.timestamp(), self._quota_of(site)
        shift_w = 0
        for trade in self.trades:
            if quota and trade.command == quota[0] and trade.acknowledgement.valid_from <= now_s:
                if trade.buyer == site and now_s < trade.ends_at + self._config.settle_seconds:
                    shift_w += trade.acknowledgement.power
                elif trade.seller == site and now_s < trade.ends_at:
                    shift_w -= trade.acknowledgement.power
        return shift_w

    def bought_w(self, site: str, now: datetime) -> dict[str, int]:
        """What the site holds of each seller's quota."""
        bought_w, quota = Counter[str](), self._quota_of(site)
        for trade in self.trades:
            is_running = trade.acknowledgement.valid_from <= now.timestamp() < trade.ends_at
            if trade.buyer == site and is_running and quota and trade.command == quota[0]:
                bought_w[trade.seller] += trade.acknowledgement.power
        return dict(bought_w)

    def _spread(self, site: str, frame: Frame, now_s: float) -> list[tuple[str, bytes]]:
        deliveries: list[tuple[str, bytes]] = []
        waiting = deque([(site, frame)])
        while waiting:
            source, frame = waiting.popleft()
            for place, name in enumerate(self._neighbours[source]):
                if frame.link not in (None, str(place)) or frame.skip == str(place):
                    continue
                arriving = Frame(link=str(self._neighbours[name].index(source)), message=frame.message)
                if name not in self._config.junctions and self._is_connected(name):
                    deliveries.append((name, arriving.encode()))
                else:
                    # A house that is offline does not cut the cable, so the relay forwards in its place.
                    self._stand_ins[name].receive(arriving, now_s)
                    answers = self._stand_ins[name].take_frames()
                    waiting.extend((name, each) for each in answers if name in self._config.junctions or not each.link)
        return deliveries

    def _is_flooding(self, site: str, now_s: float) -> bool:
        minute = int(now_s // 60)
        counted_minute, count = self._counts.get(site, (minute, 0))
        count = count + 1 if counted_minute == minute else 1
        self._counts[site] = (minute, count)
        if count == self._config.max_messages_per_minute + 1:
            log.warning("site %s: too many trade messages; dropping the rest of this minute's", site)
        return count > self._config.max_messages_per_minute

    def _observe(self, site: str, message: Message, now_s: float) -> None:
        """Learn from a message on its first hop, where the tunnel vouches for its sender."""
        if isinstance(message, Accepted) and message.replaces is None:
            self._acceptances[site].append(message.id)
        elif isinstance(message, Accepted):
            kept = {taken.offer for taken in message.accepted}
            for trade in self.trades:
                replaced = trade.buyer == site and trade.acknowledgement.reply_to == message.replaces
                if replaced and trade.acknowledgement.offer not in kept:
                    trade.ends_at = min(trade.ends_at, now_s)
                    self.on_change()
        elif isinstance(message, Acknowledgement):
            self.trades = [trade for trade in self.trades if now_s < trade.ends_at + self._config.settle_seconds]
            self._record(site, message, now_s)

    def _record(self, seller: str, message: Acknowledgement, now_s: float) -> None:
        buyer = next((name for name, ids in self._acceptances.items() if message.reply_to in ids), None)
        quota = self._quota_of(seller)
        earlier = [trade for trade in self.trades if trade.seller == seller]
        if buyer is None or quota is None or any(trade.acknowledgement.id == message.id for trade in earlier):
            return
        sold_w = sum(
            each.acknowledgement.power for each in earlier if each.command == quota[0] and now_s < each.ends_at
        )
        if sold_w + message.power > quota[1] or len(earlier) >= _MAX_TRADES_A_SITE:
            log.warning("site %s gave away more than its quota; site %s is not credited with it", seller, buyer)
            return
        self.trades.append(Trade(seller, buyer, quota[0], message, message.valid_until))
        self.on_change()
        log.info("site %s passes %d W of its quota to site %s", seller, message.power, buyer)
