"""The metering side as one service: it reads meters when profiles want it, and stores the moments in order."""

import asyncio
import logging
from collections.abc import Iterable
from dataclasses import dataclass, replace
from datetime import date, datetime, timedelta

from ...base.errors import RefusedError, StorageError
from ...base.times import next_multiple
from ...link.administration.management import decode
from ...link.administration.readout import ReadoutRequest, ReadoutResult
from ...link.clock import Clock
from ...link.service import Service
from ...link.tunnel.credentials import Credentials
from ...profiles.models.metering import EvaluationProfile, MeterProfile
from ...profiles.models.schedule import GatewayEvent
from ...wire.meters.reports import Status, Value
from ..config import GatewayConfig
from ..logbook import Level
from ..management import Command, CommandHandler
from .consumer import MAX_ROWS, ConsumerInterface
from .evaluation import Evaluation, EvaluationState
from .host import Host
from .outbox import Outbox
from .reader import Capture, MeterReader
from .store import SIX_WEEKS, Changes, MeteringStore
from .timetable import Timetable, covers, first_covered, is_multiple

log = logging.getLogger(__name__)

_CLOCK_CHECK_S = 300.0  # The time of day can be set while we wait.
_STORED_EVERY_S = 60.0  # Faster readings are served live, and stored only where an evaluation wants them.
_PROMPT = timedelta(seconds=1)


@dataclass(frozen=True)
class _Moment:
    at: datetime
    timetables: list[Timetable]
    captures: "asyncio.Task[dict[str, Capture]]"


class Metering(Service):
    def __init__(self, config: GatewayConfig, host: Host, clock: Clock) -> None:
        super().__init__()
        self.consumer_interface: ConsumerInterface | None = None
        self._config = config
        self._host = host
        self._clock = clock
        self._reader = MeterReader(clock)
        self._latest: dict[str, Capture] = {}
        self._moments: asyncio.Queue[_Moment | datetime] = asyncio.Queue()
        self._replan = asyncio.Event()
        self._take_profiles()

    async def start(self) -> None:
        self.store = MeteringStore(self._config.state / "metering.db")
        self.cleanup.callback(self.store.close)
        self._outbox = await self.add(Outbox(self.store, self._host, self._clock))
        if consumers := self._config.consumer_interface:
            keys = self._config.han_keys or self._config.keys
            policy = replace(self._host.keys.han_policy, require_client_certificate=False)
            credentials = Credentials(keys / "han.crt", keys / "han.key", self._config, policy)
            interface = ConsumerInterface(consumers, credentials, self.store, self.current, self._host, self._clock)
            self.consumer_interface = await self.add(interface)
        self._host.profile_store.on_change(self._profiles_changed)
        self._settle_ended()
        self.spawn(self._keep_time())
        self.spawn(self._store_moments())

    def routes(self) -> dict[tuple[str, str], CommandHandler]:
        return {("POST", "/smgw/readout"): self._command_readout}

    async def _command_readout(self, command: Command) -> bytes:
        asked = decode(ReadoutRequest, command.body)
        return ReadoutResult(values=await self.send_readout(asked.profile, asked.reason, asked.day)).encode()

    def _profiles_changed(self) -> None:
        self._take_profiles()
        self._replan.set()
        self._outbox.profiles_changed()
        self._settle_ended()

    def _settle_ended(self) -> None:
        """It waits its turn behind the moments that are being read."""
        self._moments.put_nowait(self._clock.now() - _PROMPT)

    def _take_profiles(self) -> None:
        self._meters = {meter.id: meter for meter in self._host.profiles.meter}
        self._timetables = [Timetable(profile, self._meters) for profile in self._host.profiles.evaluation]
        self._latest = {name: each for name, each in self._latest.items() if self._meters.get(name) == each.profile}

    def current(self, consumer: str) -> list[Value]:
        """The last reading, or gap, of each of a consumer's meters."""
        now = self._clock.now()
        captures = [each for each in self._latest.values() if each.profile.consumer_id == consumer]
        return [value for capture in captures if capture.profile.is_active_at(now) for value in capture.values]

    async def send_readout(self, profile_id: str, reason: str, day: date | None = None) -> int:
        """Queue what the administrator asks for: TAF 6's values of a day, or TAF 9, 10 or 14's of now.

        Give the number of values.
        """
        now = self._clock.now()
        timetable = next((each for each in self._timetables if each.profile.id == profile_id), None)
        if timetable is None or not timetable.profile.is_active_at(now):
            raise RefusedError(f"there is no active evaluation profile {profile_id!r}")
        profile = timetable.profile
        if profile.taf not in (6, 9, 10, 14):
            raise RefusedError(f"TAF {profile.taf} sends by its schedule only")
        if (profile.taf == 6) != (day is not None):
            raise RefusedError("a readout of TAF 6 needs a day, and no other takes one")
        if day:
            if not (now - SIX_WEEKS).date() <= day <= (now + timedelta(days=1)).date():
                raise RefusedError(f"TAF 6 keeps six weeks, and {day} is not among them")
            values = await self._clock.in_thread(self._values_of_day, profile, timetable.day_start(day))
        else:
            captures = await self._capture(timetable.meters.values(), now)
            values = [value for _, value in Evaluation(timetable, EvaluationState()).readings(now, captures)]
        await self._clock.in_thread(self.store.queue, profile, values, f"on request: {reason}"[:256], now)
        message = f"the administrator asked for TAF {profile.taf} values of {day or 'now'}: {reason}"
        self._host.logbook.consumer(profile.consumer_id, "readout", message, subject=profile.id)
        await self._outbox.look_for_reports()
        return len(values)

    def _values_of_day(self, profile: EvaluationProfile, at: datetime) -> list[Value]:
        """The day's readings, and the registers of the same consumer and metering point."""
        entries = self.store.entries(profile.consumer_id, at, at, MAX_ROWS)
        readings = [value for name, value in entries if name == profile.id]
        if not readings:
            raise RefusedError(f"{profile.id!r} holds no values for {at.isoformat()}")
        related = {
            each.profile.id for each in self._timetables if each.profile.metering_point == profile.metering_point
        }
        return readings + [value for name, value in entries if name in related and value.kind == "register"]

    async def _keep_time(self) -> None:
        begun: datetime | None = None
        while True:
            self._replan.clear()
            now = self._clock.now()
            # Look back a little, so that a moment is not lost to a busy loop, but never begin one twice.
            after = now - _PROMPT
            if begun and after < begun <= now + _PROMPT:
                after = begun
            meters = {
                name: first_covered(each, after, [next_multiple(after, each.interval_seconds)])
                for name, each in self._meters.items()
            }
            evaluations = [(each, each.next_after(after)) for each in self._timetables]
            at = min((each for each in (*meters.values(), *(due for _, due in evaluations)) if each), default=None)
            if at is None:
                await self._replan.wait()
            elif await self._wait_until(at, now):
                timetables = [each for each, due in evaluations if due == at]
                names = {name for name, due in meters.items() if due == at}.union(*(each.meters for each in timetables))
                capturing = self.spawn(self._capture([self._meters[name] for name in sorted(names)], at))
                self._moments.put_nowait(_Moment(at, timetables, capturing))
                begun = at
                if self._clock.now() - at > _PROMPT:  # The clock may have jumped past a profile's end.
                    self._settle_ended()

    async def _wait_until(self, at: datetime, planned_at: datetime) -> bool:
        """False if the plan no longer holds: the profiles changed, or the clock was set back."""
        while (now := self._clock.now()) < at:
            wait_s = min((at - now).total_seconds(), _CLOCK_CHECK_S)
            if now < planned_at or await self._clock.wait(self._replan, wait_s):
                return False
        return not self._replan.is_set()

    async def _capture(self, meters: Iterable[MeterProfile], at: datetime) -> dict[str, Capture]:
        captures = await asyncio.gather(*(self._capture_one(meter, at) for meter in meters if covers(meter, at)))
        return {capture.profile.id: capture for capture in captures}

    async def _capture_one(self, meter: MeterProfile, at: datetime) -> Capture:
        capture = await self._reader.capture(meter, at)
        before = self._latest.get(meter.id)
        # Waiting behind its own slow readout says nothing new about a meter.
        if self._meters.get(meter.id) == meter and capture.values[0].status is not Status.MISSED:
            self._latest[meter.id] = capture
            if capture.fault and not (before and before.fault):
                self._tell(meter, "meter-fault", f"meter {meter.id}: {capture.fault}", "E")
                self._host.emit(GatewayEvent.METER_FAULT)
            elif before and before.fault and not capture.fault:
                self._tell(meter, "meter-recovered", f"meter {meter.id} gives sound values again")
        return capture

    def _tell(self, meter: MeterProfile, event: str, message: str, level: Level = "I") -> None:
        self._host.logbook.system(event, message, level, subject=meter.id)
        self._host.logbook.calibration(event, message, level, subject=meter.id)
        if meter.consumer_id:
            self._host.logbook.consumer(meter.consumer_id, event, message, level, subject=meter.id)

    async def _store_moments(self) -> None:
        while work := await self._moments.get():
            try:
                if isinstance(work, datetime):
                    await self._act_on(await self._clock.in_thread(self.store.settle_ended, self._timetables, work))
                else:
                    await self._store_moment(work)
            except StorageError as error:
                log.error("readings could not be stored, and will show as a gap: %s", error)

    async def _store_moment(self, moment: _Moment) -> None:
        wanted = {name for timetable in moment.timetables for name in timetable.meters}
        is_stored_anyway = is_multiple(moment.at, _STORED_EVERY_S)
        captures = {
            name: capture
            for name, capture in (await moment.captures).items()
            if is_stored_anyway or name in wanted or capture.profile.interval_seconds >= _STORED_EVERY_S
        }
        if captures or moment.timetables:
            await self._act_on(await self._clock.in_thread(self.store.record, moment.at, captures, moment.timetables))

    async def _act_on(self, changes: Changes) -> None:
        for capture, old_serial in changes.exchanged:
            message = f"meter {capture.profile.id} was {old_serial} and is now {capture.serial}"
            self._tell(capture.profile, "meter-exchanged", message)
        if changes.crossed_threshold:
            self._host.emit(GatewayEvent.THRESHOLD_CROSSED)
        if changes.queued:
            await self._outbox.look_for_reports()
