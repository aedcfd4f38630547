"""What the database remembers of its own history, and so whether a site may know more than it does."""

from dataclasses import dataclass, field

from ...wire.messages import GridState

# The run of all that was sent before states named theirs.
UNNAMED_RUN = 0


@dataclass
class Memory:
    last_command: int = 0
    revision: int = 0
    # For each run of the aEMP, the last of its revisions that was stored.
    runs: dict[int, int] = field(default_factory=dict[int, int])
    # The ids of commands that were skipped, since lost ones may have them.
    lost_ids: range = range(0)
    # The revision at which a loss was last suspected.
    doubted: int = 0
    doubts_newcomers: bool = False
    # Since when the operator is asked to decide.
    asked_s: float | None = None

    def revise(self, now_s: float) -> int:
        """Ids follow the time, so that they go on rising even when the database is lost."""
        self.revision = max(self.revision + 1, int(now_s * 1000))
        return self.revision

    def remembers(self, state: GridState) -> bool:
        return state.id <= self.runs.get(state.run or UNNAMED_RUN, -1)

    def suspect_loss(self, now_s: float) -> None:
        """Lost commands had ids that we do not know. They were counted up, so none has reached the Unix time."""
        skipped = range(self.last_command + 1, max(self.last_command, int(now_s)) + 1)
        self.lost_ids, self.last_command = skipped, skipped.stop - 1
        self.doubted, self.doubts_newcomers, self.asked_s = self.revise(now_s), True, now_s
