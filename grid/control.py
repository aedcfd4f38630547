"""The control loop: estimate the feeder, decide, and send phase and quotas through the aEMP's HTTP API."""

import logging
import ssl
from collections.abc import Callable, Iterable
from datetime import datetime
from functools import cache
from typing import Literal, TypeVar
from zoneinfo import ZoneInfo

import httpx
from pydantic import AnyHttpUrl, AwareDatetime, BaseModel, Field, ValidationError, field_validator

from ..base.config import ConfigModel, ConfigPath, Seconds, Secret
from ..base.errors import InputError, LinkError, SmgwkitError, StorageError
from ..base.files import write_atomically
from ..base.times import BERLIN
from ..link.clock import Clock
from ..link.service import Service
from ..wire.messages import Phase, SiteName
from .control_state import Ceiling, ControlState
from .estimation import estimate_state
from .network import Network
from .network_file import read_network
from .readings import EstimatorSettings, Reading
from .readings_file import read_readings
from .traffic_light import ControlledSite, Decision, PhaseRules, SitePower, TrafficLight

log = logging.getLogger(__name__)

Answer = TypeVar("Answer", bound=BaseModel)

_HTTP_TIMEOUT_S = 10


class AempAccess(ConfigModel):
    url: AnyHttpUrl
    token: Secret
    trust: ConfigPath | None = None
    """For https: certificates to trust in place of the system's, as PEM."""

    @field_validator("token")
    @classmethod
    def _fits_a_header(cls, token: Secret) -> Secret:
        text = token.get_secret_value()
        if not (text and text.isascii() and text.isprintable() and text == text.strip()):
            raise ValueError("a token is printable ASCII, with no space around it")
        return token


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


class _Site(BaseModel):
    name: str
    phase: Phase
    max_w: float | None = None
    command: int | None = None
    power_w: float | None = None
    power_at: AwareDatetime | None = None
    increasable_w: float | None = None
    in_doubt: bool = False


class _Sites(BaseModel):
    sites: list[_Site]


class _Command(BaseModel):
    id: int
    end: AwareDatetime | None = None
    cancelled_at: AwareDatetime | None = None


_LOST = _Command(id=0)


def _is_over(ceiling: Ceiling, command: _Command, now: datetime, *, is_covered: bool) -> bool:
    """For a limit that its site no longer shows. It is covered if a command of the loop's own lies over it."""
    if command is _LOST:  # The aEMP has lost it, which lifts nothing.
        return ceiling.end is not None and ceiling.end <= now
    return not is_covered or command.cancelled_at is not None or (command.end is not None and command.end <= now)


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
        try:
            self._tls = ssl.create_default_context(cafile=config.aemp.trust)
        except OSError as error:
            raise InputError(f"{config.aemp.trust}: no PEM certificates can be read from it: {error}") from None
        self._tls.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
        self._readings = readings or self._read_file
        if readings is None and config.measurements is None:
            raise InputError("the config needs `measurements`, the CSV file of meter values")
        self.network = read_network(config.network)
        self._light = TrafficLight(self.network, config.sites, config.rules)
        self._state = ControlState.read(config.state)
        self._sent: dict[str, tuple[Phase, float | None]] = {}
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
        sites = self._fetch_sites()
        # Any command would replace the limit that such a site may hold, and that the aEMP has lost.
        steerable = [site for site in sites if not site.in_doubt]
        if not self._has_taken_over and steerable:
            self._take_over(steerable)
        self._update_ceilings(steerable, now)
        powers = {
            site.name: SitePower(site.power_w, site.increasable_w or 0)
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
            self._send(decision, steerable)
        if doubted := [site.name for site in sites if site.in_doubt]:
            raise LinkError(f"{', '.join(doubted[:10])} cannot be steered while in doubt; see: smgwkit aemp recovery")
        return decision

    def _read_file(self, network: Network, _now: datetime) -> list[Reading]:
        assert self._config.measurements
        return read_readings(self._config.measurements, network, self._config.time_zone)

    def _fetch_sites(self) -> list[_Site]:
        known = {site.name: site for site in self._call("GET", "sites", _Sites).sites}
        if unknown := [name for name in self._config.sites if name not in known]:
            raise InputError(f"the aEMP has no site named {', '.join(unknown[:10])}")
        return [known[name] for name in self._config.sites]

    def _take_over(self, sites: list[_Site]) -> None:
        """Go on from the loop's own last command, so that a restart in red does not release everything at once."""
        self._sent, self._has_taken_over = {site.name: (site.phase, site.max_w) for site in sites}, True
        own = [site for site in sites if self._state.is_own(site.name, site.command)]
        phase = max((site.phase for site in own), key=list(Phase).index, default=Phase.GREEN)
        quotas_w = {site.name: site.max_w for site in own if site.max_w is not None}
        self._light.decision = Decision(phase, quotas_w, "in force at the start")
        log.info("steering %d sites, from %s on", len(sites), phase)

    def _update_ceilings(self, sites: list[_Site], now: datetime) -> None:
        """Note the limits that someone else has set, and drop those that are over."""
        ceilings = self._state.ceilings

        @cache
        def look_up(number: int) -> _Command:
            return self._call("GET", f"commands/{number}", _Command, missing=_LOST)

        for site in sites:
            is_own, ceiling = self._state.is_own(site.name, site.command), ceilings.get(site.name)
            if not is_own:
                self._sent[site.name] = (site.phase, site.max_w)
            if is_own or site.command is None:
                if ceiling and _is_over(ceiling, look_up(ceiling.command), now, is_covered=is_own):
                    del ceilings[site.name]
            elif site.max_w is None:
                ceilings.pop(site.name, None)
            else:
                same = next((each for each in ceilings.values() if each.command == site.command), None)
                if same is None:
                    log.info(
                        "command %d is someone else's; its limit stands until it ends or is replaced", site.command
                    )
                end = (same or look_up(site.command)).end
                ceilings[site.name] = Ceiling(command=site.command, phase=site.phase, max_w=site.max_w, end=end)

    def _targets(self, decision: Decision, sites: list[_Site]) -> dict[str, tuple[Phase, float | None]]:
        """Someone else's limit may be tightened, but is never eased."""
        targets: dict[str, tuple[Phase, float | None]] = {}
        for site in sites:
            quota_w, ceiling = decision.quotas_w.get(site.name), self._state.ceilings.get(site.name)
            if ceiling and (quota_w is None or quota_w >= ceiling.max_w):
                if site.command != ceiling.command:
                    targets[site.name] = (ceiling.phase, ceiling.max_w)
            elif quota_w is not None or decision.phase is Phase.GREEN:
                targets[site.name] = (decision.phase, quota_w)
        return targets

    def _send(self, decision: Decision, sites: list[_Site]) -> None:
        targets, state = self._targets(decision, sites), self._state
        for phase in reversed(Phase):
            group = {name: target for name, target in targets.items() if target[0] is phase}
            if group.items() <= self._sent.items():
                continue
            # All get the command, also those whose quota stays: they can trade only under the same one.
            quotas_w = {name: quota_w for name, (_, quota_w) in group.items()}
            target = {"sites": list(group)} if phase is Phase.GREEN else {"quotas_w": quotas_w}
            number = self._call("POST", "commands", _Command, {"phase": phase, **target}).id
            for site in (each for each in sites if each.name in group):
                if site.command is not None and state.is_own(site.name, site.command):
                    state.former_commands[site.name] = site.command
                state.own_commands[site.name] = number
            self._sent |= group
            self._store()
            log.info("%s for %d sites: %s", phase, len(group), decision.reason)
            if not decision.guarantees_fit:
                log.warning("the guaranteed minimums alone can overload this feeder; it needs reinforcing")

    def _store(self) -> None:
        try:
            if self._config.state:
                write_atomically(self._config.state, self._state.model_dump_json())
        except StorageError as error:
            log.warning("%s; after a restart, the limits in force will count as set by hand", error)

    def _call(
        self, method: str, path: str, answer: type[Answer], body: object = None, missing: Answer | None = None
    ) -> Answer:
        url = f"{str(self._config.aemp.url).rstrip('/')}/api/v1/{path}"
        headers = {"Authorization": f"Bearer {self._config.aemp.token.get_secret_value()}"}
        try:
            response = httpx.request(
                method, url, json=body, headers=headers, timeout=_HTTP_TIMEOUT_S, verify=self._tls, trust_env=False
            )
        except httpx.HTTPError as error:
            raise LinkError(f"the aEMP at {self._config.aemp.url.host} does not answer: {error}") from error
        if response.status_code in (401, 403):
            raise InputError("the aEMP refuses the token; `aemp.token` must be one of the `web.tokens` in its config")
        if response.status_code == 404 and missing:
            return missing
        if not response.is_success:
            raise LinkError(f"the aEMP answers {method} {path} with {response.status_code}: {response.text[:200]}")
        try:
            return answer.model_validate_json(response.content)
        except ValidationError:
            raise LinkError(f"the answer to {method} {path} is not an aEMP's; check `aemp.url`") from None
