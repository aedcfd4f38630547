"""The bundled scenarios."""

from pathlib import Path
from typing import Any

from ...base.documents.reading import read_document
from ...base.errors import InputError
from ...base.files import write_atomically
from .spelling import spell_choices

BUNDLED = Path(__file__).parent.parent / "scenarios"


def bundled_scenarios() -> dict[str, Path]:
    return {path.stem: path for path in sorted(BUNDLED.glob("*.yaml"))}


def describe_scenarios() -> dict[str, str]:
    documents: dict[str, Any] = {name: read_document(path).data for name, path in bundled_scenarios().items()}
    return {name: data["description"] for name, data in documents.items()}


def find_scenario(name_or_file: str | Path) -> Path:
    """A word without a suffix or a folder is a bundled scenario's name; anything else is a file."""
    path, bundled = Path(name_or_file), bundled_scenarios()
    if path.suffix or path.is_file() or len(path.parts) != 1:
        return path
    if (name := path.name.lower()) not in bundled:
        raise InputError(f"{name_or_file}: no such file or bundled scenario; {spell_choices(name, bundled)}")
    return bundled[name]


def copy_scenario(name: str, target: Path) -> None:
    source = find_scenario(name)
    if source.parent != BUNDLED:
        raise InputError(f"{name}: this is no bundled scenario; see: smgwkit lab list")
    if target.exists():
        raise InputError(f"{target}: this file exists already; name another")
    write_atomically(target, source.read_bytes())
