"""A host and port, as configs and profiles spell them."""

import ipaddress
import re
from dataclasses import dataclass
from typing import Any, Self

_HOST_NAME = re.compile(r"(?=.{1,253}\Z)[a-z0-9_]([a-z0-9_-]{0,62})(\.[a-z0-9_]([a-z0-9_-]{0,62}))*\.?\Z")


def is_ip_address(host: str) -> bool:
    """Of a host that is known to be a name or an IP address."""
    return ":" in host or host.replace(".", "").isdecimal()


@dataclass(frozen=True)
class Address:
    """Written `host:port` or `[v6]:port`. Port 0 asks a listener to take a free port."""

    host: str
    port: int

    @classmethod
    def parse(cls, text: str) -> Self:
        """Raise ValueError, as pydantic and typer expect, for anything but a host and a port."""
        host, colon, port = text.strip().lower().rpartition(":")
        if not colon or not re.fullmatch(r"[0-9]{1,5}", port) or int(port) > 65535:
            raise ValueError(f"{text!r} needs a port from 0 to 65535, as in 127.0.0.1:1080")
        if host.startswith("[") and host.endswith("]"):
            return cls(str(ipaddress.IPv6Address(host[1:-1])), int(port))
        if ":" in host:
            raise ValueError(f"{text!r} is not host:port; leave out any scheme, and write IPv6 as [::1]:1080")
        if re.fullmatch(r"[0-9.]+", host):
            return cls(str(ipaddress.IPv4Address(host)), int(port))
        if not _HOST_NAME.match(host):
            raise ValueError(f"{text!r} does not start with a host name or an IP address")
        return cls(host, int(port))

    @property
    def is_loopback(self) -> bool:
        try:
            return ipaddress.ip_address(self.host).is_loopback
        except ValueError:
            return self.host == "localhost"

    @property
    def from_here(self) -> "Address":
        """Where a program on the same machine reaches a listener with this address."""
        return Address({"0.0.0.0": "127.0.0.1", "::": "::1"}.get(self.host, self.host), self.port)

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"

    @classmethod
    def __get_pydantic_core_schema__(cls, _source: Any, _handler: Any) -> Any:
        from pydantic_core import core_schema

        def validate(value: object) -> "Address":
            if value is None:
                raise ValueError("should be host:port, as in 127.0.0.1:1080")
            return value if isinstance(value, cls) else cls.parse(str(value))

        return core_schema.no_info_plain_validator_function(
            validate,
            json_schema_input_schema=core_schema.str_schema(),
            serialization=core_schema.to_string_ser_schema(when_used="always"),
        )
