"""The tunnels that the gateway dials on both legs: HKS4 on the GWA's command, and HKS5 on a time or an event."""

import asyncio
from collections.abc import Awaitable, Callable

from ..base.errors import LinkError, RefusedError, SmgwkitError
from ..link.clock import Clock
from ..link.service import Service
from ..link.tunnel.channel import Channel
from ..profiles.models.connections import HanScenario, TunnelProfiles
from ..profiles.models.schedule import GatewayEvent, StartEvent
from .dialler import MIN_RETRY_WAIT_S, Dialler
from .logbook import Logbook
from .profile_store import ProfileStore
from .tunnels import Tunnel, TunnelTable

# The GWA gets an answer after this long, while the gateway goes on trying as the profile says.
_COMMAND_TIMEOUT_S = 45.0
# A tunnel that lived this long was ended, not refused, so its successor need not wait.
_SETTLED_S = 60.0


class _Starter:
    """The task that watches one HKS5 profile, and the way to trigger it."""

    def __init__(self, profiles: TunnelProfiles) -> None:
        self.profiles = profiles
        self.triggered = asyncio.Event()
        self.task: asyncio.Task[None] | None = None


class Opener(Service):
    def __init__(
        self, store: ProfileStore, dialler: Dialler, tunnels: TunnelTable, logbook: Logbook, clock: Clock
    ) -> None:
        super().__init__()
        self._store = store
        self._dialler = dialler
        self._tunnels = tunnels
        self._logbook = logbook
        self._clock = clock
        self._commanded: dict[str, asyncio.Task[Tunnel | SmgwkitError]] = {}
        self._starters: dict[str, _Starter] = {}

    async def start(self) -> None:
        self._follow_profiles()
        self._store.on_change(self._follow_profiles)
        self._store.on_change(lambda: self.emit(GatewayEvent.PROFILES_CHANGED))
        self.emit(GatewayEvent.STARTED)

    def emit(self, event: GatewayEvent) -> None:
        """Open each HKS5 tunnel that waits for this event. One that should always stand tries again on any event."""
        for starter in self._starters.values():
            if (start := starter.profiles.proxy.start) and (start.always or event in start.events):
                starter.triggered.set()

    async def open_commanded(self, profiles: TunnelProfiles) -> Tunnel:
        """HKS4. The new tunnel replaces the profile's old one, so that a renewal leaves no gap."""
        proxy = profiles.proxy
        if proxy.scenario is not HanScenario.HKS4:
            raise RefusedError(f"{proxy.id} is an {proxy.scenario} profile; only an HKS4 tunnel opens on command")
        task = self._commanded.get(proxy.id)
        if task is None or task.done():
            task = self._commanded[proxy.id] = self.spawn(self._open_or_fail(profiles))
        try:
            async with self._clock.timeout(_COMMAND_TIMEOUT_S):
                outcome = await asyncio.shield(task)
        except TimeoutError:
            raise LinkError(f"{proxy.id} is not open yet; the gateway keeps trying, and logs why") from None
        if isinstance(outcome, SmgwkitError):
            raise outcome
        return outcome

    async def _open_or_fail(self, profiles: TunnelProfiles) -> Tunnel | SmgwkitError:
        try:
            return await self._dialler.with_retries(profiles.proxy, lambda: self._open_once(profiles))
        except RefusedError as error:
            self._logbook.system("refusal", f"{profiles.proxy.id} was not opened: {error}", "W")
            return error
        except SmgwkitError as error:
            return error

    async def _open_once(self, profiles: TunnelProfiles) -> Tunnel:
        profiles = self._tunnels.check_allowed(profiles)
        dials: dict[str, Callable[[], Awaitable[Channel]]] = {
            "CLS": lambda: self._dialler.han(profiles.han),
            "EMT": lambda: self._dialler.wan(profiles.wan, profiles.wan_sni),
        }
        legs: dict[str, Channel] = {}
        try:
            for peer in ("CLS", "EMT") if profiles.proxy.scenario is HanScenario.HKS4 else ("EMT", "CLS"):
                try:
                    legs[peer] = await dials[peer]()
                except SmgwkitError as error:
                    raise LinkError(f"the leg to the {peer} failed: {error}") from error
            for peer, leg in legs.items():
                if leg.error:
                    raise LinkError(f"the leg to the {peer} failed: {leg.error}")
            for old in self._tunnels.all(profiles.proxy.id):
                old.close("a new tunnel replaces it")
            return self._tunnels.relay(self._tunnels.check_allowed(profiles), legs["CLS"], legs["EMT"])
        except BaseException:
            for leg in legs.values():
                leg.close()
            raise

    def _follow_profiles(self) -> None:
        wanted = {name: each for name, each in self._store.tunnels.items() if each.proxy.scenario is HanScenario.HKS5}
        for name, starter in list(self._starters.items()):
            if wanted.get(name) != starter.profiles and starter.task:
                starter.task.cancel()
                del self._starters[name]
        for profiles in sorted(wanted.values(), key=lambda each: -each.proxy.priority):
            is_active = all(profile.active for profile in profiles.profiles)
            if profiles.proxy.id not in self._starters and profiles.proxy.start and is_active:
                starter = self._starters[profiles.proxy.id] = _Starter(profiles)
                starter.task = self.spawn(self._watch(starter, profiles.proxy.start))

    async def _watch(self, starter: _Starter, start: StartEvent) -> None:
        profiles = starter.profiles
        if profiles.valid_from and profiles.valid_from > self._clock.now():
            await self._clock.sleep_until(profiles.valid_from)
            starter.triggered.clear()
        if start.always or start.on_activation:
            starter.triggered.set()
        while profiles.is_active_at(self._clock.now()):
            due = start.next_after(now := self._clock.now())
            await self._clock.wait(starter.triggered, None if due is None else (due - now).total_seconds())
            standing = self._tunnels.all(profiles.proxy.id)
            outcome = standing[0] if standing else await self._open_or_fail(profiles)
            began_s = self._clock.monotonic_s()
            if isinstance(outcome, Tunnel):
                await outcome.han.wait_ended()
            starter.triggered.clear()
            # A tunnel that was refused room waits for it. After its last attempt, a profile waits for an event.
            if start.always and isinstance(outcome, Tunnel | RefusedError):
                if self._clock.monotonic_s() - began_s < _SETTLED_S:
                    wait_s = profiles.proxy.retry_wait_seconds if isinstance(outcome, Tunnel) else _SETTLED_S
                    await self._clock.wait(starter.triggered, max(wait_s, MIN_RETRY_WAIT_S))
                starter.triggered.set()
