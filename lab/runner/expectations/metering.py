"""Expectations about what has reached the passive EMP, held against the simulated meters' own registers."""

from datetime import date, timedelta
from decimal import Decimal
from itertools import pairwise
from typing import ClassVar

from pydantic import Field

from ....aemp.metering.losses import MeteringPoint, Verdict
from ....aemp.metering.receiver import ReportReceiver
from ....base.errors import InputError
from ....base.times import BERLIN
from ....wire.meters.reports import EXPORT_WH, IMPORT_WH, Status, Value
from ...laboratory import Site
from ...layout.equipment import feeder_name
from ..needs import Need, our_emp
from ..record import Seen
from ..run import Run
from ..spelling import spell_time
from ..step import Expectation, at_each

# A gateway may take this long for its attempts, and the meter counts on meanwhile.
_READING_TAKES = timedelta(seconds=30)
_RESOLUTION_WH = 0.002


def receiver_of(run: Run) -> ReportReceiver:
    if (receiver := run.lab.aemp.reports) is None:
        raise InputError("no site of this lab has `meters`")
    return receiver


def reported(run: Run, site: Site, meter: str, taf: int | None = None) -> list[Value]:
    site.equipment.meter(meter)
    point = MeteringPoint(gateway=site.plan.gateway_id, metering_point=meter)
    return [each.value for each in receiver_of(run).store.values(point) if taf in (None, each.taf)]


class _AboutMeter(Expectation):
    meter: str


class Series(_AboutMeter):
    """TAF 7 has brought each period that is due once, and each value is what the meter held then, or a marked gap."""

    name: ClassVar[str] = "series"
    needs: ClassVar[tuple[Need, ...]] = (our_emp,)

    gaps: int = Field(default=0, ge=0)
    day: date | None = None
    """Look only at the readings from this day's start to before its end."""
    readings: int | None = None

    def describe(self) -> str:
        count = "every reading" if self.readings is None else f"{self.readings} readings"
        return f"the EMP has {count} of {self.meter}{f' on {self.day}' if self.day else ''}, with {self.gaps} gaps"

    async def look(self, run: Run, since: object) -> Seen:
        return at_each(self.sites(run), lambda site: self._look_at(run, site))

    def _look_at(self, run: Run, site: Site) -> Seen:
        values = [each for each in reported(run, site, self.meter, 7) if each.obis in (IMPORT_WH, EXPORT_WH)]
        profiles = [each for each in site.plan.tunnel_profiles.evaluation if each.taf == 7]
        profile = next((each for each in profiles if each.metering_point == self.meter), None)
        if not values or profile is None:
            return Seen(False, "no TAF 7 reading has arrived")
        period = timedelta(seconds=profile.registration_period_seconds or 0)
        moments = [each.at for each in values if each.obis == values[0].obis]
        next_due = (profile.dispatch and profile.dispatch.next_after(moments[-1])) or moments[-1] + period
        if next_due < run.clock.now():
            return Seen(False, f"the readings due at {spell_time(next_due)} are lacking")
        for before, after in pairwise([run.result.started_at, *moments]):
            if after - before > period:
                return Seen(False, f"the reading after {spell_time(before)} is lacking")
        if len(set(moments)) < len(moments):
            return Seen(False, "a reading has arrived twice")
        for value in values:
            if value.value is not None and not self._was_counted(site, value):
                return Seen(False, f"the meter did not hold {value.value} Wh at {spell_time(value.at)}")
        shown = [each for each in values if self.day in (None, each.at.astimezone(BERLIN).date())]
        count, gaps = len({each.at for each in shown}), len({each.at for each in shown if each.value is None})
        return Seen(gaps == self.gaps and self.readings in (None, count), f"{count} readings, with {gaps} gaps")

    def _was_counted(self, site: Site, value: Value) -> bool:
        counts = [site.equipment.counted_wh(self.meter, at) for at in (value.at, value.at + _READING_TAKES)]
        counted_wh = [count[value.obis == EXPORT_WH] for each in counts for count in each]
        return min(counted_wh) - _RESOLUTION_WH <= float(value.value or 0) <= max(counted_wh) + _RESOLUTION_WH


class Gap(_AboutMeter):
    """Since the last action or fault, the EMP has got a gap with this status in place of a value."""

    name: ClassVar[str] = "gap"
    needs: ClassVar[tuple[Need, ...]] = (our_emp,)

    status: Status

    def describe(self) -> str:
        return f"the EMP gets a gap marked {self.status} for {self.meter}"

    async def look(self, run: Run, since: object) -> Seen:
        def at(site: Site) -> Seen:
            began = run.last_event_at
            values = [each for each in reported(run, site, self.meter) if each.at >= began]
            if gaps := [each for each in values if each.status is self.status and each.value is None]:
                return Seen(True, f"no value at {spell_time(gaps[0].at)}")
            return Seen(False, f"only {', '.join(sorted({each.status for each in values}))}" if values else "nothing")

        return at_each(self.sites(run), at)


class Reported(_AboutMeter):
    """The last value that a TAF has brought for an OBIS code."""

    name: ClassVar[str] = "reported"
    needs: ClassVar[tuple[Need, ...]] = (our_emp,)

    taf: int
    obis: str = IMPORT_WH
    value: Decimal
    tolerance: Decimal = Decimal("0.01")

    def describe(self) -> str:
        return f"TAF {self.taf} of {self.meter} brings {self.value} for {self.obis}"

    async def look(self, run: Run, since: object) -> Seen:
        def at(site: Site) -> Seen:
            values = [each for each in reported(run, site, self.meter, self.taf) if each.obis == self.obis]
            if not values:
                return Seen(False, "nothing")
            last = values[-1]
            if last.value is None:
                return Seen(False, f"a gap marked {last.status}")
            text = f"{last.value} {last.unit} at {spell_time(last.at)}"
            return Seen(abs(last.value - self.value) <= self.tolerance, text)

        return at_each(self.sites(run), at)


class Loss(_AboutMeter):
    """The EMP flags a loss behind a meter that feeds others, or with `flagged: false` has never found one."""

    name: ClassVar[str] = "loss"
    needs: ClassVar[tuple[Need, ...]] = (our_emp,)

    flagged: bool = True

    def describe(self) -> str:
        return f"the EMP flags {'a' if self.flagged else 'no'} loss behind {self.meter}"

    async def look(self, run: Run, since: object) -> Seen:
        def at(site: Site) -> Seen:
            receiver, name = receiver_of(run), feeder_name(site.name, self.meter)
            if not (feeders := [each for each in receiver.config.feeders if each.name == name]):
                raise InputError(f"{site.name} has no meter {self.meter!r} that `feeds` others")
            if (flag := receiver.flagged.get(name)) is not None:
                text = f"a {flag.verdict} of {abs(flag.loss_wh or 0):.0f} Wh up to {spell_time(flag.end)}"
                return Seen(self.flagged and flag.verdict is Verdict.LOSS, text)
            verdicts = [each.verdict for each in receiver.store.balances(feeders[0])]
            balanced, losses = verdicts.count(Verdict.BALANCED), verdicts.count(Verdict.LOSS)
            holds = not self.flagged and balanced > 0 and not losses
            return Seen(holds, f"none now; {balanced} windows were balanced, and {losses} had a loss")

        return at_each(self.sites(run), at)
