"""`smgwkit backtest`."""

from collections.abc import Iterable, Sequence
from datetime import date
from pathlib import Path
from typing import Annotated

import typer
from rich.console import Console
from rich.progress import track

from ...base.config import load_config
from ...base.errors import InputError
from ...base.files import require_writable, write_atomically
from ...ems.backtest import report
from ...ems.backtest.household import EXAMPLE_HOUSEHOLD, Household, replay_household
from ...ems.backtest.nights import read_commute, replay_nights
from ...wire.prices.reading import read_price_file
from ...wire.prices.series import ReadOptions
from ..output import Format, FormatOption, print_json, print_table, say
from . import prices


def command(
    file: prices.PriceFile,
    energy_kwh: Annotated[float | None, typer.Option(help="What the car needs each night. [default: 20]")] = None,
    max_w: Annotated[float | None, typer.Option(help="Its highest power. [default: 11000]")] = None,
    min_w: Annotated[float | None, typer.Option(help="Its least power. [default: 4140, or 1380 below that]")] = None,
    efficiency: Annotated[float | None, typer.Option(help="The share that reaches the battery. [default: 1]")] = None,
    arrival: Annotated[str | None, typer.Option(help="By Berlin's clocks. [default: 18:00]")] = None,
    departure: Annotated[str | None, typer.Option(help="By Berlin's clocks. [default: 07:00]")] = None,
    limit: Annotated[list[str] | None, typer.Option(help="A daily limit in W, such as 17:00-20:00=4200.")] = None,
    household: Annotated[
        bool, typer.Option("--example-house", help="Replay the example house instead of a car.")
    ] = False,
    house: Annotated[Path | None, typer.Option(help="Replay the house that this file describes.")] = None,
    page_file: Annotated[Path, typer.Option("--report", help="Where to write the page with the charts.")] = Path(
        "backtest.html"
    ),
    no_report: Annotated[bool, typer.Option("--no-report", help="Write no page.")] = False,
    tariff: prices.TariffOption = None,
    unit: prices.UnitOption = None,
    column: prices.ColumnOption = None,
    sequence: prices.SequenceOption = 1,
    date_order: prices.DateOrderOption = None,
    output: FormatOption = Format.TEXT,
) -> None:
    """Compare charging at once, the heuristic of Kroener et al. and the plan; or a house with and without a plan."""
    car = {"energy_kwh": energy_kwh, "max_w": max_w, "min_w": min_w, "efficiency": efficiency}
    car = {**car, "arrival": arrival, "departure": departure, "limits": limit}
    car = {name: value for name, value in car.items() if value is not None}
    if not no_report and page_file.resolve() in [path.resolve() for path in (file, house, tariff) if path]:
        raise InputError(f"{page_file}: the report would overwrite an input file")
    if not no_report:
        require_writable(page_file)
    series = read_price_file(file, ReadOptions(unit, column, sequence, date_order))
    fees = prices.load_tariff(tariff, series)
    prices.tell_of_flaws(series)
    source = f"{file.name} ({series.format})"

    if household or house:
        if car:
            raise InputError("a house's car and limits stand in its file, not in options")
        home = load_config(house or EXAMPLE_HOUSEHOLD, Household)
        if tariff or series.is_retail:
            home = home.model_copy(update={"tariff": fees})
        result = replay_household(series.slots, home, _progress)
        count, summary = {"days": len(result.days)}, report.describe_household(result)
        page = report.household_page(result, source)
    else:
        result = replay_nights(fees.apply(series.slots), read_commute(car), _progress)
        count, summary = {"nights": len(result.nights)}, report.describe_nights(result)
        page = report.nights_page(result, source)

    if output == Format.JSON:
        print_json({**count, "skipped": result.skipped, **result.totals()})
    else:
        print(summary)
        print_table(*report.totals_table(result.totals()))
    if result.skipped:
        say(f"note: {len(result.skipped)} day(s) were left out for gaps in the prices, from {result.skipped[0]}")
    if not no_report:
        write_atomically(page_file, page)
        say(f"Wrote {page_file}")


def _progress(days: Sequence[date]) -> Iterable[date]:
    console = Console(stderr=True)
    return track(days, description="Replaying", console=console, transient=True, disable=not console.is_terminal)
