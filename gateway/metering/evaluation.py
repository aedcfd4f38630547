"""What each TAF makes of readings (TR-03109-1 v1.0, 4.2). It has no I/O and no clock."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from decimal import Decimal
from typing import Literal

from pydantic import BaseModel

from ...profiles.models.metering import Channel
from ...wire.meters.reports import Status, Value
from .obis import register_obis
from .reader import Capture, rounded
from .registers import TOTAL, Registers, channel_key
from .timetable import UNASSIGNED_TARIFF, Timetable, covers

_LONGEST_CATCH_UP = timedelta(days=400)
_LONGEST_LIVE_CATCH_UP = timedelta(days=1)  # TAF 9, 10 and 14 bill nothing, and may have a slot a second.
_CLOCK_WAS_WRONG = timedelta(days=1)


class EvaluationState(BaseModel):
    """All that an evaluation remembers between two moments, and across a restart."""

    version: Literal[1] = 1
    last: datetime | None = None
    registers: Registers = Registers()
    tariff: int | None = None
    last_sound: list[Value] = []
    beyond_threshold: set[str] = set()


@dataclass
class Outcome:
    """`kept` is for the consumer alone; `due` is for the partners too. `send_for` is why it goes now, if it does."""

    kept: list[Value] = field(default_factory=list[Value])
    due: list[Value] = field(default_factory=list[Value])
    send_for: str | None = None
    crossed_threshold: bool = False


class Evaluation:
    def __init__(self, timetable: Timetable, state: EvaluationState) -> None:
        self.state = state
        self._timetable = timetable
        self._profile = timetable.profile

    def advance(self, moment: datetime, captures: Mapping[str, Capture]) -> Outcome:
        """Take the readings of `moment`. Moments that were skipped become gaps, and none counts twice."""
        outcome, last = Outcome(), self.state.last
        if last and moment <= last < moment + _CLOCK_WAS_WRONG:
            return outcome
        if last:
            longest = _LONGEST_CATCH_UP if self._profile.taf <= 7 else _LONGEST_LIVE_CATCH_UP
            skipped = max(last, moment - longest)
            while (skipped := self._timetable.next_after(skipped)) and skipped < moment:
                self._step(skipped, {}, outcome)
        if covers(self._profile, moment):
            self._step(moment, captures, outcome)
        return outcome

    def readings(self, moment: datetime, captures: Mapping[str, Capture]) -> list[tuple[Channel, Value]]:
        """One for each channel whose meter is installed at that moment."""
        found: list[tuple[Channel, Value]] = []
        for channel in self._profile.channels:
            meter = self._timetable.meters.get(channel.meter)
            if meter and covers(meter, moment):
                values = captures[meter.id].values if meter.id in captures else ()
                reading = next((value for value in values if value.obis == channel.obis), None)
                found.append((channel, reading or self._gap(channel, moment, Status.MISSED)))
        # With no meter installed, the series still shows that a value is lacking.
        return found or [(self._profile.channels[0], self._gap(self._profile.channels[0], moment, Status.UNREACHABLE))]

    def _gap(self, channel: Channel, moment: datetime, status: Status) -> Value:
        return Value(at=moment, meter=channel.meter, obis=channel.obis, status=status)

    def _step(self, moment: datetime, captures: Mapping[str, Capture], outcome: Outcome) -> None:
        timetable, profile = self._timetable, self._profile
        readings = self.readings(moment, captures)
        values = [value for _, value in readings]
        due_before = len(outcome.due)
        if profile.taf in (1, 2):
            self._bill(moment, readings, outcome)
        elif profile.taf == 6:
            if timetable.is_day_start(moment):
                outcome.kept += values
        elif profile.taf == 7:
            if timetable.is_registration(moment) or timetable.is_meter_edge(moment) or moment == profile.valid_until:
                outcome.due += values
        else:
            self._observe(moment, values, outcome)
        is_prompt = profile.dispatch is None and len(outcome.due) > due_before
        if is_prompt or timetable.is_dispatch(moment) or moment == profile.valid_until:
            outcome.send_for = outcome.send_for or "scheduled"
        self.state.last = moment

    def _observe(self, moment: datetime, values: list[Value], outcome: Outcome) -> None:
        """TAF 9, 10 and 14: by the clock, and whenever a value passes a threshold, in either direction."""
        timetable, beyond = self._timetable, set(self.state.beyond_threshold)
        for number, threshold in enumerate(self._profile.thresholds):
            for value in values:
                if value.obis == threshold.obis and value.value is not None:
                    is_high = threshold.above is not None and float(value.value) > threshold.above
                    is_low = threshold.below is not None and float(value.value) < threshold.below
                    for side, is_beyond in (("high", is_high), ("low", is_low)):
                        (beyond.add if is_beyond else beyond.discard)(f"{number} {value.meter} {side}")
        has_crossed = beyond != self.state.beyond_threshold
        self.state.beyond_threshold = beyond
        if has_crossed:
            outcome.send_for, outcome.crossed_threshold = "threshold", True
        has_period = self._profile.registration_period_seconds is not None
        if has_crossed or (timetable.is_registration(moment) if has_period else timetable.is_dispatch(moment)):
            outcome.due += values

    def _bill(self, moment: datetime, readings: list[tuple[Channel, Value]], outcome: Outcome) -> None:
        timetable, state, registers = self._timetable, self.state, self.state.registers
        tariff, is_first = timetable.tariff_at(moment), state.last is None
        statuses = [
            registers.count(channel, meter, value, tariff, is_first=is_first)
            if (meter := timetable.meters.get(channel.meter))
            else value.status
            for channel, value in readings
        ]
        installed = {channel_key(channel) for channel, _ in readings}
        for key in registers.baselines.keys() - installed:
            registers.retire(key, timetable.meters.get(key.split()[0]))
        gap = next((status for status in statuses if status.is_gap), None)
        values = [value for _, value in readings] + self._derived(moment, readings, gap)
        if is_first or timetable.is_period_end(moment):
            # After a gap at the end, the last sound values, with their own time, are the best that is known.
            outcome.due += [*state.last_sound, *values] if gap else values
            registers.incomplete = registers.incomplete and gap is not None
        elif tariff != state.tariff or timetable.is_day_start(moment) or timetable.is_meter_edge(moment):
            outcome.kept += values
        state.tariff = tariff
        if not gap:
            state.last_sound = values

    def _derived(self, moment: datetime, readings: list[tuple[Channel, Value]], gap: Status | None) -> list[Value]:
        profile, registers = self._profile, self.state.registers
        first = readings[0][1]

        def derived(kind: Literal["sum", "register"], obis: str, number: Decimal, status: Status) -> Value:
            value = None if gap else rounded(number)
            return Value(at=moment, kind=kind, obis=obis, value=value, unit=first.unit, status=gap or status)

        numbers = [TOTAL]
        values: list[Value] = []
        if profile.taf == 2:
            numbers += sorted(
                {switch.tariff for switch in profile.switches} | registers.energy.keys() - {TOTAL} | {UNASSIGNED_TARIFF}
            )
        else:
            # At an exchange both meters are read; the sum is that of the meters which have counted until now.
            counted = [pair for pair in readings if self._has_counted(pair[0], moment)] or readings
            total = sum(
                ((-1 if each.subtract else 1) * (value.value or Decimal(0)) for each, value in counted), Decimal(0)
            )
            values.append(derived("sum", first.obis, total, Status.OK))
        status = Status.INCOMPLETE if registers.incomplete else Status.OK
        for number in numbers:
            energy = registers.energy.get(number, Decimal(0))
            values.append(derived("register", register_obis(first.obis, number), energy, status))
        return values

    def _has_counted(self, channel: Channel, moment: datetime) -> bool:
        meter = self._timetable.meters.get(channel.meter)
        return self.state.last is None or meter is None or meter.valid_from != moment
