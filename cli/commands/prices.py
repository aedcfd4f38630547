"""`smgwkit prices`."""

from datetime import datetime
from pathlib import Path
from typing import Annotated

import typer

from ...base.config import load_config
from ...base.errors import InputError
from ...base.times import BERLIN
from ...wire.prices.generated import GENERATED_LABEL, generate_prices
from ...wire.prices.reading import read_price_file
from ...wire.prices.series import DateOrder, PriceSeries, ReadOptions, Unit
from ...wire.prices.slots import mean_eur_per_kwh
from ...wire.prices.tariff import Tariff
from ..output import Format, FormatOption, examining, print_json, print_table, say

app = typer.Typer()

PriceFile = Annotated[Path, typer.Argument(help="From SMARD, ENTSO-E, aWATTar, Energy-Charts or Tibber, or plain CSV.")]
TariffOption = Annotated[Path | None, typer.Option("--tariff", help="A file with the fees, levies and VAT to add.")]
UnitOption = Annotated[Unit | None, typer.Option(case_sensitive=False, help="The unit, if the file names none.")]
ColumnOption = Annotated[str | None, typer.Option(help="A part of the heading of the column to read.")]
SequenceOption = Annotated[int, typer.Option(min=1, help="ENTSO-E's auction: 1 is the main one, 2 is EXAA.")]
DateOrderOption = Annotated[DateOrder | None, typer.Option(help="How to read dates such as 01/02/2025.")]


def berlin_time(moment: datetime) -> str:
    return moment.astimezone(BERLIN).isoformat(" ", "seconds" if moment.second else "minutes")


def load_tariff(path: Path | None, series: PriceSeries) -> Tariff:
    if path is None:
        return Tariff()
    if series.is_retail:
        raise InputError(f"{path}: these prices include fees and VAT already; leave out --tariff")
    tariff = load_config(path, Tariff)
    for fault in tariff.module_3_faults():
        say(f"note: {fault}")
    return tariff


def tell_of_flaws(series: PriceSeries) -> None:
    for note in series.notes:
        say(f"note: {note}")
    gaps = series.gaps
    for gap in gaps[:20]:
        say(f"gap: no price from {berlin_time(gap.start)} to {berlin_time(gap.end)}")
    if len(gaps) > 20:
        say(f"gap: and {len(gaps) - 20} more")


@app.command()
def show(
    file: PriceFile,
    tariff: TariffOption = None,
    unit: UnitOption = None,
    column: ColumnOption = None,
    sequence: SequenceOption = 1,
    date_order: DateOrderOption = None,
    output: FormatOption = Format.TEXT,
) -> None:
    """Show a file's prices and its gaps. The format is told from the content."""
    with examining():
        series = read_price_file(file, ReadOptions(unit, column, sequence, date_order))
    slots = load_tariff(tariff, series).apply(series.slots)
    _print(PriceSeries(slots, series.format, series.notes, series.is_retail or tariff is not None), output)


@app.command()
def generate(
    day: Annotated[datetime, typer.Argument(formats=["%Y-%m-%d"], help="The first day, such as 2025-05-11.")],
    days: Annotated[int, typer.Option(min=1, max=1000, help="How many times 24 hours.")] = 3,
    seed: Annotated[int, typer.Option(help="The same seed gives the same prices.")] = 0,
    output: FormatOption = Format.TEXT,
) -> None:
    """Make up plausible prices. The JSON output can be read as a price file."""
    if not 1970 < day.year < 2190:
        raise InputError("the year must lie between 1971 and 2189")
    _print(PriceSeries(generate_prices(day.replace(tzinfo=BERLIN), 24 * days, seed=seed), GENERATED_LABEL, []), output)


def _print(series: PriceSeries, output: Format) -> None:
    slots = series.slots
    if output == Format.JSON:
        facts = {"format": series.format, "is_retail": series.is_retail, "notes": series.notes}
        gaps = [gap.model_dump() for gap in series.gaps]
        print_json({**facts, "gaps": gaps, "slots": [slot.model_dump() for slot in slots]})
    else:
        rows = ((berlin_time(slot.start), berlin_time(slot.end), f"{slot.eur_per_kwh * 100:8.3f}") for slot in slots)
        print_table(("start", "end", "  ct/kWh"), rows)
        cents = [slot.eur_per_kwh * 100 for slot in slots]
        print(
            f"{series.format}: {len(slots)} slots, {sum(slot.hours for slot in slots):g} h; in ct/kWh the "
            f"mean is {mean_eur_per_kwh(slots) * 100:.3f}, the lowest {min(cents):.3f}, the highest {max(cents):.3f}"
        )
    tell_of_flaws(series)
