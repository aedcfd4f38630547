"""Naming, creating and opening a token of either kind, and looking after its PIN."""

import os
import unicodedata
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path

from ...base.errors import InputError
from ...base.imports import require_extra
from ...base.text import read_text
from .pkcs11_uri import Pkcs11Uri, is_pkcs11_uri, parse_pkcs11_uri
from .software import SoftwareToken
from .token import Token
from .token_file import DEFAULT_KDF_COST, TokenFile, create_token_file

PIN_VARIABLE = "SMGWKIT_PIN"
MIN_PIN_CHARACTERS = 6
_MAX_PIN_FILE_BYTES = 1024


@dataclass(frozen=True)
class TokenSpec:
    """Where a token and its PIN are. `location` is a software token's file, or a `pkcs11:` URI."""

    location: str
    pin_file: Path | None = None
    pin_env: str | None = None

    def open(self) -> Token:
        return open_token(self.location, read_pin(self.pin_file, self.pin_env or PIN_VARIABLE))


@dataclass(frozen=True)
class TokenInfo:
    """What a token tells without its PIN. PKCS#11 does not count tries."""

    kind: str
    serial: str
    blocked: bool
    pin_tries_left: int | None = None
    puk_tries_left: int | None = None
    kdf_cost: int | None = None


def read_pin(file: Path | None, variable: str, name: str = "PIN") -> str:
    """Read a PIN from `file` if there is one, or else from an environment variable. Space around it is dropped."""
    if file is None:
        pin = os.environ.get(variable, "").strip()
        if not pin:
            raise InputError(f"no {name}: name a {name} file, or set the environment variable {variable}")
        return pin
    pin = read_text(file, max_bytes=_MAX_PIN_FILE_BYTES).strip()
    if not pin.isprintable():  # Refused here, so that it does not use up a try.
        raise InputError(f"{file}: must hold the {name} alone, on one line, with no invisible character")
    return pin


def create_token(location: str | Path, *, pin: str, puk: str, kdf_cost: int = DEFAULT_KDF_COST) -> None:
    """Make an empty software token. `kdf_cost` is log2 of scrypt's N; each step doubles the time to try a PIN."""
    if is_pkcs11_uri(str(location)):
        raise InputError("initialise a PKCS#11 token with its maker's tool, such as `softhsm2-util --init-token`")
    if _new(pin, "PIN") == _new(puk, "PUK"):
        raise InputError("the PUK must differ from the PIN")
    create_token_file(Path(location), _normal(pin), _normal(puk), kdf_cost)


def open_token(location: str | Path, pin: str) -> Token:
    if uri := _pkcs11(location):
        from .cryptoki import Pkcs11Token

        return Pkcs11Token(uri, _normal(pin))
    return SoftwareToken(Path(location), _normal(pin))


def change_pin(location: str | Path, pin: str, new_pin: str) -> None:
    new_pin = _new(new_pin, "PIN")
    if uri := _pkcs11(location):
        from . import cryptoki

        cryptoki.change_pin(uri, _normal(pin), new_pin)
    else:
        with closing(TokenFile(Path(location))) as file:
            file.set_pin(file.unlock("PIN", _normal(pin)), new_pin)


def unblock(location: str | Path, puk: str, new_pin: str) -> None:
    """Replace a blocked or forgotten PIN. The PUK of a PKCS#11 token is its security officer's PIN."""
    new_pin = _new(new_pin, "PIN")
    if uri := _pkcs11(location):
        from . import cryptoki

        cryptoki.unblock(uri, _normal(puk), new_pin)
    else:
        with closing(TokenFile(Path(location))) as file:
            file.set_pin(file.unlock("PUK", _normal(puk)), new_pin)


def describe_token(location: str | Path) -> TokenInfo:
    if uri := _pkcs11(location):
        from . import cryptoki

        return TokenInfo("pkcs11", *cryptoki.describe(uri))
    with closing(TokenFile(Path(location))) as file:
        tries_left = file.tries_left("PIN")
        return TokenInfo("software", file.serial, tries_left <= 0, tries_left, file.tries_left("PUK"), file.kdf_cost)


def _pkcs11(location: str | Path) -> Pkcs11Uri | None:
    if not is_pkcs11_uri(str(location)):
        return None
    require_extra("pkcs11", "pkcs11")
    return parse_pkcs11_uri(str(location))


def _normal(secret: str) -> str:
    """An umlaut is the same PIN however the keyboard composed it."""
    if not secret.isprintable():
        raise InputError("a PIN or PUK holds only printable characters")
    return unicodedata.normalize("NFC", secret)


def _new(secret: str, name: str) -> str:
    if len(secret) < MIN_PIN_CHARACTERS or secret != secret.strip():
        raise InputError(f"a {name} has at least {MIN_PIN_CHARACTERS} characters, and no space at either end")
    return _normal(secret)
