"""`smgwkit aemp`: run the aEMP or a front, enrol sites, and steer a running aEMP through its API."""

from collections.abc import Callable
from contextlib import suppress
from datetime import UTC, datetime
from enum import StrEnum
from http import HTTPStatus
from pathlib import Path
from typing import Annotated, Any
from urllib.parse import quote

import typer

from ...base.errors import InputError
from ...base.text import printable
from ..output import Format, FormatOption, print_json, print_records, say, spell_field

app = typer.Typer()

Config = Annotated[Path, typer.Argument(metavar="CONFIG", help="The config file.")]
Where = Annotated[
    str,
    typer.Argument(
        metavar="CONFIG_OR_URL", help="The aEMP's config, a lab's folder, or a URL with a token in SMGWKIT_AEMP_TOKEN."
    ),
]
Site = Annotated[str, typer.Argument(metavar="SITE", help="The site's name.")]
Number = Annotated[int, typer.Argument(metavar="ID", help="The command's number.")]
Transformer = Annotated[str | None, typer.Option(help="The sites of this transformer.")]
Substation = Annotated[str | None, typer.Option(help="The sites of this substation.")]
_TIME_HELP = "ISO 8601 (German local time without an offset), or from now as in +90min."


class KeyLayer(StrEnum):
    WORKING = "working"
    MANAGEMENT = "management"


def _call(where: str, method: str, path: str, body: object = None, **query: str | int | None) -> Any:
    from ...aemp.web.client import AempClient

    return AempClient.of(where).call(method, path, body, **query)


def _time(text: str | None) -> str | None:
    from ...aemp.fleet.local_time import parse_moment

    return None if text is None else parse_moment(text, datetime.now(UTC)).isoformat()


def _look(where: str, path: str, **query: str | int | None) -> Any:
    """Ask for some state, which may be incomplete while a recovery is open."""
    answer = _call(where, "GET", path, **query)
    with suppress(InputError):  # An aEMP of the first release has no such route.
        if _call(where, "GET", "recovery")["needed"]:
            say("the aEMP's database was lost or replaced, and a decision is open; see: smgwkit aemp recovery")
    return answer


def _show(
    answer: dict[str, Any], rows: str, columns: str, form: Format, as_shown: Callable[[Any], dict[str, Any]] = dict
) -> None:
    if form is Format.JSON:
        print_json(answer)
    else:
        print_records(columns.split(), map(as_shown, answer[rows]))


def _show_command(answer: dict[str, Any], form: Format) -> None:
    if form is Format.TEXT:
        cancelled = " (cancelled)" if answer["cancelled_at"] else ""
        counts = spell_field("counts", answer["counts"])
        print(printable(f"command {answer['id']}{cancelled}: {answer['phase']} for {answer['target']}: {counts}"))
    else:
        print_json(answer)


@app.command()
def run(config: Config) -> None:
    """Run the aEMP until it is interrupted."""
    from ...aemp.config import AempConfig
    from ...aemp.service import Aemp
    from ...base.config import load_config
    from ...link.service import run_process

    run_process(lambda: Aemp(load_config(config, AempConfig)))


@app.command()
def front(config: Config) -> None:
    """Run a tunnel front alone, on a broker that it shares with the aEMP and other fronts."""
    from ...aemp.front.alone import TunnelFront
    from ...aemp.front.config import FrontConfig
    from ...base.config import load_config
    from ...link.service import run_process

    run_process(lambda: TunnelFront(load_config(config, FrontConfig)))


@app.command()
def enrol(
    config: Config,
    site: Site,
    certificate: Annotated[Path, typer.Argument(metavar="CERTIFICATE", help="The gateway's WAN TLS certificate.")],
    transformer: Annotated[str | None, typer.Option(help="The transformer that feeds the site.")] = None,
    substation: Annotated[str | None, typer.Option(help="The substation that feeds the transformer.")] = None,
    yellow_w: Annotated[float | None, typer.Option(help="The contractual quota in yellow.")] = None,
    red_w: Annotated[float | None, typer.Option(help="The contractual quota in red.")] = None,
    hks4: Annotated[bool, typer.Option("--hks4", help="Ask the GWA for this site's tunnels.")] = False,
    replace: Annotated[bool, typer.Option("--replace", help="Change a site that is enrolled already.")] = False,
) -> None:
    """Add a site to the config's sites_file. A running aEMP takes it within seconds."""
    from ...aemp.config import AempConfig
    from ...aemp.fleet.config import SiteConfig
    from ...aemp.fleet.models import checked
    from ...aemp.front.roster import edit_sites, read_gateway_id
    from ...base.config import load_config

    terms = {"transformer": transformer, "substation": substation, "yellow_w": yellow_w, "red_w": red_w, "hks4": hks4}
    entry = checked(SiteConfig, {"gateway_id": read_gateway_id(certificate), **terms})
    edit_sites(load_config(config, AempConfig), site, entry, replace=replace)
    say(f"enrolled {site} with the gateway {entry.gateway_id}")


@app.command()
def remove(config: Config, site: Site) -> None:
    """Take a site out of the config's sites_file. Its tunnels are closed; its records stay."""
    from ...aemp.config import AempConfig
    from ...aemp.front.roster import edit_sites
    from ...base.config import load_config

    edit_sites(load_config(config, AempConfig), site, None)
    say(f"removed {site}")


@app.command()
def phase(
    where: Where,
    colour: Annotated[str, typer.Argument(metavar="PHASE", help="green, yellow or red.")],
    everyone: Annotated[bool, typer.Option("--all", help="All sites.")] = False,
    substation: Substation = None,
    transformer: Transformer = None,
    site: Annotated[list[str] | None, typer.Option(help="This site. Can be repeated.")] = None,
    max_w: Annotated[float | None, typer.Option(help="In place of each site's contractual quota.")] = None,
    min_w: Annotated[float | None, typer.Option(help="The least power; negative limits feeding in.")] = None,
    start: Annotated[str | None, typer.Option(help=f"Announce it for later. {_TIME_HELP}")] = None,
    end: Annotated[str | None, typer.Option(help="When it ends by itself.")] = None,
    request_id: Annotated[str | None, typer.Option(help="A call repeated with this id is carried out once.")] = None,
    form: FormatOption = Format.TEXT,
) -> None:
    """Set the phase of a site, a group or all."""
    from ...aemp.fleet.models import PhaseRequest, checked

    target = {"all": everyone, "substation": substation, "transformer": transformer, "sites": site or None}
    if sum(each is not None and each is not False for each in target.values()) != 1:
        raise InputError("name exactly one target: --site, --transformer, --substation or --all")
    terms = {"max_w": max_w, "min_w": min_w, "start": _time(start), "end": _time(end), "request_id": request_id}
    request = checked(PhaseRequest, {"phase": colour, **target, **terms})
    _show_command(_call(where, "POST", "commands", request.model_dump(mode="json", exclude={"may_ease"})), form)


@app.command()
def cancel(where: Where, number: Number, form: FormatOption = Format.TEXT) -> None:
    """Withdraw a command that is announced or in force."""
    _show_command(_call(where, "DELETE", f"commands/{number}"), form)


@app.command()
def commands(
    where: Where,
    number: Annotated[int | None, typer.Argument(metavar="[ID]", help="Show this one, site by site.")] = None,
    limit: Annotated[int, typer.Option(help="At most this many.")] = 20,
    form: FormatOption = Format.TEXT,
) -> None:
    """List the latest commands, and how far each has come."""
    from ...aemp.web.rows import command_row, delivery_row

    if number is None:
        _show(
            _look(where, "commands", limit=limit),
            "commands",
            "id phase target start end counts remarks",
            form,
            command_row,
        )
    else:
        columns = "site state max_w start sent_at acknowledged_at obeyed_at obeyed_w violated_at violated_w remarks"
        _show(_look(where, f"commands/{number}"), "deliveries", columns, form, delivery_row)


@app.command()
def sites(
    where: Where, substation: Substation = None, transformer: Transformer = None, form: FormatOption = Format.TEXT
) -> None:
    """List the sites: who is connected, in which phase, and who obeys by which reading."""
    from ...aemp.web.rows import site_row

    columns = "name transformer connected phase max_w acknowledged power_w obeys reducible_w power_at remarks"
    _show(_look(where, "sites", transformer=transformer, substation=substation), "sites", columns, form, site_row)


@app.command()
def groups(where: Where, form: FormatOption = Format.TEXT) -> None:
    """Show power and flexibility by substation and transformer."""
    from ...aemp.web.rows import group_row

    columns = "kind name sites connected obeying violating troubled power_w unmeasured reducible_w increasable_w phases"
    answer = _look(where, "groups")
    _show(answer, "groups", columns, form, group_row)
    if form is Format.TEXT and any("oldest_flexibility_at" not in group for group in answer["groups"]):
        say("the age of these figures is unknown, since this aEMP is too old to tell it")


@app.command()
def recovery(
    where: Where,
    confirm: Annotated[
        bool,
        typer.Option(
            "--confirm",
            help="Keep the learnt commands, and send the sites in doubt what the database has. That may lift limits.",
        ),
    ] = False,
    form: FormatOption = Format.TEXT,
) -> None:
    """Show what is to be decided after the database was lost or restored. Exits with 1 while a decision is open."""
    from ...aemp.fleet.models import Recovery
    from ...aemp.web.formats import effect_of_confirming

    try:
        answer = _call(where, "GET", "recovery")
    except InputError as error:
        if str(error) != HTTPStatus.NOT_FOUND.phrase:
            raise
        _call(where, "GET", "groups")  # A wrong URL is not found either.
        raise InputError("this aEMP is too old for `recovery`: it does not notice a lost database; update it") from None
    if confirm and answer["needed"]:
        say(effect_of_confirming(Recovery.model_validate(answer)))
        answer = _call(where, "POST", "recovery/confirm")
    if form is Format.JSON:
        print_json(answer)
    elif answer["needed"]:
        print(f"The aEMP noticed at {spell_field('at', answer['since'])} that its database was lost or replaced.")
        for heading, key in (("Learnt commands", "learnt_commands"), ("Sites in doubt", "sites_in_doubt")):
            print(f"{heading}: {', '.join(printable(str(each)) for each in answer[key]) or 'none'}")
        print("See each command with `smgwkit aemp commands`, cancel what should not stand, and then add --confirm.")
        print(effect_of_confirming(Recovery.model_validate(answer)))
    else:
        print("There is nothing to decide.")
    raise typer.Exit(1 if answer["needed"] else 0)


@app.command()
def readings(
    where: Where,
    site: Site,
    since: Annotated[str | None, typer.Option("--from", metavar="TIME", help=_TIME_HELP)] = None,
    until: Annotated[str | None, typer.Option(metavar="TIME", help="The end of the span.")] = None,
    limit: Annotated[int, typer.Option(help="At most this many, the newest of the span.")] = 100,
    form: FormatOption = Format.TEXT,
) -> None:
    """Show what a site has reported."""
    path = f"sites/{quote(site, safe='')}/readings"
    answer = _look(where, path, limit=limit, **{"from": _time(since), "until": _time(until)})
    _show(answer, "readings", "at power_w estimated_w phase quota_w limit_w", form)


@app.command()
def rotate(
    where: Where,
    site: Site,
    layer: Annotated[KeyLayer, typer.Option(case_sensitive=False, help="With all below it.")] = KeyLayer.WORKING,
    compromised: Annotated[bool, typer.Option("--compromised", help="Refuse the old keys at once.")] = False,
    wait: Annotated[float, typer.Option(help="Seconds to wait for the site to finish.")] = 10,
    form: FormatOption = Format.TEXT,
) -> None:
    """Replace a site's keys through its tunnel. A site that is offline finishes when it returns."""
    from ...aemp.web.client import AempClient

    answer = AempClient.of(where).rotate_keys(site, layer, compromised, wait)
    if form is Format.JSON:
        print_json(answer)
    elif step := answer["keys"]["pending"]:
        print(f"{answer['name']} has not answered yet ({step}); the aEMP goes on by itself")
    else:
        print(f"{answer['name']} has its new keys")
