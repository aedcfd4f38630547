"""Dialects: data files that say how one kind of gateway departs from the standard."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ..base.choice import Choice
from ..base.config import DescribedModel, load_config
from ..base.config_faults import suggest
from ..base.documents.reading import SYNTAXES
from ..base.errors import InputError
from ..pki.roles import Curve
from .models.fields import Identifier, Text

BUNDLED = Path(__file__).parent / "dialects"
PATH_VARIABLE = "SMGWKIT_DIALECTS"


class Feature(Choice):
    """A way to open a tunnel. HKS3 is by SOCKS, and SNI is the other way for a CLS, from version 2.0."""

    HKS3 = "HKS3"
    HKS4 = "HKS4"
    HKS5 = "HKS5"
    SNI = "SNI"


class SchemeUse(Choice):
    OPTIONAL = "optional"
    REQUIRED = "required"
    FORBIDDEN = "forbidden"


class TunnelWanScenario(Choice):
    INFO_REPORT = "INFO-REPORT"
    WAN_CLS = "WAN-CLS"


def _hexadecimal(value: object) -> object:
    return int(value, 16) if isinstance(value, str) and value.lower().startswith("0x") else value


def _curve(value: object) -> Curve:
    try:
        return Curve.parse(str(value))
    except InputError as error:
        raise ValueError(str(error)) from None


class SocksDialect(DescribedModel):
    method: Annotated[int, BeforeValidator(_hexadecimal)] = Field(default=0x06, ge=1, le=0xFE)
    """The id of the TLS method: 0x06 by the BSI's rules, 0x86 in the IETF draft."""
    option_exchange: bool = True
    empty_closing_frame: bool = False
    """Close with an empty frame instead of one that holds the TLS alert."""


class Source(DescribedModel):
    title: Text
    year: int = Field(ge=1990, le=2200)
    states: Text
    """What this source says, and so what the dialect takes from it."""


class Dialect(DescribedModel):
    """Whatever a dialect leaves out follows the standard."""

    version: Literal[1] = 1
    dialect: Identifier
    """Its name."""
    description: Text = ""
    vendor: Text | None = None
    sources: tuple[Source, ...] = ()
    scenarios: tuple[Feature, ...] = tuple(Feature)
    unknown_scenarios: tuple[Feature, ...] = ()
    """No source says whether these work. The validator warns, and our gateway serves them."""
    han_curves: tuple[Annotated[Curve, BeforeValidator(_curve)], ...] = Field(default=tuple(Curve), min_length=1)
    uri_scheme: SchemeUse = SchemeUse.OPTIONAL
    tunnel_wan_scenario: TunnelWanScenario = TunnelWanScenario.INFO_REPORT
    socks: SocksDialect = Field(default_factory=SocksDialect)
    renegotiation_info: bool = True
    """If false, its HAN ports answer a ClientHello that has this extension, or its SCSV, with alert 47."""

    @model_validator(mode="after")
    def _vendor_has_source(self) -> Self:
        if self.vendor and not self.sources:
            raise ValueError("a dialect that names a vendor needs `sources`, each with its title, year and statement")
        return self

    @property
    def name(self) -> str:
        return self.dialect

    @property
    def source_years(self) -> str:
        return ", ".join(sorted({str(source.year) for source in self.sources}))

    def offers(self, feature: str) -> bool:
        """Whether the emulating gateway serves "HKS3", "HKS4", "HKS5" or "SNI"."""
        return feature in self.scenarios or feature in self.unknown_scenarios


def standard_dialect() -> Dialect:
    return Dialect(dialect="standard", description="TR-03109-1 as written, with the SNI opening of version 2.0")


def known_dialects(folders: Iterable[Path] = ()) -> dict[str, Dialect]:
    """The bundled dialects, then those in `$SMGWKIT_DIALECTS` and in `folders`. A later one replaces its namesake."""
    named = [Path(each) for each in os.environ.get(PATH_VARIABLE, "").split(os.pathsep) if each]
    dialects = {"standard": standard_dialect()}
    for folder in (BUNDLED, *named, *folders):
        try:
            files = sorted(each for each in folder.iterdir() if each.suffix.lower() in SYNTAXES)
        except OSError as error:
            raise InputError(f"{folder}: no readable folder of dialects: {error.strerror}") from error
        loaded = [load_config(file, Dialect) for file in files if not file.name.startswith(".")]
        dialects |= {dialect.name.lower(): dialect for dialect in loaded}
    return dialects


def load_dialect(name_or_file: str | Path | None = None, folder: Path = Path()) -> Dialect:
    """Find a dialect by its name, or read the user's own file, relative to `folder`. None gives the standard."""
    if name_or_file is None:
        return standard_dialect()
    if Path(name_or_file).suffix.lower() in SYNTAXES:
        return load_config(folder / name_or_file, Dialect)
    name, dialects = str(name_or_file).lower(), known_dialects()
    if name not in dialects:
        hint = f"did you mean {meant!r}? " if (meant := suggest(name, dialects)) else ""
        raise InputError(f"unknown dialect {name!r}; {hint}Give a dialect file, or one of: {', '.join(dialects)}")
    return dialects[name]
