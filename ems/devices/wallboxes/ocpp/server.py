"""Where OCPP chargers connect: a WebSocket server that admits only those who know their password."""

import asyncio
import base64
import hmac
import logging
import re
from collections.abc import Awaitable, Sequence
from http import HTTPStatus
from typing import cast
from urllib.parse import unquote

from websockets.asyncio.server import Server, ServerConnection, serve
from websockets.http11 import Request, Response

from .....base.address import Address
from .....base.errors import LinkError, SmgwkitError
from .....link.clock import Clock
from .....link.field.ocpp import MAX_MESSAGE_BYTES, QUIET_LOG, SUBPROTOCOL, OcppPeer
from .....link.rate import TokenBucket, of_busiest_host
from .....link.service import Service
from .....link.web.door import Door, host_of
from .....link.web.tls import server_context
from ..config import OcppConfig, WallboxConfig
from .driver import OcppWallbox

log = logging.getLogger(__name__)

HANDSHAKE_TIMEOUT_S = 10
MAX_UNFINISHED_HANDSHAKES = 64


class OcppServer(Service):
    def __init__(self, config: OcppConfig, chargers: Sequence[WallboxConfig], clock: Clock) -> None:
        super().__init__()
        self.address = config.listen
        self.wallboxes = {charger.id: OcppWallbox(charger, clock) for charger in chargers}
        self._config = config
        self._clock = clock
        self._server: Server | None = None
        self._unfinished: dict[ServerConnection, str] = {}
        self._current: dict[str, ServerConnection] = {}
        self._complaints = TokenBucket(per_second=0.1, burst=10)

    async def start(self) -> None:
        door = Door(server_context(self._config.certificate, self._config.key), HANDSHAKE_TIMEOUT_S)
        self.cleanup.push_async_callback(door.close)
        try:
            self._server = await serve(
                self._attend,
                self.address.host,
                self.address.port,
                select_subprotocol=lambda _, offered: SUBPROTOCOL if SUBPROTOCOL in offered else None,
                process_request=self._authenticate,
                create_connection=self._connection_type(door),
                backlog=1024,
                compression=None,
                open_timeout=HANDSHAKE_TIMEOUT_S,
                ping_interval=None,  # Our polls find a dead charger, and on our clock.
                max_size=MAX_MESSAGE_BYTES,
                server_header=None,
                logger=QUIET_LOG,
            )
        except OSError as error:
            raise LinkError(f"cannot listen for OCPP chargers on {self.address}: {error.strerror}") from error
        self.address = Address(self.address.host, next(iter(self._server.sockets)).getsockname()[1])

    async def stop(self) -> None:
        if self._server:
            self._server.close()
            connections = [*self._unfinished, *self._current.values()]
            self._current.clear()
            for connection in connections:
                connection.transport.abort()
            await self._server.wait_closed()
        await super().stop()

    def _connection_type(self, door: Door) -> type[ServerConnection]:
        unfinished = self._unfinished

        class Counted(ServerConnection):
            """The busiest host's oldest unfinished handshake makes room, so idle connections lock no charger out."""

            def connection_made(self, transport: asyncio.BaseTransport) -> None:
                if not door.admits(cast(asyncio.Transport, transport), self):
                    return
                super().connection_made(transport)
                unfinished[self] = host_of(transport)
                if len(unfinished) > MAX_UNFINISHED_HANDSHAKES:
                    del unfinished[oldest := of_busiest_host(unfinished)[0]]
                    oldest.transport.abort()

            def connection_lost(self, exc: Exception | None) -> None:
                unfinished.pop(self, None)
                super().connection_lost(exc)

        return Counted

    def _authenticate(self, connection: ServerConnection, request: Request) -> Response | None:
        """HTTP Basic authentication, with the charger's identity as the user name."""
        identity = _identity(request)
        wallbox = self.wallboxes.get(identity)
        if wallbox and wallbox.config.password:
            logins = _logins(identity, wallbox.config.password.get_secret_value())
            for header in request.headers.get_all("Authorization"):
                scheme, _, given = header.partition(" ")
                login = given.strip().encode(errors="replace")
                if scheme.lower() == "basic" and any(hmac.compare_digest(login, each) for each in logins):
                    return None
        cause = "its password is wrong or missing" if wallbox else "no wallbox has that id"
        self._complain(f"refused the OCPP charger {identity[:48]!r} from {connection.remote_address[0]}: {cause}")
        refusal = connection.respond(HTTPStatus.UNAUTHORIZED, "unknown charger or wrong password\n")
        refusal.headers["WWW-Authenticate"] = 'Basic realm="smgwkit"'
        return refusal

    async def _attend(self, connection: ServerConnection) -> None:
        assert connection.request
        identity = _identity(connection.request)
        wallbox = self.wallboxes[identity]
        if connection.subprotocol is None:  # OCPP-J 1.6, section 3.2: finish the handshake, then close.
            self._complain(f"wallbox {identity}: it does not offer the subprotocol {SUBPROTOCOL}")
            return
        self._unfinished.pop(connection, None)
        if replaced := self._current.get(identity):
            replaced.transport.abort()
        self._current[identity] = connection
        peer = OcppPeer(connection, wallbox.handlers, self._clock)
        tasks = [self.spawn(self._run(identity, work)) for work in (wallbox.steer(peer), peer.listen())]
        try:
            await asyncio.wait(tasks, return_when=asyncio.FIRST_COMPLETED)
        finally:
            for task in tasks:
                task.cancel()
            connection.transport.abort()
            if self._current.get(identity) is connection:
                del self._current[identity]
                wallbox.disconnected()

    async def _run(self, identity: str, work: Awaitable[None]) -> None:
        try:
            await work
        except SmgwkitError as error:
            self._complain(f"wallbox {identity}: {error}; the connection is closed")

    def _complain(self, text: str) -> None:
        if self._complaints.take(self._clock.monotonic_s()):
            log.warning("%s", text)


def _identity(request: Request) -> str:
    return unquote(request.path.partition("?")[0].rpartition("/")[2])


def _logins(identity: str, password: str) -> list[bytes]:
    """A key that is set in hexadecimal is sent as its bytes (OCPP-J 1.6, section 6.2.2), or else as it is written."""
    keys = [password.encode()]
    if re.fullmatch(r"([0-9a-fA-F]{2}){16,20}", password):
        keys.append(bytes.fromhex(password))
    return [base64.b64encode(f"{identity}:".encode() + key) for key in keys]
