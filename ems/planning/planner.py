"""Choose the way to plan, and put the answer together."""

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from .answer import Plan, Violation
from .device import Device
from .program import UnsolvedError
from .request import PlanRequest, build_site
from .site import Run, Site, count_starts, total_kwh
from .solver import Solver

_REPORTED_FROM_W = 0.5


@dataclass(frozen=True)
class Schedule:
    """The runs of each of a request's `all_devices`, and how they were found."""

    runs: list[list[Run]]
    method: Literal["sorted", "solver", "fallback", "uncontrolled"]
    is_optimal: bool = False
    note: str | None = None


def plan(request: PlanRequest, *, time_limit_s: float = 10.0) -> Plan:
    """The plan of least cost. If the time does not suffice, a simpler plan that still obeys the limits."""
    deadline = time.monotonic() + time_limit_s
    site = build_site(request)
    return describe(request, site, find_schedule(site, request.all_devices, deadline))


def find_schedule(site: Site, devices: Sequence[Device], deadline: float) -> Schedule:
    """`deadline` is a time of `time.monotonic`."""
    free = [device for device in devices if not device.is_steered()]
    free_runs = uncontrolled_schedule(site, free).runs if free else []
    schedule = _steer(loaded_with(site, free, free_runs), [each for each in devices if each.is_steered()], deadline)
    runs = {True: iter(schedule.runs), False: iter(free_runs)}
    return replace(schedule, runs=[next(runs[device.is_steered()]) for device in devices])


def _steer(site: Site, devices: Sequence[Device], deadline: float) -> Schedule:
    if not devices:
        return Schedule([], "sorted", is_optimal=True)
    if len(devices) == 1 and (runs := devices[0].planned_alone(site)) is not None:
        return Schedule([runs], "sorted", is_optimal=True)
    try:
        solver = Solver(site, devices, deadline)
        all_runs = solver.solve()
    except UnsolvedError as error:
        note = f"The devices were planned one after another, because {error}. A better plan may exist."
        return Schedule(_one_after_another(site, devices, by_price=True), "fallback", note=note)
    return Schedule(_tidied(site, devices, all_runs, deadline), "solver", solver.is_optimal)


def uncontrolled_schedule(site: Site, devices: Sequence[Device]) -> Schedule:
    """What the house does without an EMS: blind to prices and to limits."""
    return Schedule(_one_after_another(replace(site, bounds=[]), devices, by_price=False), "uncontrolled")


def _one_after_another(site: Site, devices: Sequence[Device], *, by_price: bool) -> list[list[Run]]:
    all_runs: list[list[Run]] = [[] for _ in devices]
    for index, device in sorted(enumerate(devices), key=lambda pair: (pair[1].turn, pair[1].deadline() or site.now)):
        runs = device.planned_alone(site) if by_price else None
        all_runs[index] = device.unplanned(site) if runs is None else runs
        site = device.placed_on(site, all_runs[index])
    return all_runs


def loaded_with(site: Site, devices: Sequence[Device], all_runs: Sequence[list[Run]]) -> Site:
    for device, runs in zip(devices, all_runs, strict=True):
        if runs:
            site = device.placed_on(site, runs)
    return site


def _tidied(site: Site, devices: Sequence[Device], all_runs: list[list[Run]], deadline: float) -> list[list[Run]]:
    """Let each device plan again around the others. At no higher cost, keep what starts less often or ends sooner."""

    def cost(loaded: Site) -> float:
        nothing = np.zeros(len(loaded))
        return float(loaded.cost_per_hour(nothing, nothing) @ loaded.hours)

    def rank(device: Device, runs: list[Run]) -> tuple[int, float, int]:
        starts = count_starts(runs, running=device.is_running()) if device.takes_part else 0
        return starts, round(runs[-1].end_s), len(runs)

    for index, device in sorted(enumerate(devices), key=lambda pair: pair[1].takes_part):
        if not (old := all_runs[index]) or time.monotonic() > deadline:
            continue
        others = loaded_with(site, devices, [*all_runs[:index], [], *all_runs[index + 1 :]])
        new = device.planned_alone(others)
        if not new or rank(device, new) >= rank(device, old) or total_kwh(new) < total_kwh(old) - 1e-6:
            continue
        # A device that does not take part pays any price to be early, but it must not cost a limit.
        allowance = 2 * total_kwh(old) if not device.takes_part else 0
        if cost(device.placed_on(others, new)) <= cost(device.placed_on(others, old)) + allowance + 1e-6:
            all_runs[index] = new
    return all_runs


def describe(request: PlanRequest, site: Site, schedule: Schedule) -> Plan:
    loaded = loaded_with(site, request.all_devices, schedule.runs)
    bill_eur = float(loaded.bill_eur().sum())
    cars = len(request.vehicles)
    vehicles = [car.answer(site, runs) for car, runs in zip(request.vehicles, schedule.runs[:cars], strict=True)]
    devices = [each.answer(site, runs) for each, runs in zip(request.devices, schedule.runs[cars:], strict=True)]
    violations = find_violations(loaded)

    notes = [schedule.note] if schedule.note else []
    estimate = request.estimate_eur_per_kwh if site.is_estimated.any() else None
    if estimate is not None:
        hours = site.hours[site.is_estimated].sum()
        notes.append(f"No price is known for {hours:.4g} h of the plan; {estimate:.4g} EUR/kWh is assumed there.")
    notes += [f"{each.id}: {problem}." for each in (*vehicles, *devices) for problem in each.problems]
    for binding, word in ((True, "A binding"), (False, "An advisory")):
        if broken := [each for each in violations if each.binding == binding]:
            notes.append(f"{word} limit cannot be kept in {len(broken)} span(s): see the violations.")
    return Plan(
        cost_eur=round(bill_eur - float(site.bill_eur().sum()), 8) + 0.0,
        bill_eur=round(bill_eur, 8) + 0.0,
        vehicles=vehicles,
        devices=devices,
        violations=violations,
        method=schedule.method,
        optimal=schedule.is_optimal,
        estimated_eur_per_kwh=estimate,
        notes=notes,
    )


def find_violations(site: Site) -> list[Violation]:
    violations: list[Violation] = []
    for bound in site.bounds:
        power_w = site.power_w(bound)
        spans: list[list[int]] = []
        # An interval of a few microseconds is what rounding leaves between two devices that take turns.
        is_broken = (bound.sign * (power_w - bound.limit_w) > _REPORTED_FROM_W) & (site.hours > 1e-8)
        for at in map(int, np.flatnonzero(is_broken)):
            if spans and spans[-1][-1] == at - 1 and bound.limit_w[at] == bound.limit_w[at - 1]:
                spans[-1].append(at)
            else:
                spans.append([at])
        for span in spans:
            limit_w = float(bound.limit_w[span[0]])
            if bound.sign > 0:
                kind = "devices_above_max" if bound.on_devices else "site_above_max"
            else:
                kind = "site_below_min" if limit_w > 0 else "feed_in_above_max"
            direction = -1 if kind == "feed_in_above_max" else 1
            violations.append(
                Violation(
                    start=site.moment(site.edges_s[span[0]]),
                    end=site.moment(site.edges_s[span[-1] + 1]),
                    kind=kind,
                    binding=bound.binding,
                    limit_w=abs(limit_w),
                    power_w=round(direction * bound.sign * float((bound.sign * power_w[span]).max()), 1),
                )
            )
    return sorted(violations, key=lambda violation: violation.start)
