"""smgwkit pki: the commands that change a PKI. Those that only look at certificates are in pki_inspect."""

from datetime import datetime, timedelta
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from ...base.errors import InputError
from ...pki.roles import DEFAULT_GATEWAY_ID, TRIPLE, Curve, Defect, RevocationReason
from ...pki.times import utc
from ..options import time_of
from ..output import Format, FormatOption, print_json, print_records, print_table, say
from . import pki_inspect
from .pki_inspect import At

if TYPE_CHECKING:
    from ...pki.ca.authority import Entry, Pki
    from ...pki.keys import TokenSpec

app = typer.Typer(rich_markup_mode=None)

Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The PKI's folder.")]
RoleArgument = Annotated[
    str, typer.Argument(metavar="ROLE", help="gateway, gwa, emt (or aemp), manufacturer, cls, consumer or technician.")
]
Target = Annotated[str, typer.Argument(metavar="CERTIFICATE", help="A file, a serial number or a common name.")]
OnlyUse = Annotated[str | None, typer.Option("--use", metavar="USE", help="Of a name, only tls, sig, enc or han.")]
NotBefore = Annotated[str | None, typer.Option(metavar="TIME", help="The start; by default an hour ago.")]
NotAfter = Annotated[str | None, typer.Option(metavar="TIME", help="The end, which may lie in the past.")]
Days = Annotated[int | None, typer.Option(min=1, max=36500, help="The lifetime, in place of --not-after.")]
Hosts = Annotated[list[str] | None, typer.Option("--host", help="A DNS name or IP address. Repeat it for more.")]
Unit = Annotated[str | None, typer.Option(help="The organisational unit (OU).")]
CrlDays = Annotated[int | None, typer.Option(min=1, max=36500, help="How long CRLs last from now on; at first 730.")]
PinFile = Annotated[Path | None, typer.Option(help="The token's PIN; otherwise it is read from SMGWKIT_PIN.")]


@app.command()
def init(
    folder: Folder,
    gateway_id: Annotated[str, typer.Option(help="The gateway's 14-character device id.")] = DEFAULT_GATEWAY_ID,
    ca_only: Annotated[bool, typer.Option("--ca-only", help="Make only the root and the sub-CA.")] = False,
    crl_days: CrlDays = None,
    token: Annotated[
        str | None, typer.Option(help="Keep CA and SIG keys in this token: a file or a pkcs11: URI.")
    ] = None,
    pin_file: PinFile = None,
    at: At = None,
    form: FormatOption = Format.TEXT,
) -> None:
    """Make a test PKI, with certificates for a gateway, a GWA, an aEMP and a CLS."""
    from ...pki.ca.authority import DEFAULT_CRL_LIFETIME, Pki

    pki = Pki.init(
        folder,
        now=time_of(at),
        gateway_id=gateway_id,
        crl_lifetime=timedelta(days=crl_days) if crl_days else DEFAULT_CRL_LIFETIME,
        parties=not ca_only,
        token=_token(token, pin_file),
    )
    _show(pki, pki.entries(), at, form)
    say(f"Made a test PKI. Peers trust {pki.trust_path} and check {pki.crl_path}; each key lies beside its .crt.")


@app.command()
def issue(
    folder: Folder,
    role: RoleArgument,
    name: Annotated[str, typer.Argument(metavar="NAME", help="The common name; the role's suffix is added.")],
    use: Annotated[
        str | None, typer.Option("--use", metavar="USE", help="tls (the default), sig, enc, han, or triple.")
    ] = None,
    not_before: NotBefore = None,
    not_after: NotAfter = None,
    days: Days = None,
    curve: Annotated[str | None, typer.Option(help=f"{', '.join(Curve)}.")] = None,
    hosts: Hosts = None,
    unit: Unit = None,
    quality_seal: Annotated[bool, typer.Option("--quality-seal", help="As a gateway leaves the factory.")] = False,
    broken: Annotated[str | None, typer.Option(metavar="DEFECT", help=f"{', '.join(Defect)}.")] = None,
    into: Annotated[str | None, typer.Option(help="The subfolder of DIR for the files.")] = None,
    token: Annotated[str | None, typer.Option(help="Keep a SIG or ENC key in this token.")] = None,
    pin_file: PinFile = None,
    at: At = None,
    form: FormatOption = Format.TEXT,
) -> None:
    """Make a key and its certificate, sound or deliberately broken."""
    pki = _open(folder)
    start, end = _dates(not_before, not_after, days, at)
    with pki.batch():
        issued = [
            pki.issue(
                role,
                name,
                use=each,
                not_before=start,
                not_after=end,
                curve=curve,
                hosts=hosts or (),
                unit=unit,
                quality_seal=quality_seal,
                broken=broken,
                into=into,
                token=_token(token, pin_file),
                now=time_of(at),
            )
            for each in (TRIPLE if use and use.lower() == "triple" else [use])
        ]
    _show(pki, [pki.find(each)[0] for each in issued], at, form)


@app.command()
def sign(
    folder: Folder,
    role: RoleArgument,
    csr: Annotated[Path, typer.Argument(metavar="CSR", help="A PKCS#10 request, in PEM or DER.")],
    out: Annotated[
        Path | None, typer.Option("--output", "-o", help="The certificate file; by default CSR with the suffix .crt.")
    ] = None,
    name: Annotated[str | None, typer.Option(help="The common name, in place of the request's.")] = None,
    use: Annotated[str | None, typer.Option("--use", metavar="USE", help="tls (the default), sig or enc.")] = None,
    not_before: NotBefore = None,
    not_after: NotAfter = None,
    days: Days = None,
    hosts: Hosts = None,
    unit: Unit = None,
    at: At = None,
    form: FormatOption = Format.TEXT,
) -> None:
    """Certify a key of your own from its request."""
    from ...pki.encoding import to_pem
    from ...pki.export import refuse_existing, write_new

    pki, out = _open(folder), out or csr.parent / f"{csr.stem}.crt"
    start, end = _dates(not_before, not_after, days, at)
    refuse_existing(out)
    chain = pki.sign(csr, role, name, use=use, not_before=start, not_after=end, hosts=hosts, unit=unit, now=time_of(at))
    write_new({out: (to_pem(chain), False)})
    _show(pki, pki.find(chain[0]), at, form, file=out)


@app.command("list")
def list_certificates(folder: Folder, at: At = None, form: FormatOption = Format.TEXT) -> None:
    """List every certificate that the PKI has made."""
    pki = _open(folder)
    _show(pki, pki.entries(), at, form)


@app.command()
def renew(
    folder: Folder,
    target: Target,
    use: OnlyUse = None,
    keep_key: Annotated[bool, typer.Option("--keep-key", help="Certify the same key again.")] = False,
    not_before: NotBefore = None,
    not_after: NotAfter = None,
    days: Days = None,
    at: At = None,
    form: FormatOption = Format.TEXT,
) -> None:
    """Put a successor in a certificate's place. The old one moves to archive/."""
    pki = _open(folder)
    start, end = _dates(not_before, not_after, days, at)
    with pki.batch():
        renewed = [
            pki.renew(entry, not_before=start, not_after=end, keep_key=keep_key, now=time_of(at))
            for entry in pki.latest(target, use)
        ]
    _show(pki, [pki.find(each)[0] for each in renewed], at, form)


@app.command()
def commission(
    folder: Folder,
    gateway_id: Annotated[str, typer.Argument(metavar="GATEWAY_ID", help="The gateway's 14-character device id.")],
    gwa: Annotated[str, typer.Option(help="The GWA's name, which becomes the OU.")] = "gwa",
    at: At = None,
    form: FormatOption = Format.TEXT,
) -> None:
    """Replace a gateway's quality-seal certificates by operating ones."""
    pki = _open(folder)
    _show(pki, [pki.find(each)[0] for each in pki.commission(gateway_id, gwa=gwa, now=time_of(at))], at, form)


@app.command()
def variants(folder: Folder, at: At = None, form: FormatOption = Format.TEXT) -> None:
    """Issue the other HAN certificates that a gateway may show."""
    from ...pki.ca.variants import BUNDLE

    pki = _open(folder)
    _show(pki, [pki.find(each)[0] for each in pki.issue_variants(now=time_of(at)).values()], at, form)
    say(f"{folder / BUNDLE} holds these and the usual one. Have your CLS trust it, and give it to: check cls --trusts")


@app.command()
def revoke(
    folder: Folder,
    target: Target,
    use: OnlyUse = None,
    reason: Annotated[str, typer.Option(help=f"{', '.join(RevocationReason)}.")] = "unspecified",
    at: At = None,
    form: FormatOption = Format.TEXT,
) -> None:
    """Revoke a certificate, or all of one name, and publish new CRLs."""
    pki = _open(folder)
    _show(pki, pki.revoke(target, reason, use=use, now=time_of(at)), at, form)
    say(f"Wrote {pki.crl_path}")


@app.command()
def crl(folder: Folder, days: CrlDays = None, at: At = None, form: FormatOption = Format.TEXT) -> None:
    """Publish new CRLs."""
    pki = _open(folder)
    crls = pki.refresh_crl(lifetime=timedelta(days=days) if days else None, now=time_of(at))
    revoked, next_update = sum(map(len, crls)), utc(crls[0].next_update_utc)
    if form is Format.JSON:
        print_json({"file": pki.crl_path, "revoked": revoked, "next_update": next_update})
    else:
        print_table(("file", "revoked", "next_update"), [(pki.crl_path, revoked, next_update.isoformat())])


@app.command()
def rollover(
    folder: Folder,
    root_curve: Annotated[str, typer.Option(help="The new root's curve.")] = Curve.BRAINPOOL_P512.value,
    sub_ca_curve: Annotated[str, typer.Option(help="The new sub-CA's curve.")] = Curve.BRAINPOOL_P384.value,
    at: At = None,
    form: FormatOption = Format.TEXT,
) -> None:
    """Let a new root and sub-CA take over, with a link certificate from the old root."""
    pki = _open(folder)
    link = pki.rollover(root_curve=root_curve, sub_ca_curve=sub_ca_curve, now=time_of(at))
    _show(pki, [entry for entry in pki.entries() if entry.use is None and entry.sequence == link.sequence], at, form)
    say(f"{pki.trust_path} holds every root. A peer that trusts only the old one needs {folder / f'{link.stem}.crt'}.")


for _command in (pki_inspect.verify, pki_inspect.export, pki_inspect.lint, pki_inspect.rules):
    app.command()(_command)


def _open(folder: Path) -> "Pki":
    from ...pki.ca.authority import Pki

    return Pki.open(folder)


def _token(location: str | None, pin_file: Path | None) -> "TokenSpec | None":
    from ...pki.keys import TokenSpec

    if location is None and pin_file is not None:
        raise InputError("--pin-file needs --token")
    return None if location is None else TokenSpec(location, pin_file)


def _dates(
    not_before: str | None, not_after: str | None, days: int | None, at: str | None
) -> tuple[datetime | None, datetime | None]:
    from ...pki.ca.issuers import BACKDATING

    start = time_of(not_before)
    if days is None:
        return start, time_of(not_after)
    if not_after is not None:
        raise InputError("give either --days or --not-after")
    start = start or utc(time_of(at)) - BACKDATING
    return start, start + timedelta(days=days)


def _show(pki: "Pki", entries: "list[Entry]", at: str | None, form: Format, file: Path | None = None) -> None:
    now = utc(time_of(at))
    rows = [
        {
            "serial": entry.serial,
            "name": entry.name,
            "role": entry.role,
            "use": entry.use,
            "status": entry.status(now),
            "not_before": entry.certificate.not_valid_before_utc.isoformat(),
            "not_after": entry.certificate.not_valid_after_utc.isoformat(),
            "revoked_at": entry.revoked_at,
            "reason": entry.reason,
            "certificate": pki.folder / f"{entry.stem}.crt" if entry.stem else file,
            "key": pki.folder / f"{entry.stem}.key" if entry.stem and not entry.is_link else None,
        }
        for entry in entries
    ]
    if form is Format.JSON:
        print_json({"certificates": rows})
    else:
        print_records(("serial", "name", "use", "status", "not_after", "certificate"), rows)
