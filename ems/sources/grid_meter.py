"""The grid's traffic light, Pmax and Pmin, polled from a meter over M-Bus."""

import itertools
import logging
from collections.abc import Callable
from typing import Annotated

from pydantic import AfterValidator, Field

from ...base.config import ConfigModel, Seconds
from ...base.errors import LinkError, ProtocolError
from ...link.clock import Clock
from ...link.field.line import checked_connection
from ...link.field.meter_reading import read_mbus
from ...wire.meters.mbus.grid_state import GridTelegram, decode_grid_telegram

_log = logging.getLogger(__name__)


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
