"""The profiles in force. A change is checked by the validator's rules, and applied whole or not at all."""

import asyncio
import hashlib
from collections.abc import Callable, Iterable

from ..base.findings import Finding, has_errors
from ..link.administration.management import ProfilesRefused
from ..link.clock import Clock
from ..link.storage import Database
from ..pki.identity import load_certificates
from ..profiles.checks.review import GATEWAY_KEY_IDS
from ..profiles.dialect import Dialect
from ..profiles.files import load_profiles, profiles_from_json, profiles_to_json
from ..profiles.models.connections import ProfileSet, TunnelProfiles, WanProfile, WanScenario
from ..profiles.validator import check_for_gateway
from .config import GatewayConfig
from .logbook import Entry, write_entries
from .state import read_setting, write_setting


class ProfileStore:
    def __init__(self, config: GatewayConfig, dialect: Dialect, database: Database, clock: Clock) -> None:
        self._config = config
        self._dialect = dialect
        self._database = database
        self._clock = clock
        self._changing = asyncio.Lock()
        self._listeners: list[Callable[[], object]] = []
        stored = read_setting(database, "profiles")
        self.current = profiles_from_json(stored, str(database.path)) if stored else ProfileSet()
        self.current = self._with_file_applied()
        self.tunnels: dict[str, TunnelProfiles] = self.current.tunnels()

    @property
    def management(self) -> WanProfile | None:
        now = self._clock.now()
        found = (each for each in self.current.wan if each.scenario is WanScenario.MANAGEMENT)
        return next((each for each in found if each.is_active_at(now)), None)

    def is_active(self, tunnel: TunnelProfiles) -> bool:
        return tunnel.is_active_at(self._clock.now())

    def on_change(self, listener: Callable[[], object]) -> None:
        self._listeners.append(listener)

    async def change(self, put: ProfileSet, delete: Iterable[str] = ()) -> list[Finding]:
        """Return the warnings, once the change is on disk and in force."""
        async with self._changing:
            proposed = self.current.without(delete).merged(put)
            findings = await self._clock.in_thread(
                self._check, proposed, self.current, "the gateway refused the change"
            )
            await self._clock.in_thread(self._store, proposed, {})
            self.current, self.tunnels = proposed, proposed.tunnels()
            for listener in self._listeners:
                listener()
            return findings

    def _with_file_applied(self) -> ProfileSet:
        """What the GWA changed outlives a restart, unless the file has been edited since."""
        from_file = load_profiles(self._config.profiles)
        digest = hashlib.sha256(profiles_to_json(from_file)).hexdigest()
        if digest == read_setting(self._database, "file_digest"):
            self._check(self.current, self.current, f"{self._database.path}: the stored profiles cannot be used")
            return self.current
        removed = set((read_setting(self._database, "file_ids") or "").splitlines()) & self.current.by_id().keys()
        proposed = self.current.without(removed).merged(from_file)
        self._check(proposed, proposed, f"{self._config.profiles}: the gateway cannot start with these profiles")
        self._store(proposed, {"file_digest": digest, "file_ids": "\n".join(from_file.by_id())})
        return proposed

    def _check(self, proposed: ProfileSet, standing: ProfileSet, refusal: str) -> list[Finding]:
        findings = check_for_gateway(
            proposed,
            dialect=self._dialect,
            key_ids=GATEWAY_KEY_IDS,
            trust=load_certificates(self._config.trust),
            now=self._clock.now(),
            current=standing,
        )
        if has_errors(findings):
            raise ProfilesRefused(refusal, tuple(findings))
        return findings

    def _store(self, proposed: ProfileSet, settings: dict[str, str]) -> None:
        before, after = self.current.by_id(), proposed.by_id()
        changes = [(each, "stored") for each in after.values() if before.get(each.id) != each]
        changes += [(each, "deleted") for each in before.values() if each.id not in after]
        entries: list[Entry] = []
        for profile, verb in changes:
            message = f"the {profile.kind} profile {profile.id} was {verb}"
            entries.append(Entry("system", self._clock.now(), "I", "profile", message, profile.id))
            if profile.kind in ("meter", "evaluation"):
                entries.append(Entry("calibration", self._clock.now(), "I", "profile", message, profile.id))
        with self._database.transaction() as transaction:
            for name, value in {"profiles": profiles_to_json(proposed).decode(), **settings}.items():
                write_setting(transaction, name, value)
            write_entries(transaction, entries)
