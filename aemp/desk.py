"""What an operator can order and ask. The Python API, the HTTP API and the console all come through here."""

import math
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime

from ..base.errors import InputError, StorageError
from ..base.offsets import with_offset
from ..link.clock import Clock
from ..link.protection import AempProtection, Layer
from .fleet.models import (
    CommandView,
    GroupView,
    KeysRequest,
    KeysView,
    PhaseRequest,
    Preview,
    Reading,
    Recovery,
    SiteView,
    checked,
)
from .fleet.requests import preview
from .fleet.site import Site
from .fleet.state import Fleet
from .fleet.views import begun_views, cancellation_preview, group_views, recovery_view, site_view, unwanted_easing
from .front.roster import Roster
from .sites.key_keeper import KeyKeeper
from .sites.traffic_light import TrafficLight
from .storage.recorder import Recorder
from .storage.store import Store

MAX_READINGS = 100_000


@dataclass(frozen=True)
class Desk:
    fleet: Fleet
    roster: Roster
    traffic_light: TrafficLight | None
    protection: AempProtection
    keys: KeyKeeper | None
    store: Store
    recorder: Recorder
    clock: Clock

    async def issue(self, request: PhaseRequest, issuer: str) -> CommandView:
        traffic_light = self._grid_operator()
        # Without a request_id nothing waits between this check and the command, so no other can come between.
        if cause := unwanted_easing(self.fleet, request, self._now_s()):
            raise InputError(cause)
        number = await traffic_light.issue(request, issuer)
        return await self.clock.in_thread(self.store.command, number)

    def preview(self, request: PhaseRequest) -> Preview:
        self._grid_operator()
        fleet = self.fleet
        return preview(request, fleet.sites, fleet.terms, fleet.memory.revision + 1, self._now_s())

    def preview_cancellation(self, command: int) -> Preview:
        return cancellation_preview(self.fleet, command, self._now_s())

    def recovery(self) -> Recovery:
        return recovery_view(self.fleet)

    async def confirm_recovery(self) -> Recovery:
        """Keep the learnt commands, and send the sites in doubt what the database has for them."""
        await self._grid_operator().confirm()
        return self.recovery()

    async def cancel(self, command: int) -> CommandView:
        await self.command(command)
        await self._grid_operator().cancel(command)
        return await self.command(command)

    async def command(self, command: int) -> CommandView:
        await self._catch_up()
        return await self.clock.in_thread(self.store.command, command)

    async def commands(self, limit: int = 100, before: int | None = None) -> list[CommandView]:
        """The newest first, without their deliveries."""
        await self._catch_up()
        return await self.clock.in_thread(self.store.commands, limit, before)

    async def summaries(self, commands: list[int]) -> list[CommandView]:
        """Those of these commands that are stored, without their deliveries."""

        def read() -> list[CommandView]:
            possible = (number for number in commands if 0 < number < 2**63 - 1)
            return [view for number in possible for view in self.store.commands(1, number + 1) if view.id == number]

        await self._catch_up()
        return await self.clock.in_thread(read)

    async def readings(
        self, site: str, since: datetime | None = None, until: datetime | None = None, limit: int = MAX_READINGS
    ) -> list[Reading]:
        """The newest `limit` of the span, the oldest first."""
        span_s = (with_offset(since).timestamp() if since else 0, with_offset(until).timestamp() if until else math.inf)
        await self._catch_up()
        return await self.clock.in_thread(self.store.readings, self.fleet.site(site).name, *span_s, limit)

    def site(self, name: str) -> SiteView:
        view = self.view(self.fleet.site(name))
        if keys := self.protection.site(name).status():
            view.keys = KeysView.model_validate(keys, from_attributes=True)
        return view

    def sites(self, transformer: str | None = None, substation: str | None = None) -> list[SiteView]:
        return [self.view(site) for site in self.fleet.group(transformer, substation)]

    def with_begun(self, view: SiteView) -> SiteView:
        view.begun = begun_views(self.fleet.site(view.name), self._now_s())
        return view

    def view(self, site: Site) -> SiteView:
        return site_view(self.fleet, site, self.roster.gateway_ids[site.name], self._now_s())

    def groups(self) -> list[GroupView]:
        return group_views(self.fleet, self._now_s())

    async def rotate_keys(self, site: str, layer: Layer | str = "working", compromised: bool = False) -> SiteView:
        """Begin to replace the site's key of `layer`, using the layer above. `keys.pending` is None once done."""
        self.fleet.site(site)
        if self.keys is None:
            raise InputError("this aEMP has no token; see protection.token in its config")
        request = checked(KeysRequest, {"layer": str(layer), "compromised": compromised})
        await self.keys.rotate(site, Layer(request.layer), request.compromised)
        return self.site(site)

    def _grid_operator(self) -> TrafficLight:
        if self.traffic_light is None:
            raise InputError("this aEMP is a supplier, which may send prices but no phases")
        return self.traffic_light

    def _now_s(self) -> float:
        return self.clock.now().timestamp()

    async def _catch_up(self) -> None:
        """Let a query see all that has happened. With a full disk it sees what is stored."""
        with suppress(StorageError):
            await self.recorder.saved()
