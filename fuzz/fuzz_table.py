"""The table of fuzz targets, and the two properties that all of them have."""

import atexit
import random
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cache
from pathlib import Path

from smgwkit.base.errors import SmgwkitError
from smgwkit.pki import Pki

NOW = datetime(2025, 5, 10, 16, tzinfo=UTC)
ROOT = Path(__file__).parents[1]

_WORD = re.compile(rb"[\w.:+-]+")
_EXTREMES = (
    *(b"9" * 20, b"9" * 400, b"9" * 5000, b"1e308", b"1e999", b"1e-999", b"1e999999999", b"-1", b"0", b"NaN", b".inf"),
    *(b"0001-01-01T00:00:00+23:59", b"9999-12-31T23:59:59-23:59", b"9999-12-31", b"0001-01-01", b"25:61"),
    *(b"", b"null", b"true", b"[]", b"{}", b"[" * 2000, b"\\ud800", b'"\\ud800"', b'"\\u0000"', b"\0", b"~nobody0/"),
    *("²".encode(), "٣".encode(), "İ".encode()),
)

Feed = Callable[[bytes], Iterable[object]]


@dataclass(frozen=True)
class Target:
    """`parse` takes every seed without an error."""

    seeds: list[bytes]
    parse: Callable[[bytes], object]

    def check(self, data: bytes) -> None:
        """Bad input gives only our own error types."""
        with suppress(SmgwkitError):
            self.parse(data)


TARGETS: dict[str, Callable[[], Target]] = {}


def target(build: Callable[[], Target]) -> Callable[[], Target]:
    TARGETS[build.__name__] = cache(build)
    return build


def in_any_split(new_feed: Callable[[], Feed]) -> Callable[[bytes], None]:
    """A stream gives the same events, and is refused or not, whether it comes whole or in pieces."""

    def run(data: bytes, size: int) -> tuple[list[object], SmgwkitError | None]:
        feed, events = new_feed(), []
        try:
            for start in range(0, len(data), size):
                events.extend(feed(data[start : start + size]))
        except SmgwkitError as error:
            return events, error
        return events, None

    def parse(data: bytes) -> None:
        (whole, error), (split, split_error) = run(data, len(data) + 1), run(data, 1 + sum(data) % 7)
        assert (whole, error is None) == (split, split_error is None), f"{whole} {error}, but {split} {split_error}"
        if error:
            raise error

    return parse


def with_extreme_word(data: bytes, rng: random.Random) -> bytes:
    """Values at the edge of their type, which changing single bytes is slow to reach."""
    start, end = rng.choice([word.span() for word in _WORD.finditer(data)] or [(0, 0)])
    return data[:start] + rng.choice(_EXTREMES) + data[end:]


def as_text(data: bytes) -> str:
    return data.decode(errors="replace")


def as_file(name: str, read: Callable[[Path], object]) -> Callable[[bytes], object]:
    def parse(data: bytes) -> object:
        (scratch() / name).write_bytes(data)
        return read(scratch() / name)

    return parse


@cache
def scratch() -> Path:
    folder = tempfile.mkdtemp(prefix="smgwkit-fuzz-")
    atexit.register(shutil.rmtree, folder, ignore_errors=True)
    return Path(folder)


@cache
def pki() -> Pki:
    return Pki.in_memory(now=NOW)


@cache
def identity():
    return pki().issue("emt", "shop", hosts=["shop.lab"], now=NOW)
