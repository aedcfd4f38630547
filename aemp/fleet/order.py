"""One command at one site, and what has become of it. Times are seconds since the epoch."""

from dataclasses import dataclass

from ...wire.messages import Phase
from ...wire.obedience import Sample, Watch
from ...wire.states import ceiling_w

_SEVERITY = {Phase.GREEN: 0, Phase.YELLOW: 1, Phase.RED: 2}


@dataclass(slots=True)
class Reinstatement:
    """A command that interrupted an order was cancelled. The order holds again once the site has heard of that."""

    revision: int
    start_s: float
    # When the site heard, or the cancelled command would have ended anyway.
    delivered_s: float | None = None
    # It is a cut, and the site has not said that it has heard.
    is_awaited: bool = False


@dataclass(slots=True, eq=False)
class Order:
    command: int
    site: str
    phase: Phase
    max_w: float | None
    min_w: float | None
    # As the operator has it. A cancellation is an end too.
    ordered_start_s: float
    ordered_end_s: float | None
    # Later than ordered where the site waits for its turn to leave red.
    start_s: float
    end_s: float | None
    # It was ordered without an end, and so replaces for good what it overrides.
    stands: bool
    # It was ordered for now, and so has begun even if the clock is set back.
    is_immediate: bool
    # The fleet's revisions at which the command was given (0 if it was learnt), and at which it came to bind this site.
    sequence: int
    bound: int
    # The first id of the site's state that holds this order.
    revision: int
    joined_s: float = 0
    # Of a learnt order: its place among those that were learnt with it, unless it holds beside them.
    layer: int | None = None
    last_revision: int | None = None
    cancelled_revision: int | None = None
    ended_s: float | None = None

    sent_s: float | None = None
    delivered_s: float | None = None
    late_s: float | None = None
    acknowledged_s: float | None = None
    refusal: str | None = None
    obeyed: Sample | None = None
    violated: Sample | None = None
    unmeasured: bool = False
    # Of the latest span in which it was in force.
    watch: Watch | None = None
    watched_from_s: float = 0
    reinstatement: Reinstatement | None = None

    @property
    def is_learnt(self) -> bool:
        return self.sequence == 0

    @property
    def is_limit(self) -> bool:
        return self.max_w is not None or self.min_w is not None

    @property
    def allowed_w(self) -> float:
        return ceiling_w(self.max_w)

    @property
    def strictness(self) -> tuple[float, int, int]:
        return -self.allowed_w, _SEVERITY[self.phase], self.command

    def is_ordered_at(self, at_s: float) -> bool:
        ends_s = (self.ordered_end_s, self.ended_s)
        return max(self.ordered_start_s, self.joined_s) <= at_s and all(end is None or at_s < end for end in ends_s)

    def is_over_at(self, at_s: float) -> bool:
        return self.ordered_end_s is not None and self.ordered_end_s <= at_s

    def follow_clock_back(self, now_s: float) -> bool:
        """What has happened stays so when the clock is set back. Return whether any time had to change."""
        begun_s = min(self.ordered_start_s, now_s) if self.is_immediate else self.ordered_start_s
        if begun_s == self.ordered_start_s and self.joined_s <= now_s:
            return False
        self.ordered_start_s, self.start_s, self.joined_s = begun_s, max(begun_s, now_s), min(self.joined_s, now_s)
        return True

    def overrides(self, other: "Order") -> bool:
        """A newer command that begins no earlier does, if the other bound this site when it was given.

        So no announcement loosens a command that came after it, and no move to another group loosens anything.
        """
        if self.ordered_start_s < other.ordered_start_s:
            return False
        if self.layer is not None and other.layer is not None:  # A site's word overrides only its own.
            return self.bound == other.bound and self.layer > other.layer
        came_together = self.bound == other.bound and not other.is_learnt
        return self.sequence > other.sequence and (came_together or self.bound == self.sequence > other.bound)

    def has_replaced(self, other: "Order", now_s: float) -> bool:
        begun_by_s = now_s if self.ordered_end_s is None else min(now_s, self.ordered_end_s)
        return self.stands and self.ordered_start_s <= begun_by_s and self.overrides(other)

    def was_cancelled_since(self, revision: int) -> bool:
        return self.cancelled_revision is not None and self.cancelled_revision > revision

    def is_in_state(self, revision: int) -> bool:
        return self.revision <= revision and (self.last_revision is None or revision <= self.last_revision)
