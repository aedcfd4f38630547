"""`smgwkit lab`."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from ..options import ResultFormat, ResultFormatOption
from ..output import Format, FormatOption, print_json, print_table, say
from ..scenarios import DEFAULT_REPORT, HksOption, PricesOption, ReportOption, SeedOption, run_and_report

app = typer.Typer(rich_markup_mode=None)


class External(StrEnum):
    CLS = "cls"
    AEMP = "aemp"


class Wallbox(StrEnum):
    KEBA = "keba"
    OCPP = "ocpp"


@app.command()
def up(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="Made if missing. Its PKI and ports are reused.")],
    hks: Annotated[int, typer.Option(min=3, max=5, help="The scenario.")] = 3,
    external: Annotated[
        list[External] | None, typer.Option(case_sensitive=False, help="Leave out a part that you bring. Repeat it.")
    ] = None,
    dialect: Annotated[
        str | None, typer.Option("--vendor", metavar="NAME_OR_FILE", help="The dialect for the gateway.")
    ] = None,
    gateway_certificate: Annotated[
        str | None,
        typer.Option(
            metavar="VARIANT", help="The gateway's HAN certificate: a curve such as brainpoolP256r1, or sm-pki."
        ),
    ] = None,
    prices: Annotated[Path | None, typer.Option(help="A price file, in place of generated prices.")] = None,
    listen: Annotated[
        str, typer.Option(metavar="IP", help="This machine's address in the LAN, for a physical device.")
    ] = "127.0.0.1",
    device: Annotated[
        str | None, typer.Option(metavar="IP", help="Where the gateway dials your part, if that is another machine.")
    ] = None,
    trace: Annotated[
        bool, typer.Option("--trace", help="Write a decoded trace, and the TLS keys for Wireshark, into DIR.")
    ] = False,
    wallbox: Annotated[
        Wallbox | None, typer.Option(case_sensitive=False, help="The simulated wallbox that the CLS drives.")
    ] = None,
) -> None:
    """Run a lab in real time, on free ports, until it is interrupted."""
    say(f"Starting a lab in {folder} ...")
    from ...lab import Lab, LabSpec
    from ...lab.welcome import describe_lab
    from ...link.service import run_process
    from ...wire.prices.reading import read_price_file

    if prices:
        read_price_file(prices)  # A wrong file is refused before the folder is made.
    spec = LabSpec.single(
        hks,
        external_cls=External.CLS in (external or ()),
        external_aemp=External.AEMP in (external or ()),
        site={"dialect": dialect, "gateway_certificate": gateway_certificate, "wallbox": wallbox and wallbox.value},
        prices=prices,
        host=listen,
        external_host=device,
        web=True,
    )

    def ready(lab: Lab) -> None:
        lab.plug_in_soon()
        print(describe_lab(lab), flush=True)

    run_process(lambda: Lab(folder, spec, debugging=trace), ready)


@app.command()
def connect(
    folder: Annotated[Path, typer.Argument(metavar="DIR", help="The folder of a running lab.")],
    form: FormatOption = Format.TEXT,
) -> None:
    """Ask the running lab's GWA for an HKS4 tunnel."""
    import asyncio

    from ...lab.connect import request_lab_tunnel
    from ...link.clock import Clock

    grant = asyncio.run(request_lab_tunnel(folder, Clock()))
    if form is Format.JSON:
        print_json(grant.model_dump(mode="json"))
    else:
        print(f"The tunnel {grant.proxy_id} is open, until {grant.expires_at.isoformat(timespec='seconds')} at most.")


@app.command()
def run(
    scenario: Annotated[str, typer.Argument(metavar="NAME_OR_FILE", help="A bundled scenario, or your own file.")],
    hks: HksOption = None,
    prices: PricesOption = None,
    seed: SeedOption = None,
    report: ReportOption = DEFAULT_REPORT,
    folder: Annotated[
        Path | None, typer.Option("--dir", help="Keep the lab's files here. An external part reads lab.json there.")
    ] = None,
    form: ResultFormatOption = ResultFormat.TEXT,
) -> None:
    """Run a scenario and judge it. A file can name programs to start, so run only files that you trust."""
    run_and_report(scenario, hks=hks, prices=prices, seed=seed, report=report, form=form, folder=folder)


@app.command("list")
def list_scenarios(form: FormatOption = Format.TEXT) -> None:
    """List the bundled scenarios."""
    from ...lab.runner.catalogue import describe_scenarios

    scenarios = describe_scenarios()
    if form is Format.JSON:
        print_json({"scenarios": [{"name": name, "description": text} for name, text in scenarios.items()]})
    else:
        print_table(("name", "description"), scenarios.items())


@app.command()
def new(
    name: Annotated[str, typer.Argument(help="The bundled scenario to start from.")] = "demo",
    file: Annotated[Path | None, typer.Argument(help="Where to write it. The default is NAME.yaml.")] = None,
) -> None:
    """Copy a bundled scenario, for you to edit."""
    from ...lab.runner.catalogue import copy_scenario

    file = file or Path(f"{name}.yaml")
    copy_scenario(name, file)
    print(f"Wrote {file}. Run it with: smgwkit lab run {file}")
