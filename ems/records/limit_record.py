"""What the EMS keeps of one limit, and its verdict. The rule is that of `wire.obedience`, which the aEMP uses too."""

from datetime import datetime

from pydantic import BaseModel, computed_field

from ...wire.messages import Phase
from ...wire.obedience import GRACE_S, TOLERANCE_W, Watch, is_within
from ..control.config import Scope
from ..control.limits import Demand
from ..control.reading import Reading


class LimitRecord(BaseModel):
    source: str
    command_id: int | None
    phase: Phase
    scope: Scope
    max_w: float | None
    min_w: float | None
    received_at: datetime
    started_at: datetime
    """Later than `received_at` for an announced limit."""
    applied_at: datetime | None = None
    """When every device had confirmed a setting within the limit."""
    power_before_w: float | None = None
    measured_at: datetime | None = None
    """The first measurement after the devices' reaction time."""
    power_w: float | None = None
    peak_w: float | None = None
    """The highest power measured from then on."""
    lowest_w: float | None = None
    """Under a `min_w`, the lowest power measured from then on."""
    unkept_at: datetime | None = None
    """When it first turned out that the devices could do no more, and the limit was still not kept."""
    unmeasured: bool = False
    """For some of the time the power was estimated or unknown, or the EMS was not running."""
    ended_at: datetime | None = None
    due_at: datetime | None = None
    """When it had both begun and been received. Null in records of the first release, which judged by the peak."""
    grace_seconds: float = GRACE_S
    tolerance_w: float = TOLERANCE_W
    came_down_at: datetime | None = None
    """The first measurement within the limit. It ends the grace."""
    came_down_w: float | None = None
    violated_at: datetime | None = None
    """The first measurement that proves the limit broken."""
    violated_w: float | None = None
    grace_ended_at: datetime | None = None
    """After a trade of quota, when the site had first come down under the same command."""

    @computed_field
    @property
    def obeyed(self) -> bool | None:
        """Whether the measured power kept to `max_w` and `min_w`. None where no measurement shows either."""
        if self.due_at is None:
            return self._verdict_by_extremes()
        return False if self.violated_at else True if self.came_down_at else None

    @property
    def key(self) -> str:
        return f"{self.started_at.isoformat()} {self.source} {self.command_id} {self.max_w}"

    def is_about(self, demand: Demand | None) -> bool:
        mine = (self.command_id, self.phase, self.max_w, self.min_w)
        return demand is not None and mine == (command_of(demand), demand.phase, demand.max_w, demand.min_w)

    def continue_from(self, earlier: "LimitRecord") -> None:
        """A trade moves the quota of a command, and grants no new grace."""
        is_same = (earlier.command_id, earlier.phase, earlier.min_w) == (self.command_id, self.phase, self.min_w)
        if is_same and earlier.due_at:
            self.due_at, self.grace_ended_at = earlier.due_at, earlier.grace_ended_at or earlier.came_down_at

    def resume(self) -> None:
        """After a restart. An open record of the first release keeps its verdict, and goes on by today's rule."""
        self.unmeasured = True
        if self.due_at is None and (obeyed := self.obeyed) is not False:
            self.due_at = self.started_at
            if obeyed:
                self.came_down_at, self.came_down_w = self.measured_at, self.power_w

    def sample_of(self, reading: Reading) -> tuple[float, bool] | None:
        """The power that a reading proves, and whether that is within the limit."""
        if reading.is_measured:
            return reading.known_w, is_within(reading.known_w, self.min_w, self.max_w, self.tolerance_w)
        if reading.least_w is not None and not is_within(reading.least_w, None, self.max_w, self.tolerance_w):
            return reading.least_w, False
        return None

    def take(self, reading: Reading, at: datetime, due_for_s: float) -> bool:
        """Judge by the next reading, taken so long after the limit was due. Say whether the verdict now rests on it."""
        if (sample := self.sample_of(reading)) is None:
            return False
        power_w, within = sample
        if reading.is_measured:
            self._note_extremes(power_w, at)
        if within and self.came_down_at is None:
            self.came_down_at, self.came_down_w = at, power_w
            return True
        if not within and self.violated_at is None and not self.forgives(due_for_s):
            self.violated_at, self.violated_w = at, power_w
            return True
        return False

    def forgives(self, due_for_s: float) -> bool:
        """Readings come in order, so the next is later than those before, whatever the clock shows."""
        return not (self.grace_ended_at or self.came_down_at) and Watch().forgives(due_for_s, 0, self.grace_seconds)

    def _note_extremes(self, power_w: float, at: datetime) -> None:
        if self.measured_at is None:
            self.measured_at, self.power_w = at, power_w
        self.peak_w = power_w if self.peak_w is None else max(power_w, self.peak_w)
        if self.min_w is not None:
            self.lowest_w = power_w if self.lowest_w is None else min(power_w, self.lowest_w)

    def _verdict_by_extremes(self) -> bool | None:
        verdicts: list[bool] = []
        if self.peak_w is not None and self.max_w is not None:
            verdicts.append(is_within(self.peak_w, None, self.max_w, self.tolerance_w))
        if self.lowest_w is not None and self.min_w is not None:
            verdicts.append(is_within(self.lowest_w, self.min_w, None, self.tolerance_w))
        return all(verdicts) if verdicts else None


def command_of(demand: Demand) -> int | None:
    """A state gets a new id with each announcement too, so that serves only where the aEMP names no command."""
    return demand.id if demand.command is None else demand.command
