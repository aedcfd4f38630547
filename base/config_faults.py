"""Validating data against a model, with every fault at its place and in plain words."""

import difflib
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, Literal, TypeVar, cast, get_args

from pydantic import BaseModel, ValidationError
from pydantic_core import ErrorDetails, PydanticCustomError

from .documents.tree import Place

Model = TypeVar("Model", bound=BaseModel)

MAX_FAULTS = 1000

_TOO_LARGE = "too_large"
_SECRET_FIELD = re.compile(r"pass|secret|token|pin|key|credential")
_THOUSANDS = re.compile(r"-?[1-9][0-9]{0,2}\.[0-9]{2}0")
_CAUSES = {
    "model_type": "should be a mapping of fields",
    "model_attributes_type": "should be a mapping of fields",
    "dict_type": "should be a mapping",
    "tuple_type": "should be a list",
    "list_type": "should be a list",
    "string_type": "should be text; put it in quotes",
    "bool_parsing": "should be true or false",
    "int_parsing": "should be a whole number",
    "float_parsing": "should be a number, with a point for decimals and no unit",
    "timezone_aware": "needs an offset from UTC, as in 2026-01-01T00:00:00+01:00",
}


@dataclass(frozen=True)
class Fault:
    place: Place
    kind: Literal["unknown", "missing", "invalid"]
    cause: str
    error_type: str = ""
    suggestion: str | None = None

    @property
    def is_past_a_limit(self) -> bool:
        """Whether the data is more than we take, which does not make it wrong."""
        return self.error_type in ("too_long", _TOO_LARGE)

    def __str__(self) -> str:
        field = "".join(f"[{part}]" if isinstance(part, int) else f".{part[:100]}" for part in self.place).removeprefix(
            "."
        )
        hint = f"; did you mean {self.suggestion!r}?" if self.suggestion else ""
        return f"{field or 'the document'}: {self.cause}{hint}"


def too_large(cause: str) -> ValueError:
    """For a validator to raise where a stated limit of size is passed."""
    return PydanticCustomError(_TOO_LARGE, "{cause}", {"cause": cause})


def first_fault(error: ValidationError, whole: str) -> str:
    """In short, for what a peer has sent. `whole` names the place of a fault that lies in no field."""
    first = error.errors(include_input=False)[0]
    return f"{'.'.join(map(str, first['loc'])) or whole}: {first['msg']}"


def suggest(word: str, known: Iterable[str]) -> str | None:
    """Find the known word that was probably meant: a near spelling, or one that the word is a part of."""
    folded = {each.casefold(): each for each in known}
    word = word[:100].casefold()
    close = difflib.get_close_matches(word, folded, n=1, cutoff=0.7)
    close = close or [each for each in folded if len(word) > 3 and word in each]
    return folded[close[0]] if close else None


def check_model(model: type[Model], data: object, context: dict[str, Any]) -> tuple[Model | None, list[Fault]]:
    """Return the value, or None and all faults. A fault at the empty place means that more may be wrong."""
    try:
        value = model.model_validate(data, context=context)
    except ValidationError as error:
        faults = [_fault(model, data, details) for details in error.errors(include_url=False)[:MAX_FAULTS]]
        if error.error_count() > MAX_FAULTS:
            faults.append(Fault((), "invalid", f"has more than the limit of {MAX_FAULTS:,} faults"))
        return None, _without_echoes(faults)
    faults = list(_changed_values(data, value, ()))
    return (None if faults else value), faults


def _without_echoes(faults: list[Fault]) -> list[Fault]:
    """A misspelt field is not also missing, and a list whose items are at fault is not also too short."""
    meant = {(*fault.place[:-1], fault.suggestion) for fault in faults if fault.kind == "unknown"}
    parents = {fault.place[:length] for fault in faults for length in range(len(fault.place))}
    return [
        fault
        for fault in dict.fromkeys(faults)
        if not (fault.kind == "missing" and fault.place in meant)
        and not (fault.error_type == "too_short" and fault.place in parents)
    ]


def _fault(model: type[BaseModel], data: object, details: ErrorDetails) -> Fault:
    kind, steps, given = details["type"], details["loc"], details["input"]
    if kind == "missing":
        return Fault((*_place_in(data, steps[:-1]), steps[-1]), "missing", "this field is required")
    place = _place_in(data, steps)
    if kind == "extra_forbidden":
        fields = _fields_at(model, steps[:-1])
        suggestion = suggest(str(steps[-1]), fields)
        cause = "unknown field" if suggestion else f"unknown field; the fields here are {', '.join(fields)}"
        return Fault(place, "unknown", cause, kind, suggestion)
    cause = _CAUSES.get(kind) or details["msg"].removeprefix("Value error, ").removeprefix("Input ")
    cause = cause.replace("an instance of Sequence", "a list")
    is_secret = any(_SECRET_FIELD.search(str(part)) for part in place)
    if given is None:
        cause = f"has no value, but {cause}" if cause.startswith("should") else cause
    elif kind != "value_error" and isinstance(given, str | float | bool) and not is_secret:
        cause += f" (found {str(given)[:60]!r})"
    return Fault(place, "invalid", cause, kind)


def _place_in(data: Any, steps: Place) -> Place:
    """Drop the steps that pydantic adds for the members of a union."""
    place: list[str | int] = []
    for step in steps:
        is_key = isinstance(data, dict) and step in data
        if is_key or (isinstance(step, int) and isinstance(data, list) and step < len(cast(list[Any], data))):
            data = cast(Any, data)[step]
            place.append(step)
    return tuple(place)


def _fields_at(model: type[BaseModel], steps: Place) -> list[str]:
    models = [model]
    for step in steps:
        fields = [field for each in models for name, field in each.model_fields.items() if step in (name, field.alias)]
        models = [inner for field in fields for inner in _models_in(field.annotation)] or models
    return list(dict.fromkeys(field.alias or name for each in models for name, field in each.model_fields.items()))


def _models_in(annotation: Any) -> Iterator[type[BaseModel]]:
    if arguments := get_args(annotation):
        for argument in arguments:
            yield from _models_in(argument)
    elif isinstance(annotation, type) and issubclass(annotation, BaseModel):
        yield annotation


def _changed_values(given: Any, value: Any, place: Place) -> Iterator[Fault]:
    """Find the conversions that pydantic allows but that a writer may not have meant."""
    if isinstance(given, dict):
        entries = vars(value) if isinstance(value, BaseModel) else value
        if isinstance(entries, dict):
            for key, item in cast(dict[str, Any], given).items():
                yield from _changed_values(item, cast(dict[str, Any], entries).get(key), (*place, key))
    elif isinstance(given, list) and isinstance(value, list | tuple):
        for index, pair in enumerate(zip(cast(list[Any], given), cast(list[Any], value), strict=False)):
            yield from _changed_values(*pair, (*place, index))
    elif type(value) in (int, float):
        if isinstance(given, bool):
            yield Fault(place, "invalid", f"should be a number (found {str(given).lower()})")
        elif isinstance(given, str) and _THOUSANDS.fullmatch(given):
            yield Fault(place, "invalid", f"{given} is ambiguous; write {given.replace('.', '')} or {float(given):g}")
    elif type(value) is str and isinstance(given, float):
        yield Fault(place, "invalid", _CAUSES["string_type"])
