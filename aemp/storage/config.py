"""How the way to InfluxDB is configured."""

from typing import Annotated
from urllib.parse import urlsplit

from pydantic import AfterValidator, Field

from ...base.config import ConfigModel, ConfigPath, Seconds, Secret


def _web_url(url: str) -> str:
    parts = urlsplit(url)
    if parts.scheme not in ("http", "https") or not parts.hostname or parts.username or parts.port == 0:
        raise ValueError("write http://host:port or https://host:port, without credentials")
    return url


class InfluxConfig(ConfigModel):
    url: Annotated[str, AfterValidator(_web_url)]
    org: str = "smgwkit"
    bucket: str = "smgwkit"
    token: Secret | None = None
    trust: ConfigPath | None = None
    batch_lines: int = Field(default=5000, ge=1)
    flush_seconds: Seconds = Field(default=1, gt=0)
    totals_seconds: Seconds = Field(default=60, ge=1)
    """How often each group's power and flexibility are written."""
    max_spooled_lines: int = Field(default=10_000_000, ge=1)
    """In a longer outage the oldest lines are dropped. SQLite still has their readings."""
