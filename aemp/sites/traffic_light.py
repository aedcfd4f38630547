"""Getting each site's grid state to it, until it has acknowledged that state."""

import asyncio
import logging
from collections.abc import Iterable
from itertools import islice

from ...base.errors import StorageError
from ...base.text import printable
from ...link.clock import Clock, Timer
from ...link.protection import KEYS_KIND
from ...link.rate import backed_off_s
from ...link.service import Service
from ...wire.messages import Acknowledgement, GridState, Held, Recall, Refusal
from ..fleet.models import PhaseRequest
from ..fleet.site import Site
from ..fleet.state import Fleet
from ..storage.recorder import Recorder
from ..storage.store import Store
from .exchange import Exchange

log = logging.getLogger(__name__)

_SITES_A_WRITE = 256
_LONGEST_RESEND_S = 3600.0
_LONGEST_RESEND_AFTER_REFUSAL_S = 300.0  # The site is there, and nothing tells us when its clock is put right.
_LONGEST_SLEEP_S = 600.0  # The time of day can be set while a timer runs.


class TrafficLight(Service):
    def __init__(
        self, resend_s: float, fleet: Fleet, exchange: Exchange, recorder: Recorder, store: Store, clock: Clock
    ) -> None:
        super().__init__()
        self._resend_s = resend_s
        self._fleet = fleet
        self._exchange = exchange
        self._recorder = recorder
        self._store = store
        self._clock = clock
        self._listening: set[str] = set()
        # For each site that owes an acknowledgement: when to send again, and the wait that leads up to that.
        self._awaited: dict[Site, tuple[float, float]] = {}
        self._any_awaited = asyncio.Event()
        self._change_timer: Timer | None = None
        self._unsaved_requests: dict[str, int] = {}
        self._looking_up = asyncio.Lock()
        exchange.when("subscribed", self.welcome)
        exchange.when("disconnected", self._listening.discard)
        exchange.on(Acknowledgement.kind, self._acknowledged)
        exchange.on(Held.kind, self._learn)
        exchange.on(Refusal.kind, self._refused)

    async def start(self) -> None:
        self.spawn(self._resend())
        self.cleanup.callback(lambda: self._change_timer and self._change_timer.cancel())
        self._advance()

    async def issue(self, request: PhaseRequest, issuer: str) -> int:
        """The command goes out first, and is stored next: red does not wait for the disk. Return once it is stored."""
        if (request_id := request.request_id) is None:
            number = self._issue(request, issuer)
        else:
            async with self._looking_up:
                number = self._unsaved_requests.get(request_id)
                number = number or await self._clock.in_thread(self._store.command_of_request, request_id)
                if number is None:
                    number = self._unsaved_requests[request_id] = self._issue(request, issuer)
                    self._recorder.save(lambda: self._unsaved_requests.pop(request_id))
        await self._stored(f"command {number}")
        return number

    def _issue(self, request: PhaseRequest, issuer: str) -> int:
        self._advance()
        command, sites = self._fleet.issue(request, issuer, self._now_s())
        self.announce(sites)
        log.info("command %d by %s: %s for %s", command.id, issuer, command.phase, command.target)
        return command.id

    async def cancel(self, command: int) -> None:
        self._advance()
        self.announce(self._fleet.cancel(command, self._now_s()))
        log.info("command %d is cancelled", command)
        await self._stored(f"the cancellation of command {command}")

    async def confirm(self) -> None:
        self._advance()
        self.announce(self._fleet.confirm(self._now_s()))
        log.info("the operator has confirmed the recovery")
        await self._stored("the confirmation")

    def welcome(self, name: str) -> None:
        self._listening.add(name)
        self._fleet.sites[name].acknowledged = False
        self.repeat(name)

    def repeat(self, name: str) -> None:
        self._advance()
        site = self._fleet.sites[name]
        self._awaited.pop(site, None)
        self._send([site])

    def announce(self, sites: list[Site]) -> None:
        if self._awaited:
            for site in sites:
                self._awaited.pop(site, None)
        self._send(sites)
        if any(site.connected for site in sites):
            self._recorder.hold(self._exchange.mark())
        self._set_change_timer()
        self._recorder.save()

    async def _stored(self, what: str) -> None:
        try:
            await self._recorder.saved()
        except StorageError as error:
            await self._clock.in_thread(self._store.note_unstored_command)
            raise StorageError(
                f"{what} has gone out, but is not stored yet and would not last a restart: {error}"
            ) from error

    def _send(self, sites: Iterable[Site]) -> None:
        now_s, encoded = self._now_s(), dict[object, bytes]()

        def encode(site: Site) -> bytes:
            """Most sites of one command get the same message."""
            order = site.current
            if site.next_change_s or len(site.orders) != 1 or order is None or site.held is not None:
                return self._fleet.state(site, now_s).encode()
            key = (site.revision, order.command, order.max_w, site.ruling.min_w)
            return encoded.get(key) or encoded.setdefault(key, self._fleet.state(site, now_s).encode())

        reachable = (site for site in sites if site.connected and site.name in self._listening)
        sent, monotonic_s = list[str](), self._clock.monotonic_s()
        first_wait = (monotonic_s + self._resend_s, self._resend_s)
        while some := list(islice(reachable, _SITES_A_WRITE)):
            told = some
            if doubted := {site for site in some if site.in_doubt and self._fleet.withholds_state(site)}:
                told = [site for site in some if site not in doubted]
                self._exchange.send_many(Recall.kind, [(site.name, Recall().encode()) for site in doubted])
            sent += self._exchange.send_many(GridState.kind, [(site.name, encode(site)) for site in told])
            for site in some:
                if last_wait := self._awaited.get(site):
                    wait_s = backed_off_s(last_wait[1], _LONGEST_RESEND_S)
                    self._awaited[site] = (monotonic_s + wait_s, wait_s)
                else:
                    self._awaited[site] = first_wait
            self._any_awaited.set()
        for name in sent:
            self._fleet.judge.mark_sent(self._fleet.sites[name], now_s)
        if self._fleet.unsaved:
            self._recorder.save()

    def _acknowledged(self, name: str, payload: bytes) -> None:
        site = self._fleet.sites[name]
        self._fleet.acknowledge(site, Acknowledgement.decode(payload), self._now_s())
        if site.acknowledged:
            self._awaited.pop(site, None)
            if self._fleet.withholds_state(site):  # The doubt arose while its answer was under way.
                self._send([site])
        if self._fleet.unsaved:
            self._recorder.save()

    def _learn(self, name: str, payload: bytes) -> None:
        self._advance()
        site, state = self._fleet.sites[name], Held.decode(payload).state
        if learnt := self._fleet.learn(site, state, self._now_s()):
            self._exchange.warn(name, f"keeps command {learnt[0].command}, which the database had lost")
        self._awaited.pop(site, None)
        self._send([site])
        self._set_change_timer()
        self._recorder.save()

    def _refused(self, name: str, payload: bytes) -> None:
        refusal = Refusal.decode(payload)
        reason = printable(refusal.reason)
        self._exchange.warn(name, f"has refused a {printable(refusal.of)} message: {reason}")
        if refusal.replayed and refusal.of != KEYS_KIND:
            self._exchange.on_replay(name)
        if refusal.of in (GridState.kind, Recall.kind):
            site = self._fleet.sites[name]
            self._fleet.judge.refuse(site, reason)
            if times := self._awaited.get(site):
                due_s = min(times[0], self._clock.monotonic_s() + _LONGEST_RESEND_AFTER_REFUSAL_S)
                self._awaited[site] = (due_s, times[1])
            self._recorder.save()

    async def _resend(self) -> None:
        while await self._any_awaited.wait():
            await self._clock.sleep(self._resend_s)
            self._advance()
            now_s, sites = self._clock.monotonic_s(), self._fleet.sites
            self._awaited = {
                site: times
                for site, times in self._awaited.items()
                if site.name in self._listening and sites.get(site.name) is site
            }
            self._send([site for site, (due_s, _) in self._awaited.items() if due_s <= now_s])
            if not self._awaited:
                self._any_awaited.clear()

    def _advance(self) -> None:
        if sites := self._fleet.advance(self._now_s()):
            self.announce(sites)
            return
        if self._fleet.unsaved:
            self._recorder.save()
        if self._change_timer is None:
            self._set_change_timer()

    def _set_change_timer(self) -> None:
        def ring() -> None:
            self._change_timer = None
            self._advance()

        if self._change_timer:
            self._change_timer.cancel()
            self._change_timer = None
        if (next_s := self._fleet.next_change_s) is not None:
            self._change_timer = self._clock.call_later(min(next_s - self._now_s(), _LONGEST_SLEEP_S), ring)

    def _now_s(self) -> float:
        return self._clock.now().timestamp()
