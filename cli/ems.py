"""`smgwkit ems`."""

from pathlib import Path
from typing import Annotated

import typer

from .output import say

app = typer.Typer()

ConfigArgument = Annotated[Path, typer.Argument(metavar="CONFIG", help="The EMS's config file.")]


@app.command()
def run(config: ConfigArgument) -> None:
    """Run the EMS until SIGINT or SIGTERM."""
    from ..base.config import load_config
    from ..ems.config import EmsConfig
    from ..ems.service import Ems
    from ..link.clock import Clock
    from ..link.service import run_process

    def announce(ems: Ems) -> None:
        page = f"; its page is at {ems.web_url}" if ems.web_url else ""
        say(f"the EMS of {ems.config.site} is running{page}")

    settings = load_config(config, EmsConfig)
    run_process(lambda: Ems(settings, Clock()), announce)
