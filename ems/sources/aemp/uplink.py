"""The link to one aEMP: a tunnel, an MQTT session on it, and protected messages both ways."""

import asyncio
import logging
import random
from collections import defaultdict
from collections.abc import Callable
from datetime import datetime
from pathlib import Path

from ....base.errors import RefusedError, SmgwkitError, StorageError
from ....link.clock import Clock
from ....link.protection import KEYS_KIND, Level, MessageRefusedError, Reason, SiteProtection
from ....link.rate import TokenBucket
from ....link.service import Service
from ....link.tunnel.channel import Channel
from ....link.tunnel.ends import ClsEnd
from ....link.tunnel.mqtt import Delivery, MqttSession
from ....wire.messages import Hello, Message, Refusal, is_plausible, pieces_filter, split_topic, topic
from .config import AempLinkConfig

log = logging.getLogger(__name__)

_MAX_WAITING_KEY_UPDATES = 8


class Uplink(Service):
    """Only kinds with an entry in `handlers` are taken. A handler gets the opened payload, and must be quick.

    Fill `handlers` and `on_connect` before it starts.
    """

    def __init__(self, config: AempLinkConfig, site: str, state_dir: Path, clock: Clock, rng: random.Random) -> None:
        super().__init__()
        self.config = config
        self.name = config.name
        self.handlers: dict[str, Callable[[bytes], object]] = {}
        self.on_connect: list[Callable[[], object]] = []
        self.connections = 0
        self.refused = 0
        self.changed_at: datetime | None = None
        """When the link last came up or went down."""
        self.tunnel = ClsEnd(config.tunnel, self._converse, clock, rng=rng)
        self._site = site
        self._protection_path = state_dir / f"protection-{config.name}.json"
        self._clock = clock
        self._session: MqttSession | None = None
        self._is_subscribed = False
        self._is_clock_set = True
        self._key_updates: asyncio.Queue[bytes] = asyncio.Queue(_MAX_WAITING_KEY_UPDATES)
        self._complaints = TokenBucket(per_second=0.2, burst=20)
        self._refusals = defaultdict[str | None, TokenBucket](lambda: TokenBucket(per_second=1 / 30, burst=3))

    @property
    def connected(self) -> bool:
        return self._is_subscribed and self._session is not None and not self._session.channel.closing

    async def start(self) -> None:
        self.protection = await self._clock.in_thread(
            SiteProtection, self.config.protection, site=self._site, state_path=self._protection_path, now=self._now()
        )
        self.cleanup.push_async_callback(self._clock.in_thread, self.protection.close)
        self.spawn(self._update_keys())
        await self.add(self.tunnel)

    async def stop(self) -> None:
        if self._session:
            self._session.close()
        await super().stop()

    def stamp(self) -> datetime | None:
        """The time for a message. None while the clock is unset, as on a machine without a battery."""
        now, was_set = self._now(), self._is_clock_set
        self._is_clock_set = is_plausible(now)
        if was_set and not self._is_clock_set:
            log.warning(
                "%s: the clock shows the year %d, so nothing is reported or promised; set it", self.name, now.year
            )
        return now if self._is_clock_set else None

    def send(self, message: Message) -> asyncio.Future[bool]:
        return self.publish(message.kind, message.encode())

    def publish(self, kind: str, payload: bytes) -> asyncio.Future[bool]:
        """Send now or never. The future, which may be ignored, tells whether the broker took it."""
        if self._session:
            try:
                sealed = payload if kind == KEYS_KIND else self.protection.seal(kind, payload, self._now())
                return self._session.publish(topic(self._site, "up", kind), sealed)
            except SmgwkitError as error:
                self._complain(f"cannot send a {kind} message: {error}")
        unsent: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        unsent.set_result(False)
        return unsent

    async def remember_accepted(self) -> None:
        """Store which messages were accepted, so that none can be replayed after a restart."""
        try:
            if self.config.protection.token:
                await self._clock.in_thread(self.protection.persist)
        except StorageError as error:
            self._complain(str(error))

    async def _converse(self, channel: Channel) -> None:
        config = self.config
        self._session = await MqttSession.open(
            channel,
            self._clock,
            self._site,
            self._receive,
            keepalive_s=int(config.keepalive_seconds),
            username=config.username,
            password=config.password.get_secret_value() if config.password else None,
        )
        try:
            await self._session.subscribe(topic(self._site, "down", "#"), pieces_filter(self._site))
            self._is_subscribed, self.changed_at = True, self._now()
            self.connections += 1
            self.send(Hello())
            for callback in self.on_connect:
                callback()
            await channel.wait_ended()
        finally:
            if self._is_subscribed:
                self.changed_at = self._now()
            self._session, self._is_subscribed = None, False

    def _receive(self, delivery: Delivery) -> None:
        site, direction, kind = split_topic(delivery.topic) or ("", "", "")
        if (site, direction) != (self._site, "down") or not delivery.payload:  # Empty: a retained one was cleared.
            return
        try:
            if kind == KEYS_KIND and not self._key_updates.full():
                self._key_updates.put_nowait(delivery.payload)
            elif handler := self.handlers.get(kind):
                handler(self.protection.open(kind, delivery.payload, self._now()))
            else:
                raise RefusedError(f"this aEMP may send only {', '.join(self.handlers)}")
        except SmgwkitError as error:
            self._refuse(kind, error)

    async def _update_keys(self) -> None:
        while True:
            update = await self._key_updates.get()
            try:
                self.publish(KEYS_KIND, await self._clock.in_thread(self.protection.handle_update, update, self._now()))
            except SmgwkitError as error:
                self._refuse(KEYS_KIND, error)

    def _refuse(self, kind: str, error: SmgwkitError) -> None:
        if isinstance(error, MessageRefusedError) and error.reason is Reason.DUPLICATE:
            return
        self.refused += 1
        self._complain(f"refused a message of kind {kind[:40]!r}: {error}")
        # Each kind has its own allowance, so that unwanted prices cannot hide a refused limit.
        if self._refusals[kind if kind in self.handlers or kind == KEYS_KIND else None].take(self._clock.monotonic_s()):
            replayed = isinstance(error, MessageRefusedError) and error.reason is Reason.REPLAYED
            self.send(Refusal(of=kind[:64], reason=self._reason_to_tell(kind, error)[:300], replayed=replayed))

    def _reason_to_tell(self, kind: str, error: SmgwkitError) -> str:
        """A handler's error may quote the message, and a storage error names the household's files."""
        if isinstance(error, StorageError):
            return "the site cannot write to its disk or its token; its log has the cause"
        was_opened = kind in self.handlers and not isinstance(error, MessageRefusedError)
        level = self.protection.level
        if was_opened and level(kind) is Level.ENCRYPTED and level(Refusal.kind) is not Level.ENCRYPTED:
            return "its content was refused; the site's log has the cause"
        return str(error)

    def _complain(self, text: str) -> None:
        if self._complaints.take(self._clock.monotonic_s()):
            log.warning("%s: %s", self.name, text)

    def _now(self) -> datetime:
        return self._clock.now()
