"""A commented set to start from, made of a PKI's certificates."""

import os
import textwrap
from pathlib import Path

from ..base.documents.reading import dump_yaml
from ..base.errors import InputError
from .builder import Partner
from .files import profile_data
from .models.common import Profile
from .models.connections import KINDS, ProfileSet
from .models.pinned import PinnedCertificate

_HEADER = """\
# Gateway profiles in smgwkit's own format. Check them with: smgwkit profiles validate FILE
# A duration is a number of seconds, or has a unit: 90s, 15min, 48h. Any profile may have valid_from and valid_until.
"""
_SECTIONS = {
    "han": "The peers in the house.",
    "wan": "The partners outside.",
    "proxy": "The tunnels. Each joins one HAN and one WAN profile, and the strictest of their time limits holds.",
    "meter": "The meters that the gateway reads.",
    "evaluation": "What is derived from the meters, and who gets it.",
}


def partner_from_pki(pki: Path, party: str, address: str) -> Partner:
    """Take the triple of `aemp` or `gwa` from the folder that `pki init` wrote."""
    if not (pki / party / "tls.crt").is_file():
        raise InputError(f"{pki}: has no {party}/tls.crt; make a PKI with: smgwkit pki init {pki}")
    return Partner(address, *(pki / party / f"{use}.crt" for use in ("tls", "sig", "enc")))


def commented_yaml(profiles: ProfileSet, folder: Path | None = None) -> str:
    """Explain each field where it first occurs. With the file's `folder`, certificates are named by their paths."""
    data, by_id = profile_data(profiles), profiles.by_id()
    parts = [_HEADER, f"version: {profiles.version}\n"]
    explained: set[str] = set()
    for kind in (kind for kind in KINDS if kind in data):
        parts.append(f"\n# {_SECTIONS[kind]}\n{kind}:\n")
        for fields in data[kind]:
            body = _commented_fields(by_id[fields["id"]], fields, folder, explained)
            parts.append("  - " + textwrap.indent(body, "    ").lstrip())
    return "".join(parts)


def _commented_fields(profile: Profile, fields: dict[str, object], folder: Path | None, explained: set[str]) -> str:
    lines: list[str] = []
    for name, value in fields.items():
        pinned = getattr(profile, name)
        if isinstance(pinned, PinnedCertificate) and pinned.file and folder:
            value = Path(os.path.relpath(pinned.file.resolve(), folder.resolve())).as_posix()
        description = type(profile).model_fields[name].description
        if description and description not in explained and name != "id":
            explained.add(description)
            lines.append(f"# {description.replace('`', '')}\n")
        lines.append(dump_yaml({name: value}))
    return "".join(lines)
