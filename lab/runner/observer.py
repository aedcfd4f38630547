"""Watching a lab from outside its programs' logic: tunnels, messages, log lines and what the aEMP has ordered."""

import asyncio
import logging
from collections.abc import Callable
from functools import partial

from ...base.text import printable
from ...gateway import Gateway
from ...gateway.tunnels import Tunnel
from ...link.service import Service
from ...link.tunnel.channel import Channel
from ...link.tunnel.trace import TraceEvent, tracing
from ..laboratory import Lab, Site
from ..part import current_part
from .readings import ReadingTap
from .record import LogLine, Message, Ordered, Result, TunnelRecord

MAX_TRACED_SITES = 3
_MAX_KEPT = 200_000
_SAMPLE_S = 60.0
_REAL_TIME_SAMPLE_S = 1.0  # Someone may give orders at the console.


class Observer(Service):
    def __init__(self, lab: Lab, result: Result, *, owns_process: bool = True) -> None:
        """Without `owns_process` it leaves logging and tracing alone, and the caller passes events to `take_event`."""
        super().__init__()
        self.on_log: list[Callable[[LogLine], object]] = []
        self.on_tunnel: list[Callable[[TunnelRecord], object]] = []
        self.traced = list(lab.sites)[:MAX_TRACED_SITES]
        self._lab = lab
        self._result = result
        self._open: dict[Tunnel, TunnelRecord] = {}
        self._changed = asyncio.Event()
        self._stopped = False
        self._owns_process = owns_process

    async def start(self) -> None:
        for site in self._lab.sites.values():
            site.gateway.on_start.append(partial(self._watch_tunnels, site))
        own = [site.name for site in self._lab.sites.values() if site.ems.program]
        tap = ReadingTap({name: self._result.readings.setdefault(name, []) for name in own}, self._lab.clock)
        for aemp in self._lab.aemps.values() if own else ():
            aemp.on_start.append(tap.listen_at)
        if self._owns_process:
            self._watch_process()
        self.spawn(self._keep_sampling())

    def _watch_process(self) -> None:
        logger, handler = logging.getLogger("smgwkit"), _Handler(self._take_log_line)
        self.cleanup.callback(logger.setLevel, logger.level)
        self.cleanup.callback(logger.removeHandler, handler)
        logger.setLevel(logging.INFO)
        logger.addHandler(handler)
        for site in self._lab.sites.values():
            if site.name in self.traced:
                site.gateway.surroundings.append(partial(tracing, partial(self.take_event, site), party="gateway"))

    async def stop(self) -> None:
        """What the lab's own stop then causes is no part of the run."""
        self._stopped = True
        await super().stop()

    def orders_changed(self) -> None:
        self._sample()
        self._changed.set()

    def _sample(self) -> float | None:
        """Note each site's phase and quota now, and return the seconds until the next announced change."""
        dues_s: list[float] = []
        running = [part for part in self._lab.aemps.values() if part.is_running and not part.program]
        for part in [each for each in running if each.service.traffic_light][:1]:
            for view in part.service.sites():
                history = self._result.ordered.setdefault(view.name, [])
                if not history or history[-1][1:] != (view.phase, view.max_w):
                    history.append(Ordered(self._lab.clock.now(), view.phase, view.max_w))
                if view.next_change:  # By the aEMP's own clock, which a fault may have set wrong.
                    dues_s.append(max(0, (view.next_change - part.clock.now()).total_seconds()))
        return min(dues_s, default=None)

    async def _keep_sampling(self) -> None:
        while True:
            self._changed.clear()
            due_s = self._sample()
            # A moment after the change, so that the aEMP's own timer has fired.
            waits_s = [] if due_s is None else [due_s + 0.001]
            if self._result.faults or not self._result.simulated:  # Otherwise no order changes without our knowing.
                waits_s.append(_SAMPLE_S if self._result.simulated else _REAL_TIME_SAMPLE_S)
            await self._lab.clock.wait(self._changed, min(waits_s, default=None))

    def _watch_tunnels(self, site: Site, gateway: Gateway) -> None:
        gateway.tunnels.observers.append(partial(self._take_tunnel, site))
        for tunnel in gateway.tunnels.all():
            self._take_tunnel(site, tunnel)

    def _take_tunnel(self, site: Site, tunnel: Tunnel) -> None:
        if self._stopped:
            return
        now, proxy = self._lab.clock.now(), tunnel.profiles.proxy
        if record := self._open.pop(tunnel, None):
            record.closed_at, record.reason = now, tunnel.end_reason
        else:
            record = TunnelRecord(site.name, proxy.emt_id, proxy.scenario, _tls(tunnel.han), _tls(tunnel.wan), now)
            self._open[tunnel] = record
            self._result.tunnels.append(record)
        for callback in list(self.on_tunnel):
            callback(record)

    def take_event(self, site: Site, event: TraceEvent) -> None:
        is_noise = event.layer == "frame" or event.summary.startswith("PING")
        if not (is_noise or self._stopped) and len(self._result.messages) < _MAX_KEPT:
            blueprint = self._lab.blueprint
            peers = {"gwa": blueprint.gwa["management"], **{each.spec.name: each.address for each in blueprint.aemps}}
            if blueprint.emp and site.plan.dialled(blueprint.emp) == event.peer:
                peers[blueprint.aemps[0].spec.name] = blueprint.emp
            peer = next((name for name, address in peers.items() if site.plan.dialled(address) == event.peer), "ems")
            self._result.messages.append(Message(site.name, peer, event))

    def _take_log_line(self, message: str) -> None:
        line = LogLine(self._lab.clock.now(), current_part.get(), printable(message))
        if len(self._result.log) < _MAX_KEPT:
            self._result.log.append(line)
        for callback in list(self.on_log):
            callback(line)


class _Handler(logging.Handler):
    def __init__(self, take: Callable[[str], None]) -> None:
        super().__init__()
        self._take = take

    def emit(self, record: logging.LogRecord) -> None:
        self._take(record.getMessage())


def _tls(channel: Channel) -> str:
    parameters = channel.tls.parameters
    return f"{parameters.version} {parameters.suite} {parameters.group}"
