"""Read prices in whichever format their content shows."""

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
    options = options or ReadOptions()
    try:
        if content[0] == "<":
            return read_xml(content, options)
        return read_json(text, options) if content[0] in "{[" else read_csv(text, options)
    except InputError as error:
        raise type(error)(f"{source}: {error}") from error
