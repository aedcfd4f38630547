"""Finding the certificates that a user means, and a free place for a new one's files."""

import os
import re
from pathlib import Path

from cryptography import x509

from ...base.errors import InputError
from ...base.text import printable
from ..describe import label_of
from ..encoding import load_certificates
from ..identity import Identity
from ..roles import Defect, Use
from .register import Entry, Register, serial_of
from .templates import Holder

# A certificate, or what names one: a file, a serial number in hex, or a common name.
Target = x509.Certificate | Identity | Entry | Path | str

_SUBFOLDER = re.compile(r"(?!(ca|archive)(/|\Z))(?=.{1,200}\Z)[\w-][\w.-]*(/[\w-][\w.-]*)*", re.ASCII | re.IGNORECASE)


def find_entries(register: Register, target: Target, use: str | None) -> list[Entry]:
    """The certificates of one holder that `target` names, oldest first. There is at least one."""
    named = _certificate_or_text(register, target)
    if isinstance(named, str):
        serial = named.upper().removeprefix("0X").replace(":", "")
        found = register.with_serial(serial) or register.with_name(named)
        shown = f"certificate with the file, serial number or name '{named}'"
    else:
        found = [entry for entry in register.with_serial(serial_of(named)) if entry.certificate == named]
        shown = f"such certificate for {label_of(named.subject)}"
    found = [entry for entry in found if use is None or entry.use is Use.parse(use)]
    if not found:
        raise InputError(f"this PKI has issued no {shown}{f' for {use}' if use else ''}; `smgwkit pki list` shows all")
    exact = [entry for entry in found if entry.name == named]
    if len(names := sorted({entry.name.lower() for entry in exact or found})) > 1:
        raise InputError(f"'{named}' could mean {' or '.join(names[:5])}; give the whole name")
    return exact or found


def free_stem(register: Register, holder: Holder, into: str | None, defect: Defect | None = None) -> str:
    """Where the files go, less their suffixes: in the subfolder `into`, or else under `issued/`."""

    def is_free(stem: str) -> bool:
        return not (register.exists(f"{stem}.crt") or register.exists(f"{stem}.key") or register.with_stem(stem))

    base = f"{holder.use}-{defect}" if defect else str(holder.use)
    if into is not None:
        if not _SUBFOLDER.fullmatch(into := into.rstrip("/")):
            raise InputError(
                f"{into!r} must be a subfolder of the PKI other than ca and archive, "
                "named with letters, digits, dots and dashes"
            )
        if not is_free(stem := f"{into}/{base}"):
            raise InputError(f"{stem}.crt: exists already, and nothing is overwritten; renew it instead")
        return stem
    first = stem = f"issued/{re.sub(r'[^A-Za-z0-9.-]', '_', holder.common_name).lstrip('.').lower()}/{base}"
    number = max(2, register.next_sequence(holder.common_name, holder.use))
    while not is_free(stem):
        stem, number = f"{first}-{number}", number + 1
    return stem


def _certificate_or_text(register: Register, target: Target) -> x509.Certificate | str:
    if isinstance(target, Identity | Entry):
        return target.certificate
    if isinstance(target, x509.Certificate):
        return target
    places = [Path(target), *([register.folder / target] if register.folder else [])]
    file = next((place for place in places if os.path.isfile(place)), None)
    return printable(str(target).strip()) if file is None else load_certificates(file)[0]
