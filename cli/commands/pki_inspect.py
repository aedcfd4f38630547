"""smgwkit pki verify, export, lint and rules: the commands that work on anyone's certificates."""

from pathlib import Path
from typing import Annotated

import typer

from ...base.errors import InputError
from ...base.findings import Finding
from ...base.text import printable
from ...pki.roles import Network, Role, Use
from ..findings import FindingsFormat, FindingsFormatOption, IgnoreOption, counted, print_rules, report
from ..options import time_of
from ..output import Format, FormatOption, print_json, say

At = Annotated[str | None, typer.Option("--at", metavar="TIME", help="Act as if it were this time (ISO 8601).")]
CertificateFile = Annotated[Path, typer.Argument(metavar="FILE", help="A certificate, then any of its issuers.")]


def verify(
    file: CertificateFile,
    pki: Annotated[Path | None, typer.Option(metavar="DIR", help="Use this PKI's trust file and CRLs.")] = None,
    trust: Annotated[Path | None, typer.Option(help="The trusted roots, with or without sub-CAs.")] = None,
    crl: Annotated[Path | None, typer.Option(help="The CRLs.")] = None,
    untrusted: Annotated[
        list[Path] | None, typer.Option(help="More issuers, such as a link certificate. Repeat it for more.")
    ] = None,
    role: Annotated[str | None, typer.Option("--role", metavar="ROLE", help="The role that it must have.")] = None,
    use: Annotated[str | None, typer.Option("--use", metavar="USE", help="tls, sig, enc or han.")] = None,
    at: At = None,
    form: FormatOption = Format.TEXT,
) -> None:
    """Check a certificate's chain, dates, revocation, role and use."""
    from ...pki.ca.issuers import CRL_FILE, TRUST_FILE
    from ...pki.describe import label_of
    from ...pki.encoding import load_certificates
    from ...pki.verify import CertificateRejected, TrustStore, leaf_first

    role, use = role and Role.parse(role), use and Use.parse(use)
    if pki is not None:
        trust, crl = trust or pki / TRUST_FILE, crl or pki / CRL_FILE
    if trust is None:
        raise InputError("say whom to trust, with --pki DIR or --trust FILE")
    chain = leaf_first(load_certificates(file)) + [each for path in untrusted or () for each in load_certificates(path)]
    try:
        path = TrustStore(trust, crl).verify(chain, time_of(at), role=role, use=use)
    except CertificateRejected as rejection:
        if form is Format.JSON:
            print_json({"valid": False, "reason": rejection.reason, "message": str(rejection)})
        raise
    names, checked = [label_of(each.subject) for each in path], crl is not None and len(path) > 1
    if form is Format.JSON:
        print_json({"valid": True, "path": names, "revocation_checked": checked})
    else:
        print(printable(f"{file}: valid: {' <- '.join(names)}{'' if checked else ' (revocation not checked)'}"))


def export(
    file: CertificateFile,
    out: Annotated[
        Path,
        typer.Argument(
            metavar="OUT", help="The new file: .pem, .crt, .der, .cer, .p12, .pfx, .jks, or .key for the key alone."
        ),
    ],
    container: Annotated[
        str | None, typer.Option("--as", metavar="KIND", help="pem, der, pkcs12 or jks, whatever OUT is called.")
    ] = None,
    with_key: Annotated[bool, typer.Option("--with-key", help="Add the key that lies beside FILE.")] = False,
    key: Annotated[Path | None, typer.Option(help="Add the key from this file.")] = None,
    password_file: Annotated[
        Path | None, typer.Option(help="Protect the key or store with this file's first line.")
    ] = None,
    legacy: Annotated[bool, typer.Option("--legacy", help="Encrypt PKCS#12 with 3DES, for old programs.")] = False,
    truststore: Annotated[
        bool, typer.Option("--truststore", help="Mark the certificates as trusted, and leave any key out.")
    ] = False,
    sec1: Annotated[bool, typer.Option("--sec1", help="Write the key as SEC1 (EC PRIVATE KEY), not PKCS#8.")] = False,
) -> None:
    """Write certificates and keys as PEM, DER or PKCS#12, or a truststore for Java."""
    from ...pki import export as exporting

    password = None if password_file is None else exporting.read_password(password_file)
    written = exporting.export(
        file,
        out,
        container,
        key_path=key,
        with_key=with_key,
        password=password,
        legacy=legacy,
        truststore=truststore,
        sec1=sec1,
    )
    for path, content in written.items():
        say(f"Wrote {path}: {content}")


def lint(
    files: Annotated[list[Path], typer.Argument(metavar="FILE", help="Certificates or bundles, in PEM or DER.")],
    at: At = None,
    network: Annotated[
        str | None, typer.Option("--network", metavar="NETWORK", help="Apply the rules of the wan or the han to all.")
    ] = None,
    ignore: IgnoreOption = None,
    form: FindingsFormatOption = FindingsFormat.TEXT,
) -> None:
    """Check certificates against the SM-PKI's rules or the HAN's, as fits each."""
    from ...pki.lint import RULES, lint_files

    now, network = time_of(at), network and Network.parse(network)
    findings: list[Finding] = []
    unread: list[str] = []
    for file in files:
        try:
            findings += lint_files([file], now, network)
        except InputError as error:
            unread.append(str(error))
    if len(unread) == len(files):
        raise InputError("\n".join(unread))
    report(findings, RULES, form, ignore=ignore, examined=counted(len(files) - len(unread), "file"), unexamined=unread)


def rules(form: FindingsFormatOption = FindingsFormat.TEXT) -> None:
    """List the rules of the lint, with their codes and clauses."""
    from ...pki.lint import RULES

    print_rules(RULES, form)
