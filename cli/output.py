"""How every command prints: JSON alone on standard output, or text in which foreign text stays text."""

import json
import sys
from collections.abc import Generator, Iterable, Mapping, Sequence
from contextlib import contextmanager
from datetime import datetime
from enum import StrEnum
from typing import Annotated, Any

import typer

from ..base.errors import RefusedError, WrongValueError
from ..base.text import printable


class Format(StrEnum):
    TEXT = "text"
    JSON = "json"


FormatOption = Annotated[Format, typer.Option("--format", case_sensitive=False, help="How to print the result.")]


@contextmanager
def examining() -> Generator[None]:
    """Read here what a command examines: a wrong value in it exits with 1, and in any other file with 2."""
    try:
        yield
    except WrongValueError as error:
        raise RefusedError(str(error)) from error


def print_json(value: object) -> None:
    def spell(other: object) -> str:
        return other.isoformat() if isinstance(other, datetime) else str(other)

    print(json.dumps(value, indent=2, default=spell, allow_nan=False))


def print_table(headings: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print aligned columns. No cell is wrapped or cut, so the output can be searched and piped."""
    lines = [list(headings), *([printable(str(cell)) for cell in row] for row in rows)]
    widths = [max(len(line[column]) for line in lines) for column in range(len(headings))]
    for line in lines:
        print("  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip())


def print_records(columns: Sequence[str], records: Iterable[Mapping[str, Any]]) -> None:
    """Print some fields of records as a table, under the names that they have in JSON."""
    print_table(columns, ([spell_field(name, record.get(name)) for name in columns] for record in records))


def spell_field(name: str, value: Any) -> str:
    """Times are in this machine's zone and whole seconds, powers in whole watts, and a tally is a list."""
    if value is None:
        return "-"
    if isinstance(value, bool):
        return "yes" if value else "no"
    if name in ("counts", "phases"):
        return ", ".join(f"{count} {word}" for word, count in value.items() if count)
    if name in ("at", "start", "end", "datetime") or name.endswith("_at"):
        return datetime.fromisoformat(str(value)).astimezone().isoformat(timespec="seconds")
    return str(round(value)) if name.endswith("_w") else str(value)


@contextmanager
def working(what: str) -> Generator[None]:
    """Show on a terminal that a long step is under way, and for how long."""
    if not sys.stderr.isatty():
        yield
        return
    from rich.console import Console
    from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = SpinnerColumn(), TextColumn("{task.description}", markup=False), TimeElapsedColumn()
    console = Console(stderr=True, soft_wrap=True)
    with Progress(*columns, console=console, transient=True, redirect_stdout=sys.stdout.isatty()) as progress:
        progress.add_task(printable(what), total=None)
        yield


def say(message: str) -> None:
    """Tell the user about progress, on standard error."""
    print(printable(message), file=sys.stderr, flush=True)
