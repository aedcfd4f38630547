"""The components put together: a lab, scenarios, faults, checks and device simulators."""

from typing import TYPE_CHECKING

from ..base.imports import lazy_exports

if TYPE_CHECKING:
    from .laboratory import Lab
    from .spec import LabSpec

__all__ = ["Lab", "LabSpec"]
__getattr__ = lazy_exports(__name__, {".laboratory": ["Lab"], ".spec": ["LabSpec"]})
