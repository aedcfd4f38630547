"""The energy manager of a house: it plans the cheapest charge, and obeys the grid operator's limits."""

from typing import TYPE_CHECKING

from ..base.imports import lazy_exports

if TYPE_CHECKING:
    from .config import EmsConfig
    from .planning import Plan, PlanRequest, minimum_power_w, plan
    from .service import Ems

__all__ = ["Ems", "EmsConfig", "Plan", "PlanRequest", "minimum_power_w", "plan"]
__getattr__ = lazy_exports(
    __name__,
    {".config": ["EmsConfig"], ".planning": ["Plan", "PlanRequest", "minimum_power_w", "plan"], ".service": ["Ems"]},
)
