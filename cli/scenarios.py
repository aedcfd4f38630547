"""Running a scenario and printing its results, for `smgwkit demo` and `smgwkit lab run`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from .options import ResultFormat
from .output import print_json, say, working

if TYPE_CHECKING:
    from ..lab.runner.record import Result


HksOption = Annotated[int | None, typer.Option(min=3, max=5, help="Run only this scenario, at every site.")]
PricesOption = Annotated[Path | None, typer.Option(help="A price file, such as a SMARD download.")]
SeedOption = Annotated[int | None, typer.Option(help="For generated prices and random delays.")]
ReportOption = Annotated[Path, typer.Option(help="Where to write the HTML report.")]
DEFAULT_REPORT = Path("smgwkit-report.html")


def run_and_report(
    name_or_file: str,
    *,
    hks: int | None,
    prices: Path | None,
    seed: int | None,
    report: Path,
    form: ResultFormat,
    folder: Path | None = None,
    by_criteria: bool = False,
) -> None:
    import asyncio

    from ..base.files import require_writable, write_atomically
    from ..lab.runner.play import run_scenario
    from ..lab.runner.record import Verdict
    from ..lab.runner.report import formats
    from ..lab.runner.report.page import render_report
    from ..lab.runner.scenario import load_scenario

    require_writable(report)
    changes = {"for_hks": hks and (hks,), "prices": prices, "seed": seed}
    scenario = load_scenario(name_or_file).changed(**{name: each for name, each in changes.items() if each is not None})
    is_text = form is ResultFormat.TEXT

    def show_verdict(verdict: Verdict) -> None:
        print("\n".join(formats.verdict_lines(verdict)), flush=True)

    def show_start(label: str) -> None:
        clock = "in real time" if scenario.needs_real_time else "on a simulated clock"
        line = f"{scenario.name}, {label}, {clock}"
        print(line, flush=True) if is_text else say(line)

    def show_result(result: "Result") -> None:
        lines = formats.criteria_lines(result) if by_criteria else []
        lines += [f"        {formats.spell_costs(result.costs)}"] if result.costs else []
        print(*lines, "", sep="\n", flush=True)

    with working(f"Running {scenario.name}"):
        results = asyncio.run(
            run_scenario(
                scenario,
                folder,
                on_start=show_start,
                on_verdict=show_verdict if is_text and not by_criteria else None,
                on_result=show_result if is_text else None,
            )
        )
    if is_text:
        print(formats.summary_line(results))
    elif form is ResultFormat.JSON:
        print_json(formats.as_json(results))
    else:
        print(formats.as_junit(results))
    write_atomically(report, render_report(results))
    print(f"Report: {report}") if is_text else say(f"Report: {report}")
    if not all(result.passed for result in results):
        raise typer.Exit(1)
