"""What the GWA can ask of the gateway on MANAGEMENT."""

import json
from functools import partial

from ..base.errors import InputError, RefusedError
from ..link.administration.management import (
    CERTIFICATES_ROUTE,
    ChangeResult,
    LogName,
    LogPage,
    ProfileChange,
    Triple,
    TunnelChoice,
    Tunnels,
    decode,
)
from ..pki.identity import fingerprint
from ..profiles.files import profiles_from_json, profiles_to_json
from ..profiles.models.connections import HanScenario, TunnelProfiles
from .keys import Keys
from .logbook import Logbook
from .management import Command, CommandHandler
from .opener import Opener
from .profile_store import ProfileStore
from .tunnels import TunnelTable


class Commands:
    def __init__(self, store: ProfileStore, keys: Keys, tunnels: TunnelTable, opener: Opener, logbook: Logbook) -> None:
        self._store = store
        self._keys = keys
        self._tunnels = tunnels
        self._opener = opener
        self._logbook = logbook

    def routes(self) -> dict[tuple[str, str], CommandHandler]:
        return {
            ("GET", "/smgw/profiles"): self._read_profiles,
            ("POST", "/smgw/profiles"): self._change_profiles,
            ("GET", "/smgw/tunnels"): self._list_tunnels,
            ("POST", "/smgw/tunnels/open"): self._open_tunnel,
            ("POST", "/smgw/tunnels/close"): self._close_tunnels,
            ("GET", "/smgw/logs/system"): partial(self._read_log, "system"),
            ("GET", "/smgw/logs/consumer"): partial(self._read_log, "consumer"),
            ("GET", "/smgw/logs/calibration"): partial(self._read_log, "calibration"),
            ("POST", f"{CERTIFICATES_ROUTE}/requests"): self._request_certificates,
            ("POST", CERTIFICATES_ROUTE): self._install_certificates,
        }

    async def _read_profiles(self, _: Command) -> bytes:
        return profiles_to_json(self._store.current)

    async def _change_profiles(self, command: Command) -> bytes:
        self._keys.require_commissioned()
        change = decode(ProfileChange, command.body)
        findings = await self._store.change(profiles_from_json(json.dumps(change.put)), change.delete)
        return ChangeResult(findings=tuple(findings)).encode()

    async def _list_tunnels(self, _: Command) -> bytes:
        return Tunnels(tunnels=tuple(tunnel.describe() for tunnel in self._tunnels.all())).encode()

    async def _open_tunnel(self, command: Command) -> bytes:
        tunnel = await self._opener.open_commanded(self._choose(decode(TunnelChoice, command.body)))
        return tunnel.describe().encode()

    def _choose(self, choice: TunnelChoice) -> TunnelProfiles:
        found = [
            each
            for each in self._store.tunnels.values()
            if (each.proxy.id == choice.proxy_id if choice.proxy_id else each.proxy.scenario is HanScenario.HKS4)
            and choice.emt_fingerprint in (None, fingerprint(each.wan.tls_certificate.leaf))
        ]
        found = [each for each in found if self._store.is_active(each)] or found
        if not found:
            named = f"proxy profile {choice.proxy_id!r}" if choice.proxy_id else "HKS4 proxy profile"
            whose = " that names the caller's certificate as its active EMT" if choice.emt_fingerprint else ""
            raise RefusedError(f"the gateway has no {named}{whose}")
        if len(found) > 1:
            raise InputError(f"name one of the proxy profiles {', '.join(each.proxy.id for each in found)}")
        return found[0]

    async def _close_tunnels(self, command: Command) -> bytes:
        proxy_id = decode(TunnelChoice, command.body).proxy_id
        if proxy_id is not None and proxy_id not in self._store.tunnels:
            raise InputError(f"the gateway has no proxy profile {proxy_id!r}")
        tunnels = self._tunnels.all(proxy_id)
        closed = Tunnels(tunnels=tuple(tunnel.describe() for tunnel in tunnels))
        for tunnel in tunnels:
            tunnel.close("the GWA closed it")
        return closed.encode()

    async def _read_log(self, name: LogName, command: Command) -> bytes:
        after = command.query.get("after", "0")
        if not (after.isascii() and after.isdecimal() and len(after) < 18):
            raise InputError("after is a record number")
        return LogPage(records=tuple(await self._logbook.read(name, "gwa", after=int(after)))).encode()

    async def _request_certificates(self, _: Command) -> bytes:
        return (await self._keys.request_certificates()).encode()

    async def _install_certificates(self, command: Command) -> bytes:
        await self._keys.install_certificates(decode(Triple, command.body))
        self._logbook.system("commissioning", "new WAN certificates are in use")
        return self._keys.certificates().encode()
