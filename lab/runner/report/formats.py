"""Results as text, JSON and JUnit XML."""

from dataclasses import asdict
from pathlib import Path
from typing import Any

from ....base.text import printable
from ...junit import Case, Suite, junit_xml
from ..record import Cost, Result, Verdict
from ..spelling import spell_span, spell_time


def title_of(result: Result) -> str:
    span = spell_span((result.ended_at - result.started_at).total_seconds())
    return f"{result.label}: {span} of {'simulated' if result.simulated else 'real'} time"


def verdict_lines(verdict: Verdict) -> list[str]:
    if verdict.passed:
        return [printable(f"  pass  {verdict.expected}: {verdict.observed}")]
    lines = [
        f"  FAIL  expected  {verdict.expected}",
        f"        observed  {verdict.observed}",
        f"        at        {spell_time(verdict.at)} ({Path(verdict.location).name})",
    ]
    return [printable(line) for line in lines]


def criteria_lines(result: Result) -> list[str]:
    """One line for each criterion, and the whole story of each failure."""
    lines: list[str] = []
    width = max(map(len, result.criteria), default=0)
    for criterion, verdicts in result.criteria.items():
        seen = "; ".join(dict.fromkeys(verdict.observed for verdict in verdicts if verdict.passed))
        outcome = "pass" if all(verdict.passed for verdict in verdicts) else "FAIL"
        lines.append(printable(f"  {outcome}  {criterion:<{width}}  {seen}"))
    return lines + [line for verdict in result.verdicts if not verdict.passed for line in verdict_lines(verdict)]


def spell_costs(costs: list[Cost]) -> str:
    energy_kwh, cost_eur, at_once_eur = (
        sum(getattr(each, name) for each in costs) for name in ("energy_kwh", "cost_eur", "at_once_eur")
    )
    return f"{energy_kwh:.1f} kWh cost {cost_eur:.2f} EUR; charging at once would cost {at_once_eur:.2f} EUR"


def summary_line(results: list[Result]) -> str:
    verdicts = [verdict.passed for result in results for verdict in result.verdicts]
    outcome = "PASS" if all(verdicts) else "FAIL"
    return printable(
        f"{outcome}: {sum(verdicts)} of {len(verdicts)} expectations held. Prices: {results[0].price_source}."
    )


def as_json(results: list[Result]) -> dict[str, Any]:
    return {"passed": all(result.passed for result in results), "runs": [_run_as_json(result) for result in results]}


def _run_as_json(result: Result) -> dict[str, Any]:
    return {
        "scenario": result.name,
        "hks": result.label,
        "passed": result.passed,
        "seed": result.seed,
        "simulated": result.simulated,
        "started_at": result.started_at,
        "ended_at": result.ended_at,
        "prices": result.price_source,
        "criteria": {name: all(each.passed for each in verdicts) for name, verdicts in result.criteria.items()},
        "expectations": [asdict(each) for each in result.verdicts],
        "faults": [asdict(each) for each in result.faults],
        "tunnels": [asdict(each) for each in result.tunnels],
        "costs": [asdict(each) for each in result.costs],
        "energy_kwh": {site: round(result.energy_kwh(site), 4) for site in result.power},
        "power_sources": result.sources,
    }


def as_junit(results: list[Result]) -> str:
    def case(verdict: Verdict) -> Case:
        name = f"{Path(verdict.location).name} {verdict.expected}"
        return Case(name, "pass" if verdict.passed else "fail", f"{verdict.observed} (at {spell_time(verdict.at)})")

    return junit_xml([Suite(f"{each.name} {each.label}", [case(one) for one in each.verdicts]) for each in results])
