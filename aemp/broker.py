"""Reaching the broker, and one standing session with it."""

import asyncio
import logging
import secrets
import ssl
from collections.abc import Callable, Iterable
from typing import Protocol

from ..base.errors import InputError, LinkError, SmgwkitError
from ..link.channel import Channel
from ..link.clock import Clock
from ..link.mqtt import Delivery, MqttSession
from ..link.service import Service
from ..wire.engine import Engine
from ..wire.mqtt import Publish
from .config import BrokerConfig, broker_address, uses_tls

log = logging.getLogger(__name__)

_DIAL_TIMEOUT_S = 10.0
_FIRST_RETRY_S, _LONGEST_RETRY_S = 0.25, 5.0


class Broker(Protocol):
    embedded: bool
    username: str | None
    password: str | None

    async def dial(self, client_id: str) -> Channel:
        """A new connection, on which nothing is said yet."""
        ...


def new_client_id(owner: str) -> str:
    """One that no other connection has or can guess, and that NATS takes too."""
    return f"{owner.replace('.', '_')}-{secrets.token_hex(8)}"


class OutsideBroker:
    """Connections go to a cluster's nodes in turn, and to the next one when a node does not answer."""

    embedded = False

    def __init__(self, config: BrokerConfig, clock: Clock) -> None:
        self.username = config.username
        self.password = config.password.get_secret_value() if config.password else None
        self._nodes = [(url, broker_address(url)) for url in config.urls]
        self._tls = _tls_context(config) if any(map(uses_tls, config.urls)) else None
        self._clock = clock
        self._turn = 0

    async def dial(self, client_id: str) -> Channel:
        self._turn = (self._turn + 1) % len(self._nodes)
        failures: list[str] = []
        for url, address in self._nodes[self._turn :] + self._nodes[: self._turn]:
            try:
                async with self._clock.timeout(_DIAL_TIMEOUT_S):
                    _, channel = await asyncio.get_running_loop().create_connection(
                        lambda: Channel(Engine(), self._clock),
                        address.host,
                        address.port,
                        ssl=self._tls if uses_tls(url) else None,
                    )
            except OSError as error:
                failures.append(f"{url}: {str(error) or 'no answer'}")
            else:
                return channel
        raise LinkError(f"cannot reach the broker: {'; '.join(failures)}")


def _tls_context(config: BrokerConfig) -> ssl.SSLContext:
    reading = config.trust
    try:
        context = ssl.create_default_context(cafile=config.trust)
        if reading := config.certificate:
            context.load_cert_chain(config.certificate, config.key, password="")
    except OSError as error:
        raise InputError(f"{reading}: cannot be used for the broker's TLS: {error.strerror}") from error
    return context


class Bus(Service):
    """A session that reconnects by itself. It uses QoS 0 only: whatever matters is confirmed from end to end."""

    def __init__(
        self,
        broker: Broker,
        clock: Clock,
        name: str,
        filters: list[str],
        on_message: Callable[[Delivery], object],
        on_connected: Callable[[], object],
        *,
        keepalive_s: float,
        will: tuple[str, bytes] | None = None,
    ) -> None:
        super().__init__()
        self._broker = broker
        self._clock = clock
        self._name = name
        self._filters = filters
        self._on_message = on_message
        self._on_connected = on_connected
        self._keepalive_s = 0 if broker.embedded else max(1, round(keepalive_s))
        self._will = will
        self._session: MqttSession | None = None

    @property
    def connected(self) -> bool:
        return self._session is not None and not self._session.channel.closing

    async def start(self) -> None:
        """A broker that is down is no reason not to start."""
        await self._try_to_connect()
        self.spawn(self._stay_connected())

    async def stop(self) -> None:
        await super().stop()
        if self._session:
            self._session.close()

    def publish(self, messages: Iterable[tuple[str, bytes]]) -> bool:
        """Send topics and payloads in one write, and say whether the broker is there."""
        if self._session and self.connected:
            self._session.channel.write(b"".join([Publish(*message).encode() for message in messages]))
        return self.connected

    async def drain(self) -> None:
        """Let others run, and wait until the broker has taken most of what was sent."""
        await asyncio.sleep(0)
        if self._session:
            try:
                await self._session.channel.drain()
            except SmgwkitError:
                return

    async def _stay_connected(self) -> None:
        delay_s = _FIRST_RETRY_S
        while True:
            if self._session:
                await self._session.channel.wait_ended()
                log.warning("lost the broker: %s", self._session.channel.error or "it closed the connection")
                self._session, delay_s = None, _FIRST_RETRY_S
            await self._clock.sleep(delay_s)
            delay_s = min(2 * delay_s, _LONGEST_RETRY_S)
            await self._try_to_connect()

    async def _try_to_connect(self) -> None:
        client_id = new_client_id(self._name)
        channel: Channel | None = None
        try:
            channel = await self._broker.dial(client_id)
            session = await MqttSession.open(
                channel,
                self._clock,
                client_id,
                self._on_message,
                keepalive_s=self._keepalive_s,
                username=self._broker.username,
                password=self._broker.password,
                will=self._will,
            )
            await session.subscribe(*self._filters, qos=0)
        except BaseException as error:
            if channel:
                channel.abort()
            if not isinstance(error, SmgwkitError):
                raise
            log.warning("%s; trying again", error)
            return
        self._session = session
        if not self._broker.embedded:
            log.info("connected to the broker at %s", channel.peer)
        self._on_connected()
