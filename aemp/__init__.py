"""The active external market participant: it sends prices and phases to a fleet of sites, and tracks who obeys."""

from typing import TYPE_CHECKING

from ..base.imports import lazy_exports

if TYPE_CHECKING:
    from .config import AempConfig
    from .service import Aemp

__all__ = ["Aemp", "AempConfig"]
__getattr__ = lazy_exports(__name__, {".config": ["AempConfig"], ".service": ["Aemp"]})
