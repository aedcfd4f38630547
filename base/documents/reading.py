"""The one reader of YAML, JSON and TOML, and the YAML writer. A format's parser loads only when it is needed."""

from pathlib import Path
from typing import Literal

from ..errors import InputError
from ..text import read_text
from .tree import MAX_BYTES, MAX_VALUES, Document, DocumentError, Place

__all__ = ["SYNTAXES", "Document", "DocumentError", "Place", "dump_yaml", "parse_document", "read_document"]

Syntax = Literal["yaml", "json", "toml"]
SYNTAXES: dict[str, Syntax] = {".yaml": "yaml", ".yml": "yaml", ".json": "json", ".toml": "toml"}


def read_document(path: Path, *, max_bytes: int = MAX_BYTES, allow_duplicates: bool = False) -> Document:
    """Read a file in the syntax that its suffix names. Any other suffix is read as YAML, which takes JSON too."""
    try:
        text = read_text(path, max_bytes=max_bytes)
    except InputError as error:
        line, _, cause = str(error).removeprefix(f"{path}:").partition(" ")
        raise DocumentError(str(path), int(line.rstrip(":")) if line else None, cause) from error
    syntax = SYNTAXES.get(path.suffix.lower(), "yaml")
    return parse_document(text, str(path), syntax, allow_duplicates=allow_duplicates)


def parse_document(text: str, source: str, syntax: Syntax, *, allow_duplicates: bool = False) -> Document:
    """Parse text, or raise DocumentError. Whoever allows duplicate keys must report `Document.duplicates`."""
    if len(text) > MAX_BYTES:
        raise DocumentError(source, None, f"larger than the limit of {MAX_BYTES:,} bytes")
    if max(text.count("\n"), text.count(",")) > MAX_VALUES:  # Counting refuses at once; parsing would take seconds.
        raise DocumentError(source, None, f"holds more than the limit of {MAX_VALUES:,} lines or commas")
    if syntax == "json":
        from .json_format import parse_json as parse
    elif syntax == "toml":
        from .toml_format import parse_toml as parse
    else:
        from .yaml_format import parse_yaml as parse
    document = parse(text, source)
    if document.duplicates and not allow_duplicates:
        raise DocumentError(source, document.duplicates[0].line, str(document.duplicates[0]))
    return document


def dump_yaml(data: object) -> str:
    """Write JSON-like data as YAML."""
    from . import yaml_format

    return yaml_format.dump_yaml(data)
