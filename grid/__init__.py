"""Grid calculations: a feeder's state from few measurements, and the phase and quotas that follow from it."""

from typing import TYPE_CHECKING

from ..base.imports import lazy_exports

if TYPE_CHECKING:
    from .control import GridControl, GridControlConfig
    from .estimation import Estimate, estimate_state
    from .network import Element, Network
    from .network_file import network_from_pandapower, read_network
    from .readings import EstimatorSettings, Reading
    from .readings_file import read_readings

__all__ = [
    "Element",
    "Estimate",
    "EstimatorSettings",
    "GridControl",
    "GridControlConfig",
    "Network",
    "Reading",
    "estimate_state",
    "network_from_pandapower",
    "read_network",
    "read_readings",
]
__getattr__ = lazy_exports(
    __name__,
    {
        ".control": ["GridControl", "GridControlConfig"],
        ".estimation": ["Estimate", "estimate_state"],
        ".network": ["Element", "Network"],
        ".network_file": ["network_from_pandapower", "read_network"],
        ".readings": ["EstimatorSettings", "Reading"],
        ".readings_file": ["read_readings"],
    },
)
