"""What the EMS asks of any wallbox."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

from ....link.service import Service
from ...planning.ratings import NOMINAL_VOLTS


@dataclass(frozen=True)
class Setpoint:
    current_a: float
    phases: int
    limited: bool = False
    """A limit is in force, so a box that loses the EMS must not fall back to more than this."""
    cut_s: float | None = None
    """When an announced lower limit begins, in monotonic time. A box that has lost the EMS must stop by then."""

    def fallback_a(self, failsafe_a: float) -> float:
        """What the box may offer once it has lost the EMS."""
        if self.cut_s is not None:
            return 0
        return min(failsafe_a, self.current_a) if self.limited else failsafe_a


@dataclass
class WallboxState:
    online: bool | None = None
    """None until the box has had time to answer."""
    plugged: bool | None = None
    power_w: float | None = None
    measured_s: float = -math.inf
    """When the power was measured, in monotonic time."""
    meter_kwh: float | None = None
    """A counter that may start again from zero."""
    volts: float = NOMINAL_VOLTS
    active_phases: int = 0
    """On how many phases current flows."""
    offered_a: float = 0
    """The most that the box may be offering: a lower setpoint counts once the box has confirmed it."""
    confirmed: bool = False
    """The box is known to follow the latest setpoint."""
    awaits_cut: bool = False
    """A stricter setpoint has not reached the box yet, and would be lost if the EMS died now."""
    fault: str | None = None


class Wallbox(Service, ABC):
    """A driver keeps `state` current, and calls `on_change` when it has news, though never from inside `set`."""

    def __init__(self) -> None:
        super().__init__()
        self.state = WallboxState()
        self.on_change: Callable[[], object] = lambda: None

    @abstractmethod
    def set(self, setpoint: Setpoint) -> None:
        """Make the box follow this, whatever happens to it. A lower current leaves before anything else."""

    @abstractmethod
    def measure_in(self, delay_s: float) -> None:
        """Take a reading no sooner than that, and not much later."""
