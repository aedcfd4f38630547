"""What a verdict rests on: what was done, what was seen, and when."""

from dataclasses import dataclass
from datetime import datetime

MAX_SHOWN_BYTES = 256


@dataclass(frozen=True)
class Evidence:
    at: datetime
    did: str
    saw: str
    data: bytes = b""
    """The device's bytes that show it, cut to `MAX_SHOWN_BYTES`."""
