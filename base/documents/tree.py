"""A parsed document with its line numbers, and the limits that every format obeys."""

from dataclasses import dataclass, field

from ..errors import InputError

MAX_BYTES = 32 * 1024 * 1024
MAX_DEPTH = 32
MAX_VALUES = 1_000_000
MAX_ALIAS_VALUES = 250_000
MAX_DUPLICATES = 1000

TOO_DEEP = f"nested deeper than the limit of {MAX_DEPTH} levels"
TOO_MANY_VALUES = f"holds more than the limit of {MAX_VALUES:,} values"

Place = tuple[str | int, ...]
"""The keys and list positions that lead to a value."""


class DocumentError(InputError):
    """A text that is no usable YAML, JSON or TOML."""

    def __init__(self, source: str, line: int | None, cause: str) -> None:
        self.location = f"{source}:{line}" if line else source
        self.cause = cause
        super().__init__(f"{self.location}: {cause}")


@dataclass(frozen=True)
class DuplicateKey:
    key: str
    line: int
    first_line: int

    def __str__(self) -> str:
        return f"the key {self.key[:100]!r} is given twice (first in line {self.first_line})"


@dataclass
class Document:
    """`data` holds only dicts with text keys, lists, text, numbers, booleans and None."""

    source: str
    data: object = None
    lines: dict[Place, int] = field(default_factory=dict[Place, int])
    duplicates: list[DuplicateKey] = field(default_factory=list[DuplicateKey])

    def location(self, place: Place) -> str:
        """Give `file:line` of a value or, where it is absent, of the nearest thing around it."""
        for length in range(len(place), -1, -1):
            if line := self.lines.get(place[:length]):
                return f"{self.source}:{line}"
        return self.source

    def mark(self, place: Place, line: int) -> None:
        """Note where a value starts, and enforce the limits on depth and count."""
        if len(place) > MAX_DEPTH:
            raise DocumentError(self.source, line, TOO_DEEP)
        if len(self.lines) >= MAX_VALUES:
            raise DocumentError(self.source, line, TOO_MANY_VALUES)
        self.lines[place] = line

    def mark_duplicate(self, key: str, line: int, first_line: int) -> None:
        if len(self.duplicates) >= MAX_DUPLICATES:
            cause = f"{self.duplicates[0]}, and so are more than the limit of {MAX_DUPLICATES:,} keys"
            raise DocumentError(self.source, self.duplicates[0].line, cause)
        self.duplicates.append(DuplicateKey(key, line, first_line))
