"""The gateway as TLS client: it dials only what a profile names, and accepts only the pinned certificate."""

from collections.abc import Awaitable, Callable
from typing import TypeVar

from cryptography import x509

from ..base.address import Address
from ..base.errors import LinkError, ProtocolError
from ..link.clock import Clock
from ..link.tunnel.channel import Channel, dial
from ..link.tunnel.credentials import Trust, check_pinned
from ..profiles.models.connections import ConnectionProfile, HanProfile, WanProfile, WanRole
from ..wire.engine import Engine
from ..wire.tls.engine import server_name_for
from .keys import Keys
from .logbook import Logbook

T = TypeVar("T")

MIN_RETRY_WAIT_S = 0.1
DIAL_TIMEOUT_S = 20.0


class Dialler:
    def __init__(self, keys: Keys, trust: Trust, logbook: Logbook, clock: Clock) -> None:
        self._keys = keys
        self._trust = trust
        self._logbook = logbook
        self._clock = clock

    async def wan(self, profile: WanProfile, server_name: str | None = None) -> Channel:
        """Try each of the partner's addresses once. The channel ends if the partner's certificate is revoked."""

        def check(chain: list[x509.Certificate]) -> None:
            pinned = profile.tls_certificate
            check_pinned(chain[0], [pinned.leaf], self._clock, f"the WAN profile {profile.id}")
            self._trust.verify(chain, "gwa" if profile.role is WanRole.ADMIN else "emt")

        name = server_name or profile.tls_sni
        channel = await self._first_to_answer(
            profile.peers, lambda peer: self._keys.wan.client(check, name or server_name_for(peer.host, "wan"))
        )
        self._trust.guard(channel)
        return channel

    async def han(self, profile: HanProfile) -> Channel:
        def check(chain: list[x509.Certificate]) -> None:
            pinned = [profile.certificate.leaf] if profile.certificate else []
            check_pinned(chain[0], pinned, self._clock, f"the HAN profile {profile.id}")

        return await self._first_to_answer(
            profile.peers, lambda peer: self._keys.han.client(check, server_name_for(peer.host, "cls"))
        )

    async def with_retries(self, profile: ConnectionProfile, attempt: Callable[[], Awaitable[T]]) -> T:
        """Try as often and as far apart as the profile says. The system log gets each new cause, and the end."""
        failures, last_cause = 0, ""
        while True:
            try:
                return await attempt()
            except (LinkError, ProtocolError) as error:
                failures += 1
                if failures == profile.max_attempts:
                    message = f"{profile.id}: gave up after attempt {failures}: {error}"
                    self._logbook.system("connection", message, "E", subject=profile.id)
                    raise
                if str(error) != last_cause:
                    self._logbook.system("connection", f"{profile.id}: trying again: {error}", "W", subject=profile.id)
                last_cause = str(error)
            await self._clock.sleep(max(profile.retry_wait_seconds, MIN_RETRY_WAIT_S))

    async def _first_to_answer(
        self, addresses: tuple[Address, ...], make_engine: Callable[[Address], Engine]
    ) -> Channel:
        failure: LinkError | ProtocolError = LinkError("the profile has no address")
        for address in addresses:
            try:
                channel = await dial(address, make_engine(address), self._clock, DIAL_TIMEOUT_S)
            except (LinkError, ProtocolError) as error:
                failure = error
            else:
                channel.keep_alive()
                return channel
        raise failure
