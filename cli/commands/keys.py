"""`smgwkit keys`. A PIN is never an argument, where the process list and the shell's history would show it."""

import os
import sys
from dataclasses import asdict, astuple
from pathlib import Path
from typing import Annotated

import typer

from ...base.errors import InputError
from ..output import Format, FormatOption, print_json, print_table, say

app = typer.Typer()

_LOCATION = "a software token's file, or pkcs11:token=LABEL?module-path=FILE"
TokenArgument = Annotated[str, typer.Argument(help=f"The token: {_LOCATION}.")]
PinFile = Annotated[Path | None, typer.Option(help="Holds the PIN. Otherwise SMGWKIT_PIN, or a prompt.")]
PukFile = Annotated[Path | None, typer.Option(help="Holds the PUK. Otherwise SMGWKIT_PUK, or a prompt.")]
NewPinFile = Annotated[Path | None, typer.Option(help="Holds the new PIN. Otherwise SMGWKIT_NEW_PIN, or a prompt.")]


def _secret(file: Path | None, name: str, variable: str, *, is_new: bool = False) -> str:
    from ...pki.keys import read_pin

    if file is None and not os.environ.get(variable) and sys.stdin.isatty():
        return typer.prompt(name, hide_input=True, confirmation_prompt=is_new, err=True).strip()
    return read_pin(file, variable, name)


@app.command()
def create(
    file: Annotated[Path, typer.Argument(help="Where to put the token.")],
    pin_file: PinFile = None,
    puk_file: PukFile = None,
    kdf_cost: Annotated[int, typer.Option(help="Each step doubles the time and memory to try a PIN.")] = 17,
) -> None:
    """Make an empty software token, with a PIN to open it and a PUK to unblock it."""
    from ...pki.keys import create_token

    pin = _secret(pin_file, "PIN", "SMGWKIT_PIN", is_new=True)
    create_token(file, pin=pin, puk=_secret(puk_file, "PUK", "SMGWKIT_PUK", is_new=True), kdf_cost=kdf_cost)
    say(f"Wrote {file}. Keep the PUK in another place.")


@app.command()
def personalise(
    site: Annotated[str, typer.Argument(help="The site's name, as in its topics.")],
    site_token: Annotated[str, typer.Option(help=f"The site's token: {_LOCATION}.")],
    aemp_token: Annotated[str, typer.Option(help="The aEMP's token.")],
    aemp: Annotated[str, typer.Option(help="The aEMP's name, as in `protection.aemp` at both ends.")] = "aemp",
    site_pin_file: Annotated[Path | None, typer.Option(help="Otherwise SMGWKIT_SITE_PIN, or a prompt.")] = None,
    aemp_pin_file: Annotated[Path | None, typer.Option(help="Otherwise SMGWKIT_AEMP_PIN, or a prompt.")] = None,
    replace: Annotated[bool, typer.Option("--replace", help="Destroy the keys that the pair has now.")] = False,
) -> None:
    """Give a site and an aEMP their shared keys. Both tokens must be at hand, on a machine that you trust."""
    from ...pki import keys
    from ...wire.messages import SITE_NAME

    if not SITE_NAME.fullmatch(site):
        raise InputError(
            f"{site[:80]!r} is no site's name: use 1 to 64 of A-Z, a-z, 0-9, '.', '_' and '-', "
            "starting with a letter or a digit"
        )
    with (
        keys.open_token(aemp_token, _secret(aemp_pin_file, "aEMP PIN", "SMGWKIT_AEMP_PIN")) as at_aemp,
        keys.open_token(site_token, _secret(site_pin_file, "site PIN", "SMGWKIT_SITE_PIN")) as at_site,
    ):
        changed = keys.personalise(at_aemp, at_site, aemp=aemp, site=site, replace=replace)
    say(f"The site {site} is {'now' if changed else 'already'} personalised for the aEMP {aemp}.")


@app.command()
def status(token: TokenArgument, pin_file: PinFile = None, output: FormatOption = Format.TEXT) -> None:
    """Show a token's state and, given its PIN, the keys that it holds. Exits 1 if it is blocked."""
    from ...pki import keys
    from ...pki.keys.inventory import PairKeys, take_inventory

    info = keys.describe_token(token)
    pairs: list[PairKeys] | None = None
    others: list[str] | None = None
    if not info.blocked and (pin_file or os.environ.get("SMGWKIT_PIN")):
        with keys.open_token(token, keys.read_pin(pin_file, "SMGWKIT_PIN")) as opened:
            pairs, others = take_inventory(opened)
        info = keys.describe_token(token)
    if output == Format.JSON:
        listed = None if pairs is None else [asdict(pair) for pair in pairs]
        print_json({**asdict(info), "pairs": listed, "other_keys": others})
    else:
        facts = [(name.replace("_", " "), value) for name, value in asdict(info).items() if value is not None]
        print_table(("token", token), [*facts, *(("key", label) for label in others or ())])
        if pairs:
            print()
            print_table(("aemp", "site", "pairing", "management", "working", "state"), map(astuple, pairs))
        elif pairs is None and not info.blocked:
            say("Give --pin-file or set SMGWKIT_PIN to list the keys.")
    if info.blocked:
        raise typer.Exit(1)


@app.command()
def change_pin(token: TokenArgument, pin_file: PinFile = None, new_pin_file: NewPinFile = None) -> None:
    """Change a token's PIN."""
    from ...pki import keys

    pin = _secret(pin_file, "PIN", "SMGWKIT_PIN")
    keys.change_pin(token, pin, _secret(new_pin_file, "new PIN", "SMGWKIT_NEW_PIN", is_new=True))
    say("The PIN is changed.")


@app.command()
def unblock(token: TokenArgument, puk_file: PukFile = None, new_pin_file: NewPinFile = None) -> None:
    """Set a new PIN with the PUK, after the PIN was blocked or forgotten. The keys stay."""
    from ...pki import keys

    puk = _secret(puk_file, "PUK", "SMGWKIT_PUK")
    keys.unblock(token, puk, _secret(new_pin_file, "new PIN", "SMGWKIT_NEW_PIN", is_new=True))
    say("The token is unblocked, and has the new PIN.")
