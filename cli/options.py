"""What the options of several commands share."""

from datetime import datetime
from enum import StrEnum
from typing import Annotated

import typer

from ..base.address import Address


class ResultFormat(StrEnum):
    TEXT = "text"
    JSON = "json"
    JUNIT = "junit"


ResultFormatOption = Annotated[
    ResultFormat, typer.Option("--format", case_sensitive=False, help="How to print the result.")
]


def parse_address(text: str) -> Address:
    try:
        return Address.parse(text)
    except ValueError as error:
        raise typer.BadParameter(str(error)) from None


parse_address.__name__ = "HOST:PORT"  # Typer shows it in the help.


def time_of(text: str | None) -> datetime | None:
    from ..pki.times import parse_time

    return None if text is None else parse_time(text)
