"""Keys that stay in a token. Their `.key` file holds no secret: it says where the key and the PIN are found."""

import json
import os
import secrets
import threading
from pathlib import Path
from typing import Any

from cryptography.hazmat.primitives.asymmetric import ec

from ..base.errors import InputError
from ..base.text import decode_text
from .keys.access import TokenSpec
from .keys.pkcs11_uri import is_pkcs11_uri
from .keys.token import Token, TokenPrivateKey

FORMAT_VERSION = 1

# Opening a token is slow on purpose, so all its keys share one opening.
_open_tokens: dict[TokenSpec, Token] = {}
_opening = threading.Lock()


class KeyInToken(TokenPrivateKey):
    """A token's key that knows how to be found again."""

    def __init__(self, spec: TokenSpec, label: str, new_on: ec.EllipticCurve | None = None) -> None:
        with _opening:
            token = _open_tokens.get(spec) or _open_tokens.setdefault(spec, spec.open())
        key = token.private_key(label) if new_on is None else token.generate_private_key(label, new_on)
        super().__init__(token, label, key.public_key())
        self.reference = write_reference(spec, label)


def close_tokens() -> None:
    """Log out of the tokens that key files have opened. Their keys stop working until they are loaded again."""
    with _opening:
        while _open_tokens:
            _open_tokens.popitem()[1].close()


def generate_in_token(spec: TokenSpec, name: str, curve: ec.EllipticCurve) -> KeyInToken:
    # The random part lets several PKIs share a token, and lets a command that was killed be run again.
    return KeyInToken(spec, f"pki/{name}-{secrets.token_hex(6)}", curve)


def write_reference(spec: TokenSpec, label: str = "") -> bytes:
    reference = {
        "version": FORMAT_VERSION,
        "token": spec.location if is_pkcs11_uri(spec.location) else os.path.abspath(spec.location),
        "label": label,
        "pin_file": spec.pin_file and os.path.abspath(spec.pin_file),
        "pin_env": spec.pin_env,
    }
    return json.dumps(reference, indent=2).encode() + b"\n"


def read_reference(data: bytes, path: Path) -> tuple[TokenSpec, str] | None:
    """The token and the label, or None for a file that holds the key itself. Relative paths start at `path`."""
    if not data.lstrip(b"\xef\xbb\xbf\xff\xfe\0 \t\r\n").startswith(b"{"):
        return None
    damaged = InputError(f"{path}: neither a private key nor a reference to one in a token")
    try:
        fields: dict[str, Any] = json.loads(decode_text(data, str(path)))
        version, location, label = fields["version"], fields["token"], fields["label"]
    except (ValueError, KeyError, RecursionError):
        raise damaged from None
    if version != FORMAT_VERSION:
        raise InputError(f"{path}: has format version {version}, and this smgwkit reads {FORMAT_VERSION}")
    pin_file, pin_env = fields.get("pin_file") or "", fields.get("pin_env") or ""
    if not all(isinstance(each, str) and each.isprintable() for each in (location, label, pin_file, pin_env)):
        raise damaged
    if not is_pkcs11_uri(location):
        location = str(path.parent / location)
    return TokenSpec(location, path.parent / pin_file if pin_file else None, pin_env or None), label
