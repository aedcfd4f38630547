"""Reading profile files so that one fault hides no other: each profile, and each field, is read on its own."""

import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field, replace
from functools import cache
from pathlib import Path
from typing import Any, cast, get_type_hints

from pydantic import create_model

from ..base.config_faults import Fault, check_model
from ..base.documents.reading import SYNTAXES, Document, DocumentError, Place, read_document
from ..base.errors import InputError
from ..base.findings import Finding
from . import rules
from .models.common import Profile
from .models.connections import KINDS, ProfileSet

MAX_FILES = 20_000
MAX_PROFILES = 50_000
MAX_FINDINGS = 50_000
MAX_PROFILE_VALUES = 10_000

_RULES_BY_KIND = {"unknown": rules.FIELD_UNKNOWN, "missing": rules.FIELD_MISSING, "invalid": rules.FIELD_INVALID}


@dataclass(frozen=True)
class Entry:
    """A profile and where it stands. If it has faults of form, the fields at fault raise UnreadField."""

    profile: Profile
    document: Document
    place: Place


@dataclass
class Reading:
    entries: list[Entry] = field(default_factory=list[Entry])
    findings: list[Finding] = field(default_factory=list[Finding])
    files: int = 0
    is_partial: bool = False
    unexamined: list[str] = field(default_factory=list[str])
    """Each file or part that could not be examined at all, with the cause."""
    _certificates: dict[Path, object] = field(default_factory=dict[Path, object])

    def add_file(self, path: Path, *, is_named: bool) -> None:
        """A file that was not named, but found in a folder, may be something else than profiles."""
        try:
            document = read_document(path, allow_duplicates=True)
        except DocumentError as error:
            self._lose(rules.FILE_UNREADABLE.finding(error.location, error.cause))
            return
        sections = _mapping(document.data)
        if is_named or any(key.lower() in KINDS and isinstance(value, list) for key, value in sections.items()):
            self.add_document(document, path.absolute().parent)
        elif "dialect" not in sections:
            self.findings.append(rules.FILE_SKIPPED.finding(str(path), "skipped, since it lists no profiles"))

    def add_document(self, document: Document, folder: Path | None) -> None:
        """Without a folder, a certificate's path is a fault and is never followed."""
        self.files += 1
        for duplicate in document.duplicates:
            self.findings.append(rules.KEY_DUPLICATE.finding(f"{document.source}:{duplicate.line}", str(duplicate)))
        data = _mapping(document.data)
        if (version := str(data.get("version", 1))) not in ("1", "1.0"):
            message = f"the format version is {version[:20]!r}, but this smgwkit reads version 1"
            self._lose(rules.FORMAT_VERSION.finding(document.location(("version",)), message))
            return
        sections = {kind: cast(list[object], items) for kind in KINDS if isinstance(items := data.get(kind), list)}
        if len(self.entries) + sum(map(len, sections.values())) > MAX_PROFILES:
            message = f"the set holds more than the limit of {MAX_PROFILES:,} profiles"
            self._lose(rules.FILE_UNREADABLE.finding(document.source, message, "Validate each gateway's set alone."))
            return
        # An editor finds the JSON Schema of a JSON file under "$schema". An empty section is no fault.
        expected = {"version", "$schema", *sections, *(kind for kind in KINDS if data.get(kind) is None)}
        rest = {key: value for key, value in data.items() if key not in expected}
        if rest:
            self._read(ProfileSet, rest, document, (), folder)
        elif not any(sections.values()):
            self.findings.append(rules.NO_PROFILES.finding(document.location(()), "the file lists no profile"))
        for kind, items in sections.items():
            for index, item in enumerate(items):
                if len(self.findings) > MAX_FINDINGS:
                    message = f"reading stops here, after more than the limit of {MAX_FINDINGS:,} findings"
                    self._lose(rules.FILE_UNREADABLE.finding(document.location((kind, index)), message))
                    return
                self._read(KINDS[kind], item, document, (kind, index), folder)

    def _read(
        self, model: type[Profile | ProfileSet], data: object, document: Document, place: Place, folder: Path | None
    ) -> None:
        if model is not ProfileSet and _count_values(data) > MAX_PROFILE_VALUES:
            message = f"a profile holds more than the limit of {MAX_PROFILE_VALUES:,} values"
            self._lose(rules.FILE_UNREADABLE.finding(document.location(place), message))
            return
        context = {"folder": folder, "certificates": self._certificates}
        value, faults = check_model(model, data, context)
        self.findings += [_finding(replace(fault, place=(*place, *fault.place)), document) for fault in faults]
        if value is None and issubclass(model, Profile) and all(fault.place for fault in faults):
            value = _readable_part(model, _mapping(data), faults, context)
        if isinstance(value, Profile):
            self.entries.append(Entry(value, document, place))
            self.is_partial |= "id" not in vars(value)
        else:
            self.is_partial |= any(fault.suggestion or fault.kind != "unknown" for fault in faults)

    def _lose(self, finding: Finding) -> None:
        self.findings.append(finding)
        self.unexamined.append(f"{finding.location}: {finding.message}")
        self.is_partial = True


def read_paths(paths: Iterable[Path]) -> Reading:
    """Read files, and folders with their subfolders, as one set. A path that is absent raises InputError."""
    files: dict[str, tuple[Path, bool]] = {}
    listed = list(paths)
    for path in listed:
        if os.path.isdir(path):
            for file in _files_in(path):
                files.setdefault(os.path.realpath(file), (file, False))
        elif os.path.exists(path):
            files[os.path.realpath(path)] = (path, True)
        else:
            raise InputError(f"{path}: no such file or folder")
    reading = Reading()
    for path, is_named in files.values():
        reading.add_file(path, is_named=is_named)
    if listed and not reading.files and not reading.is_partial:
        raise InputError(f"{', '.join(map(str, listed))}: no YAML, JSON or TOML file with profiles is there")
    return reading


def _files_in(folder: Path) -> Iterator[Path]:
    def refuse(error: OSError) -> None:
        raise InputError(f"{error.filename}: cannot be read: {error.strerror}")

    count = 0
    for parent, folders, names in os.walk(folder, onerror=refuse):
        folders[:] = sorted(name for name in folders if not name.startswith("."))
        for path in (Path(parent, name) for name in sorted(names) if not name.startswith((".", "~$"))):
            if path.suffix.lower() in SYNTAXES and (path.is_file() or not path.exists()):
                if (count := count + 1) > MAX_FILES:
                    raise InputError(f"{folder}: holds more than the limit of {MAX_FILES:,} files")
                yield path


def _mapping(data: object) -> dict[str, object]:
    return cast(dict[str, object], data) if isinstance(data, dict) else {}


def _count_values(data: object) -> int:
    items = cast(list[object], data) if isinstance(data, list) else _mapping(data).values()
    return 1 + sum(map(_count_values, items))


def _finding(fault: Fault, document: Document) -> Finding:
    rule, name = _RULES_BY_KIND[fault.kind], "".join(map(str, fault.place[2:3]))
    if fault.kind == "invalid" and name.endswith("certificate"):
        rule = rules.CERTIFICATE_UNREADABLE
    elif fault.kind == "invalid" and name in ("addresses", "tcp") and fault.error_type == "value_error":
        rule = rules.ADDRESS_INVALID
    fix = fault.suggestion and f"Rename it to {fault.suggestion}."
    return rule.finding(document.location(fault.place), str(fault), fix)


def _readable_part(
    model: type[Profile], data: dict[str, object], faults: list[Fault], context: dict[str, Any]
) -> Profile:
    unread = {fault.place[0] for fault in faults}
    unread |= {fault.suggestion for fault in faults if len(fault.place) == 1 and fault.suggestion not in data}
    readable = model.model_fields.keys() - unread
    given = {name: data[name] for name in readable & data.keys()}
    partial = _all_optional(model).model_validate(given, context=context)
    profile = model.model_construct(None, **{name: getattr(partial, name) for name in given})
    for name in model.model_fields.keys() - readable:
        vars(profile).pop(name, None)
    return profile


@cache
def _all_optional(model: type[Profile]) -> type[Profile]:
    hints = get_type_hints(model, include_extras=True)
    fields: dict[str, Any] = {name: (hints[name], None) for name in model.model_fields}
    return create_model(model.__name__, __base__=model, **fields)
