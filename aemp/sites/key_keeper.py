"""Rotating sites' keys through their tunnels, on request and when they are old."""

import asyncio
import logging
from collections import defaultdict
from collections.abc import Callable

from ...base.errors import SmgwkitError
from ...link.clock import Clock
from ...link.protection import KEYS_KIND, AempProtection, Layer, MessageRefusedError, Reason
from ...link.rate import TokenBucket
from ...link.service import Service
from ..fleet.state import Fleet
from .exchange import Exchange

log = logging.getLogger(__name__)

_MAINTAIN_S = 600.0
_MAX_WAITING_ANSWERS = 4  # Of one site.


class KeyKeeper(Service):
    """`on_new_keys` must tell the site all again: it may have dropped what was sealed with the old ones."""

    def __init__(
        self,
        protection: AempProtection,
        fleet: Fleet,
        exchange: Exchange,
        clock: Clock,
        on_new_keys: Callable[[str], object],
    ) -> None:
        super().__init__()
        self._protection = protection
        self._fleet = fleet
        self._exchange = exchange
        self._clock = clock
        self._on_new_keys = on_new_keys
        # The sites to attend to, each with the answers that it has sent.
        self._work: dict[str, list[bytes]] = {}
        self._wanted = asyncio.Event()
        self._renewals = defaultdict[str, TokenBucket](lambda: TokenBucket(per_second=1 / 3600, burst=1))
        exchange.on_replay = self._renew_for_replay
        exchange.when("subscribed", self._attend)
        exchange.on(KEYS_KIND, self._attend)

    async def start(self) -> None:
        await self._maintain()
        self.spawn(self._keep_maintaining())
        self.spawn(self._keep_working())

    async def rotate(self, site: str, layer: Layer, compromised: bool) -> None:
        """The first step is on disk on return. A site that is offline gets it when it connects."""
        protected = self._protection.site(site)
        update = await self._clock.in_thread(protected.rotate, self._clock.now(), layer, compromised=compromised)
        log.info("site %s: replacing its %s%s key", site, "compromised " if compromised else "", layer)
        self._exchange.send(site, KEYS_KIND, update)

    def save_marks(self) -> None:
        """Have it stored which messages were accepted, so that none can be replayed after a restart."""
        self._wanted.set()

    def _renew_for_replay(self, site: str) -> None:
        """An end that once ran with its clock ahead, and then lost its count, seems to replay until that time has come.

        Numbers count anew under a new key, and a true replay gains nothing by that.
        """
        if self._renewals[site].take(self._clock.monotonic_s()):
            self.spawn(self._try_to_rotate(site))

    async def _try_to_rotate(self, site: str) -> None:
        try:
            await self.rotate(site, Layer.WORKING, compromised=False)
        except SmgwkitError as error:
            self._exchange.report_trouble(site, KEYS_KIND, error)

    def _attend(self, site: str, answer: bytes | None = None) -> None:
        answers = self._work.setdefault(site, [])
        if answer is not None and len(answers) < _MAX_WAITING_ANSWERS:
            answers.append(answer)
        self._wanted.set()

    async def _keep_working(self) -> None:
        while await self._wanted.wait():
            self._wanted.clear()
            work, self._work = self._work, {}
            for site, (update, renewed, problem) in (await self._clock.in_thread(self._step_all, work)).items():
                if problem:
                    self._exchange.report_trouble(site, KEYS_KIND, problem)
                if update:
                    self._exchange.send(site, KEYS_KIND, update)
                elif renewed:
                    log.info("site %s has its new keys", site)
                    self._on_new_keys(site)

    def _step_all(self, work: dict[str, list[bytes]]) -> dict[str, tuple[bytes | None, bool, SmgwkitError | None]]:
        try:
            self._protection.persist()
        except SmgwkitError as error:
            log.warning("%s", error)
        return {site: self._step(site, answers) for site, answers in work.items()}

    def _step(self, site: str, answers: list[bytes]) -> tuple[bytes | None, bool, SmgwkitError | None]:
        """The update to send, whether the site has new keys now, and what went wrong."""
        protected = self._protection.site(site)
        before, problem = protected.status(), None
        for answer in answers:
            try:
                protected.handle_answer(answer, self._clock.now())
            except SmgwkitError as error:
                if not (isinstance(error, MessageRefusedError) and error.reason is Reason.DUPLICATE):
                    problem = error
        try:
            update = protected.pending_update()
        except SmgwkitError as error:
            return None, False, error
        changed = protected.status() != before
        # Repeating an update for each answer that is refused or comes twice would never end.
        return update if changed or not answers else None, changed and update is None, problem

    async def _keep_maintaining(self) -> None:
        while True:
            await self._clock.sleep(_MAINTAIN_S)
            await self._maintain()

    async def _maintain(self) -> None:
        try:
            pending = await self._clock.in_thread(self._protection.maintain, self._clock.now())
        except SmgwkitError as error:
            log.warning("the keys could not be maintained: %s", error)
            return
        sites = self._fleet.sites
        reachable = [(name, update) for name, update in pending.items() if name in sites and sites[name].connected]
        self._exchange.send_many(KEYS_KIND, reachable)
