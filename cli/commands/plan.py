"""`smgwkit plan`."""

from pathlib import Path
from typing import Annotated

import typer

from ...base.config import validate_document
from ...base.documents.reading import read_document
from ...base.text import printable
from ...ems.planning import PlanRequest, plan
from ..output import Format, FormatOption, examining, print_json, print_table
from .prices import berlin_time


def command(
    request_file: Annotated[
        Path, typer.Argument(metavar="REQUEST", help="Prices, limits and wishes, as JSON or YAML.")
    ],
    time_limit: Annotated[float, typer.Option(min=0, help="Seconds, after which a simpler plan is given.")] = 30,
    output: FormatOption = Format.TEXT,
) -> None:
    """Find the plan of least cost. A wish that cannot be met is part of the answer, and no error."""
    with examining():
        request = validate_document(read_document(request_file), PlanRequest)
    answer = plan(request, time_limit_s=time_limit)
    if output == Format.JSON:
        print_json(answer.model_dump())
        return
    rows = (
        (device.id, berlin_time(period.start), berlin_time(period.end), f"{period.power_w:7.0f}")
        for device in (*answer.vehicles, *answer.devices)
        for period in device.periods
    )
    print_table(("device", "start", "end", "      W"), rows)
    for car in answer.vehicles:
        print(printable(f"{car.id}: {car.energy_kwh:.2f} kWh in {car.starts} start(s)"))
    print(f"Cost: {answer.cost_eur:.2f} EUR" + ("" if answer.optimal else " (not proven to be the least)"))
    for each in answer.violations:
        span = f"{berlin_time(each.start)} to {berlin_time(each.end)}"
        print(f"violation: {each.kind}, {span}: {each.power_w:.0f} W against a limit of {each.limit_w:.0f} W")
    for note in answer.notes:
        print(printable(f"note: {note}"))
