"""Gateway profiles: models, the validator and vendor dialects."""

from typing import TYPE_CHECKING

from ..base.imports import lazy_exports

if TYPE_CHECKING:
    from .builder import Partner, admin_profiles, tunnel_profiles
    from .dialect import Dialect, load_dialect
    from .files import load_profiles, write_profiles
    from .metering import EvaluationProfile, MeterProfile
    from .models import HanProfile, ProfileSet, ProxyProfile, WanProfile
    from .validator import validate_profiles

__all__ = [
    "Dialect",
    "EvaluationProfile",
    "HanProfile",
    "MeterProfile",
    "Partner",
    "ProfileSet",
    "ProxyProfile",
    "WanProfile",
    "admin_profiles",
    "load_dialect",
    "load_profiles",
    "tunnel_profiles",
    "validate_profiles",
    "write_profiles",
]

__getattr__ = lazy_exports(
    __name__,
    {
        ".builder": ["Partner", "admin_profiles", "tunnel_profiles"],
        ".dialect": ["Dialect", "load_dialect"],
        ".files": ["load_profiles", "write_profiles"],
        ".metering": ["EvaluationProfile", "MeterProfile"],
        ".models": ["HanProfile", "ProfileSet", "ProxyProfile", "WanProfile"],
        ".validator": ["validate_profiles"],
    },
)
