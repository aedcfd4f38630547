"""The value types that profiles are made of. Each accepts the spellings that people use, and stores one."""

import re
import unicodedata
from dataclasses import dataclass
from typing import Annotated, Literal, Self

from pydantic import AfterValidator, BeforeValidator, PlainSerializer, PlainValidator

from ...base.address import Address

_URI = re.compile(r"(?:([a-z][a-z0-9+.-]{0,15})://)?([^/]*)(/[\w./~%-]{0,200})?", re.IGNORECASE | re.ASCII)
_OBIS = re.compile(r"([0-9]{1,3})-([0-9]{1,3}):([0-9]{1,3})\.([0-9]{1,3})\.([0-9]{1,3})(?:[*.]([0-9]{1,3}))?")


@dataclass(frozen=True)
class Endpoint:
    """A peer's address as a profile spells it. Gateways differ on whether they want the scheme."""

    address: Address
    scheme: str | None = None
    path: str = ""

    @classmethod
    def parse(cls, value: object) -> Self:
        if isinstance(value, cls):
            return value
        if isinstance(value, Address):
            return cls(value)
        if not isinstance(value, str) or len(value) > 500 or not (parts := _URI.fullmatch(value.strip())):
            raise ValueError('should be host:port or scheme://host:port; write IPv6 in quotes, as in "[::1]:443"')
        scheme, authority = parts[1] and parts[1].lower(), parts[2]
        if "@" in authority:
            raise ValueError("an address holds no user name or password")
        if authority.count(":") > 1 and not authority.startswith("["):
            raise ValueError(f'{authority!r} has several colons; write IPv6 in brackets, as in "[::1]:443"')
        if scheme == "https" and (":" not in authority or authority.endswith("]")):
            authority += ":443"
        return cls(Address.parse(authority), scheme, (parts[3] or "").rstrip("/"))

    def __str__(self) -> str:
        return f"{self.scheme}://{self.address}{self.path}" if self.scheme else f"{self.address}{self.path}"


def _text(value: str) -> str:
    text = unicodedata.normalize("NFC", value).replace("\xa0", " ").strip()
    if len(text) > 256 or not text.replace("\u200d", "").isprintable():  # The joiner is a part of many emoji.
        raise ValueError("should be one line of at most 256 printable characters")
    return text


def _identifier(value: str) -> str:
    text = unicodedata.normalize("NFC", value).strip()
    if not re.fullmatch(r"\w[\w.-]{0,63}", text):
        raise ValueError(f"{text[:70]!r} is no id; use 1 to 64 letters, digits, '.', '-' and '_'")
    return text


def parse_obis(value: object) -> str:
    """Spell `1-0:1.8.0*255` and `0100010800ff` both as `1-0:1.8.0`."""
    text = str(value).strip()
    groups: list[int] = []
    if re.fullmatch(r"[0-9a-fA-F]{12}", text):
        groups = list(bytes.fromhex(text))
    elif parts := _OBIS.fullmatch(text):
        groups = [int(group) for group in parts.groups("255")]
    if not groups or max(groups) > 255:
        raise ValueError(f"{text[:40]!r} is no OBIS code such as 1-0:1.8.0 or 0100010800ff")
    return "{}-{}:{}.{}.{}*{}".format(*groups).removesuffix("*255")


def _attempts(value: object) -> int | Literal["unlimited"]:
    text = str(value).strip().lower().removesuffix(".0")
    if text == "unlimited":
        return "unlimited"
    if not re.fullmatch(r"[0-9]{1,9}", text):
        raise ValueError("should be a whole number, or unlimited")
    return int(text)


Text = Annotated[str, AfterValidator(_text)]
Identifier = Annotated[str, AfterValidator(_identifier)]
ServerName = Annotated[Text, AfterValidator(str.lower)]
Obis = Annotated[str, BeforeValidator(parse_obis)]
Attempts = Annotated[int | Literal["unlimited"], BeforeValidator(_attempts)]
EndpointField = Annotated[Endpoint, PlainValidator(Endpoint.parse, json_schema_input_type=str), PlainSerializer(str)]
