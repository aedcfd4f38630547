"""`smgwkit tunnel`."""

from pathlib import Path
from typing import Annotated

import typer

from ...base.address import Address
from ..options import parse_address

app = typer.Typer(rich_markup_mode=None)

Source = Annotated[Path, typer.Argument(metavar="CONFIG_OR_LAB", help="A config file, or the folder of a lab.")]
Listen = Annotated[
    Address | None,
    typer.Option(parser=parse_address, metavar="HOST:PORT", help="Give each client of this local port a tunnel."),
]
Forward = Annotated[
    Address | None,
    typer.Option(parser=parse_address, metavar="HOST:PORT", help="Join each tunnel to this local server."),
]


@app.command("cls")
def cls_end(source: Source, listen: Listen = None, forward: Forward = None) -> None:
    """Be the house's end of a tunnel, in HKS3, HKS4 or HKS5."""
    _run("cls", source, listen, forward)


@app.command("aemp")
def aemp_end(source: Source, listen: Listen = None, forward: Forward = None) -> None:
    """Be the aEMP's end of a tunnel, in HKS3, HKS4 or HKS5."""
    _run("aemp", source, listen, forward)


def _run(end: str, source: Path, listen: Address | None, forward: Address | None) -> None:
    from ...base.config import load_config
    from ...link.com_handler import AempHandlerConfig, ClsHandlerConfig, ComHandler
    from ...link.service import run_process
    from ..output import say

    path = source / f"{end}-tunnel.yaml" if source.is_dir() else source
    config = load_config(path, ClsHandlerConfig) if end == "cls" else load_config(path, AempHandlerConfig)
    run_process(
        lambda: ComHandler(config, listen=listen, forward=forward),
        lambda ready: say(
            f"ready: connect to {ready.local.address}" if ready.local else f"ready: tunnels go to {forward}"
        ),
    )
