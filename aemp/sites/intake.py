"""Taking in what sites send unasked, and the changes of the roster."""

from ...base.errors import ProtocolError
from ...link.clock import Clock
from ...wire.messages import Flexibility, GridState, Hello, Status
from ..fleet.site import Site
from ..fleet.state import Fleet
from ..front.roster import Roster
from ..storage.recorder import Recorder
from ..storage.store import Tags
from .exchange import Exchange
from .traffic_light import TrafficLight

_MAX_AHEAD_S = 86_400.0


class Intake:
    """`traffic_light` is None for a supplier."""

    def __init__(
        self,
        fleet: Fleet,
        roster: Roster,
        exchange: Exchange,
        traffic_light: TrafficLight | None,
        recorder: Recorder,
        clock: Clock,
    ) -> None:
        self._fleet = fleet
        self._roster = roster
        self._exchange = exchange
        self._traffic_light = traffic_light
        self._recorder = recorder
        self._clock = clock
        exchange.on(Status.kind, self._take_reading)
        exchange.on(Flexibility.kind, self._take_flexibility)
        exchange.on(Hello.kind, self._take_hello)
        exchange.on_trouble = self._take_trouble
        roster.on_change.append(self._take_roster)

    def _take_roster(self) -> None:
        changed = self._fleet.enrol(self._roster.sites, self._clock.now().timestamp())
        if self._traffic_light:
            self._traffic_light.announce(changed)
        self._recorder.save()
        for name, site in self._fleet.sites.items():
            if not site.connected and self._exchange.presence.fronts_of(name):
                self._exchange.welcome(name)  # A front has learnt of it first.

    def _take_trouble(self, name: str, kind: str, cause: str) -> None:
        if site := self._fleet.sites.get(name):
            way = "cannot be sent" if kind == GridState.kind else "are refused"
            site.troubles[kind] = f"its {kind} messages {way}: {cause}"

    def _take_hello(self, name: str, payload: bytes) -> None:
        if Hello.decode(payload).prices:
            self._exchange.welcome(name)
        elif self._traffic_light:
            self._traffic_light.repeat(name)

    def _take_reading(self, name: str, payload: bytes) -> None:
        site, status, now_s = self._fleet.sites[name], Status.decode(payload), self._clock.now().timestamp()
        if status.at.timestamp() > now_s + _MAX_AHEAD_S:
            raise ProtocolError(f"its reading is dated {status.at.isoformat()}; check its clock")
        phase, quota_w = self._fleet.judge.observe(site, status, now_s)
        self._recorder.batch.readings.append((_tags(site), status, phase if self._traffic_light else None, quota_w))

    def _take_flexibility(self, name: str, payload: bytes) -> None:
        site, report = self._fleet.sites[name], Flexibility.decode(payload)
        self._fleet.report_flexibility(site, report)
        self._recorder.batch.flexibility.append((_tags(site), report))


def _tags(site: Site) -> Tags:
    return {"site": site.name, "transformer": site.config.transformer, "substation": site.config.substation}
