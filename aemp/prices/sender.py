"""Sending the coming days' prices: daily, when they change, and to each site that connects."""

import asyncio
import logging
from datetime import datetime, timedelta
from itertools import islice
from pathlib import Path

from ...base.errors import SmgwkitError
from ...base.files import stamp_of
from ...base.times import BERLIN
from ...link.clock import Clock
from ...link.rate import TokenBucket
from ...link.service import Service
from ...wire.messages import Prices
from ...wire.prices.generated import GENERATED_LABEL, generate_prices
from ...wire.prices.reading import read_price_file
from ...wire.prices.slots import PriceSlot, slots_between
from ..fleet.state import Fleet
from ..sites.exchange import Exchange
from ..storage.recorder import Recorder
from .config import PricesConfig
from .feed import PriceFeed

log = logging.getLogger(__name__)

# Few, so that a grid command never queues behind more than this many price lists.
_SITES_A_WRITE = 4
_BURST_SITES = 500
_SLOT_S = 900
_MAX_SLOTS = 2000
_REQUEST_INTERVAL_S = 10.0


class PriceSender(Service):
    def __init__(
        self, config: PricesConfig, fleet: Fleet, exchange: Exchange, recorder: Recorder, clock: Clock
    ) -> None:
        super().__init__()
        self.generated = not (config.file or config.feed)
        self.feed = PriceFeed(config.feed, clock, self._take_feed) if config.feed else None
        self._config = config
        self._fleet = fleet
        self._exchange = exchange
        self._recorder = recorder
        self._clock = clock
        self._stamp = stamp_of(config.file)
        self._slots: list[PriceSlot] = []
        self._tariff = config.tariff
        self._is_retail = False
        if config.file:
            series = read_price_file(config.file)
            self._take(series.slots, is_retail=series.is_retail)
        self._window: tuple[float, tuple[PriceSlot, ...]] | None = None
        # The messages of one second, by the number of slots in each.
        self._encoded: tuple[datetime, dict[int, list[bytes]]] | None = None
        self._queue: dict[str, None] = {}
        self._queued = asyncio.Event()
        self._pace = TokenBucket(config.sites_per_second, burst=_BURST_SITES)
        self._requests: dict[str, TokenBucket] = {}
        self._deferred: set[str] = set()
        exchange.when("subscribed", self.welcome)

    async def start(self) -> None:
        self.spawn(self._pump())
        self.spawn(self._send_daily())
        if self.feed:
            self.spawn(self.feed.run())
        elif self._config.file:
            self.spawn(self._watch(self._config.file))
            self.current()
        else:
            log.info("sending %s", GENERATED_LABEL)

    def replace(self, slots: list[PriceSlot], *, is_retail: bool = False) -> None:
        self._take(slots, is_retail=is_retail)
        self._send_to_all()

    def _take_feed(self, slots: list[PriceSlot]) -> None:
        self.replace(slots, is_retail=self.feed is not None and self.feed.is_retail)

    def _take(self, slots: list[PriceSlot], *, is_retail: bool) -> None:
        if is_retail and self._tariff:
            log.warning("these prices include fees and VAT already, so `prices.tariff` is not added")
        self._slots, self.generated, self._is_retail = slots, False, is_retail
        self._tariff = None if is_retail else self._config.tariff

    def welcome(self, site: str) -> None:
        """A site that asks without end is answered less often: a request is small, and its answer is large."""
        if site not in self._requests:
            self._requests[site] = TokenBucket(1 / _REQUEST_INTERVAL_S, burst=20)
        if site in self._queue or self._requests[site].take(self._clock.monotonic_s()):
            self._enqueue(site)
        elif site not in self._deferred:
            self._deferred.add(site)
            self.spawn(self._enqueue_later(site))

    async def _enqueue_later(self, site: str) -> None:
        await self._clock.sleep(_REQUEST_INTERVAL_S)
        self._deferred.discard(site)
        self._enqueue(site)

    def _enqueue(self, site: str) -> None:
        self._queue[site] = None
        self._queued.set()

    def current(self) -> tuple[PriceSlot, ...]:
        """From the slot that is running, as far as prices are known."""
        now, config = self._clock.now(), self._config
        quarter = now.timestamp() // _SLOT_S
        if self._window is None or self._window[0] != quarter:
            if self.generated:
                slots = generate_prices(now, config.hours, seed=config.seed)
            else:
                slots = slots_between(self._slots, now, now + timedelta(hours=config.hours))
            if not slots and (self._window is None or self._window[1]):
                log.warning("no price of %s lies in the coming %d hours", config.file or "the feed", config.hours)
            slots = self._tariff.apply(slots) if self._tariff else slots
            self._window, self._encoded = (quarter, tuple(slots[:_MAX_SLOTS])), None
            self._recorder.batch.prices = list(self._window[1])
            self._recorder.save()
        return self._window[1]

    def _payloads(self, site: str) -> list[bytes]:
        slots, now = self.current(), self._clock.now().replace(microsecond=0)
        if self._encoded is None or self._encoded[0] != now:
            self._encoded = now, {}
        size, by_size = self._config.slots_per_message, self._encoded[1]
        if self._exchange.presence.takes_pieces(site):
            size = min(size, self._config.slots_per_piece)
        if size not in by_size:
            pieces = (
                Prices(
                    sent_at=now,
                    slots=slots[at : at + size],
                    generated=self.generated,
                    retail=self._is_retail or self._tariff is not None,
                    more=at + size < len(slots),
                )
                for at in range(0, len(slots), size)
            )
            by_size[size] = [piece.encode() for piece in pieces]
        return by_size[size]

    def _send_to_all(self) -> None:
        self._window = None
        self.current()
        for site in self._fleet.sites.values():
            if site.connected:
                self._enqueue(site.name)

    async def _pump(self) -> None:
        while await self._queued.wait():
            self._queued.clear()
            waiting = iter(list(self._queue))
            while sites := list(islice(waiting, _SITES_A_WRITE)):
                while not self._pace.take(self._clock.monotonic_s(), len(sites)):
                    await self._clock.sleep(len(sites) / self._config.sites_per_second)
                for site in sites:
                    del self._queue[site]
                self._exchange.send_many(Prices.kind, [(site, each) for site in sites for each in self._payloads(site)])
                await self._exchange.bus.drain()

    async def _send_daily(self) -> None:
        while True:
            now = self._clock.now()
            today = now.astimezone(BERLIN).date()
            times = (datetime.combine(today + timedelta(days), self._config.daily_at, BERLIN) for days in (0, 1))
            await self._clock.sleep_until(next(each for each in times if each > now))
            self._send_to_all()

    async def _watch(self, path: Path) -> None:
        while True:
            await self._clock.sleep(self._config.recheck_seconds)
            if (stamp := stamp_of(path)) != self._stamp:
                self._stamp = stamp
                try:
                    series = await self._clock.in_thread(read_price_file, path)
                    self.replace(series.slots, is_retail=series.is_retail)
                except SmgwkitError as error:
                    log.warning("keeping the prices as they were: %s", error)
