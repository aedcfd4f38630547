"""Administering gateways through a running GWA."""

import asyncio
import json
from collections.abc import Awaitable, Callable, Iterable
from typing import TypeVar

from ..base.errors import SmgwkitError
from ..base.findings import Finding
from ..link.administration.gwa_api import call_gwa, gateway_route
from ..link.administration.management import (
    Body,
    ChangeResult,
    LogName,
    LogPage,
    LogRecord,
    ProfileChange,
    Triple,
    TunnelChoice,
    TunnelGrant,
    Tunnels,
    decode,
)
from ..link.clock import Clock
from ..link.tunnel.credentials import Credentials, Trust
from ..profiles.files import profile_data, profiles_from_json
from ..profiles.models.connections import ProfileSet
from .config import GwaConfig

T = TypeVar("T")

_AT_ONCE = 16


class Operator:
    """A client of the GWA that `config` describes. It proves itself with that GWA's TLS key."""

    def __init__(self, config: GwaConfig, clock: Clock | None = None) -> None:
        self._clock = clock or Clock()
        self._address = config.api.from_here
        self._credentials = Credentials(config.keys / "tls.crt", config.keys / "tls.key", config)
        self._trust = Trust(config, self._clock)

    async def for_each(
        self, gateway_ids: Iterable[str], work: Callable[[str], Awaitable[T]]
    ) -> dict[str, T | SmgwkitError]:
        """Do `work` for many gateways, several at a time, and give each one's result or error."""
        turns = asyncio.Semaphore(_AT_ONCE)

        async def attempt(gateway_id: str) -> tuple[str, T | SmgwkitError]:
            async with turns:
                try:
                    return gateway_id, await work(gateway_id)
                except SmgwkitError as error:
                    return gateway_id, error

        return dict(await asyncio.gather(*map(attempt, gateway_ids)))

    async def gateways(self) -> dict[str, bool]:
        """Each gateway's id, and whether its MANAGEMENT channel is open."""
        return json.loads(await self._call("GET", "/gateways"))["gateways"]

    async def profiles(self, gateway_id: str) -> ProfileSet:
        return profiles_from_json(await self.command(gateway_id, "GET", "profiles"), gateway_id)

    async def change_profiles(
        self, gateway_id: str, put: ProfileSet | None = None, delete: Iterable[str] = ()
    ) -> tuple[Finding, ...]:
        """Apply all of it and return the warnings, or raise ProfilesRefused and change nothing."""
        change = ProfileChange(put=profile_data(put or ProfileSet()), delete=tuple(delete))
        return decode(ChangeResult, await self.command(gateway_id, "POST", "profiles", change)).findings

    async def tunnels(self, gateway_id: str) -> tuple[TunnelGrant, ...]:
        return decode(Tunnels, await self.command(gateway_id, "GET", "tunnels")).tunnels

    async def open_tunnel(self, gateway_id: str, proxy_id: str | None = None) -> TunnelGrant:
        choice = TunnelChoice(proxy_id=proxy_id)
        return decode(TunnelGrant, await self.command(gateway_id, "POST", "tunnels/open", choice))

    async def close_tunnels(self, gateway_id: str, proxy_id: str | None = None) -> tuple[TunnelGrant, ...]:
        choice = TunnelChoice(proxy_id=proxy_id)
        return decode(Tunnels, await self.command(gateway_id, "POST", "tunnels/close", choice)).tunnels

    async def log(self, gateway_id: str, name: LogName = "system", after: int = 0) -> list[LogRecord]:
        records: list[LogRecord] = []
        while page := decode(LogPage, await self.command(gateway_id, "GET", f"logs/{name}?after={after}")).records:
            records += page
            after = page[-1].record_number
        return records

    async def commission(self, gateway_id: str) -> Triple:
        """Replace the gateway's WAN keys, and return the new certificates as PEM."""
        return decode(Triple, await self.command(gateway_id, "POST", "commission"))

    async def command(self, gateway_id: str, method: str, route: str, body: Body | None = None) -> bytes:
        return await self._call(method, gateway_route(gateway_id, route), body)

    async def _call(self, method: str, route: str, body: Body | None = None) -> bytes:
        return await call_gwa(self._address, self._credentials, self._trust, self._clock, method, route, body)
