"""A front as a program of its own. It keeps nothing: any number of them can share a broker, and any can die."""

import asyncio
import logging
import secrets

from ...base.address import Address
from ...base.errors import ProtocolError
from ...link.clock import Clock
from ...link.service import Service
from ..broker.bus import Bus
from ..broker.outside import OutsideBroker
from .config import FrontConfig
from .presence import EVERY_FRONT, MAX_ENTRIES, ORDERS_TOPIC, REPORTS_TOPIC, Event, FrontOrder, FrontReport, Preference
from .roster import Roster
from .service import Front

log = logging.getLogger(__name__)


class TunnelFront(Service):
    def __init__(self, config: FrontConfig, clock: Clock | None = None) -> None:
        super().__init__()
        clock = clock or Clock()
        self.config = config
        self.name = f"front-{secrets.token_hex(4)}"
        self._clock = clock
        self._roster = Roster(config, clock)
        self._topic = REPORTS_TOPIC.format(front=self.name)
        self._events: list[tuple[Event | Preference, str]] = []
        self._number = 0
        broker = OutsideBroker(config.broker, clock)
        self.bus = Bus(
            broker,
            clock,
            self.name,
            [ORDERS_TOPIC.format(front=each) for each in (self.name, EVERY_FRONT)],
            self._receive,
            self._answer_roll_call,
            keepalive_s=config.heartbeat_seconds,
            will=(self._topic, FrontReport(gone=True).encode()),
        )
        self.front = Front(
            config.tunnel, config.front, self._roster, self.bus, self, clock, confirm_readings=config.confirm_readings
        )

    @property
    def address(self) -> Address:
        return self.front.end.listener.address

    async def start(self) -> None:
        await self.add(self._roster)
        await self.add(self.bus)
        self.cleanup.callback(lambda: self.bus.publish([(self._topic, FrontReport(gone=True).encode())]))
        await self.add(self.front)
        self.spawn(self._beat())
        log.info("%s takes tunnels on %s for %d sites", self.name, self.address, len(self._roster.sites))

    def connected(self, site: str) -> None:
        self._note("connected", site)

    def subscribed(self, site: str) -> None:
        self._note("subscribed", site)

    def disconnected(self, site: str) -> None:
        self._note("disconnected", site)

    def prefers(self, site: str, *, pieces: bool) -> None:
        self._note("pieces" if pieces else "whole", site)

    def _note(self, event: Event | Preference, site: str) -> None:
        if not self._events:
            asyncio.get_running_loop().call_soon(self._report)
        self._events.append((event, site))

    def _report(self, *, restart: bool = False) -> None:
        events, self._events = self._events, []
        for at in range(0, len(events) or 1, MAX_ENTRIES):
            self._number += 1
            report = FrontReport(
                number=self._number,
                heartbeat_s=self.config.heartbeat_seconds,
                restart=restart and at == 0,
                events=tuple(events[at : at + MAX_ENTRIES]),
            )
            self.bus.publish([(self._topic, report.encode())])

    def _answer_roll_call(self) -> None:
        self._events = []
        for site in self.front.connected_sites():
            self._events.append(("pieces" if site in self.front.taking_pieces else "whole", site))
            self._events.append(("subscribed", site))
        self._report(restart=True)
        self.front.repeat_readings()

    def _receive(self, topic: str, payload: bytes) -> None:
        if topic.startswith("sites/"):
            self.front.deliver(topic.split("/", 2)[1], topic, payload)
            return
        try:
            order = FrontOrder.decode(payload)
        except ProtocolError as error:
            log.warning("%s", error)
            return
        for site, receipt in order.receipts:
            self.front.settle(site, receipt, is_done=True)
        for site, receipt in order.passed_over:
            self.front.settle(site, receipt, is_done=False)
        if order.roll_call:
            self._answer_roll_call()

    async def _beat(self) -> None:
        while True:
            await self._clock.sleep(self.config.heartbeat_seconds)
            self._report()
