"""Reading a scenario file, or one of the bundled ones."""

from dataclasses import dataclass, replace
from datetime import datetime
from fnmatch import filter as matching
from importlib import import_module
from pathlib import Path
from pkgutil import iter_modules
from typing import Annotated, Any, Literal, cast

from pydantic import BeforeValidator, Field, field_validator

from ...base.config import as_list, validate_document
from ...base.documents.reading import Document, read_document
from ...base.errors import InputError
from ...base.imports import require_extra
from ...base.times import Instant
from ...link.tunnel.ends import Hks
from ..spec.feeder import FeederSpec
from ..spec.lab import LabSpec
from .catalogue import find_scenario
from .run import YEARS
from .spelling import spell_choices
from .step import STEPS, Step, Verb

# Steps register themselves as their modules load, so a new kind of step is one new class.
for _folder in ("actions", "expectations", "faults"):
    for _module in iter_modules([str(Path(__file__).with_name(_folder))]):
        import_module(f".{_folder}.{_module.name}", __package__)


class ScenarioFile(LabSpec):
    version: Literal[1] = 1
    name: str | None = Field(default=None, max_length=100)
    description: str = ""
    for_hks: Annotated[tuple[Hks, ...], BeforeValidator(as_list)] = ()
    """Run once for each of these, with every site on it."""
    start: Instant | None = None
    """Of the simulated clock. By default an evening at 18:00, German time, for which there are prices."""
    timeline: tuple[dict[str, Any], ...] = Field(min_length=1, max_length=20_000)
    feeder: FeederSpec | None = None

    @field_validator("start")
    @classmethod
    def _is_in_range(cls, start: datetime | None) -> datetime | None:
        if start and start.year not in YEARS:
            raise ValueError(f"the year must lie between {YEARS[0]} and {YEARS[-1]}")
        return start

    @property
    def serves_api(self) -> bool:
        return self.web or self.feeder is not None


@dataclass(frozen=True)
class Scenario:
    name: str
    file: ScenarioFile
    steps: tuple[tuple[Step, str], ...]
    """Each with its file and line."""

    @property
    def needs_real_time(self) -> bool:
        return self.file.has_own_programs or any(step.name == "run" for step, _ in self.steps)

    @property
    def label(self) -> str:
        return "+".join(f"HKS{hks}" for hks in sorted({site.hks[0] for site in self.file.all_sites}))

    def changed(self, **fields: Any) -> "Scenario":
        return replace(self, file=self.file.model_copy(update=fields))

    def variants(self) -> list["Scenario"]:
        """One for each of `for_hks`."""
        sites = self.file.sites
        return [
            self.changed(for_hks=(hks,), sites=tuple(site.model_copy(update={"hks": (hks,)}) for site in sites))
            for hks in self.file.for_hks
        ] or [self]


def load_scenario(name_or_file: str | Path) -> Scenario:
    """The InputError has a line for each fault, with its file and line."""
    path = find_scenario(name_or_file)
    document = read_document(path)
    file = validate_document(document, ScenarioFile, folder=path.absolute().parent)
    if file.feeder:
        require_extra("grid", "pandapower")
    sites = [site.name for site in file.all_sites]
    lines: list[dict[tuple[str | int, ...], int]] = [{} for _ in file.timeline]
    for place, line in document.lines.items():
        if place[:1] == ("timeline",) and len(place) > 1 and isinstance(place[1], int):
            lines[place[1]][place[2:]] = line
    steps: list[tuple[Step, str]] = []
    faults: list[str] = []
    for data, own_lines in zip(file.timeline, lines, strict=True):
        part = Document(document.source, data, own_lines)
        try:
            steps.append((read_step(part, file, sites, path.absolute().parent), part.location(())))
        except InputError as error:
            faults.append(str(error))
    if faults:
        raise InputError("\n".join(faults[:50]))
    if all(step.verb == "do" for step, _ in steps):
        raise InputError(f"{path}: the timeline has no `expect` or `fault` step, so there would be nothing to judge")
    if file.has_own_programs and not any(step.verb == "expect" for step, _ in steps):
        raise InputError(f"{path}: the timeline has no `expect` step, so nothing would judge your program")
    return Scenario(file.name or path.stem, file, tuple(steps))


def read_step(document: Document, spec: LabSpec, sites: list[str], folder: Path) -> Step:
    """Refuse a step that is wrong, or that cannot apply to this lab with these sites."""
    aemps = [aemp.name for aemp in spec.aemps]
    fields: dict[str, Any] = dict(cast(dict[str, Any], document.data))
    verbs: list[Verb] = [verb for verb in STEPS if verb in fields]
    if len(verbs) != 1:
        raise InputError(f"{document.location(())}: a step has exactly one of the keys do, expect and fault")
    known, name = STEPS[verbs[0]], str(fields.pop(verbs[0])).strip().lower().replace("_", "-")
    if name not in known:
        raise InputError(f"{document.location(())}: unknown {verbs[0]} {name!r}; {spell_choices(name, known)}")
    step = validate_document(Document(document.source, fields, document.lines), known[name], folder=folder)
    if not matching(sites, step.site):
        raise InputError(f"{document.location(('site',))}: no site matches {step.site!r}")
    for key, names in (("aemp", aemps), ("part", dict.fromkeys(["ems", "gateway", "gwa", "aemp", *aemps]))):
        if (value := getattr(step, key, None)) is not None and value not in names:
            raise InputError(f"{document.location((key,))}: unknown {key} {value!r}; {spell_choices(value, names)}")
    if spec.has_own_programs and (obstacle := step.obstacle(spec)):
        raise InputError(f"{document.location(())}: {obstacle}")
    return step
