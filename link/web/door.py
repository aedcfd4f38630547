"""Limits on new connections for the servers that libraries provide, which learn of one only after its TLS handshake."""

import asyncio
import socket
import ssl
import time
from contextlib import suppress

from ..rate import HostRates, of_busiest_host

MAX_CONNECTIONS_PER_SECOND = 200
MAX_UNFINISHED_TLS_HANDSHAKES = 64


def host_of(transport: asyncio.BaseTransport) -> str:
    return (transport.get_extra_info("peername") or ("",))[0]


class Door:
    """The server listens without TLS, and each protocol begins its `connection_made` by asking `admits`."""

    def __init__(self, tls: ssl.SSLContext | None, timeout_s: float) -> None:
        self._tls = tls
        self._timeout_s = timeout_s
        self._rates = HostRates(MAX_CONNECTIONS_PER_SECOND)
        self._handshakes: dict[asyncio.Task[None], str] = {}

    def admits(self, transport: asyncio.Transport, protocol: asyncio.Protocol) -> bool:
        """If not, the protocol hears nothing more, or gets `connection_made` again once TLS stands."""
        if transport.get_extra_info("sslcontext"):
            return True
        host = host_of(transport)
        if self._rates.take(host, time.monotonic()):  # Browsers and chargers live in real time, whatever the clock.
            if self._tls is None:
                return True
            with suppress(OSError):
                self._secure(transport.get_extra_info("socket").dup(), host, protocol)
        transport.set_protocol(asyncio.Protocol())
        transport.abort()
        return False

    async def close(self) -> None:
        for handshake in self._handshakes:
            handshake.cancel()
        await asyncio.gather(*self._handshakes, return_exceptions=True)

    def _secure(self, sock: socket.socket, host: str, protocol: asyncio.Protocol) -> None:
        async def shake_hands() -> None:
            unused.clear()
            with suppress(OSError):
                await asyncio.get_running_loop().connect_accepted_socket(
                    lambda: protocol, sock, ssl=self._tls, ssl_handshake_timeout=self._timeout_s
                )

        def forget(handshake: asyncio.Task[None]) -> None:
            self._handshakes.pop(handshake, None)
            for each in unused:  # It was cancelled before it began.
                each.close()

        unused = [sock]
        if len(self._handshakes) >= MAX_UNFINISHED_TLS_HANDSHAKES:
            del self._handshakes[victim := of_busiest_host(self._handshakes)[0]]
            victim.cancel()
        self._handshakes[handshake := asyncio.create_task(shake_hands())] = host
        handshake.add_done_callback(forget)
