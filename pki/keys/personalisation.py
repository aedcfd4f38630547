"""Giving an aEMP and a site their first keys, offline, with both tokens at hand."""

import os
import secrets
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from ...base.errors import InputError
from ...base.files import write_atomically
from .access import TokenSpec, create_token, read_pin
from .layers import USES, KeyRing, Layer, token_fingerprint, working_generation
from .token import SECRET_BYTES, Token
from .token_file import LAB_KDF_COST
from .updates import Step, Update, apply_update, make_update

_MAX_NAME_CHARACTERS = 128


def personalise(aemp_token: Token, site_token: Token, *, aemp: str, site: str, replace: bool = False) -> bool:
    """Install a new key-management key in both tokens, and under it the first management and working keys.

    Returns False, having changed nothing, if the two are personalised for each other already.
    """
    for name in (aemp, site):
        if not 0 < len(name) <= _MAX_NAME_CHARACTERS or not name.isprintable() or name != name.strip():
            raise InputError(f"{name!r} is no name: use 1 to {_MAX_NAME_CHARACTERS} printable characters, unpadded")
    if aemp_token.serial == site_token.serial:
        raise InputError(f"{site_token.location}: the aEMP and the site each need a token of their own")
    rings = at_aemp, at_site = KeyRing(aemp_token, aemp, site), KeyRing(site_token, aemp, site)
    if not replace and (in_use := [ring for ring in rings if ring.is_personalised]):
        if len(in_use) == 2 and at_aemp.pairing == at_site.pairing:
            return False
        raise InputError(
            f"{in_use[0].token.location}: holds keys for the aEMP {aemp!r} and the site {site!r} "
            "that the other token lacks; --replace destroys them"
        )

    pairing = token_fingerprint(site_token).hex() + secrets.token_hex(8)
    values = {use: os.urandom(SECRET_BYTES) for use in USES[Layer.KEY_MANAGEMENT]}
    with aemp_token.batch(), site_token.batch():
        for ring in rings:
            for label in ring.token.labels(ring.folder):
                ring.token.delete(label)
            ring.pairing = pairing
            for use, value in values.items():
                ring.token.install_secret(ring.label(Layer.KEY_MANAGEMENT, 0, use), use, value)
        for update in (Update(Step.NEW_MANAGEMENT_KEY, 1), Update(Step.NEW_WORKING_KEY, working_generation(1, 1))):
            apply_update(at_site, make_update(at_aemp, update))
    return True


@dataclass(frozen=True)
class LabTokens:
    aemp: TokenSpec
    sites: dict[str, TokenSpec]


def personalise_lab(folder: Path, *, aemp: str = "aemp", sites: Iterable[str]) -> LabTokens:
    """Make whatever is missing in `folder`: software tokens, their PIN files and their keys. For tests only."""
    tokens = LabTokens(_lab_token(folder, "aemp", aemp), {site: _lab_token(folder, "site", site) for site in sites})
    with tokens.aemp.open() as aemp_token, aemp_token.batch():
        for site, spec in tokens.sites.items():
            with spec.open() as site_token:
                is_new = not KeyRing(aemp_token, aemp, site).is_personalised
                personalise(aemp_token, site_token, aemp=aemp, site=site, replace=is_new)
    return tokens


def _lab_token(folder: Path, role: str, name: str) -> TokenSpec:
    path = folder.absolute() / f"{role}-{quote(name, safe='')}.token"
    pin_file, puk_file = path.with_name("lab.pin"), path.with_name("lab.puk")
    if not path.exists():
        for file in (pin_file, puk_file):
            if not file.exists():
                write_atomically(file, secrets.token_hex(16) + "\n", private=True)
        create_token(path, pin=read_pin(pin_file, ""), puk=read_pin(puk_file, "", "PUK"), kdf_cost=LAB_KDF_COST)
    return TokenSpec(str(path), pin_file)
