"""The MANAGEMENT channel: the gateway dials it, and then serves HTTP on it."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from urllib.parse import parse_qsl

from ..base.errors import InputError, LinkError, RefusedError, SmgwkitError
from ..link.administration.management import (
    CERTIFICATES_ROUTE,
    MAX_BODY_BYTES,
    SEALED_HEADERS,
    Sealer,
    problem_response,
)
from ..link.clock import Clock
from ..link.service import Service
from ..link.tunnel.channel import Channel
from ..link.tunnel.credentials import Trust
from ..link.tunnel.http import Request, Response, serve_http
from ..link.tunnel.listener import close_channels
from ..profiles.models.connections import WanProfile
from .dialler import Dialler
from .keys import Keys
from .lifetime import Lifetime
from .logbook import Logbook
from .profile_store import ProfileStore

# The GWA sends a wake-up only when it has no channel. If ours has been silent this long, it is dead.
_STALE_S = 60.0


@dataclass(frozen=True)
class Command:
    """A request whose body has been unsealed."""

    body: bytes
    query: Mapping[str, str]


# Returns the answer's body, which is then sealed.
CommandHandler = Callable[[Command], Awaitable[bytes]]


class Management(Service):
    def __init__(
        self, store: ProfileStore, keys: Keys, trust: Trust, dialler: Dialler, logbook: Logbook, clock: Clock
    ) -> None:
        super().__init__()
        self.routes: dict[tuple[str, str], CommandHandler] = {}
        self._store = store
        self._keys = keys
        self._trust = trust
        self._dialler = dialler
        self._logbook = logbook
        self._clock = clock
        self._task: asyncio.Task[None] | None = None
        self._channel: Channel | None = None
        self._dialling = False

    async def stop(self) -> None:
        await close_channels([self._channel] if self._channel else [])
        await super().stop()

    def open(self) -> None:
        """Dial the GWA, unless the channel stands."""
        channel = self._channel
        stands = channel and not channel.closing and self._clock.monotonic_s() - channel.last_received_s < _STALE_S
        if stands or self._dialling:
            return
        if self._task:
            self._task.cancel()
        if profile := self._store.management:
            self._task = self.spawn(self._run(profile))

    async def _dial(self, profile: WanProfile) -> Channel:
        self._dialling = True
        try:
            return await self._dialler.wan(profile)
        finally:
            self._dialling = False

    async def _run(self, profile: WanProfile) -> None:
        with suppress(SmgwkitError):  # The dialler has logged why.
            channel = self._channel = await self._dialler.with_retries(profile, lambda: self._dial(profile))
            Lifetime([channel], [profile], self._clock, lambda reason: channel.close(LinkError(reason)))
            self._logbook.system("management", f"MANAGEMENT channel to {channel.peer} opened")
            try:
                await serve_http(
                    channel,
                    self._clock,
                    lambda request: self._answer(request, profile),
                    max_body_bytes=MAX_BODY_BYTES,
                    idle_timeout_s=None,
                )
            finally:
                channel.close()
                cause = f": {channel.error}" if channel.error else ""
                self._logbook.system("management", f"MANAGEMENT channel closed{cause}")

    async def _answer(self, request: Request, profile: WanProfile) -> Response:
        path, _, query = request.target.partition("?")
        if (request.method, path) == ("GET", CERTIFICATES_ROUTE):
            return Response(200, self._keys.certificates().encode(), {"content-type": "application/json"})
        try:
            sealer = self._sealer(profile)
            command = Command(await self._clock.in_thread(sealer.unseal, request.body), dict(parse_qsl(query)))
        except SmgwkitError as error:
            self._logbook.system("management", f"refused a command: {error}", "W")
            return problem_response(RefusedError(f"the gateway refused the command's seal: {error}"))
        try:
            if (handler := self.routes.get((request.method, path))) is None:
                raise InputError(f"the gateway has no command {request.method} {path}")
            response = Response(200, await handler(command))
        except SmgwkitError as error:
            self._logbook.system("management", f"{request.method} {path} failed: {error}", "W")
            response = problem_response(error)
        # New keys or a new admin profile end this channel, since it was authenticated with the old ones.
        outdated = self._keys.sig is not sealer.own_sig or self._store.management != profile
        headers = SEALED_HEADERS | ({"connection": "close"} if outdated else {})
        return Response(response.status, await self._clock.in_thread(sealer.seal, response.body), headers)

    def _sealer(self, profile: WanProfile) -> Sealer:
        sig, enc = profile.sig_certificate, profile.enc_certificate
        if sig is None or enc is None:
            raise RefusedError(f"the profile {profile.id} lacks the GWA's SIG or ENC certificate")
        self._trust.verify(list(sig.chain), "gwa", "sig")
        self._trust.verify(list(enc.chain), "gwa", "enc")
        return Sealer(self._keys.sig, self._keys.enc, sig.leaf, enc.leaf)
