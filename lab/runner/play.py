"""Running a scenario: start a lab, play the timeline, and collect what was seen."""

import asyncio
import math
import os
from collections.abc import Callable
from contextlib import ExitStack
from datetime import UTC, datetime, time, timedelta
from pathlib import Path

from ...base.errors import InputError, SmgwkitError
from ...base.times import BERLIN
from ...link.clock import Clock, SimulatedClock
from ...link.service import collecting_garbage_rarely
from ...wire.prices.generated import generate_prices
from ...wire.prices.reading import read_price_file
from ...wire.prices.slots import PriceSlot, find_gaps, slots_between
from ..laboratory import Lab
from .feeder_watch import FeederWatch
from .observer import Observer
from .record import Result, Verdict
from .report.equipment import equipment_sections
from .review import judge_again
from .run import Run
from .scenario import Scenario
from .spelling import spell_span
from .step import Expectation, Fault
from .witnesses.choice import witness_of
from .workspace import throwaway_folder

_DEFAULT_START = datetime(2026, 1, 14, 18, tzinfo=BERLIN)
_EVENING = time(18)
_PRICES_AHEAD = timedelta(hours=72)
MAX_SPAN_S = 400 * 86_400

Progress = Callable[[Verdict], object]


class _PreparedLab(Lab):
    """Leaves its parts stopped, so that the observer sees them start."""

    def __init__(self, folder: Path, scenario: Scenario, clock: Clock) -> None:
        super().__init__(folder, scenario.file, clock)
        self._steps = [step for step, _ in scenario.steps]

    async def start(self) -> None:
        await self.prepare(
            with_detours=any(isinstance(step, Fault) and step.needs_relays for step in self._steps),
            with_tunnel_profiles=not any(step.name == "configure" for step in self._steps),
        )


async def run_scenario(
    scenario: Scenario,
    folder: Path | None = None,
    *,
    on_start: Callable[[str], object] | None = None,
    on_verdict: Progress | None = None,
    on_result: Callable[[Result], object] | None = None,
) -> list[Result]:
    """Run it once for each of its `for_hks`. The labs' files stay in `folder`, if one is given."""
    variants, results = scenario.variants(), list[Result]()
    with ExitStack() as stack:
        stack.enter_context(collecting_garbage_rarely())
        sites = len(scenario.file.all_sites) * len(variants)
        root = folder or stack.enter_context(throwaway_folder(sites, simulated=not scenario.needs_real_time))
        for variant in variants:
            own = root / f"hks{variant.file.for_hks[0]}" if len(variants) > 1 else root
            if not scenario.needs_real_time and own.exists() and any(own.iterdir()):
                raise InputError(f"{own}: a run on the simulated clock needs an empty folder")
            if on_start:
                on_start(variant.label)
            try:
                results.append(await _run_once(variant, own, on_verdict))
            except SmgwkitError as error:
                if folder or str(own) not in str(error):
                    raise
                cause = str(error).replace(f"{own}{os.sep}", "the lab's ")
                raise InputError(f"{scenario.name}: {cause}\nTo keep the lab's files, add: --dir DIR") from error
            if on_result:
                on_result(results[-1])
    return results


async def _run_once(scenario: Scenario, folder: Path, on_verdict: Progress | None) -> Result:
    file, span = scenario.file, timedelta(seconds=_planned_span_s(scenario))
    series = read_price_file(file.prices) if file.prices else None
    prices = series.slots if series else []
    tariff = None if series and series.is_retail else file.tariff
    clock = Clock() if scenario.needs_real_time else SimulatedClock(file.start or _evening_in(scenario, prices, span))
    start = clock.now()
    prices = prices or generate_prices(start, math.ceil((span + _PRICES_AHEAD) / timedelta(hours=1)), seed=file.seed)
    prices = slots_between(prices, start, start + span + _PRICES_AHEAD)
    result = Result(
        name=scenario.name,
        description=file.description,
        label=scenario.label,
        seed=file.seed,
        simulated=not scenario.needs_real_time,
        started_at=start,
        ended_at=start,
        price_source=file.prices.name if file.prices else "generated, not market data",
        prices=tariff.apply(prices) if tariff else prices,
    )
    lab = _PreparedLab(folder, scenario, clock)
    async with lab, Observer(lab, result) as observer:
        feeder = FeederWatch(file.feeder, lab) if file.feeder else None
        run = Run(lab, observer, result, feeder=feeder)
        playing = asyncio.create_task(_play(scenario, run, on_verdict))
        try:
            if isinstance(clock, SimulatedClock):
                await clock.advance(2 * MAX_SPAN_S, until=lambda: playing.done() or lab.failure or observer.failure)
            if not (lab.failure or observer.failure):
                await playing
        finally:
            playing.cancel()
        result.ended_at = clock.now()
        for name, site in lab.sites.items():
            witness = witness_of(run, site)
            result.power[name], result.sources[name] = witness.spans(), witness.source
        result.sections += [feeder.report(result)] if feeder else []
        result.sections += equipment_sections(run)
    return result


async def _play(scenario: Scenario, run: Run, on_verdict: Progress | None) -> None:
    clock, verdicts = run.clock, run.result.verdicts
    await run.lab.start_parts()
    began_s, reported = clock.monotonic_s(), 0

    def report() -> int:
        if on_verdict:
            for verdict in verdicts[reported:]:
                on_verdict(verdict)
        return len(verdicts)

    run.observer.orders_changed()
    for step, location in scenario.steps:
        due_s = max(clock.monotonic_s() + step.after, began_s + (step.at or 0))
        await clock.sleep(max(0, due_s - clock.monotonic_s()))  # Even a sleep of 0 lets a simulated lab come to rest.
        await step.play(run, location)
        reported = report()
    for former, failure in await judge_again(run):
        verdicts[next(place for place, each in enumerate(verdicts) if each is former)] = failure
        if on_verdict:
            on_verdict(failure)
    criteria = [step.criterion for step, _ in scenario.steps if isinstance(step, Fault)]
    for fault, criterion in zip(run.result.faults, criteria, strict=True):
        observed = f"{fault.evidence} (1 of {fault.fired})" if fault.fired else "it had no effect"
        expected = f"the fault {fault.name} fires"
        verdicts.append(Verdict(criterion, expected, observed, fault.started_at, fault.fired > 0, fault.location))
    report()


def _planned_span_s(scenario: Scenario) -> float:
    """The longest that the timeline can take."""
    span_s = 0.0
    for step, location in scenario.steps:
        span_s = max(span_s + step.after, step.at or 0)
        span_s += step.within + step.during if isinstance(step, Expectation) else 0
        if span_s > MAX_SPAN_S:
            raise InputError(f"{location}: the timeline is longer than the limit of {MAX_SPAN_S // 86_400} days")
    return span_s


def _evening_in(scenario: Scenario, prices: list[PriceSlot], span: timedelta) -> datetime:
    """The first evening from which the prices cover the run, or else the first such moment."""
    if not prices:
        return _DEFAULT_START
    days = sorted({slot.start.astimezone(BERLIN).date() for slot in prices})
    evenings = [datetime.combine(day, _EVENING, BERLIN).astimezone(UTC) for day in days]
    gaps = find_gaps(prices)
    for start in (*evenings, prices[0].start, *(gap.end for gap in gaps)):
        inside = prices[0].start <= start and start + span <= prices[-1].end
        if inside and not any(gap.start < start + span and start < gap.end for gap in gaps):
            return start
    raise InputError(
        f"{scenario.file.prices}: the run needs prices for {spell_span(span.total_seconds())} in one piece"
    )
