"""Reaching a broker."""

import asyncio
import secrets
import ssl
from typing import Protocol

from ...base.errors import InputError, LinkError
from ...link.clock import Clock
from ...link.tunnel.channel import Channel
from ...wire.engine import Engine
from .config import BrokerConfig, broker_address, uses_tls

_DIAL_TIMEOUT_S = 10.0


class Broker(Protocol):
    embedded: bool
    username: str | None
    password: str | None

    async def dial(self) -> Channel:
        """A new connection, on which nothing is said yet."""
        ...


class OutsideBroker:
    """Each program begins at a random node of a cluster, so that they spread, and goes on to the next in turn."""

    embedded = False

    def __init__(self, config: BrokerConfig, clock: Clock) -> None:
        self.username = config.username
        self.password = config.password.get_secret_value() if config.password else None
        self._nodes = [(url, broker_address(url)) for url in config.urls]
        self._tls = _tls_context(config) if any(map(uses_tls, config.urls)) else None
        self._clock = clock
        self._turn = secrets.randbelow(len(self._nodes))

    async def dial(self) -> Channel:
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
