"""`smgwkit gwa`. Every command but `run` talks to the running GWA that CONFIG describes."""

from collections.abc import Awaitable, Callable, Sequence
from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from ...base.errors import InputError, RefusedError, SmgwkitError
from ...base.text import printable
from ..output import Format, FormatOption, examining, print_json, print_records, say

if TYPE_CHECKING:
    from ...gwa import Operator

app = typer.Typer(rich_markup_mode=None)

Config = Annotated[Path, typer.Argument(help="The GWA's config file.")]
GatewayIds = Annotated[
    list[str] | None,
    typer.Option(
        "--gateway", "-g", metavar="ID", help="A gateway's id, or `all`. Repeat it. A GWA's only gateway needs none."
    ),
]
ProxyId = Annotated[str | None, typer.Option("--proxy", metavar="ID", help="The proxy profile.")]
Rows = list[dict[str, Any]]
_TUNNEL_COLUMNS = ("proxy_id", "scenario", "cls_id", "emt_id", "opened_at", "expires_at")


class Log(StrEnum):
    SYSTEM = "system"
    CALIBRATION = "calibration"
    CONSUMER = "consumer"


@app.command()
def run(config: Config) -> None:
    """Run the GWA until SIGINT or SIGTERM."""
    from ...base.config import load_config
    from ...gwa import Gwa, GwaConfig
    from ...link.service import run_process

    settings = load_config(config, GwaConfig)
    run_process(lambda: Gwa(settings))


@app.command()
def put(
    config: Config,
    paths: Annotated[list[Path], typer.Argument(help="Profile files or folders.")],
    gateway: GatewayIds = None,
    form: FormatOption = Format.TEXT,
) -> None:
    """Write profiles, each in place of any with its id. A gateway takes all of them or none."""
    from ...profiles.files import load_profiles

    with examining():
        profiles = load_profiles(paths)

    async def work(operator: "Operator", gateway_id: str) -> Rows:
        for finding in await operator.change_profiles(gateway_id, profiles):
            say(f"{gateway_id}: {finding.severity} {finding.code}: {finding.message}")
        return [{"stored": profile.id} for profile in profiles.all()]

    _for_each(config, gateway, work, form, "profiles", ("stored",))


@app.command("list")
def list_profiles(config: Config, gateway: GatewayIds = None, form: FormatOption = Format.TEXT) -> None:
    """List the profiles that gateways hold."""

    async def work(operator: "Operator", gateway_id: str) -> Rows:
        return [
            {"id": each.id, "kind": each.kind, "scenario": getattr(each, "scenario", None), "active": each.active}
            for each in (await operator.profiles(gateway_id)).all()
        ]

    _for_each(config, gateway, work, form, "profiles", ("id", "kind", "scenario", "active"))


@app.command()
def get(
    config: Config,
    ids: Annotated[list[str] | None, typer.Argument(help="Profile ids. The default is all.")] = None,
    gateway: GatewayIds = None,
    form: FormatOption = Format.TEXT,
) -> None:
    """Print one gateway's profiles as a profile file, without passwords."""
    import asyncio

    from ...base.documents.reading import dump_yaml
    from ...profiles.files import redacted

    operator, chosen = _connect(config, gateway)
    if len(chosen) > 1:
        raise InputError("a profile file is for one gateway; name one with --gateway")
    profiles = asyncio.run(operator.profiles(chosen[0]))
    shown = redacted(profiles.without(profiles.without(ids).by_id()) if ids else profiles)
    print_json(shown) if form is Format.JSON else print(dump_yaml(shown), end="")


@app.command()
def delete(
    config: Config,
    ids: Annotated[list[str], typer.Argument(help="Profile ids.")],
    gateway: GatewayIds = None,
    form: FormatOption = Format.TEXT,
) -> None:
    """Delete profiles, all of them or none. Their tunnels are closed."""

    async def work(operator: "Operator", gateway_id: str) -> Rows:
        await operator.change_profiles(gateway_id, delete=ids)
        return [{"deleted": each} for each in ids]

    _for_each(config, gateway, work, form, "profiles", ("deleted",))


@app.command()
def tunnels(config: Config, gateway: GatewayIds = None, form: FormatOption = Format.TEXT) -> None:
    """List the open tunnels."""

    async def work(operator: "Operator", gateway_id: str) -> Rows:
        return [each.model_dump(mode="json") for each in await operator.tunnels(gateway_id)]

    _for_each(config, gateway, work, form, "tunnels", _TUNNEL_COLUMNS)


@app.command("open")
def open_tunnel(
    config: Config, proxy: ProxyId = None, gateway: GatewayIds = None, form: FormatOption = Format.TEXT
) -> None:
    """Command an HKS4 tunnel."""

    async def work(operator: "Operator", gateway_id: str) -> Rows:
        return [(await operator.open_tunnel(gateway_id, proxy)).model_dump(mode="json")]

    _for_each(config, gateway, work, form, "tunnels", _TUNNEL_COLUMNS)


@app.command("close")
def close_tunnels(
    config: Config, proxy: ProxyId = None, gateway: GatewayIds = None, form: FormatOption = Format.TEXT
) -> None:
    """Close the tunnels of a proxy profile, or all. They may be opened again."""

    async def work(operator: "Operator", gateway_id: str) -> Rows:
        return [each.model_dump(mode="json") for each in await operator.close_tunnels(gateway_id, proxy)]

    _for_each(config, gateway, work, form, "tunnels", _TUNNEL_COLUMNS[:-1])


@app.command()
def commission(config: Config, gateway: GatewayIds = None, form: FormatOption = Format.TEXT) -> None:
    """Have gateways make new keys, certify those, and revoke the quality-seal certificates."""
    from ...pki.identity import fingerprint, parse_certificates

    async def work(operator: "Operator", gateway_id: str) -> Rows:
        rows: Rows = []
        for use, pem in (await operator.commission(gateway_id)).model_dump().items():
            leaf = parse_certificates(pem.encode(), gateway_id)[0]
            until = leaf.not_valid_after_utc.isoformat()
            rows.append({"use": use, "valid_until": until, "sha256": fingerprint(leaf), "pem": pem})
        return rows

    _for_each(config, gateway, work, form, "certificates", ("use", "valid_until", "sha256"))


@app.command()
def logs(
    config: Config,
    log: Annotated[Log, typer.Option(case_sensitive=False, help="The consumer log is not for the GWA.")] = Log.SYSTEM,
    after: Annotated[int, typer.Option(min=0, help="Only records with a higher number.")] = 0,
    gateway: GatewayIds = None,
    form: FormatOption = Format.TEXT,
) -> None:
    """Read the system or the calibration log."""

    async def work(operator: "Operator", gateway_id: str) -> Rows:
        return [each.model_dump(mode="json") for each in await operator.log(gateway_id, log.value, after)]

    _for_each(config, gateway, work, form, "records", ("record_number", "datetime", "level", "message"))


def _connect(config: Path, wanted: list[str] | None) -> tuple["Operator", list[str]]:
    from ...base.config import load_config
    from ...gwa import GwaConfig, Operator

    settings = load_config(config, GwaConfig)
    if not wanted and len(settings.gateways) != 1:
        raise InputError(f"{config}: has {len(settings.gateways)} gateways; choose with --gateway ID or --gateway all")
    chosen = list(dict.fromkeys(each.upper() for each in wanted or ["all"]))
    return Operator(settings), list(settings.gateways) if "ALL" in chosen else chosen


def _for_each(
    config: Path,
    wanted: list[str] | None,
    work: Callable[["Operator", str], Awaitable[Rows]],
    form: Format,
    noun: str,
    columns: Sequence[str],
) -> None:
    """One gateway's failure stops no other. The exit status is that of the worst."""
    import asyncio

    operator, chosen = _connect(config, wanted)
    outcomes = asyncio.run(operator.for_each(chosen, lambda gateway_id: work(operator, gateway_id)))
    failures = {name: each for name, each in outcomes.items() if isinstance(each, SmgwkitError)}
    rows = [{"gateway": name, **row} for name, each in outcomes.items() if isinstance(each, list) for row in each]
    if form is Format.JSON:
        errors = [
            {
                "gateway": name,
                "error": str(error),
                "findings": [asdict(each) for each in getattr(error, "findings", ())],
            }
            for name, error in failures.items()
        ]
        print_json({noun: rows, "errors": errors})
    elif rows or not failures:
        print_records(("gateway", *columns), rows)
    for name, error in failures.items():
        for line in str(error).split("\n"):
            say(f"error: {printable(name)}: {line}")
    if failures:
        raise typer.Exit(1 if all(isinstance(error, RefusedError) for error in failures.values()) else 2)
