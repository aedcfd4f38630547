"""One module for each kind of device that the planner knows."""

import pkgutil
from functools import cache
from importlib import import_module
from pathlib import Path

from ..device import Device


def device_kinds() -> dict[str, type[Device]]:
    """Every subclass by its `kind`: ours, and any that the user's program has defined."""
    _import_device_modules()
    return {kind.model_fields["kind"].default: kind for kind in Device.__subclasses__()}


@cache
def _import_device_modules() -> None:
    for module in pkgutil.iter_modules([str(Path(__file__).parent)]):
        import_module(f".{module.name}", __package__)
