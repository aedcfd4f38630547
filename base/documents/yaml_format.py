"""YAML without its surprises: an unquoted word stays text unless it is exactly how a number or a boolean prints."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, cast

import yaml

from .tree import MAX_ALIAS_VALUES, MAX_DEPTH, TOO_DEEP, Document, DocumentError, Place

_yaml: Any = yaml  # Its events and its C parser are not typed.
_WORDS = {"": None, "~": None, "null": None, "true": True, "false": False}
_NUMBER = re.compile(r"(0|-?[1-9][0-9]{0,30})|(-?[0-9]{1,20}\.[0-9]{1,20})")
_TEXT_TAG = "tag:yaml.org,2002:str"
_CHARACTERS_PER_VALUE = 256  # An alias of a long text weighs as much as many short values.


def parse_yaml(text: str, source: str) -> Document:
    document = Document(source)
    try:
        events = _yaml.parse(text, Loader=getattr(yaml, "CBaseLoader", yaml.BaseLoader))
        _Builder(document, events).build()
    except yaml.MarkedYAMLError as error:
        raise _syntax_error(error, text, source) from None
    except (yaml.YAMLError, UnicodeError) as error:
        control = re.search(r"[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x84\x86-\x9f\ufffe\uffff]", text)
        if control is None:
            raise DocumentError(source, None, f"not valid YAML: {error}") from None
        line = text.count("\n", 0, control.start()) + 1
        raise DocumentError(source, line, f"remove the control character U+{ord(control[0]):04X}") from None
    return document


def _syntax_error(error: Any, text: str, source: str) -> DocumentError:
    line: int = error.problem_mark.line + 1 if error.problem_mark else 1
    if "nesting depth" in str(error.problem):  # The parser looks ahead, and so can meet its own limit before ours.
        return DocumentError(source, line, TOO_DEEP)
    cause = f"not valid YAML: {error.problem}"
    if error.context and error.context_mark:
        cause += f" ({error.context} from line {error.context_mark.line + 1})"
    content = "".join(text.split("\n", line)[line - 1 : line])
    if "\t" in content:
        cause += "; indent with spaces, not tabs"
    elif ":\xa0" in text or "\xa0" in content:
        cause += "; replace the file's no-break spaces (U+00A0) by plain ones"
    elif re.search(r"\[[0-9a-fA-F:]+\]:[0-9]", content):
        cause += '; put an IPv6 address in quotes, as in "[::1]:443"'
    elif "mapping values are not allowed" in cause:
        cause += "; check the indentation, or put a value with a colon in quotes"
    elif "could not find expected ':'" in cause:
        cause += "; a key needs a colon and a space after it"
    return DocumentError(source, line, cause)


def _plain_value(text: str) -> object:
    """`no`, `0123`, `1.10` and `12:30` stay text. The model that reads them knows which type it wants."""
    if text in _WORDS:
        return _WORDS[text]
    if number := _NUMBER.fullmatch(text):
        if number[1]:
            return int(text)
        if repr(float(text)) == text:
            return float(text)
    return text


@dataclass(frozen=True)
class _Anchor:
    value: object
    weight: int
    height: int


class _Builder:
    """Builds values from parser events, so that a limit stops the work before it is done."""

    def __init__(self, document: Document, events: Iterator[Any]) -> None:
        self._document = document
        self._events = events
        self._anchors: dict[str, _Anchor] = {}
        self._idle_anchors: dict[str, Any] = {}
        self._weight = 0
        self._alias_weight = 0
        self._deepest = 0

    def build(self) -> None:
        for event in self._events:
            if isinstance(event, yaml.DocumentStartEvent):
                content = next(self._events)
                if isinstance(content, yaml.ScalarEvent) and not content.value:
                    continue
                if self._document.lines:
                    raise self._error(event, "a second YAML document starts here; give each its own file")
                self._document.data = self._value(content, (), _line(content))
        for name, event in self._idle_anchors.items():  # As in `password: &x1 y2`, which would lose its first word.
            raise self._error(event, f"&{name} is read as an anchor, which nothing uses; put the value in quotes")
        if not self._document.lines:
            raise DocumentError(self._document.source, None, "the file holds nothing but comments")

    def _value(self, event: Any, place: Place, line: int) -> object:
        self._document.mark(place, line)
        if isinstance(event, yaml.AliasEvent):
            return self._alias(event, len(place))
        if event.tag not in (None, _TEXT_TAG):
            raise self._error(event, f"YAML tags such as {event.tag} are not read; put the value in quotes")
        weight_before, deepest_before = self._weight, self._deepest
        self._weight += 1
        self._deepest = len(place)
        if isinstance(event, yaml.MappingStartEvent):
            value = self._mapping(place)
        elif isinstance(event, yaml.SequenceStartEvent):
            value = self._sequence(place)
        else:
            self._weight += len(event.value) // _CHARACTERS_PER_VALUE
            value = event.value if event.style or event.tag else _plain_value(event.value)
            if event.anchor and not event.style:
                self._idle_anchors[event.anchor] = event
        if event.anchor:
            self._anchors[event.anchor] = _Anchor(value, self._weight - weight_before, self._deepest - len(place))
        self._deepest = max(self._deepest, deepest_before)
        return value

    def _alias(self, event: Any, depth: int) -> object:
        anchor = self._anchors.get(event.anchor)
        if anchor is None:
            raise self._error(event, f"*{event.anchor} names no finished anchor; if it is text, put it in quotes")
        self._idle_anchors.pop(event.anchor, None)
        self._weight += anchor.weight
        self._alias_weight += anchor.weight
        self._deepest = max(self._deepest, depth + anchor.height)
        if self._alias_weight > MAX_ALIAS_VALUES:
            raise self._error(event, f"aliases expand to more than the limit of {MAX_ALIAS_VALUES:,} values")
        if self._deepest > MAX_DEPTH:
            raise self._error(event, TOO_DEEP)
        return anchor.value

    def _sequence(self, place: Place) -> list[object]:
        items: list[object] = []
        while not isinstance(event := next(self._events), yaml.SequenceEndEvent):
            items.append(self._value(event, (*place, len(items)), _line(event)))
        return items

    def _mapping(self, place: Place) -> dict[str, object]:
        entries: dict[str, object] = {}
        first_lines: dict[str, int] = {}
        inherited: dict[str, object] = {}
        while not isinstance(event := next(self._events), yaml.MappingEndEvent):
            if not isinstance(event, yaml.ScalarEvent):
                raise self._error(event, "a key must be plain text")
            key, line = event.value, _line(event)
            if key in first_lines:
                self._document.mark_duplicate(key, line, first_lines[key])
            first_lines.setdefault(key, line)
            value = self._value(next(self._events), (*place, key), line)
            if key == "<<" and not event.style:
                inherited = self._merged(event, value)
            else:
                entries[key] = value
        return inherited | entries

    def _merged(self, event: Any, value: object) -> dict[str, object]:
        merged: dict[str, object] = {}
        for part in cast(list[object], value) if isinstance(value, list) else [value]:
            if not isinstance(part, dict):
                raise self._error(event, "<< takes a mapping, or a list of mappings")
            merged = cast(dict[str, object], part) | merged
        return merged

    def _error(self, event: Any, cause: str) -> DocumentError:
        return DocumentError(self._document.source, _line(event), cause)


def _line(event: Any) -> int:
    return event.start_mark.line + 1


class _Dumper(yaml.SafeDumper):
    def ignore_aliases(self, data: object) -> bool:
        return True

    def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
        super().increase_indent(flow, False)


def _represent_text(dumper: Any, text: str) -> Any:
    if re.search("[\x85\u2028\u2029]", text):  # YAML takes these for line breaks unless they are escaped.
        return dumper.represent_scalar(_TEXT_TAG, text, style='"')
    return dumper.represent_scalar(_TEXT_TAG, text, style="|" if "\n" in text else None)


_Dumper.add_representer(str, _represent_text)


def dump_yaml(data: object) -> str:
    """Write JSON-like data in its own order. Text that any YAML reader could mistake is quoted."""
    return _yaml.dump(data, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=120)
