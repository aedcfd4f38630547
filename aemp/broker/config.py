"""How a broker is configured."""

from typing import Annotated, Self
from urllib.parse import urlsplit

from pydantic import AfterValidator, BeforeValidator, model_validator

from ...base.address import Address
from ...base.config import ConfigModel, ConfigPath, Secret, as_list

_BROKER_PORTS = {"mqtt": 1883, "mqtts": 8883}


def broker_address(url: str) -> Address:
    parts = urlsplit(url)
    if parts.username or parts.password:
        raise ValueError("put the credentials into username and password, so that they reach no log")
    if parts.scheme not in _BROKER_PORTS or not parts.hostname or parts.path.strip("/"):
        raise ValueError("a broker's URL is mqtt://host:port, or mqtts://host:port for TLS")
    return Address(parts.hostname, parts.port or _BROKER_PORTS[parts.scheme])


def _broker_url(url: str) -> str:
    broker_address(url)
    return url


class BrokerConfig(ConfigModel):
    urls: Annotated[tuple[Annotated[str, AfterValidator(_broker_url)], ...], BeforeValidator(as_list)] = ()
    """An outside broker, or the nodes of a cluster. Without any, the embedded broker is used."""
    username: str | None = None
    password: Secret | None = None
    trust: ConfigPath | None = None
    """The broker's CA certificates, in place of the system's."""
    certificate: ConfigPath | None = None
    """A client certificate, for brokers that ask for one."""
    key: ConfigPath | None = None

    @model_validator(mode="after")
    def _fits_together(self) -> Self:
        if self.password and self.username is None:
            raise ValueError("a password needs a username")
        if (self.certificate is None) != (self.key is None):
            raise ValueError("certificate and key go together")
        if self.username is not None and not self.urls:
            raise ValueError("credentials need urls; the embedded broker takes none")
        if (self.trust or self.certificate) and not (self.urls and all(map(uses_tls, self.urls))):
            raise ValueError("trust and certificate need mqtts:// urls")
        return self


def uses_tls(url: str) -> bool:
    return urlsplit(url).scheme == "mqtts"
