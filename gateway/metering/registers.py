"""The derived registers of TAF 1 and 2. They take only energy that one meter was seen to count."""

from datetime import datetime
from decimal import Decimal

from pydantic import BaseModel

from ...profiles.models.metering import Channel, MeterProfile
from ...wire.meters.reports import Status, Value
from .timetable import UNASSIGNED_TARIFF

TOTAL = 0
_LOW_READINGS_MEAN_RESET = 3


class Baseline(BaseModel):
    """A channel's last sound reading, and the tariff that has held ever since, or 63 if none has."""

    reading: Value
    factor: Decimal
    tariff: int
    low_readings: int = 0


class Registers(BaseModel):
    """Energy since the profile began, by register. Register 0 is the sum of all others."""

    energy: dict[int, Decimal] = {}
    baselines: dict[str, Baseline] = {}
    incomplete: bool = False

    def count(self, channel: Channel, meter: MeterProfile, reading: Value, tariff: int, *, is_first: bool) -> Status:
        """Add what the channel counted since its last sound reading; `tariff` holds from now on.

        Give the reading's status as the registers see it.
        """
        baseline = self.baselines.get(channel_key(channel))
        if reading.value is None:
            return self._bridge(baseline, tariff, reading.status)
        factor = next(wanted.factor for wanted in meter.values if wanted.obis == channel.obis)
        before = baseline.reading if baseline and baseline.factor == factor else None
        if baseline and before and before.value is not None and _same_counter(before, reading):
            energy = reading.value - before.value
            if energy >= 0 or meter.netting:
                for register in (TOTAL, baseline.tariff):
                    self.energy[register] = self.energy.get(register, Decimal(0)) + (
                        -energy if channel.subtract else energy
                    )
            else:
                # Starting afresh from one false low reading would count the whole way back up as energy.
                baseline.low_readings += 1
                if baseline.low_readings < _LOW_READINGS_MEAN_RESET:
                    return self._bridge(baseline, tariff, Status.IMPLAUSIBLE)
                self.incomplete = True
        elif baseline or not (is_first or reading.at == meter.valid_from):
            self.incomplete = True
        self.baselines[channel_key(channel)] = Baseline(reading=reading, factor=factor, tariff=tariff)
        return Status.OK

    def retire(self, key: str, meter: MeterProfile | None) -> None:
        """Forget a channel that has ended. Without its closing reading, some energy went uncounted."""
        last_read: datetime = self.baselines.pop(key).reading.at
        if meter is None or last_read != meter.valid_until:
            self.incomplete = True

    def _bridge(self, baseline: Baseline | None, tariff: int, status: Status) -> Status:
        if baseline is None:
            self.incomplete = True
        elif baseline.tariff != tariff:
            baseline.tariff = UNASSIGNED_TARIFF
        return status


def channel_key(channel: Channel) -> str:
    return f"{channel.meter} {channel.obis}"


def _same_counter(before: Value, after: Value) -> bool:
    return (before.serial, before.unit) == (after.serial, after.unit)
