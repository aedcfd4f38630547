"""Config files as pydantic models: the base class, the shared field types, loading and writing."""

import math
import re
from pathlib import Path
from typing import Annotated, Any, TypeVar, cast

from pydantic import (
    AfterValidator,
    BaseModel,
    BeforeValidator,
    ConfigDict,
    PlainSerializer,
    SecretStr,
    ValidationInfo,
    WithJsonSchema,
    field_validator,
)

from .config_faults import check_model
from .documents.reading import Document, dump_yaml, read_document
from .errors import InputError, WrongValueError

Model = TypeVar("Model", bound=BaseModel)

_MAX_FAULTS_SHOWN = 50
_MAX_SECONDS = 100 * 366 * 86400
_UNIT_SECONDS = {"d": 86400, "h": 3600, "min": 60, "ms": 0.001, "m": 60, "s": 1}
_DURATION_PART = r"([0-9]{1,12}(?:\.[0-9]{1,9})?) ?(d|h|min|ms|m|s) ?"


class ConfigModel(BaseModel):
    """Immutable, and refuses unknown fields."""

    model_config = ConfigDict(
        extra="forbid",
        frozen=True,
        allow_inf_nan=False,
        coerce_numbers_to_str=True,
        hide_input_in_errors=True,
        defer_build=True,
    )

    @field_validator("version", mode="before", check_fields=False)
    @classmethod
    def _known_version(cls, value: object) -> object:
        if isinstance(value, int) and value > 1:
            raise ValueError(f"the file has format version {value}, and this smgwkit reads up to 1; upgrade it")
        return 1 if value == "1" else value


class DescribedModel(ConfigModel):
    """A field's docstring becomes its description in the JSON Schema. That parses the source, and slows each start."""

    model_config = ConfigDict(use_attribute_docstrings=True)


def parse_seconds(value: object) -> int | float:
    """Read 172800, `48h` or `1h 30min`. Raise ValueError, as pydantic and typer expect, for anything else."""
    if value is None:
        raise ValueError("should be a duration, such as 90 or 48h")
    text = str(value).strip().lower()
    if isinstance(value, int | float) and not isinstance(value, bool):
        seconds = value
    elif re.fullmatch(r"[1-9][0-9]{0,2}\.[0-9]{3} ?s?", text):
        raise ValueError(f"{text!r} is ambiguous; write seconds without a thousands separator")
    elif re.fullmatch(r"-?[0-9]{1,12}(\.[0-9]{1,9})?", text):
        seconds = float(text)
    elif len(text) < 100 and re.fullmatch(f"(?:{_DURATION_PART})+", text):
        seconds = math.fsum(float(count) * _UNIT_SECONDS[unit] for count, unit in re.findall(_DURATION_PART, text))
    else:
        raise ValueError(f"{text[:40]!r} is no duration; write seconds, or a number with ms, s, min, h or d, as in 48h")
    if not 0 <= seconds <= _MAX_SECONDS:
        raise ValueError("a duration lies between 0 seconds and 100 years")
    seconds = round(seconds, 9)
    return int(seconds) if seconds == int(seconds) else seconds


def as_list(value: object) -> object:
    """For a field that takes one value, or a list of them."""
    return value if isinstance(value, list | tuple) else [value]  # pyright: ignore[reportUnknownVariableType]


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    if "\0" in str(path):
        raise ValueError("a path cannot hold a NUL character")
    folder = config_folder(info)
    if folder is None:
        return path
    try:
        return folder / path.expanduser()
    except RuntimeError:
        raise ValueError(f"{path} starts with the home folder of an unknown user") from None


def config_folder(info: ValidationInfo) -> Path | None:
    """The folder of the file that is being read, or None where the data came from no file."""
    return cast(dict[str, Any], info.context or {}).get("folder")


Seconds = Annotated[
    float,
    BeforeValidator(parse_seconds),
    PlainSerializer(lambda seconds: int(seconds) if seconds == int(seconds) else seconds),
    WithJsonSchema({"anyOf": [{"type": "number", "minimum": 0}, {"type": "string", "examples": ["48h", "15min"]}]}),
]
ConfigPath = Annotated[Path, AfterValidator(_beside_config)]
Secret = Annotated[SecretStr, PlainSerializer(SecretStr.get_secret_value, return_type=str, when_used="json")]
"""Hidden in `repr` and in logs, and written in full to JSON and YAML."""


def load_config(path: Path | str, model: type[Model]) -> Model:
    """Read a YAML, JSON or TOML file. The InputError has one line for each fault: file, line, field and cause."""
    path = Path(path)
    return validate_document(read_document(path), model, folder=path.absolute().parent)


def validate_document(document: Document, model: type[Model], *, folder: Path | None = None) -> Model:
    """Like `load_config`, for a document that is parsed already."""
    value, faults = check_model(model, document.data, {"folder": folder})
    if value is None:
        lines = [f"{document.location(fault.place)}: {fault}" for fault in faults[:_MAX_FAULTS_SHOWN]]
        if len(faults) > len(lines):
            lines.append(f"and {len(faults) - len(lines):,} more")
        is_understood = isinstance(document.data, dict) and not any(fault.is_past_a_limit for fault in faults)
        raise (WrongValueError if is_understood else InputError)("\n".join(lines))
    return value


def dump_config(model: BaseModel) -> str:
    """Write YAML that `load_config` reads back. Secrets are written too, so keep such a file private."""
    return dump_yaml(config_data(model))


def config_data(model: BaseModel) -> dict[str, Any]:
    """Give a model as JSON-like data, without the optional fields that are empty."""
    return _tidied(model, model.model_dump(mode="json", by_alias=True))


def _tidied(value: Any, dumped: Any) -> Any:
    if isinstance(value, SecretStr):
        return value.get_secret_value()
    if isinstance(value, BaseModel) and isinstance(dumped, dict):
        entries = cast(dict[str, Any], dumped)
        for name, field in type(value).model_fields.items():
            key = field.serialization_alias or name
            if getattr(value, name) is None and field.default is None:
                entries.pop(key, None)
            elif key in entries:
                entries[key] = _tidied(getattr(value, name), entries[key])
        return entries
    if isinstance(value, list | tuple) and isinstance(dumped, list):
        return [_tidied(*pair) for pair in zip(cast(list[Any], value), cast(list[Any], dumped), strict=True)]
    if isinstance(value, dict) and isinstance(dumped, dict):
        pairs = zip(cast(dict[Any, Any], value).values(), cast(dict[str, Any], dumped).items(), strict=True)
        return {key: _tidied(item, dumped_item) for item, (key, dumped_item) in pairs}
    return dumped
