"""Loading and writing whole sets: files for people, and self-contained JSON for the management channel."""

import json
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from ..base.config import config_data
from ..base.documents.reading import dump_yaml, parse_document
from ..base.errors import InputError, WrongValueError
from ..base.files import write_atomically
from ..base.text import decode_text
from . import rules
from .models.connections import KINDS, Opening, ProfileSet, ProxyProfile
from .reading import Reading, read_paths

_MAX_FAULTS_SHOWN = 50
_HEADER = "# Gateway profiles in smgwkit's own format. Check them with: smgwkit profiles validate FILE\n"


def load_profiles(paths: Iterable[Path | str] | Path | str) -> ProfileSet:
    """Read files and folders as one set, with every certificate inline. Only the form is checked."""
    listed = [paths] if isinstance(paths, Path | str) else paths
    return _whole(read_paths(Path(path) for path in listed))


def profiles_from_json(data: bytes | str, source: str = "profiles") -> ProfileSet:
    """Read a set that came over the network. No path in it is followed."""
    text = decode_text(data, source) if isinstance(data, bytes) else data
    reading = Reading()
    document = parse_document(text, source, "json")
    if not isinstance(document.data, dict):
        raise InputError(f"{source}: a set of profiles is a JSON object")
    reading.add_document(document, folder=None)
    reading.findings = [finding for finding in reading.findings if finding.code != rules.NO_PROFILES.code]
    return _whole(reading)


def _whole(reading: Reading) -> ProfileSet:
    faults = [f"{each.location}: {each.message}" for each in reading.findings if each.severity == "error"]
    if faults:
        more = [f"and {len(faults) - _MAX_FAULTS_SHOWN:,} more"] if len(faults) > _MAX_FAULTS_SHOWN else []
        raise (InputError if reading.unexamined else WrongValueError)("\n".join(faults[:_MAX_FAULTS_SHOWN] + more))
    return ProfileSet.of(entry.profile for entry in reading.entries)


def profile_data(profiles: ProfileSet) -> dict[str, Any]:
    """Give a set as JSON-like data, passwords included. A profile's long certificates come last."""
    data: dict[str, Any] = {"version": profiles.version}
    for profile in profiles.all():
        fields = [(name, value) for name, value in config_data(profile).items() if value != []]
        if isinstance(profile, ProxyProfile) and profile.opening is Opening.SOCKS and not profile.local_server_name:
            fields.remove(("opening", Opening.SOCKS))  # It would mislead in HKS4 and HKS5, which have no SOCKS.
        fields.sort(key=lambda item: (item[0] not in ("id", "name", "scenario", "role"), "certificate" in item[0]))
        data.setdefault(profile.kind, []).append(dict(fields))
    return data


def redacted(profiles: ProfileSet) -> dict[str, Any]:
    """Give a set as JSON-like data for showing, without its passwords."""
    data = profile_data(profiles)
    for kind in KINDS:
        for profile in data.get(kind, ()):
            profile.pop("password", None)
    return data


def profiles_to_json(profiles: ProfileSet) -> bytes:
    return json.dumps(profile_data(profiles)).encode()


def dump_profiles(profiles: ProfileSet) -> str:
    """Write self-contained YAML."""
    return _HEADER + dump_yaml(profile_data(profiles))


def write_profiles(path: Path | str, profiles: ProfileSet) -> None:
    """Write a self-contained file, as JSON if its name says so and else as YAML. One with a password is private."""
    path = Path(path)
    if path.suffix.lower() == ".toml":
        raise InputError(f"{path}: TOML is read but not written; choose a name that ends in .yaml or .json")
    is_json = path.suffix.lower() == ".json"
    text = json.dumps(profile_data(profiles), indent=2) + "\n" if is_json else dump_profiles(profiles)
    write_atomically(path, text, private=any(profile.password for profile in profiles.han))


def profile_schema() -> dict[str, Any]:
    """The JSON Schema of a profile file, for editors. It knows each value's usual spelling only."""
    schema = ProfileSet.model_json_schema()
    schema["properties"]["$schema"] = {"type": "string"}
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", **schema}
