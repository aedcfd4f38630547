"""What the EMS asks of any wallbox."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

from ....link.service import Service
from ...control.reading import Reading
from ...planning.ratings import NOMINAL_VOLTS

MOST_THAT_FLOWS_W = 50_000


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


class Fallback(NamedTuple):
    """A box that has had no command for `after_s` offers no more than `current_a`."""

    after_s: float
    current_a: float


@dataclass
class WallboxState:
    offered_a: float
    """The most that the box may be offering. At first that is all, and less counts once the box has confirmed it."""
    fallback: Fallback | None = None
    """What the box is known to have been given. It is stored, since the box may be silent after a restart."""
    online: bool | None = None
    """None until the box has had time to answer."""
    plugged: bool | None = None
    reading: Reading = field(default_factory=Reading)
    meter_kwh: float | None = None
    """A counter that may start again from zero."""
    session: frozenset[str] = frozenset()
    """Marks of the session that `reading` is from. Two readings that share one are of the same car."""
    volts: float = NOMINAL_VOLTS
    active_phases: int = 0
    """On how many phases current flows."""
    confirmed: bool = False
    """The box is known to follow the latest setpoint."""
    awaits_cut: bool = False
    """A stricter setpoint has not reached the box yet, and would be lost if the EMS died now."""
    fault: str | None = None


class Wallbox(Service, ABC):
    """A driver keeps `state` current, and calls `on_change` when it has news, though never from inside `set`."""

    def __init__(self, max_a: float) -> None:
        super().__init__()
        self.state = WallboxState(offered_a=max_a)
        self.on_change: Callable[[], object] = lambda: None

    @abstractmethod
    def set(self, setpoint: Setpoint) -> None:
        """Make the box follow this, whatever happens to it. A lower current leaves before anything else."""

    @abstractmethod
    def measure_in(self, delay_s: float) -> None:
        """Take a reading no sooner than that, and not much later. Of two waiting calls, the later time holds."""
