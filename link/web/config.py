"""How a web server is configured. It stands apart so that reading a config does not load the server."""

from typing import Self

from pydantic import Field, model_validator

from ...base.address import Address
from ...base.config import ConfigModel, ConfigPath, Seconds, Secret

MIN_PASSWORD_LENGTH = 8
MIN_TOKEN_LENGTH = 16


class WebLimits(ConfigModel):
    max_body_bytes: int = Field(default=65_536, ge=1)
    max_connections: int = Field(default=256, ge=1)
    max_requests_per_second: float = Field(default=100, gt=0)
    """For each source host, with bursts of five times as many."""
    request_timeout_seconds: Seconds = Field(default=10, gt=0)
    """For a whole request to arrive."""


class WebConfig(ConfigModel):
    listen: Address = Address("127.0.0.1", 8080)
    password: Secret | None = None
    """For people. It is required when `listen` is beyond loopback."""
    tokens: tuple[Secret, ...] = ()
    """For programs, which send `Authorization: Bearer TOKEN`."""
    hosts: tuple[str, ...] = ()
    """The names under which it is reached, beside IP addresses and localhost."""
    certificate: ConfigPath | None = None
    """With `key`, it serves HTTPS."""
    key: ConfigPath | None = None
    session_seconds: Seconds = Field(default=30 * 86400, gt=0)
    limits: WebLimits = WebLimits()

    @model_validator(mode="after")
    def _is_guarded(self) -> Self:
        if self.password is None and not self.listen.is_loopback:
            raise ValueError(f"listening on {self.listen}, beyond loopback, needs a password")
        if self.password is not None and len(self.password.get_secret_value()) < MIN_PASSWORD_LENGTH:
            raise ValueError(f"the password needs at least {MIN_PASSWORD_LENGTH} characters")
        if any(len(token.get_secret_value()) < MIN_TOKEN_LENGTH for token in self.tokens):
            raise ValueError(f"a token needs at least {MIN_TOKEN_LENGTH} characters")
        if (self.certificate is None) != (self.key is None):
            raise ValueError("certificate and key go together")
        return self
