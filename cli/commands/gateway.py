"""`smgwkit gateway`."""

from pathlib import Path
from typing import Annotated

import typer

app = typer.Typer(rich_markup_mode=None)


@app.command()
def run(config: Annotated[Path, typer.Argument(help="The gateway's config file.")]) -> None:
    """Run a gateway until SIGINT or SIGTERM."""
    from ...base.config import load_config
    from ...gateway import Gateway, GatewayConfig
    from ...link.service import run_process

    settings = load_config(config, GatewayConfig)
    run_process(lambda: Gateway(settings))
