"""What one aEMP gets to see, and when. Nothing leaves the house that `share` does not name."""

import asyncio
import math
from collections.abc import Sequence
from datetime import datetime
from typing import NamedTuple, Protocol

from ....link.clock import Clock
from ....link.rate import TokenBucket
from ....link.service import Service
from ....wire.flexibility import ChangeFilter
from ....wire.messages import Flexibility, Status, is_plausible
from ...control.limits import Demand, Limits
from ...control.reading import SLACK_S, Reading
from ...control.witness import Evidence
from ...loop.controller import Controller
from ...records.obedience import Recorder
from .config import Shared
from .outbox import Outbox
from .uplink import Uplink

# An estimate is often followed by a measurement at once. After the second time, a guess goes out in place of either.
_WAIT_FOR_MEASUREMENT_S, _LONGEST_WAIT_S = 15.0, 40.0
_JUST_MEASURED_S = 1.0
# No rounding can put a reading this much later before the moment itself.
_CLEARLY_LATER_S = 0.01
_LARGE_W, _LARGE_SHARE = 500, 0.1
_NOISE_W, _NOISE_SHARE = 20, 0.05


class ChargeState(Protocol):
    departure: datetime | None

    @property
    def remaining_kwh(self) -> float: ...


class CarState(Protocol):
    """As much of a wallbox as an aEMP can get to see."""

    @property
    def plugged(self) -> bool: ...

    @property
    def running_charge(self) -> ChargeState | None: ...


class _Wanted(NamedTuple):
    """A reading from `from_s` or later, which has been waited for since `since_s`."""

    from_s: float
    since_s: float

    @property
    def moments_s(self) -> tuple[float, ...]:
        return self.from_s, self.since_s + _WAIT_FOR_MEASUREMENT_S, self.since_s + _LONGEST_WAIT_S

    def takes(self, evidence: Evidence) -> bool:
        return evidence.reading.is_since(self.from_s)


class Reporter(Service):
    """Its readings come from the record's own witness, so the aEMP and the record judge the same figures."""

    def __init__(
        self,
        uplink: Uplink,
        outbox: Outbox,
        controller: Controller,
        limits: Limits,
        recorder: Recorder,
        cars: Sequence[CarState],
        clock: Clock,
    ) -> None:
        super().__init__()
        self._outbox = outbox
        self._uplink = uplink
        self._shared = frozenset(uplink.config.shared)
        self._controller = controller
        self._limits = limits
        self._recorder = recorder
        self._witness = recorder.witness(uplink.name, uplink.config.scope)
        self._cars = cars
        self._clock = clock
        self._demand: Demand | None = None
        self._wanted: _Wanted | None = None
        self._sent: Evidence | None = None
        self._sent_until_s = -math.inf  # Of the witness's readings, so without guesses.
        self._periodic_s = clock.monotonic_s()
        self._has_new_times = asyncio.Event()
        self._extra_readings = TokenBucket(per_second=1 / 60, burst=5)
        self._changes = ChangeFilter()
        self._flexibility_has_jumped = False
        self._reducible_w = 0.0

    async def start(self) -> None:
        await self.add(self._outbox)
        self._controller.listeners.append(self._observe)
        self._uplink.on_connect.append(self._connected)
        if self._shared - {Shared.FLEXIBILITY}:
            self.spawn(self._keep_time())

    def report_soon(self) -> None:
        """See to it that the aEMP gets a reading from after now. One that is already due serves for that."""
        self._want(self._clock.monotonic_s() + _CLEARLY_LATER_S)

    def _connected(self) -> None:
        self._changes.reset()
        self._report_flexibility()
        self._want(self._clock.monotonic_s())

    def _observe(self) -> None:
        now_s, demand = self._clock.monotonic_s(), self._controller.in_force.of(self._uplink.name)
        if demand != self._demand:
            self._demand = demand
            self._want(now_s)
        self._report_flexibility()
        if Shared.POWER not in self._shared:
            return
        if (decisive := self._recorder.decisive.get(self._uplink.name)) and self._is_new(decisive.reading):
            self._send(decisive)
        if self._wanted is None and self._has_jumped(now_s) and self._extra_readings.take(now_s):
            self._want(now_s - _JUST_MEASURED_S)
        self._send_if_ready(now_s)

    def _has_jumped(self, now_s: float) -> bool:
        """The aEMP's latest figure no longer shows the site as it is."""
        if self._sent is None or not self._uplink.connected:
            return False
        sent, present = self._sent.reading, self._witness.count(now_s)
        has_other_quality = self._is_new(present) and present.is_measured != sent.is_measured
        return _is_large(sent.known_w, present.known_w) or has_other_quality or self._flexibility_has_jumped

    def _is_new(self, reading: Reading) -> bool:
        return reading.at_s > self._sent_until_s and reading.is_since(self._witness.counts_from_s)

    def _want(self, from_s: float) -> None:
        now_s, wanted = self._clock.monotonic_s(), self._wanted
        from_s = max(from_s, self._witness.counts_from_s, wanted.from_s if wanted else -math.inf)
        self._wanted = _Wanted(from_s, wanted.since_s if wanted else now_s)
        if Shared.POWER in self._shared:
            self._witness.ask(from_s, now_s)
        self._has_new_times.set()

    async def _keep_time(self) -> None:
        config, clock = self._uplink.config, self._clock
        while True:
            is_limited = self._demand is not None and self._demand.is_limit
            periodic_s = self._periodic_s + (config.limited_status_seconds if is_limited else config.status_seconds)
            if (now_s := clock.monotonic_s()) + SLACK_S >= periodic_s:
                self._periodic_s = now_s
                if self._wanted is None:
                    self._want(now_s - _JUST_MEASURED_S)
                continue
            if self._wanted and Shared.POWER in self._shared:
                self._controller.update()  # A site with nothing to measure brings no news by itself.
            elif self._wanted:
                self._send(Evidence(Reading(at_s=math.inf), clock.now()))
            self._has_new_times.clear()
            moments_s = [each for each in (self._wanted.moments_s if self._wanted else ()) if each > now_s + SLACK_S]
            await clock.wait(self._has_new_times, min([periodic_s, *moments_s]) - now_s)

    def _send_if_ready(self, now_s: float) -> None:
        if (wanted := self._wanted) is None:
            return
        latest, waited_s = self._witness.latest, now_s + SLACK_S - wanted.since_s
        if latest and not self._is_new(latest.reading):
            latest = None
        if waited_s >= _LONGEST_WAIT_S:
            self._wanted = None
            self._send(latest or self._witness.guess(self._clock.now(), now_s))
        elif latest and wanted.takes(latest) and (latest.reading.is_measured or waited_s >= _WAIT_FOR_MEASUREMENT_S):
            self._send(latest)

    def _send(self, evidence: Evidence) -> None:
        self._sent, self._flexibility_has_jumped = evidence, False
        if evidence is self._witness.latest:
            self._sent_until_s = evidence.reading.at_s
        if self._wanted and self._wanted.takes(evidence):
            self._wanted = None
        if self._uplink.stamp() and is_plausible(evidence.at):
            self._outbox.put(self._status(*evidence))

    def _status(self, reading: Reading, at: datetime) -> Status:
        order = self._limits.orders.get(self._uplink.name)
        return Status(
            at=at,
            power_w=reading.power_w if reading.is_measured else None,
            estimated_w=None if reading.is_measured else reading.power_w,
            least_w=reading.least_w,
            grid_id=order.id if order else None,
            limit_w=self._controller.in_force.max_w if Shared.POWER in self._shared else None,
            details=self._details(),
        )

    def _details(self) -> dict[str, float | bool | str]:
        details: dict[str, float | bool | str] = {}
        if Shared.PLUGGED in self._shared:
            details["cars_plugged"] = sum(car.plugged for car in self._cars)
        if Shared.CHARGE in self._shared:
            charges = [car.running_charge for car in self._cars if car.running_charge]
            details["remaining_kwh"] = round(sum(charge.remaining_kwh for charge in charges), 2)
            if departures := [charge.departure for charge in charges if charge.departure]:
                details["departure"] = min(departures).isoformat()
        if Shared.HOUSE_POWER in self._shared and self._controller.house_w is not None:
            details["house_w"] = self._controller.house_w
        return details

    def _report_flexibility(self) -> None:
        if Shared.FLEXIBILITY not in self._shared or not self._uplink.connected:
            return
        devices = self._controller.devices
        reducible_w = sum(device.reducible_w for device in devices)
        increasable_w = sum(device.increasable_w for device in devices)
        # Any step away from zero passes the filter, so a meter's noise around zero must count as zero.
        noise_w = max(_NOISE_W, _NOISE_SHARE * (reducible_w + increasable_w))
        values_w = [round(each_w) if each_w > noise_w else 0 for each_w in (reducible_w, increasable_w)]
        if (now := self._uplink.stamp()) and self._changes.passes(*values_w):
            self._uplink.send(Flexibility(at=now, reducible_w=values_w[0], increasable_w=values_w[1]))
            if _is_large(self._reducible_w, reducible_w):
                self._reducible_w, self._flexibility_has_jumped = reducible_w, True


def _is_large(before_w: float, after_w: float) -> bool:
    return abs(after_w - before_w) > max(_LARGE_W, _LARGE_SHARE * abs(before_w))
