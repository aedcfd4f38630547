"""The state of one run of a scenario."""

from dataclasses import dataclass, field
from datetime import datetime

from ...aemp import Aemp
from ...aemp.fleet.models import KeysView
from ...base.errors import InputError
from ...link.clock import Clock
from ...wire.messages import Phase
from ..laboratory import Lab
from .feeder_watch import FeederWatch
from .observer import Observer
from .record import Note, Result, Review, Verdict

# Messages carry times from 2000 to 2200, and a run and its plans take some time.
YEARS = range(2000, 2191)


@dataclass
class Run:
    """What the steps of one run share."""

    lab: Lab
    observer: Observer
    result: Result
    # Each site's latest charge request: when it was made, and its departure.
    requests: dict[str, tuple[datetime, datetime | None]] = field(
        default_factory=dict[str, tuple[datetime, datetime | None]]
    )
    keys_before: dict[str, KeysView | None] = field(default_factory=dict[str, KeysView | None])
    last_command: int | None = None
    last_action_at: datetime | None = None
    feeder: FeederWatch | None = None
    # For each site: what its grid meter told (from when, phase, Pmin, Pmax), and the frequency.
    grid_states: dict[str, list[tuple[datetime, Phase, float, float]]] = field(
        default_factory=dict[str, list[tuple[datetime, Phase, float, float]]]
    )
    frequencies: dict[str, list[tuple[datetime, float]]] = field(
        default_factory=dict[str, list[tuple[datetime, float]]]
    )
    # For each site and appliance: when its latest run was asked for, and when it is due.
    runs_due: dict[tuple[str, str], tuple[datetime, datetime]] = field(
        default_factory=dict[tuple[str, str], tuple[datetime, datetime]]
    )
    # The passes that later readings can overturn.
    passes: list[tuple[Verdict, tuple[Review, ...]]] = field(default_factory=list[tuple[Verdict, tuple[Review, ...]]])

    @property
    def clock(self) -> Clock:
        return self.lab.clock

    @property
    def last_event_at(self) -> datetime:
        """When the last action or fault began, or else the run."""
        return self.last_action_at or self.result.started_at

    def note(self, text: str) -> None:
        self.result.notes.append(Note(self.clock.now(), text))

    def aemp(self, name: str | None, *, steering: bool = False) -> Aemp:
        """The named aEMP, or else the first that fits."""
        if name is not None:
            return self.lab.aemps[name].service
        fitting = [each.name for each in self.lab.spec.aemps if not steering or each.role != "supplier"]
        if not fitting:
            raise InputError("no aEMP of this lab may set phases")
        return self.lab.aemps[fitting[0]].service
