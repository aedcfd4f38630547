"""A Smart Meter Gateway for tests. It is not a certified gateway."""

from typing import TYPE_CHECKING

from ..base.imports import lazy_exports

if TYPE_CHECKING:
    from .config import GatewayConfig
    from .service import Gateway

__all__ = ["Gateway", "GatewayConfig"]
__getattr__ = lazy_exports(__name__, {".config": ["GatewayConfig"], ".service": ["Gateway"]})
