"""All that runs on the link to one aEMP, put together as its config asks."""

from collections.abc import Sequence
from pathlib import Path

from ....link.clock import Clock
from ....link.service import Service
from ....wire.messages import Prices
from ...loop.controller import Controller
from ...loop.limit_keeper import LimitKeeper
from ...loop.replanning import Replanner
from ...records.obedience import Recorder
from ...records.prices import PriceBook
from ...records.store import Store
from .config import Sends
from .outbox import Outbox
from .reporting import CarState, Reporter
from .steering import Steering
from .trading import SiteTrading
from .uplink import Uplink


class AempLink(Service):
    """Start it before the controller, so that a stored limit holds from the first moment, and `uplink` after it."""

    def __init__(
        self,
        uplink: Uplink,
        state_dir: Path,
        keeper: LimitKeeper,
        controller: Controller,
        replanner: Replanner,
        recorder: Recorder,
        prices: PriceBook,
        cars: Sequence[CarState],
        store: Store,
        clock: Clock,
    ) -> None:
        super().__init__()
        self.uplink = uplink
        self.outbox = Outbox(uplink, store, clock)
        self.reporter = Reporter(uplink, self.outbox, controller, keeper.limits, recorder, cars, clock)
        self._state_dir = state_dir
        self._keeper = keeper
        self._controller = controller
        self._replanner = replanner
        self._prices = prices
        self._store = store
        self._clock = clock
        self._has_new_prices = False

    async def start(self) -> None:
        uplink, config, limits = self.uplink, self.uplink.config, self._keeper.limits
        controller, clock = self._controller, self._clock
        if Sends.GRID in config.sends:
            self._keeper.restore(config.name)
            if config.first_contact_w is not None:
                self._keeper.limit_until_heard(config.name, config.first_contact_w, config.scope)
            await self.add(
                Steering(uplink, limits, controller, self._keeper.set, self.reporter.report_soon, self._store, clock)
            )
        if config.trading:
            parts = (limits, controller, self._replanner, clock)
            await self.add(SiteTrading(config.trading, self._state_dir, uplink, *parts))
        if Sends.PRICES in config.sends:
            uplink.handlers[Prices.kind] = self._take_prices
        await self.add(self.reporter)

    def _take_prices(self, payload: bytes) -> None:
        message = Prices.decode(payload)
        self._has_new_prices |= self._prices.update(
            message.slots, message.generated, self._clock.now(), retail=message.retail
        )
        if self._has_new_prices and not message.more:  # A plan on half the prices would start cars too early.
            self._has_new_prices = False
            self._replanner.replan()
            self.spawn(self.uplink.remember_accepted())
