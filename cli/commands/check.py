"""`smgwkit check`."""

import os
import re
import shlex
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, cast

import typer

from ...base.address import Address, is_ip_address
from ...base.errors import InputError
from ..options import ResultFormat, ResultFormatOption, parse_address
from ..output import Format, FormatOption, print_json, print_table, say

if TYPE_CHECKING:
    from ...lab.checks.examining.examiner import Target
    from ...lab.checks.model import Result
    from ...lab.checks.session import Findings, Plan
    from ...profiles.dialect import Dialect

app = typer.Typer(rich_markup_mode=None)

_REPORT_START = rb"<!doctype html>\s*<html.*<title>smgwkit check: "
# A trace that was rotated begins with an event.
_TRACE_START = rb"# smgwkit trace|\d{4}-\d\d-\d\dT\S+ #\d+ "


class Via(StrEnum):
    SOCKS = "socks"
    SNI = "sni"


class Protocol(StrEnum):
    MQTT = "mqtt"
    HTTP = "http"
    ECHO = "echo"


SpeaksOption = Annotated[
    Protocol | None,
    typer.Option(case_sensitive=False, help="The protocol in the tunnel; by default told from the first bytes."),
]
PkiOption = Annotated[
    Path | None, typer.Option("--pki", "--lab", metavar="DIR", help="A PKI's or a lab's folder; by default . or ./pki.")
]
Certificate = Annotated[
    Path | None,
    typer.Option(metavar="NAME.crt", help="Show this HAN certificate instead. Its key is in NAME.key, or in the file."),
]
ServerName = Annotated[str, typer.Option(metavar="NAME", help="The aEMP's name, as the proxy profile has it.")]
Only = Annotated[
    list[str] | None, typer.Option(metavar="CHECK", help="Run only these: names or ids, with * or commas.")
]
Skip = Annotated[list[str] | None, typer.Option(metavar="CHECK", help="Leave these out.")]
Strict = Annotated[bool, typer.Option("--strict", help="Exit with 1 for a failed SHOULD too.")]
Trace = Annotated[Path | None, typer.Option(metavar="FILE", help="Append a decoded trace of every connection.")]
Settle = Annotated[
    float, typer.Option(metavar="SECONDS", min=0.05, max=600, help="How long a tunnel must stand to count as accepted.")
]
Trusts = Annotated[
    list[Path] | None,
    typer.Option(
        metavar="FILE", help="The certificates that your device was told to trust, if more than the usual one."
    ),
]
Vendor = Annotated[
    str | None, typer.Option(metavar="NAME_OR_FILE", help="The gateway's dialect; see: smgwkit profiles dialects.")
]
ReportOption = Annotated[Path | None, typer.Option(metavar="FILE", help="Also write the result as one HTML page.")]
EvidenceOption = Annotated[bool, typer.Option("--evidence", help="In text, show all evidence of every check.")]


@dataclass(frozen=True)
class _Options:
    only: list[str] | None
    skip: list[str] | None
    strict: bool
    form: ResultFormat
    trace: Path | None
    settle_s: float
    speaks: Protocol | None
    trusts: list[Path] | None
    vendor: str | None
    report: Path | None
    evidence: bool
    quick: bool = False


@app.command("cls")
def cls(
    context: typer.Context,
    address: Annotated[
        Address | None,
        typer.Argument(parser=parse_address, metavar="[ADDRESS]", help="HKS4 and HKS5: where your CLS listens."),
    ] = None,
    listen: Annotated[
        Address | None,
        typer.Option(parser=parse_address, help="HKS3: where to wait for it; by default the lab's port."),
    ] = None,
    via: Annotated[Via, typer.Option(case_sensitive=False, help="HKS3: how it names its destination.")] = Via.SOCKS,
    pki: PkiOption = None,
    certificate: Certificate = None,
    quick: Annotated[bool, typer.Option("--quick", help="Run only the checks that need one connection.")] = False,
    wait: Annotated[
        float, typer.Option(metavar="SECONDS", min=0.1, help="HKS3: how long it may take to connect.")
    ] = 90,
    only: Only = None,
    skip: Skip = None,
    strict: Strict = False,
    form: ResultFormatOption = ResultFormat.TEXT,
    trace: Trace = None,
    settle: Settle = 2,
    speaks: SpeaksOption = None,
    trusts: Trusts = None,
    vendor: Vendor = None,
    report: ReportOption = None,
    evidence: EvidenceOption = False,
) -> None:
    """Play the gateway to your CLS. This is no certification."""
    from ...lab.checks.targets import cls_target

    target = cls_target(address, listen, sni=via is Via.SNI, pki=pki, certificate=certificate)
    options = _Options(only, skip, strict, form, trace, settle, speaks, trusts, vendor, report, evidence, quick)
    _run(context, [replace(target, wait_s=wait)], options)


@app.command("aemp")
def aemp(
    context: typer.Context,
    address: Annotated[
        Address, typer.Argument(parser=parse_address, metavar="ADDRESS", help="Where your aEMP listens.")
    ],
    pki: PkiOption = None,
    server_name: ServerName = "aemp.lab",
    only: Only = None,
    skip: Skip = None,
    strict: Strict = False,
    form: ResultFormatOption = ResultFormat.TEXT,
    trace: Trace = None,
    settle: Settle = 2,
    speaks: SpeaksOption = None,
    trusts: Trusts = None,
    vendor: Vendor = None,
    report: ReportOption = None,
    evidence: EvidenceOption = False,
) -> None:
    """Play a gateway to your aEMP's server. This is no certification."""
    from ...lab.checks.targets import aemp_target

    options = _Options(only, skip, strict, form, trace, settle, speaks, trusts, vendor, report, evidence)
    _run(context, [aemp_target(address, server_name, pki)], options)


@app.command("gateway")
def gateway(
    context: typer.Context,
    address: Annotated[
        Address | None, typer.Argument(parser=parse_address, metavar="[ADDRESS]", help="The gateway's SOCKS port.")
    ] = None,
    sni: Annotated[
        Address | None, typer.Option(parser=parse_address, help="Its port for tunnels opened by SNI.")
    ] = None,
    pki: PkiOption = None,
    certificate: Certificate = None,
    server_name: ServerName = "aemp.lab",
    aemp_address: Annotated[
        list[Address] | None,
        typer.Option(parser=parse_address, metavar="IP:PORT", help="The aEMP's address in the profile, to ask for."),
    ] = None,
    dialect: Annotated[
        Path | None, typer.Option("--output", "-o", metavar="FILE.yaml", help="Write the dialect, for --vendor.")
    ] = None,
    only: Only = None,
    skip: Skip = None,
    strict: Strict = False,
    form: ResultFormatOption = ResultFormat.TEXT,
    trace: Trace = None,
    settle: Settle = 2,
    speaks: SpeaksOption = None,
    trusts: Trusts = None,
    vendor: Vendor = None,
    report: ReportOption = None,
    evidence: EvidenceOption = False,
    wan_listen: Annotated[
        Address | None,
        typer.Option(parser=parse_address, help="Play its aEMP here, with aemp/tls.crt, to check its WAN side too."),
    ] = None,
) -> None:
    """Play a CLS to your gateway, and find out its dialect. This is no certification."""
    from ...lab.checks.targets import gateway_targets
    from ...lab.checks.tls.probing.wan_side import with_wan_side

    if dialect and dialect.suffix.lower() not in (".yaml", ".yml"):
        raise InputError(f"{dialect}: a dialect is written as YAML; end the name with .yaml")
    if dialect and dialect.exists():
        raise InputError(f"{dialect}: this file exists; remove it, or choose another name")
    targets = with_wan_side(gateway_targets(address, sni, server_name, pki, certificate), wan_listen, pki)
    if named := [each for each in aemp_address or () if not is_ip_address(each.host)]:
        raise InputError(f"--aemp-address takes an IP address, not {named[0].host!r}; a name goes into --server-name")
    targets = [replace(each, aemp_addresses=tuple(aemp_address or ())) for each in targets]
    name = re.sub(r"[^a-z0-9]+", "-", dialect.stem.lower())[:60].strip("-") if dialect else ""
    options = _Options(only, skip, strict, form, trace, settle, speaks, trusts, vendor, report, evidence)
    _run(context, targets, options, name or "found", dialect)


@app.command("list")
def list_checks(form: FormatOption = Format.TEXT) -> None:
    """List the checks and their requirements."""
    from ...lab.checks.examining.terms import ROLE_TITLES
    from ...lab.checks.run import CHECKS

    rows = [
        (check.name, check.level, [title for role, title in ROLE_TITLES.items() if role in check.roles], check)
        for check in CHECKS
    ]
    if form is Format.JSON:
        listed = [
            {"name": name, "level": level, "subjects": subjects, "title": it.title, "requirements": it.requirements}
            for name, level, subjects, it in rows
        ]
        print_json({"checks": listed})
        return
    for subject in ROLE_TITLES.values():
        print(f"\n{subject}")
        fitting = [(name, level, it) for name, level, subjects, it in rows if subject in subjects]
        print_table(
            ("check", "level", "passes if", "requirements"),
            ((name, level, it.title, ", ".join(it.requirements)) for name, level, it in fitting),
        )


def _run(
    context: typer.Context,
    targets: Sequence["Target"],
    options: _Options,
    dialect_name: str | None = None,
    dialect_file: Path | None = None,
) -> None:
    import asyncio

    from ...base.files import write_atomically
    from ...lab.checks.output import result_text
    from ...lab.checks.page import render_findings
    from ...lab.checks.session import run_session
    from ...lab.checks.vendor import describe
    from ...link.clock import Clock
    from ...link.tunnel.trace import TraceFile
    from ...profiles.dialect import load_dialect

    _require_places(options.report, options.trace, dialect_file)
    vendor = None if options.vendor is None else load_dialect(options.vendor)
    plan = _plan(targets, options, vendor)
    numbers, total = count(1), sum(len(checks) for _, checks in plan)
    for line in dict.fromkeys(describe(vendor, each.role) for each in targets) if vendor else ():
        say(line)

    def show(result: "Result") -> None:
        if options.form is ResultFormat.TEXT:
            print(result_text(result, evidence=options.evidence), flush=True)
        else:
            say(f"[{next(numbers)}/{total}] {result.check.name}: {result.status}")

    clock, trace = Clock(), TraceFile(options.trace) if options.trace else None
    found = asyncio.run(
        run_session(
            plan,
            clock,
            say=say,
            on_result=show,
            trace=trace,
            dialect_name=dialect_name,
            vendor=vendor,
            survives_cancel=True,
        )
    )
    dialect_yaml = _as_yaml(found.dialect) if found.dialect else ""
    try:
        _print(found, options, dialect_yaml)
    finally:  # Ctrl-C also ends a program that reads our output, and the page should outlast that.
        if options.report:
            page = render_findings(
                found, command=_command(context), strict=options.strict, ended_at=clock.now(), dialect_yaml=dialect_yaml
            )
            write_atomically(options.report, page)
            say(f"Wrote {options.report}")
    if dialect_file and dialect_yaml:
        write_atomically(dialect_file, dialect_yaml)
        say(f"Wrote {dialect_file}. Use it with: smgwkit profiles validate PATH --vendor {dialect_file}")
    elif dialect_file:
        say(f"Did not write {dialect_file}: the dialect was not found.")
    raise typer.Exit(found.exit_status(strict=options.strict))


def _require_places(report: Path | None, trace: Path | None, dialect_file: Path | None) -> None:
    from ...base.files import require_writable

    paths = [path for path in (report, trace, dialect_file) if path]
    for path in paths:
        require_writable(path)
    if len({os.path.realpath(path) for path in paths}) < len(paths):
        raise InputError("--report, --trace and --output each need a file of their own")
    if report and report.exists() and not (report.is_file() and _is_empty_or_starts(report, _REPORT_START)):
        raise InputError(f"{report}: this file exists and is no earlier report; remove it, or choose another name")
    # A trace may also go to a pipe, or to /dev/stderr wherever that leads.
    is_file = trace and trace.is_file() and trace.parent.as_posix() not in ("/dev", "/dev/fd")
    if trace and is_file and not _is_empty_or_starts(trace, _TRACE_START):
        raise InputError(f"{trace}: this file exists and is no trace; remove it, or choose another name")


def _is_empty_or_starts(path: Path, pattern: bytes) -> bool:
    try:
        with path.open("rb") as file:
            start = file.read(512)
    except OSError as error:
        raise InputError(f"{path}: this file exists and cannot be read: {error.strerror}") from error
    return not start or bool(re.match(pattern, start))


def _plan(targets: Sequence["Target"], options: _Options, vendor: "Dialect | None") -> "Plan":
    from ...lab.checks.session import plan_for

    speaks, trusts = options.speaks.value if options.speaks else None, options.trusts or ()
    targets = [replace(each, settle_s=options.settle_s, speaks=speaks, keys=each.keys.told(trusts)) for each in targets]
    return plan_for(targets, vendor, options.only or (), options.skip or (), quick=options.quick)


def _print(found: "Findings", options: _Options, dialect_yaml: str) -> None:
    from ...base.config import config_data
    from ...lab.checks import output
    from ...lab.checks.dialect import lookalikes

    if options.form is ResultFormat.TEXT:
        if found.dialect:
            print(f"\nIts dialect:\n{dialect_yaml}")
            print(f"Known dialects that agree with what was seen: {', '.join(lookalikes(found.dialect)) or 'none'}.")
        print(f"\n{output.closing_text(found)}")
        return
    if options.form is ResultFormat.JSON:
        dialect = found.dialect and {"dialect": config_data(found.dialect), "agrees_with": lookalikes(found.dialect)}
        ending = {"interrupted": found.interrupted} | ({"complete": False} if found.interrupted else {})
        print_json(output.as_json(found.reports, found.vendor) | ending | (dialect or {}))
    else:
        print(output.as_junit(found.reports, strict=options.strict, vendor=found.vendor), end="")
    if found.caveat:
        say(found.caveat)


def _command(context: typer.Context) -> str:
    """The command line again, with every option that is not at its default."""
    words = ["smgwkit", "check", context.info_name or ""]
    for parameter in context.command.params:
        value = context.params.get(parameter.name or "")
        if not value or value == parameter.default:
            continue
        flag = parameter.opts[:1] if parameter.param_type_name == "option" else []
        for each in cast("Sequence[object]", value) if parameter.multiple else [value]:
            words += flag if each is True else [*flag, f"{each:g}" if isinstance(each, float) else str(each)]
    return shlex.join(words)


def _as_yaml(dialect: "Dialect") -> str:
    from ...base.documents.reading import dump_yaml

    return dump_yaml({"version": 1} | dialect.model_dump(mode="json", exclude_unset=True))
