"""Read prices in whichever format their content shows."""

import re
from pathlib import Path

from ...base.errors import InputError
from ...base.text import decode_text, read_bytes
from .csv_formats import read_csv
from .entsoe_xml import read_xml
from .json_formats import read_json
from .series import PriceSeries, ReadOptions
from .slots import PriceSlot

MAX_BYTES = 50_000_000
_SPREADSHEET_MARKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
_NAMES_AN_OPTION = re.compile(r" --(unit|column|sequence|date-order)\b")
_DETOUR = " (`smgwkit prices show` has that option, and with `--format json` prints a file that needs none)"


def read_prices(path: Path | str) -> list[PriceSlot]:
    """A file's prices, in order and without overlap. `read_price_file` also tells of gaps."""
    return read_price_file(Path(path)).slots


def read_price_file(path: Path, options: ReadOptions | None = None) -> PriceSeries:
    data = read_bytes(path, max_bytes=MAX_BYTES)
    if data.startswith(_SPREADSHEET_MARKS):
        raise InputError(f"{path}: this is a spreadsheet or a ZIP archive; save it as CSV, or unpack it")
    return parse_prices(decode_text(data, str(path)), str(path), options)


def parse_prices(text: str, source: str, options: ReadOptions | None = None) -> PriceSeries:
    """Raises InputError, which names `source`."""
    content = text.lstrip()
    if not content:
        raise InputError(f"{source}: the file is empty")
    chosen = options or ReadOptions()
    try:
        if content[0] == "<":
            return read_xml(content, chosen)
        return read_json(text, chosen) if content[0] in "{[" else read_csv(text, chosen)
    except InputError as error:
        detour = _DETOUR if options is None and _NAMES_AN_OPTION.search(str(error)) else ""
        raise type(error)(f"{source}: {error}{detour}") from error
