"""Joins quota trading to the rest of the EMS: what the devices need goes in, and a moved limit comes out."""

import math
from datetime import datetime
from pathlib import Path

from ....link.clock import Clock
from ....link.service import Service
from ....wire.messages import Phase
from ...control.config import Scope
from ...control.limits import Demand, Limits
from ...loop.controller import Controller
from ...loop.replanning import Replanner
from .trader import QuotaTrader, TradingConfig
from .uplink import Uplink

_KIND = "trade"
# Measured loads never stand still, and each change of the need can send a message.
_NEED_STEP_W = 100


class SiteTrading(Service):
    """Trades the quota that one aEMP sets. Start it before the controller, so that earlier sales count at once."""

    def __init__(
        self,
        config: TradingConfig,
        state_dir: Path,
        uplink: Uplink,
        limits: Limits,
        controller: Controller,
        replanner: Replanner,
        clock: Clock,
    ) -> None:
        super().__init__()
        self._source = uplink.config.name
        self._limits = limits
        self._controller = controller
        self._replanner = replanner
        self._clock = clock
        state_file = state_dir / f"trades-{self._source}.json"
        self.trader = QuotaTrader(config, state_file, clock, lambda data: uplink.publish(_KIND, data), self._apply)
        uplink.handlers[_KIND] = self.trader.receive
        uplink.on_connect.append(self.trader.connected)
        limits.adjusters[self._source] = lambda demand: self.trader.limit_w(demand.max_w, _yellow_command(demand))

    async def start(self) -> None:
        self._controller.listeners.append(self._tell_need)
        self.spawn(self.trader.run())

    def _apply(self) -> None:
        self._controller.update()
        self._replanner.replan()

    def _tell_need(self) -> None:
        now = self._clock.now()
        demand = self._limits.demand_of(self._source, now) if self._source in self._limits.orders else None
        if demand is None or demand.max_w is None:
            self.trader.update(None, None, None, 0)
        else:
            self.trader.update(_yellow_command(demand), demand.max_w, demand.until, self._need_w(demand, now))

    def _need_w(self, demand: Demand, now: datetime) -> float:
        """A device that waits for a cheaper hour keeps the site's own quota, but asks for no more."""
        quota_w, base_w = demand.max_w or 0, self._controller.base_w
        devices = [device for device in self._controller.devices if device.possible_w > 0]
        possible_w = sum(device.possible_w for device in devices)
        # What an unknown device may be drawing is not for sale.
        unknown = [device for device in self._controller.devices if device.is_limited and not device.reading.is_known]
        possible_w += sum(max(0.0, device.held_w - device.possible_w) for device in unknown)
        need_w = max(0.0, possible_w + (base_w if demand.scope is Scope.SITE else min(0.0, base_w)))
        need_w = math.ceil(need_w / _NEED_STEP_W) * _NEED_STEP_W
        is_held_back = any(device.wanted_w(now) > 0 or device.fit_w(quota_w) == 0 for device in devices)
        # A purchase changes the plan. Were that a reason to hand it back, the two would chase each other.
        return need_w if is_held_back or self.trader.is_buying else min(need_w, int(quota_w))


def _yellow_command(demand: Demand) -> str | None:
    return str(demand.command) if demand.phase is Phase.YELLOW and demand.command is not None else None
