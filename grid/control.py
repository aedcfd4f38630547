"""The control loop: estimate the feeder, decide, and send phase and quotas through the aEMP's HTTP API."""

import logging
from collections.abc import Callable, Iterable
from datetime import datetime
from typing import Literal
from zoneinfo import ZoneInfo

from pydantic import Field

from ..base.config import ConfigModel, ConfigPath, Seconds
from ..base.errors import InputError, LinkError, SmgwkitError
from ..base.times import BERLIN
from ..link.clock import Clock
from ..link.service import Service
from ..wire.messages import SiteName
from .aemp_api import AempAccess, AempApi
from .estimation import estimate_state
from .network import Network
from .network_file import read_network
from .readings import EstimatorSettings, Reading
from .readings_file import read_readings
from .steering import Steering
from .traffic_light import ControlledSite, Decision, PhaseRules, SitePower, TrafficLight

log = logging.getLogger(__name__)


class GridControlConfig(ConfigModel):
    version: Literal[1] = 1
    network: ConfigPath
    measurements: ConfigPath | None = None
    """A CSV file that another program keeps current. It is read again in every step."""
    time_zone: ZoneInfo = BERLIN
    """Of times in that file that have no offset."""
    state: ConfigPath | None = None
    """Where the loop notes its own commands. Without it, a new loop takes every limit in force for set by hand."""
    aemp: AempAccess
    sites: dict[SiteName, ControlledSite] = Field(min_length=1, max_length=2000)
    interval_seconds: Seconds = Field(default=60, ge=1)
    rules: PhaseRules = PhaseRules()
    estimator: EstimatorSettings = EstimatorSettings()


class GridControl(Service):
    """`readings` takes the place of the measurements file. It is called in a thread, with the network and the time."""

    def __init__(
        self,
        config: GridControlConfig,
        clock: Clock | None = None,
        readings: Callable[[Network, datetime], Iterable[Reading]] | None = None,
    ) -> None:
        super().__init__()
        self.last_error: str | None = None
        self.on_step: list[Callable[[], object]] = []
        self._config = config
        self._clock = clock or Clock()
        api = AempApi(config.aemp)
        self._readings = readings or self._read_file
        if readings is None and config.measurements is None:
            raise InputError("the config needs `measurements`, the CSV file of meter values")
        self.network = read_network(config.network)
        self._light = TrafficLight(self.network, config.sites, config.rules)
        self._steering = Steering(api, config.sites, config.state)
        self._has_taken_over = False

    @property
    def decision(self) -> Decision:
        return self._light.decision

    async def start(self) -> None:
        self.spawn(self._run())

    async def _run(self) -> None:
        while True:
            try:
                await self._clock.in_thread(self.step, self._clock.now())
                self.last_error = None
            except SmgwkitError as error:
                if str(error) != self.last_error:
                    log.warning("the phase stays as it is: %s", error)
                self.last_error = str(error)
            for callback in self.on_step:
                callback()
            await self._clock.sleep(self._config.interval_seconds)

    def step(self, now: datetime, *, send: bool = True) -> Decision:
        """One round. It blocks. Where it raises, nothing was guessed, and the next round makes up for it."""
        sites = self._steering.look(now)
        if not self._has_taken_over and (steerable := [site for site in sites if not site.in_doubt]):
            # So that a restart in red does not release everything at once.
            self._light.decision, self._has_taken_over = self._steering.last_decision(steerable), True
            log.info("steering %d sites, from %s on", len(steerable), self.decision.phase)
        powers = {
            site.name: SitePower(site.power_w, site.increasable_w or 0, self._steering.limit_w(site))
            for site in sites
            if site.power_w is not None
            and site.power_at
            and (now - site.power_at).total_seconds() <= self._config.estimator.live_seconds
        }
        readings = self._readings(self.network, now)
        estimate = estimate_state(
            self.network, readings, now, self._config.estimator, self._light.controlled_kw(powers)
        )
        for suspect in estimate.suspects:
            log.warning("other live values contradict the %s; check that meter", suspect)
        decision = self._light.decide(estimate, powers)
        if send:
            self._steering.send(decision, sites, now)
        if doubted := [site.name for site in sites if site.in_doubt]:
            raise LinkError(f"{', '.join(doubted[:10])} cannot be steered while in doubt; see: smgwkit aemp recovery")
        return decision

    def _read_file(self, network: Network, _now: datetime) -> list[Reading]:
        assert self._config.measurements
        return read_readings(self._config.measurements, network, self._config.time_zone)
