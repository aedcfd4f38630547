"""What the programs share for I/O: tunnel ends, MQTT, the clock, storage and web plumbing."""

from typing import TYPE_CHECKING

from ..base.imports import lazy_exports

if TYPE_CHECKING:
    from .clock import Clock, SimulatedClock

__all__ = ["Clock", "SimulatedClock"]
__getattr__ = lazy_exports(__name__, {".clock": ["Clock", "SimulatedClock"]})
