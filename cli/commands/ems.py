"""`smgwkit ems`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from ..options import time_of
from ..output import print_json, print_records, say

app = typer.Typer()

ConfigArgument = Annotated[Path, typer.Argument(metavar="CONFIG", help="The EMS's config file.")]


class RecordFormat(StrEnum):
    TEXT = "text"
    JSON = "json"
    CSV = "csv"


@app.command()
def run(config: ConfigArgument) -> None:
    """Run the EMS until SIGINT or SIGTERM."""
    from ...base.config import load_config
    from ...ems.config import EmsConfig
    from ...ems.loop.replanning import favour_event_loop
    from ...ems.service import Ems
    from ...link.clock import Clock
    from ...link.service import run_process

    def announce(ems: Ems) -> None:
        page = f"; its page is at {ems.web_url}" if ems.web_url else ""
        say(f"the EMS of {ems.config.site} is running{page}")

    settings = load_config(config, EmsConfig)
    favour_event_loop()
    run_process(lambda: Ems(settings, Clock()), announce)


@app.command()
def records(
    config: ConfigArgument,
    start: Annotated[str | None, typer.Option("--from", metavar="TIME", help="Leave out what ended before.")] = None,
    end: Annotated[str | None, typer.Option("--until", metavar="TIME", help="Leave out what began later.")] = None,
    form: Annotated[
        RecordFormat, typer.Option("--format", case_sensitive=False, help="How to print the result.")
    ] = RecordFormat.TEXT,
    semicolons: Annotated[bool, typer.Option("--semicolons", help="CSV as German spreadsheets expect it.")] = False,
) -> None:
    """Show the record of limits: when each came, when it was applied, and the power measured."""
    from ...base.config import load_config
    from ...ems.config import EmsConfig
    from ...ems.records.export import to_csv
    from ...ems.records.obedience import read_records

    state = load_config(config, EmsConfig).state
    found = read_records(state, time_of(start), time_of(end))
    if form is RecordFormat.JSON:
        print_json({"records": [record.model_dump(mode="json") for record in found]})
    elif form is RecordFormat.CSV:
        print(to_csv(found, delimiter=";" if semicolons else ","), end="")
    else:
        columns = ("started_at", "source", "phase", "max_w", "applied_at", "peak_w", "obeyed", "ended_at")
        evidence = ("came_down_at", "came_down_w", "violated_at", "violated_w")
        print_records((*columns, *evidence), (record.model_dump() for record in found))
