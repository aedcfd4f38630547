"""The grid's traffic light, Pmax and Pmin, polled from a meter over M-Bus."""

import itertools
import logging
from collections.abc import Callable
from datetime import datetime
from typing import Annotated

from pydantic import AfterValidator, Field

from ...base.config import ConfigModel, Seconds
from ...base.errors import LinkError, ProtocolError
from ...link.clock import Clock
from ...link.field.line import checked_connection
from ...link.field.meter_reading import read_mbus
from ...wire.messages import Phase
from ...wire.meters.mbus.grid_state import GridTelegram, decode_grid_telegram
from ..control.config import Scope
from ..control.limits import Order
from ..loop.limit_keeper import LimitKeeper

_log = logging.getLogger(__name__)

GRID_METER = "grid meter"  # as a source of limits


class GridMeterConfig(ConfigModel):
    connection: Annotated[str, AfterValidator(checked_connection)]
    """A converter's `host:port`, or a serial port."""
    bus_address: int = Field(0, ge=0, le=250)
    baud_rate: int = Field(2400, ge=300, le=38_400)
    interval_seconds: Seconds = Field(default=10, ge=0.1)
    hold_for_seconds: Seconds = Field(default=7200, ge=1)
    """How long the last state stands once the meter gives no sound telegram."""


class GridMeter:
    """Calls `on_change` with each new state, and with None when the last one has lapsed."""

    def __init__(self, config: GridMeterConfig, clock: Clock, on_change: Callable[[GridTelegram | None], None]) -> None:
        self.state: GridTelegram | None = None
        self.fault: str | None = None
        self._config = config
        self._clock = clock
        self._on_change = on_change

    async def run(self) -> None:
        config = self._config
        heard_s, has_lapsed = self._clock.monotonic_s(), False
        for poll in itertools.count():
            try:
                telegram = await read_mbus(
                    config.connection, str(config.bus_address), self._clock, baud_rate=config.baud_rate, poll=poll
                )
                state = decode_grid_telegram(telegram)
            except (LinkError, ProtocolError) as error:
                if self.fault is None:
                    _log.warning("no grid state from %s: %s", config.connection, error)
                self.fault = str(error)
                # A state from before a restart lapses too, though this run has never seen it.
                if not has_lapsed and self._clock.monotonic_s() - heard_s >= config.hold_for_seconds:
                    self.state, has_lapsed = None, True
                    self._on_change(None)
            else:
                heard_s, has_lapsed, self.fault = self._clock.monotonic_s(), False, None
                if state != self.state:
                    self.state = state
                    self._on_change(state)
            await self._clock.sleep(config.interval_seconds)


def order_of(state: GridTelegram | None, now: datetime) -> Order | None:
    """The telegram always carries Pmax and Pmin, for the whole house, but they bind only in yellow and red."""
    if state is None:
        return None
    if state.colour == "green":
        return Order(phase=Phase.GREEN, received_at=now)
    if state.max_w < 0:
        _log.warning("%s: Pmax is %g W; the house cannot promise feed-in, and takes 0 W", GRID_METER, state.max_w)
    max_w = max(0, state.max_w)
    min_w = min(state.min_w, max_w)
    return Order(phase=Phase(state.colour), max_w=max_w, min_w=min_w, scope=Scope.SITE, received_at=now)


def obey_grid_meter(config: GridMeterConfig, keeper: LimitKeeper, clock: Clock) -> GridMeter:
    keeper.restore(GRID_METER)
    return GridMeter(config, clock, lambda state: keeper.set(GRID_METER, order_of(state, clock.now())))
