"""`smgwkit profiles`: validate, compare, convert and write gateway profiles."""

from dataclasses import asdict
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...base.errors import InputError, RefusedError
from ...base.findings import Finding, has_errors
from ..findings import FindingsFormat, FindingsFormatOption, IgnoreOption, counted, print_rules, report
from ..output import Format, FormatOption, examining, print_json, print_table, say

if TYPE_CHECKING:
    from ...profiles.checks.review import Target

app = typer.Typer()


class Scenario(StrEnum):
    HKS3 = "3"
    HKS4 = "4"
    HKS5 = "5"


_VENDOR_HELP = "A dialect's name (see `profiles dialects`), or your own dialect file."

Paths = Annotated[list[Path], typer.Argument(metavar="PATH", help="Files or folders, which form one set.")]
Vendor = Annotated[str | None, typer.Option("--vendor", metavar="NAME_OR_FILE", help=_VENDOR_HELP)]
Trust = Annotated[Path | None, typer.Option(help="Root and sub-CA certificates that the WAN partners must chain to.")]
At = Annotated[str | None, typer.Option(metavar="TIME", help="Judge dates at this time instead of now.")]
KeyIds = Annotated[
    list[str] | None, typer.Option("--key-id", help="A key of the gateway; repeat it. [default: tls, sig, enc, han]")
]
Output = Annotated[Path | None, typer.Option("--output", "-o", help="Write to this file, not to standard output.")]
Force = Annotated[bool, typer.Option("--force", help="Replace the output file if it exists.")]


@app.command()
def validate(
    paths: Paths,
    vendor: Vendor = None,
    trust: Trust = None,
    crl: Annotated[Path | None, typer.Option(help="CRLs to check them against; needs --trust.")] = None,
    key_ids: KeyIds = None,
    at: At = None,
    whole: Annotated[bool, typer.Option("--whole", help="This is a gateway's whole set, with the admin's.")] = False,
    ignore: IgnoreOption = None,
    form: FindingsFormatOption = FindingsFormat.TEXT,
) -> None:
    """Report every fault of a set of profiles in YAML, JSON or TOML."""
    from ...profiles.reading import read_paths
    from ...profiles.rules import RULES
    from ...profiles.validator import check_reading

    target = _target(vendor, trust, key_ids, at, crl=crl, whole=whole)
    reading = read_paths(paths)
    findings = check_reading(reading, target)
    examined = f"{counted(len(reading.entries), 'profile')} of {counted(reading.files, 'file')}"
    report(findings, RULES.values(), form, ignore=ignore, examined=examined, unexamined=reading.unexamined)


@app.command()
def rules(form: FindingsFormatOption = FindingsFormat.TEXT) -> None:
    """List every rule with its code, severity and clause."""
    from ...profiles.rules import RULES

    print_rules(RULES.values(), form)


@app.command()
def dialects(
    paths: Annotated[list[Path] | None, typer.Argument(metavar="[PATH...]", help="A set of profiles.")] = None,
    folders: Annotated[list[Path] | None, typer.Option("--dialects", help="A folder of your own dialects.")] = None,
    trust: Trust = None,
    key_ids: KeyIds = None,
    at: At = None,
    form: FormatOption = Format.TEXT,
) -> None:
    """List the dialects or, given profiles, show on which of them the set works."""
    from ...profiles.convert import compare_dialects
    from ...profiles.dialect import known_dialects
    from ...profiles.files import load_profiles

    known = list(known_dialects(folders or ()).values())
    if not paths:
        if form is Format.JSON:
            return print_json({"dialects": [each.model_dump(mode="json") for each in known]})
        rows = [(each.name, each.vendor or "-", each.source_years or "-", each.description) for each in known]
        return print_table(("dialect", "vendor", "source's year", "description"), rows)
    with examining():
        profiles = load_profiles(paths)
    fits = compare_dialects(profiles, known, _target(None, trust, key_ids, at))
    if form is Format.JSON:
        print_json({"dialects": [asdict(fit) for fit in fits]})
    else:
        print_table(("dialect", "verdict", "why"), [(fit.dialect, fit.verdict, _first(fit.reasons)) for fit in fits])
    if all(fit.verdict == "fails" for fit in fits):
        raise typer.Exit(1)
    return None


def _first(reasons: list[str]) -> str:
    return "".join(reasons[:1]) + (f" (and {len(reasons) - 1} more)" if len(reasons) > 1 else "")


@app.command()
def convert(
    paths: Paths,
    vendor: Annotated[str, typer.Option("--vendor", metavar="NAME_OR_FILE", help=_VENDOR_HELP)],
    output: Output = None,
    force: Force = False,
    trust: Trust = None,
    key_ids: KeyIds = None,
    at: At = None,
) -> None:
    """Rewrite a set for a dialect, as one self-contained file, or say why that cannot be done."""
    from ...profiles.convert import convert_profiles
    from ...profiles.files import dump_profiles, load_profiles, write_profiles
    from ...profiles.validator import check_set

    target = _target(vendor, trust, key_ids, at)
    with examining():
        profiles = load_profiles(paths)
    conversion = convert_profiles(profiles, target.dialect)
    _refuse_errors(check_set(conversion.profiles, target), f"the set cannot be rewritten for {target.dialect.name}")
    if output:
        write_profiles(_writable(output, force), conversion.profiles)
    else:
        typer.echo(dump_profiles(conversion.profiles).encode(), nl=False)  # UTF-8, whatever the locale.
    for change in conversion.changes:
        say(change)
    say(counted(len(conversion.changes), "change") + (f"; wrote {output}" if output else ""))


@app.command()
def new(
    pki: Annotated[Path, typer.Option(help="The folder that `pki init` wrote.")],
    hks: Annotated[Scenario, typer.Option(help="The tunnel's scenario.")] = Scenario.HKS3,
    aemp_address: Annotated[str, typer.Option(help="Where the gateway dials the aEMP.")] = "127.0.0.1:8883",
    cls_address: Annotated[str, typer.Option(help="Where it dials the CLS, in HKS4 and HKS5.")] = "127.0.0.1:8884",
    server_name: Annotated[str, typer.Option(help="The aEMP's name, for the CLS and for TLS.")] = "aemp.lab",
    cls_certificate: Annotated[Path | None, typer.Option(help="Your own CLS's certificate.")] = None,
    admin: Annotated[
        tuple[str, str] | None,
        typer.Option(metavar="MANAGEMENT ADMIN-SERVICE", help="Add the admin's profiles, with these two addresses."),
    ] = None,
    vendor: Vendor = None,
    at: At = None,
    output: Output = None,
    force: Force = False,
) -> None:
    """Write a commented, valid set for one tunnel. In a file, it names the PKI's certificates by their paths."""
    from ...base.files import write_atomically
    from ...profiles.builder import admin_profiles, tunnel_profiles
    from ...profiles.starter import commented_yaml, partner_from_pki
    from ...profiles.validator import check_set

    if output and output.suffix.lower() in (".json", ".toml"):
        raise InputError(f"{output}: the commented set is YAML; choose a name that ends in .yaml")
    emt = partner_from_pki(pki, "aemp", aemp_address)
    target = _target(vendor, pki / "trust.crt", None, at)
    profiles = tunnel_profiles(
        hks,
        cls_certificate=cls_certificate or pki / "cls" / "han.crt",
        cls_address=cls_address,
        emt=emt,
        server_name=server_name,
        dialect=target.dialect,
    )
    if admin:
        profiles = profiles.merged(admin_profiles(partner_from_pki(pki, "gwa", admin[0]), admin[1], target.dialect))
    _refuse_errors(check_set(profiles, target), "no valid set can be made of this")
    if output:
        write_atomically(_writable(output, force), commented_yaml(profiles, output.parent))
        say(f"wrote {output}")
    else:
        typer.echo(commented_yaml(profiles).encode(), nl=False)
    if not admin:
        say("This set is for `gwa put`. To start a gateway from it, add the admin's profiles with --admin.")


@app.command()
def schema(dialect: Annotated[bool, typer.Option("--dialect", help="That of a dialect file instead.")] = False) -> None:
    """Print the JSON Schema of a profile file, for your editor."""
    from ...profiles.dialect import Dialect
    from ...profiles.files import profile_schema

    print_json(Dialect.model_json_schema() if dialect else profile_schema())


def _target(
    vendor: str | None,
    trust: Path | None,
    key_ids: list[str] | None,
    at: str | None,
    *,
    crl: Path | None = None,
    whole: bool = False,
) -> "Target":
    from ...pki.times import parse_time, utc
    from ...profiles.checks.review import GATEWAY_KEY_IDS, Target
    from ...profiles.dialect import load_dialect

    store = None
    if trust:
        from ...pki.verify import TrustStore

        store = TrustStore(trust, crl)
    elif crl:
        raise InputError("--crl needs --trust, since only a trusted CA's CRL counts")
    return Target(parse_time(at) if at else utc(None), load_dialect(vendor), key_ids or GATEWAY_KEY_IDS, store, whole)


def _refuse_errors(findings: list[Finding], refusal: str) -> None:
    if has_errors(findings):
        lines = [f"  {each.code}: {each.message}. {each.fix}" for each in findings if each.severity == "error"]
        raise RefusedError("\n".join([f"{refusal}:", *lines]))
    for finding in findings:
        say(f"{finding.severity} {finding.code}: {finding.message}")


def _writable(output: Path, force: bool) -> Path:
    if output.exists() and not force:
        raise InputError(f"{output}: exists already; add --force to replace it")
    return output
