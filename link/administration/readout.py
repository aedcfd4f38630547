"""The MANAGEMENT command by which the GWA has an evaluation profile send values out of turn."""

from datetime import date

from pydantic import Field

from .management import Body


class ReadoutRequest(Body):
    profile: str = Field(max_length=64)
    reason: str = Field(min_length=1, max_length=200)
    """The consumer sees it in their log."""
    day: date | None = None
    """TAF 6 only."""


class ReadoutResult(Body):
    values: int
