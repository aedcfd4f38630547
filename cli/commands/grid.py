"""smgwkit grid: estimate a feeder's state, steer its sites, and run the studies."""

import textwrap
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...base.errors import InputError
from ...base.files import require_writable, write_atomically
from ..output import Format, FormatOption, print_json, print_table, say, working

if TYPE_CHECKING:
    from ...grid.studies.report import StudyReport

app = typer.Typer(rich_markup_mode=None)
study = typer.Typer(rich_markup_mode=None)
app.add_typer(study, name="study", help="Repeat a published experiment, and compare the figures.", no_args_is_help=True)


def _writable(path: Path | None) -> Path | None:
    if path:
        require_writable(path)
    return path


Report = Annotated[
    Path | None, typer.Option(callback=_writable, help="Also write an HTML page with the plots to this file.")
]
Seed = Annotated[int, typer.Option(min=0, help="The same seed gives the same figures.")]


@app.command()
def example(folder: Annotated[Path, typer.Argument(metavar="DIR", help="Made if missing.")]) -> None:
    """Write a network, meter values and a control config to try the other commands on."""
    from ...grid.example import write_example
    from ...link.clock import Clock

    for path in write_example(folder, Clock().now()):
        print(path)


@app.command()
def estimate(
    network: Annotated[Path, typer.Argument(help="A file written by pandapower.to_json.")],
    measurements: Annotated[
        Path, typer.Argument(help="CSV with the columns time, element, id, side, quantity, value.")
    ],
    at: Annotated[str | None, typer.Option(help="The moment to estimate. By default the file's latest.")] = None,
    time_zone: Annotated[str, typer.Option(help="Of times that have no offset.")] = "Europe/Berlin",
    power_factor: Annotated[float, typer.Option(min=0.1, max=1, help="Where no reactive power is given.")] = 0.95,
    output: FormatOption = Format.TEXT,
) -> None:
    """Estimate voltages and loading from yesterday's meter values and a few live ones."""
    from ...base.times import parse_time_zone
    from ...grid import estimate_state, read_network, read_readings
    from ...grid.readings import EstimatorSettings
    from ...grid.readings_file import parse_time

    try:
        zone = parse_time_zone(time_zone)
    except ValueError as error:
        raise InputError(f"--time-zone: {error}") from None
    try:
        moment = parse_time(at, zone) if at else None
        settings = EstimatorSettings(power_factor=power_factor)
    except ValueError as error:
        raise InputError(str(error)) from None
    feeder = read_network(network)
    readings = read_readings(measurements, feeder, zone)
    state = estimate_state(feeder, readings, moment or max(each.at for each in readings), settings)
    if output is Format.JSON:
        return print_json(state.data())
    print_table(["bus", "voltage pu"], [(bus, f"{value:.4f}") for bus, value in state.voltage_pu.items()])
    print()
    print_table(["branch", "loading %"], [(each, f"{value:.1f}") for each, value in state.loading_percent.items()])
    for line in state.summary():
        say(line)
    return None


@app.command()
def control(
    config: Annotated[Path, typer.Argument(help="Grid control's config file, as `grid example` writes it.")],
    once: Annotated[bool, typer.Option("--once", help="Do one step and print it.")] = False,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Like --once, but send no command.")] = False,
    output: FormatOption = Format.TEXT,
) -> None:
    """Derive the phase and fair quotas from the feeder's state, and send them through an aEMP, until interrupted."""
    from dataclasses import asdict

    from ...base.config import load_config
    from ...grid import GridControl, GridControlConfig
    from ...link.clock import Clock
    from ...link.service import run_process

    settings, clock = load_config(config, GridControlConfig), Clock()
    settings = settings.model_copy(update={"state": settings.state or config.with_suffix(".state.json")})
    if not (once or dry_run):
        return run_process(lambda: GridControl(settings, clock))
    decision = GridControl(settings, clock).step(clock.now(), send=not dry_run)
    if output is Format.JSON:
        print_json(asdict(decision))
    else:
        print_table(["phase", "reason"], [(decision.phase, decision.reason)])
        if decision.quotas_w:
            print()
            print_table(["site", "quota W"], [(site, f"{quota_w:.0f}") for site, quota_w in decision.quotas_w.items()])
    return None


@study.command()
def estimation(
    samples: Annotated[int, typer.Option(min=1, max=960, help="Quarter-hours out of ten days.")] = 96,
    seed: Seed = 0,
    report: Report = None,
    output: FormatOption = Format.TEXT,
) -> None:
    """The voltage error against the number of live meters."""
    from ...grid.studies.estimation import estimation_study

    _show(lambda: estimation_study(seed=seed, samples=samples), report, output)


@study.command()
def frequency(report: Report = None, output: FormatOption = Format.TEXT) -> None:
    """The frequency after a loss of generation, and the load that holds 49.5 Hz."""
    from ...grid.studies.frequency import frequency_study
    from ...lab.studies import ems_frequency_controller

    _show(lambda: frequency_study(ems_frequency_controller), report, output)


@study.command()
def appliances(
    transformers: Annotated[int, typer.Option(min=1, max=1000, help="Each has 400 houses.")] = 100,
    seed: Seed = 0,
    report: Report = None,
    output: FormatOption = Format.TEXT,
) -> None:
    """The load of household appliances, and the number of flexibility reports."""
    from ...grid.studies.flexibility import appliance_study

    _show(lambda: appliance_study(seed=seed, transformers=transformers), report, output)


@study.command()
def powerline(seed: Seed = 0, report: Report = None, output: FormatOption = Format.TEXT) -> None:
    """Flooding against routing, and the recovery after a change of topology."""
    from ...grid.studies.powerline import powerline_study

    _show(lambda: powerline_study(seed=seed), report, output)


def _show(run: Callable[[], "StudyReport"], report: Path | None, output: Format) -> None:
    with working("Running the study"):
        result = run()
    if output is Format.JSON:
        print_json(result.data())
    else:
        print(result.title)
        for table in result.tables:
            print(f"\n{table.title}")
            print_table(table.headings, table.text_rows())
        print("", *(textwrap.fill(note, 100) + "\n" for note in result.notes), sep="\n", end="")
    if report:
        write_atomically(report, result.html())
        say(f"wrote {report}")
