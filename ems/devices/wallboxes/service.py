"""Starts a driver and a charge point for each configured wallbox."""

import math
from collections.abc import Callable, Sequence

from ....base.address import Address
from ....base.errors import InputError
from ....base.imports import require_extra
from ....link.clock import Clock
from ....link.service import Service
from ...loop.controller import Controller
from ...records.prices import PriceBook
from ...records.store import Store
from .charge_point import ChargePoint
from .config import OcppConfig, WallboxConfig, WallboxKind
from .interface import Wallbox
from .keba.driver import KebaWallbox
from .keba.socket import KebaSocket


class Wallboxes(Service):
    def __init__(
        self,
        configs: Sequence[WallboxConfig],
        keba_listen: Address,
        ocpp: OcppConfig,
        controller: Controller,
        replan: Callable[[], object],
        prices: PriceBook,
        store: Store,
        clock: Clock,
    ) -> None:
        super().__init__()
        self.points: dict[str, ChargePoint] = {}
        self.ocpp_address: Address | None = None
        self._configs = configs
        self._keba_listen = keba_listen
        self._ocpp = ocpp
        self._controller = controller
        self._replan = replan
        self._prices = prices
        self._store = store
        self._clock = clock

    async def start(self) -> None:
        boxes: dict[str, Wallbox] = {}
        if kebas := [each for each in self._configs if each.kind is WallboxKind.KEBA]:
            socket = await self.add(KebaSocket(self._keba_listen, self._clock))
            boxes |= {each.id: KebaWallbox(each, socket, self._clock) for each in kebas}
        if chargers := [each for each in self._configs if each.kind is WallboxKind.OCPP]:
            require_extra("ocpp", "ocpp")
            from .ocpp.server import OcppServer

            server = await self.add(OcppServer(self._ocpp, chargers, self._clock))
            self.ocpp_address = server.address
            boxes |= server.wallboxes
        for each in self._configs:
            self.points[each.id] = ChargePoint(
                each,
                boxes[each.id],
                self._prices,
                self._store,
                self._clock,
                on_change=self._controller.update,
                replan=self._replan,
                has_rival=self._has_rival,
            )
            await self.add(boxes[each.id])
        self._controller.devices += self.points.values()

    def point(self, wallbox: str | None = None) -> ChargePoint:
        """With one wallbox, its id may be left out."""
        if wallbox is None and len(self.points) == 1:
            return next(iter(self.points.values()))
        if wallbox not in self.points:
            raise InputError(f"name one of this site's wallboxes: {', '.join(self.points) or 'it has none'}")
        return self.points[wallbox]

    def _has_rival(self, point: ChargePoint) -> bool:
        """Another car wants energy, and there is a limit that the two could meet."""
        is_limited = self._controller.budget_w < math.inf or bool(point.setpoint and point.setpoint.cut_s)
        others = (each for each in self.points.values() if each is not point)
        return is_limited and any(each.plugged and each.running_charge for each in others)
