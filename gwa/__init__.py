"""The gateway administrator (GWA)."""

from typing import TYPE_CHECKING

from ..base.imports import lazy_exports

if TYPE_CHECKING:
    from .admin import Operator
    from .config import GwaConfig
    from .service import Gwa

__all__ = ["Gwa", "GwaConfig", "Operator"]
__getattr__ = lazy_exports(__name__, {".admin": ["Operator"], ".config": ["GwaConfig"], ".service": ["Gwa"]})
