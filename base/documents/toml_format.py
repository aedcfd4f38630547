"""TOML through the standard library, after a scan that finds lines and enforces the limits."""

import re
import tomllib
from collections.abc import Iterator
from datetime import date, time
from typing import cast

from .tree import MAX_DEPTH, MAX_VALUES, TOO_DEEP, TOO_MANY_VALUES, Document, DocumentError, Place

_TOKEN = re.compile(
    r'"""(?:[^"\\]++|\\[\s\S]|"(?!""))*+"{0,5}'
    r"|'''(?:[^']++|'(?!''))*+'{0,5}"
    r'|"(?:[^"\\\n]++|\\.)*+"?'
    r"|'[^'\n]*+'?"
    r"|#[^\n]*+|\n\s*+|[\[\]{},=]|[^\s\[\]{},=.#\"']++"
)
_END = "\n"


def parse_toml(text: str, source: str) -> Document:
    document = Document(source)
    _Scanner(text, document).scan()
    try:
        document.data = _with_times_as_text(tomllib.loads(text))
    except tomllib.TOMLDecodeError as error:
        found = re.search(r"at line ([0-9]+)", str(error))
        cause = f"not valid TOML: {error}"
        if re.search("Cannot overwrite|twice|Duplicate", cause):
            cause += "; a key is given twice"
        raise DocumentError(source, int(found[1]) if found else text.count("\n") + 1, cause) from None
    except RecursionError:
        raise DocumentError(source, None, TOO_DEEP) from None
    except ValueError:
        raise DocumentError(source, None, "holds a number with thousands of digits") from None
    return document


def _with_times_as_text(value: object) -> object:
    if isinstance(value, dict):
        return {key: _with_times_as_text(item) for key, item in cast(dict[str, object], value).items()}
    if isinstance(value, list):
        return [_with_times_as_text(item) for item in cast(list[object], value)]
    return value.isoformat() if isinstance(value, date | time) else value


class _Scanner:
    """Bad syntax passes here unremarked, since the real parser follows."""

    def __init__(self, text: str, document: Document) -> None:
        self._document = document
        self._line = 1
        self._tokens = self._read(text)
        self._token: str | None = None
        self._table_counts: dict[Place, int] = {}

    def _read(self, text: str) -> Iterator[str]:
        for count, match in enumerate(_TOKEN.finditer(text)):
            if count > 6 * MAX_VALUES:
                raise DocumentError(self._document.source, self._line, TOO_MANY_VALUES)
            if match[0][0] != "#":
                yield _END if match[0][0] == "\n" else match[0]
            self._line += match[0].count("\n")

    def _advance(self) -> None:
        self._token = next(self._tokens, None)

    def scan(self) -> None:
        table: Place = ()
        self._document.mark(table, 1)
        self._advance()
        while self._token is not None:
            if self._token == "[":
                table = self._header()
            elif self._token != _END:
                self._assignment(table)
            while self._token not in (_END, None):
                self._advance()
            self._advance()

    def _header(self) -> Place:
        self._advance()
        if is_array := self._token == "[":
            self._advance()
        keys = self._keys()
        place: Place = ()
        for position, key in enumerate(keys, 1):
            place = (*place, key)
            if place not in self._document.lines:
                self._document.mark(place, self._line)
            if is_array and position == len(keys):
                self._table_counts[place] = self._table_counts.get(place, 0) + 1
            if place in self._table_counts:
                place = (*place, self._table_counts[place] - 1)
        self._document.mark(place, self._line)
        return place

    def _keys(self) -> list[str]:
        keys: list[str] = []
        while self._token is not None and self._token not in (_END, "=", "[", "]", "{", "}", ","):
            keys.append(self._token.strip("\"'"))
            if len(keys) > MAX_DEPTH:
                raise DocumentError(self._document.source, self._line, TOO_DEEP)
            self._advance()
        return keys

    def _assignment(self, table: Place) -> None:
        keys = self._keys()
        if keys and self._token == "=":
            self._advance()
            self._value((*table, *keys))

    def _value(self, place: Place) -> None:
        self._document.mark(place, self._line)
        if self._token not in ("[", "{"):
            while self._token not in (_END, ",", "]", "}", None):
                self._advance()
            return
        self._items(place, is_array=self._token == "[")

    def _items(self, place: Place, *, is_array: bool) -> None:
        count = 0
        self._advance()
        while self._token not in ("]", "}", None):
            if self._token in (_END, ","):
                self._advance()
            elif is_array:
                self._value((*place, count))
                count += 1
            elif self._token in ("=", "[", "{"):
                return
            else:
                self._assignment(place)
        self._advance()
