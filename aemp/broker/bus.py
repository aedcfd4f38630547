"""One standing session with the broker, which carries the messages of many sites."""

import asyncio
import logging
import secrets
from collections.abc import Callable, Iterable
from contextlib import suppress

from ...base.errors import LinkError, SmgwkitError
from ...link.clock import Clock
from ...link.rate import backed_off_s
from ...link.service import Service
from ...link.tunnel.channel import Channel
from ...link.tunnel.mqtt import MqttSession
from ...wire.mqtt import PacketType, encode_plain_publish, split_plain_publish
from .outside import Broker

log = logging.getLogger(__name__)

_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.25, 5.0
_FILTERS_A_PACKET = 200
_PLAIN_PUBLISH = PacketType.PUBLISH << 4


def _for_broker(topic: str) -> str:
    """NATS before 2.10 closes the connection for a topic with a dot."""
    return topic.replace(".", "~")


class _Session(MqttSession):
    """Fresh messages with QoS 0, which are nearly all, go past paho: it would take most of a fan-out's time."""

    take: Callable[[str, bytes], object] | None = None

    def _handle(self, packet: bytes) -> None:
        if packet[0] != _PLAIN_PUBLISH:
            super()._handle(packet)
        elif self.take:
            topic, payload = split_plain_publish(packet)
            self.take(topic.replace("~", "."), payload)

    def unsubscribe(self, topic_filter: str) -> None:
        self._client.unsubscribe(topic_filter)


class Bus(Service):
    """It reconnects by itself, and drops retained messages. What matters is confirmed from end to end."""

    def __init__(
        self,
        broker: Broker,
        clock: Clock,
        name: str,
        filters: list[str],
        on_message: Callable[[str, bytes], object],
        on_connected: Callable[[], object],
        *,
        keepalive_s: float,
        will: tuple[str, bytes] | None = None,
    ) -> None:
        super().__init__()
        self.broker = broker
        self._clock = clock
        self._name = name
        self._filters = set(filters)
        self._on_message = on_message
        self._on_connected = on_connected
        self._keepalive_s = 0 if broker.embedded else max(1, round(keepalive_s))
        self._will = will
        self._session: _Session | None = None
        self._unsent: list[tuple[str, bytes]] = []
        self._lost_s = 0.0
        self._complaint = ""

    @property
    def channel(self) -> Channel | None:
        return self._session.channel if self._session and not self._session.channel.closing else None

    @property
    def down_for_s(self) -> float:
        return 0 if self._session else self._clock.monotonic_s() - self._lost_s

    async def start(self) -> None:
        """A broker that is down is no reason not to start."""
        self._lost_s = self._clock.monotonic_s()
        await self._try_to_connect()
        self.spawn(self._stay_connected())

    async def stop(self) -> None:
        await super().stop()
        self.publish([])
        if self._session:
            self._session.close()

    async def subscribe(self, topic_filter: str) -> None:
        """It lasts over reconnections."""
        if self._session is None:
            raise LinkError("the broker cannot be reached")
        if topic_filter not in self._filters:
            await self._session.subscribe(_for_broker(topic_filter), qos=0)
            self._filters.add(topic_filter)

    def unsubscribe(self, topic_filter: str) -> None:
        if topic_filter in self._filters and self._session:
            self._filters.remove(topic_filter)
            self._session.unsubscribe(_for_broker(topic_filter))

    def publish(self, messages: Iterable[tuple[str, bytes]]) -> bool:
        """Send topics and payloads with QoS 0 in one write, and say whether the broker is there."""
        unsent, self._unsent = self._unsent, []
        if channel := self.channel:
            channel.write(
                b"".join([encode_plain_publish(_for_broker(name), data) for name, data in (*unsent, *messages)])
            )
        return channel is not None

    def publish_soon(self, topic: str, payload: bytes) -> None:
        """Send it together with the others of this turn of the event loop."""
        if not self._unsent:
            asyncio.get_running_loop().call_soon(self.publish, ())
        self._unsent.append((topic, payload))

    def publish_confirmed(self, topic: str, payload: bytes) -> asyncio.Future[bool]:
        if self.publish([]) and self._session:
            return self._session.publish(_for_broker(topic), payload)
        lost: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        lost.set_result(False)
        return lost

    async def drain(self) -> None:
        """Let others run, and wait until the broker has taken most of what was sent."""
        await asyncio.sleep(0)
        if channel := self.channel:
            with suppress(SmgwkitError):
                await channel.drain()

    async def _stay_connected(self) -> None:
        delay_s = _FIRST_RETRY_S
        while True:
            if self._session:
                await self._session.channel.wait_ended()
                log.warning("lost the broker: %s", self._session.channel.error or "it closed the connection")
                self._session, self._lost_s, delay_s = None, self._clock.monotonic_s(), _FIRST_RETRY_S
            await self._clock.sleep(delay_s)
            delay_s = backed_off_s(delay_s, _LONGEST_RETRY_S)
            await self._try_to_connect()

    async def _try_to_connect(self) -> None:
        try:
            channel = await self.broker.dial()
            try:
                self._session = await self._open(channel)
            except BaseException:
                channel.abort()
                raise
        except SmgwkitError as error:
            if str(error) != self._complaint:
                log.warning("%s; trying again every few seconds", error)
            self._complaint = str(error)
            return
        self._complaint = ""
        if not self.broker.embedded:
            log.info("connected to the broker at %s", channel.peer)
        self._on_connected()

    async def _open(self, channel: Channel) -> _Session:
        session = await _Session.open(
            channel,
            self._clock,
            f"{self._name}-{secrets.token_hex(4)}",
            lambda _retained: None,
            keepalive_s=self._keepalive_s,
            username=self.broker.username,
            password=self.broker.password,
            will=self._will,
        )
        session.take = self._on_message
        filters = [_for_broker(each) for each in self._filters]
        for at in range(0, len(filters), _FILTERS_A_PACKET):
            await session.subscribe(*filters[at : at + _FILTERS_A_PACKET], qos=0)
        return session
