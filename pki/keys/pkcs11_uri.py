"""The part of RFC 7512 that names a token and its module."""

from dataclasses import dataclass
from urllib.parse import quote, unquote

from ...base.errors import InputError

_SCHEME = "pkcs11:"


@dataclass(frozen=True)
class Pkcs11Uri:
    token: str
    module_path: str

    def __str__(self) -> str:
        return f"{_SCHEME}token={quote(self.token, safe='')}?module-path={quote(self.module_path)}"


def is_pkcs11_uri(location: str) -> bool:
    return location.lower().startswith(_SCHEME)


def parse_pkcs11_uri(location: str) -> Pkcs11Uri:
    path, _, query = location[len(_SCHEME) :].partition("?")
    pairs = [part.partition("=") for part in (*path.split(";"), *query.split("&")) if part]
    fields = {name: unquote(value) for name, _, value in pairs}
    # The URI is not repeated in the message, since it may hold a PIN.
    if not is_pkcs11_uri(location) or len(pairs) != 2 or not (fields.get("token") and fields.get("module-path")):
        raise InputError("write a PKCS#11 token as pkcs11:token=LABEL?module-path=FILE, with no other part")
    return Pkcs11Uri(fields["token"], fields["module-path"])
