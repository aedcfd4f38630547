"""The aEMP's messages to and from sites: sealed, opened, and handed to whoever has asked for their kind."""

import asyncio
import logging
from collections import Counter, defaultdict, deque
from collections.abc import Callable, Iterable
from functools import partial

from ...base.errors import SmgwkitError
from ...link.clock import Clock
from ...link.protection import KEYS_KIND, AempProtection, MessageRefusedError, Reason
from ...link.rate import TokenBucket
from ...link.service import Service
from ...wire.messages import Status, topic
from ..broker.bus import Bus
from ..broker.outside import Broker
from ..fleet.state import Fleet
from ..front.guard import CONFIRMED_KINDS, receipt_for
from ..front.presence import EVERY_FRONT, LOCAL, MAX_ENTRIES, ORDERS_TOPIC, REPORTS_TOPIC, Event, FrontOrder, Presence
from ..front.service import Front
from ..storage.recorder import Recorder
from ..storage.store import Batch
from .unstored import Unstored, taken_at

log = logging.getLogger(__name__)

_MARK_TOPIC = "aemp/mark"
_DROPPED = "; the reading can never be stored, and is dropped"

Handler = Callable[[str, bytes], object]


class Exchange(Service):
    """Register handlers before it starts. A handler must be quick, and raises ProtocolError for nonsense."""

    def __init__(
        self,
        fleet: Fleet,
        recorder: Recorder,
        protection: AempProtection,
        broker: Broker,
        clock: Clock,
        *,
        heartbeat_s: float,
        readings_per_day: int,
    ) -> None:
        super().__init__()
        self.presence = Presence(self._presence_changed)
        self.front: Front | None = None
        self.counts = Counter[tuple[str, str]]()
        self.on_accepted: Callable[[], object] = lambda: None
        self.on_replay: Callable[[str], object] = lambda _site: None
        """Told the site when either end takes the other's message for a replay."""
        self.on_trouble: Callable[[str, str, str], object] = lambda _site, _kind, _cause: None
        """Told the site, the kind and the cause whenever a site's message is refused, or none can be sealed for it."""
        self.bus = Bus(
            broker,
            clock,
            "aemp",
            [topic("+", "up", "+"), REPORTS_TOPIC.format(front="+"), _MARK_TOPIC],
            self._receive,
            self._reconnected,
            keepalive_s=heartbeat_s,
        )
        self._heartbeat_s = None if broker.embedded else heartbeat_s
        self._fleet = fleet
        self._recorder = recorder
        self._protection = protection
        self._clock = clock
        self._handlers: dict[str, Handler] = {}
        self._listeners: defaultdict[Event, list[Callable[[str], object]]] = defaultdict(list)
        self._receipts: defaultdict[tuple[str, bool], list[tuple[str, str]]] = defaultdict(list)
        self._unstored = defaultdict[str, Unstored](Unstored)
        self._warnings = defaultdict[str, TokenBucket](lambda: TokenBucket(per_second=1 / 60, burst=10))
        self._readings = defaultdict[str, TokenBucket](
            lambda: TokenBucket(readings_per_day / 86_400, burst=readings_per_day)
        )
        self._marks: deque[asyncio.Event] = deque()

    async def start(self) -> None:
        await self.add(self.bus)
        if self._heartbeat_s:
            self.spawn(self._watch_fronts(self._heartbeat_s))

    def on(self, kind: str, handler: Handler) -> None:
        self._handlers[kind] = handler

    def handler_of(self, kind: str) -> Handler:
        return self._handlers[kind]

    def when(self, event: Event, listener: Callable[[str], object]) -> None:
        """On `subscribed`, a site must be told all that it needs to know."""
        self._listeners[event].append(listener)

    def send(self, site: str, kind: str, payload: bytes) -> bool:
        return bool(self.send_many(kind, [(site, payload)]))

    def send_many(self, kind: str, payloads: Iterable[tuple[str, bytes]]) -> list[str]:
        """Return the site of each message that has gone to the broker."""
        now, sites, messages = self._clock.now(), list[str](), list[tuple[str, bytes]]()
        for site, payload in payloads:
            try:
                sealed = payload if kind == KEYS_KIND else self._protection.site(site).seal(kind, payload, now)
            except SmgwkitError as error:  # One site's damaged key must not keep a limit from the others.
                self.report_trouble(site, kind, error)
            else:
                sites.append(site)
                messages.append((topic(site, "down", kind), sealed))
        if not self.bus.publish(messages):
            return []
        self.counts["sent", kind] += len(sites)
        return sites

    def welcome(self, site: str) -> None:
        """Have a connected site told again all that it needs to know."""
        for front in self.presence.fronts_of(site)[:1]:
            self.presence.subscribed(site, front)

    def mark(self) -> asyncio.Event:
        """An event that is set once all that has been sent so far has passed the broker and the own front."""
        passed = asyncio.Event()
        if self.bus.publish([(_MARK_TOPIC, b"")]):
            self._marks.append(passed)
        else:
            passed.set()
        return passed

    def warn(self, site: str, message: object) -> None:
        if self._warnings[site].take(self._clock.monotonic_s()):
            log.warning("site %s: %s", site, message)

    def report_trouble(self, site: str, kind: str, cause: object) -> None:
        self.warn(site, cause)
        self.on_trouble(site, kind, str(cause))

    def _receive(self, name: str, payload: bytes) -> None:
        match name.split("/"):
            case ["sites", site, "down", *_] if self.front:
                self.front.deliver(site, name, payload)
            case ["sites", site, "up", kind] if site in self._fleet.sites and kind in self._handlers:
                (self._handle_reading if kind in CONFIRMED_KINDS else self._handle)(site, kind, payload)
            case ["fronts", front, "reports"] if front != LOCAL:
                if not self.presence.receive(front, payload, self._clock.monotonic_s()):
                    self._order(front, FrontOrder(roll_call=True))
            case _:
                if name == _MARK_TOPIC and self._marks:
                    self._marks.popleft().set()

    def _handle(self, site: str, kind: str, data: bytes) -> None:
        try:
            payload = data if kind == KEYS_KIND else self._protection.site(site).open(kind, data, self._clock.now())
            self._handlers[kind](site, payload)
            self._accept(site, kind)
        except Exception as error:  # A bug that one site's message brings out must not cut all sites off.
            self._refuse(site, kind, error)
            if isinstance(error, MessageRefusedError) and error.reason is Reason.REPLAYED and kind != KEYS_KIND:
                self.on_replay(site)
        self.on_accepted()

    def _handle_reading(self, site: str, kind: str, data: bytes) -> None:
        """While the front hears nothing of a reading, it passes the reading on again and holds back the next."""
        if self._recorder.error:
            return  # So memory does not grow while the disk is full.
        now, monotonic_s = self._clock.now(), self._clock.monotonic_s()
        if not self._readings[site].take(monotonic_s):
            self.report_trouble(site, kind, "sends more than max_readings_per_day allows; its readings must wait")
            return
        receipt, unstored, payload = receipt_for(data), self._unstored[site], data
        try:
            # Each status is kept, but a flexibility report replaces the last.
            payload = self._protection.site(site).open_reading(kind, data, now, taken_at, in_order=kind != Status.kind)
            self._handlers[kind](site, payload)
        except Exception as error:
            if isinstance(error, MessageRefusedError) and error.reason is Reason.REPLAYED:
                self._refuse(site, kind, error)  # A newer report has taken its place.
            elif unstored.gives_up(payload, error, now, monotonic_s):
                self.counts["dropped", kind] += 1
                self._refuse(site, kind, error, _DROPPED)
            else:
                self._refuse(site, kind, error, "; the reading stays with the site")
                self._tell_fronts(site, receipt, is_done=False)
                return
        else:
            self._accept(site, kind)
            unstored.note_taken(payload, now, monotonic_s)
        self._recorder.save(partial(self._confirm, site, receipt, self._recorder.batch))

    def _accept(self, site: str, kind: str) -> None:
        self.counts["received", kind] += 1
        self._fleet.sites[site].troubles.pop(kind, None)

    def _refuse(self, site: str, kind: str, error: Exception, outcome: str = "") -> None:
        if isinstance(error, MessageRefusedError) and error.reason is Reason.DUPLICATE:
            return
        self.counts["refused", kind] += 1
        if isinstance(error, SmgwkitError):
            self.report_trouble(site, kind, f"{error}{outcome}")
        else:
            log.error("site %s: its %s message could not be handled%s", site, kind, outcome, exc_info=error)
            self.on_trouble(site, kind, f"the message could not be handled, and the aEMP's log says why{outcome}")

    def _confirm(self, site: str, receipt: str, written: Batch) -> None:
        while written.clashes:
            name, at = written.clashes.pop()
            self.counts["dropped", Status.kind] += 1
            self.report_trouble(name, Status.kind, f"another reading of {at.isoformat()} is stored already{_DROPPED}")
        self.on_accepted()
        self._tell_fronts(site, receipt, is_done=True)

    def _tell_fronts(self, site: str, receipt: str, *, is_done: bool) -> None:
        for front in list(self.presence.fronts_of(site)):
            if front == LOCAL and self.front:
                self.front.settle(site, receipt, is_done=is_done)
                continue
            if not self._receipts:
                asyncio.get_running_loop().call_soon(self._send_receipts)
            self._receipts[front, is_done].append((site, receipt))

    def _send_receipts(self) -> None:
        while self._receipts:
            (front, is_done), receipts = self._receipts.popitem()
            for at in range(0, len(receipts), MAX_ENTRIES):
                some = tuple(receipts[at : at + MAX_ENTRIES])
                self._order(front, FrontOrder(receipts=some) if is_done else FrontOrder(passed_over=some))

    def _order(self, front: str, order: FrontOrder) -> None:
        self.bus.publish([(ORDERS_TOPIC.format(front=front), order.encode())])

    def _presence_changed(self, event: Event, name: str) -> None:
        if site := self._fleet.sites.get(name):
            if site.connected != (connected := event != "disconnected"):
                self._fleet.set_connected(site, connected)
                log.info("site %s %s", name, "connected" if connected else "disconnected")
            for listener in self._listeners[event]:
                listener(name)

    def _reconnected(self) -> None:
        """Whatever was sent meanwhile, either way, may be lost."""
        self._marks.clear()
        self._order(EVERY_FRONT, FrontOrder(roll_call=True))
        if self.front:
            for site in self.front.connected_sites():
                self.presence.subscribed(site)
            self.front.repeat_readings()

    async def _watch_fronts(self, interval_s: float) -> None:
        while True:
            await self._clock.sleep(interval_s)
            self.presence.drop_silent(self._clock.monotonic_s())
