"""JSON through the standard library, after a scan that finds lines and duplicate keys and enforces the limits."""

import json
import re
from dataclasses import dataclass, field

from .tree import MAX_VALUES, TOO_MANY_VALUES, Document, DocumentError, Place

_TOKEN = re.compile(r'"(?:[^"\\\n]++|\\.)*+"?|[{}\[\],]|\n\s*+|[^\s{}\[\],:"]++')


@dataclass
class _Container:
    place: Place
    is_object: bool
    count: int = 0
    key: str | None = None
    first_lines: dict[str, int] = field(default_factory=dict[str, int])


def parse_json(text: str, source: str) -> Document:
    document = Document(source)
    _scan(text, document)
    try:
        document.data = json.loads(text)
    except json.JSONDecodeError as error:
        cause = f"not valid JSON: {error.msg} (column {error.colno})"
        if text[: error.pos + 1].rstrip("}]").rstrip().endswith(","):
            cause += "; JSON allows no comma after the last item"
        elif text.startswith(("/", "#"), error.pos):
            cause += "; JSON has no comments"
        raise DocumentError(source, error.lineno, cause) from None
    except ValueError:
        raise DocumentError(source, None, "holds a number with thousands of digits") from None
    return document


def _scan(text: str, document: Document) -> None:
    """Bad syntax passes here unremarked, since the real parser follows."""
    line = 1
    open_containers: list[_Container] = []
    for count, match in enumerate(_TOKEN.finditer(text)):
        token = match[0]
        inside = open_containers[-1] if open_containers else None
        if count > 6 * MAX_VALUES:
            raise DocumentError(document.source, line, TOO_MANY_VALUES)
        if token[0] == "\n":
            line += token.count("\n")
        elif inside is None and document.lines:
            return
        elif token in ("}", "]"):
            del open_containers[-1:]
        elif token == ",":
            if inside:
                inside.count, inside.key = inside.count + 1, None
        elif inside and inside.is_object and inside.key is None:
            inside.key = key = _key(token)
            if key in inside.first_lines:
                document.mark_duplicate(key, line, inside.first_lines[key])
            inside.first_lines.setdefault(key, line)
        else:
            place = () if inside is None else (*inside.place, inside.count if inside.key is None else inside.key)
            document.mark(place, line)
            if token in ("{", "["):
                open_containers.append(_Container(place, is_object=token == "{"))


def _key(token: str) -> str:
    if not token.startswith('"') or "\\" not in token:
        return token.strip('"')
    try:
        return json.loads(token)
    except ValueError:
        return token
