"""The one rule by which the aEMP and the EMS both tell whether a limit was kept. Times are seconds on one clock."""

from dataclasses import dataclass
from typing import NamedTuple

GRACE_S = 60.0
TOLERANCE_W = 100.0


class Sample(NamedTuple):
    """A measured power. An estimate is never one."""

    at_s: float
    power_w: float


def is_within(power_w: float, min_w: float | None, max_w: float | None, tolerance_w: float) -> bool:
    return (min_w is None or power_w >= min_w - tolerance_w) and (max_w is None or power_w <= max_w + tolerance_w)


@dataclass(slots=True)
class Watch:
    """The readings under one limit, which may be shown in any order.

    The limit is due once it has begun and has reached the site. From then on an excess is forgiven until the site has
    come down, or the grace is over.
    """

    came_down: Sample | None = None
    latest_excess: Sample | None = None

    def see(self, sample: Sample, *, within: bool) -> None:
        if within:
            self.came_down = min(sample, self.came_down or sample)
        else:
            self.latest_excess = max(sample, self.latest_excess or sample)

    def forgives(self, at_s: float, due_s: float, grace_s: float) -> bool:
        has_come_down = self.came_down is not None and due_s <= self.came_down.at_s < at_s
        return at_s < due_s + grace_s and not has_come_down

    def violation(self, due_s: float, grace_s: float) -> Sample | None:
        """A reading that proves the limit broken."""
        excess = self.latest_excess
        return None if excess is None or self.forgives(excess.at_s, due_s, grace_s) else excess
