"""Bytes to values and back, with no socket and no clock."""

from typing import TYPE_CHECKING

from ..base.imports import lazy_exports

if TYPE_CHECKING:
    from .cms import ContentCipher, seal, unseal
    from .prices.reading import read_prices
    from .prices.slots import PriceSlot

__all__ = ["ContentCipher", "PriceSlot", "read_prices", "seal", "unseal"]
__getattr__ = lazy_exports(
    __name__,
    {".cms": ["ContentCipher", "seal", "unseal"], ".prices.reading": ["read_prices"], ".prices.slots": ["PriceSlot"]},
)
