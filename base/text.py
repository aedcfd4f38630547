"""The one place where users' files become text, and where foreign text is made safe to show."""

import codecs
import re
from pathlib import Path

from .errors import InputError

_BYTE_ORDER_MARKS = (  # UTF-32 first: its little-endian mark starts like UTF-16's.
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_UTF_8_LETTER = re.compile(rb"[\xc2\xc3][\x80-\xbf]|\xe2[\x80-\x82][\x80-\xbf]")


def read_bytes(path: Path, *, max_bytes: int) -> bytes:
    """Read a user's file, refusing one that is missing, empty or past the limit."""
    try:
        with path.open("rb") as file:
            data = file.read(max_bytes + 1)
    except FileNotFoundError:
        raise InputError(f"{path}: no such file") from None
    except IsADirectoryError:
        raise InputError(f"{path}: this is a folder, not a file") from None
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}") from error
    if len(data) > max_bytes:
        raise InputError(f"{path}: larger than the limit of {max_bytes:,} bytes")
    if not data:
        raise InputError(f"{path}: the file is empty")
    return data


def read_text(path: Path, *, max_bytes: int) -> str:
    """Read a user's text file in any of the encodings that `decode_text` knows."""
    text = decode_text(read_bytes(path, max_bytes=max_bytes), str(path))
    if not text.strip():
        raise InputError(f"{path}: the file is empty")
    return text


def decode_text(data: bytes, source: str) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or Windows-1252, and turn every line ending into a newline."""
    encoding = _marked_encoding(data)
    try:
        try:
            text = data.decode(encoding or "utf-8")
        except UnicodeDecodeError:
            # With real UTF-8 umlauts beside the stray byte, Windows-1252 would silently garble them.
            if encoding or _UTF_8_LETTER.search(data):
                raise
            text = data.decode("cp1252")
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        raise InputError(f"{source}:{line}: not readable as text at byte {error.start}; save it as UTF-8") from error
    if "\0" in text:
        raise InputError(f"{source}: this is a binary file, not text")
    # A DOS end-of-file mark and a second byte-order mark both come from joining or re-saving files.
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _marked_encoding(data: bytes) -> str | None:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    if len(data) >= 4 and data[0] and data[2] and not data[1] and not data[3]:
        return "utf-16-le"
    if len(data) >= 4 and data[1] and data[3] and not data[0] and not data[2]:
        return "utf-16-be"
    return None


def printable(text: str, max_characters: int = 1000) -> str:
    """Escape control characters, so that foreign text cannot forge a log line or steer a terminal."""
    shown = text if len(text) <= max_characters else text[:max_characters] + "..."
    if shown.isprintable():
        return shown
    return "".join(each if each.isprintable() else each.encode("unicode_escape").decode() for each in shown)
