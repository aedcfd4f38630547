"""HTTP/1.1 on a channel, in either role: on MANAGEMENT the end that dialled is the server."""

import asyncio
import json
from collections.abc import Awaitable, Callable, Mapping
from dataclasses import dataclass, field
from http import HTTPStatus
from typing import Self

import h11

from ...base.errors import LinkError, ProtocolError
from ..clock import Clock
from ..rate import HostRates
from .channel import Channel, LinkTimeout

MAX_BODY_BYTES = 1 << 20
TIMEOUT_S = 60.0
MAX_REQUESTS_PER_SECOND = 100
_MAX_HEAD_BYTES = 16_384
_THROTTLE_S = 0.1
_PHRASES = {status.value: status.phrase for status in HTTPStatus}


@dataclass(frozen=True)
class Request:
    """Header names are in lower case, here and in a response."""

    method: str
    target: str
    body: bytes = b""
    headers: Mapping[str, str] = field(default_factory=dict[str, str])


@dataclass(frozen=True)
class Response:
    status: int
    body: bytes = b""
    headers: Mapping[str, str] = field(default_factory=dict[str, str])

    @classmethod
    def json(cls, value: object, status: int = 200) -> Self:
        return cls(status, json.dumps(value).encode(), {"content-type": "application/json"})


class _Exchange:
    def __init__(self, channel: Channel, role: type[h11.CLIENT] | type[h11.SERVER], max_body_bytes: int) -> None:
        self.channel = channel
        self.state = h11.Connection(role, max_incomplete_event_size=_MAX_HEAD_BYTES)
        self._max_body_bytes = max_body_bytes

    async def next_event(self) -> object:
        while (event := self.state.next_event()) is h11.NEED_DATA:
            self.state.receive_data(await self.channel.read())
        return event

    async def read_body(self, head: h11.Request | h11.Response) -> tuple[bytes, dict[str, str]]:
        headers = {name.decode(): value.decode("latin-1") for name, value in head.headers}
        too_large = h11.RemoteProtocolError(f"the body is past the limit of {self._max_body_bytes} bytes", 413)
        if int(headers.get("content-length", 0)) > self._max_body_bytes:
            raise too_large
        if self.state.they_are_waiting_for_100_continue:
            self.channel.write(self.state.send(h11.InformationalResponse(status_code=100, headers=[])))
        body = bytearray()
        while isinstance(event := await self.next_event(), h11.Data):
            body += event.data
            if len(body) > self._max_body_bytes:
                raise too_large
        return bytes(body), headers

    async def send(self, head: h11.Request | h11.Response, body: bytes) -> None:
        parts = [self.state.send(head), self.state.send(h11.Data(body)) if body else b""]
        self.channel.write(b"".join([*parts, self.state.send(h11.EndOfMessage())]))
        await self.channel.drain()

    def begin_next(self) -> bool:
        """Get ready for another exchange, if the connection allows one."""
        reusable = self.state.our_state is h11.DONE and self.state.their_state is h11.DONE
        if reusable:
            self.state.start_next_cycle()
        return reusable


class HttpClient:
    """Sends requests one after the other. Any failure closes the channel."""

    def __init__(self, channel: Channel, clock: Clock, host: str, max_body_bytes: int = MAX_BODY_BYTES) -> None:
        self.channel = channel
        self._clock = clock
        self._host = host
        self._exchange = _Exchange(channel, h11.CLIENT, max_body_bytes)
        self._turn = asyncio.Lock()

    async def request(self, request: Request, timeout_s: float = TIMEOUT_S) -> Response:
        async with self._turn:
            try:
                async with self._clock.timeout(timeout_s):
                    return await self._round_trip(request)
            except TimeoutError:
                raise LinkTimeout(f"{self._host} did not answer within {timeout_s:g} s") from None
            except h11.RemoteProtocolError as error:
                if self.channel.closing:
                    raise LinkError(f"{self._host} closed the connection before it had answered") from error
                raise ProtocolError(f"{self._host} sent bad HTTP: {error}") from error
            finally:
                if not self._exchange.begin_next():
                    self.channel.close()

    async def _round_trip(self, request: Request) -> Response:
        if self.channel.closing:
            raise self.channel.error or LinkError(f"the connection to {self._host} is closed")
        headers = {"host": self._host, "content-length": str(len(request.body)), **request.headers}
        head = h11.Request(method=request.method, target=request.target, headers=list(headers.items()))
        await self._exchange.send(head, request.body)
        while isinstance(answer := await self._exchange.next_event(), h11.InformationalResponse):
            pass
        if not isinstance(answer, h11.Response):
            raise LinkError(f"{self._host} closed the connection before it had answered")
        return Response(answer.status_code, *await self._exchange.read_body(answer))


async def serve_http(
    channel: Channel,
    clock: Clock,
    handle: Callable[[Request], Awaitable[Response]],
    *,
    max_body_bytes: int = MAX_BODY_BYTES,
    idle_timeout_s: float | None = TIMEOUT_S,
    rates: HostRates | None = None,
) -> None:
    """Answer requests until the peer closes, errs or stays silent. The caller closes the channel.

    A fast peer is slowed. A listener's own `rates` make all connections of a host share one allowance.
    """
    rates = rates or HostRates(MAX_REQUESTS_PER_SECOND)
    exchange = _Exchange(channel, h11.SERVER, max_body_bytes)

    async def respond(response: Response, *, head_only: bool = False) -> None:
        headers = {"content-length": str(len(response.body)), **response.headers}
        reason = _PHRASES.get(response.status, "")
        head = h11.Response(status_code=response.status, reason=reason, headers=list(headers.items()))
        async with clock.timeout(TIMEOUT_S):
            await exchange.send(head, b"" if head_only else response.body)

    try:
        while True:
            head_only = False
            await _wait_for_turn(rates, channel, clock)
            try:
                async with clock.timeout(idle_timeout_s):
                    head = await exchange.next_event()
                if not isinstance(head, h11.Request):
                    return
                head_only = head.method == b"HEAD"
                if head.method == b"CONNECT":  # Any 2xx would turn the connection into a tunnel.
                    raise h11.RemoteProtocolError("this is no proxy", 405)
                async with clock.timeout(TIMEOUT_S):
                    body, headers = await exchange.read_body(head)
            except h11.RemoteProtocolError as error:
                if not channel.closing:
                    refusal = Response(error.error_status_hint, f"{error}\n".encode(), {"connection": "close"})
                    await respond(refusal, head_only=head_only)
                return
            request = Request(head.method.decode(), head.target.decode(), body, headers)
            await respond(await handle(request), head_only=head_only)
            if not exchange.begin_next():
                return
    except TimeoutError:
        return


async def _wait_for_turn(rates: HostRates, channel: Channel, clock: Clock) -> None:
    await asyncio.sleep(0)  # Requests that have all come at once would otherwise keep the loop to themselves.
    while not rates.take(channel.peer.host, clock.monotonic_s()):
        if channel.closing:
            raise TimeoutError
        await clock.sleep(_THROTTLE_S)
