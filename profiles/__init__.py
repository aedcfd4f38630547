"""Gateway profiles: models, the validator and vendor dialects."""

from typing import TYPE_CHECKING

from ..base.imports import lazy_exports

if TYPE_CHECKING:
    from .dialect import Dialect, load_dialect
    from .files import load_profiles, write_profiles
    from .models.connections import ProfileSet
    from .validator import validate_profiles

__all__ = ["Dialect", "ProfileSet", "load_dialect", "load_profiles", "validate_profiles", "write_profiles"]
__getattr__ = lazy_exports(
    __name__,
    {
        ".dialect": ["Dialect", "load_dialect"],
        ".files": ["load_profiles", "write_profiles"],
        ".models.connections": ["ProfileSet"],
        ".validator": ["validate_profiles"],
    },
)
