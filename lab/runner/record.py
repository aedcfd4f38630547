"""What a run observed, and how it was judged."""

from collections.abc import Callable
from dataclasses import dataclass, field
from datetime import datetime
from typing import Literal, NamedTuple

from ...link.tunnel.trace import TraceEvent
from ...wire.prices.slots import PriceSlot

Source = Literal["wallbox", "reports", "simulators"]


@dataclass(frozen=True)
class Evidence:
    """The power on which a verdict rests, and the limits that it was held against. None is no measurement."""

    site: str
    source: Source
    at: datetime | None
    power_w: float | None
    min_w: float | None
    max_w: float | None


class Seen(NamedTuple):
    holds: bool
    text: str
    evidence: Evidence | None = None
    # It holds so far, and the verdict awaits the device's next reading.
    is_open: bool = False
    reviews: "tuple[Review, ...]" = ()


# Looks at a passed time again. It gives a failure, an open `Seen` while a backlog may yet come, or None if the pass
# stands. Its argument is when the waiting began.
Review = Callable[[datetime], Seen | None]


@dataclass(frozen=True)
class Verdict:
    criterion: str | None
    expected: str
    observed: str
    at: datetime
    passed: bool
    location: str
    evidence: Evidence | None = None


class Reading(NamedTuple):
    """A status of the user's own EMS. `at` is by the lab's clock, and never after the arrival."""

    at: datetime
    arrived_at: datetime
    power_w: float | None
    flaw: str = ""
    """Why it has no power."""
    refusal: str = ""
    """Why the aEMP has not taken it."""
    dated: datetime | None = None
    """The time that it bore, where that cannot be true and `at` is its arrival."""


@dataclass
class FaultRecord:
    name: str
    target: str
    started_at: datetime
    location: str
    ended_at: datetime | None = None
    fired: int = 0
    evidence: str = ""
    """What was seen the first time that it fired."""


@dataclass
class TunnelRecord:
    site: str
    aemp: str
    scenario: str
    han_tls: str
    wan_tls: str
    opened_at: datetime
    closed_at: datetime | None = None
    reason: str = ""


@dataclass(frozen=True)
class Cost:
    site: str
    energy_kwh: float
    cost_eur: float
    at_once_eur: float


class LogLine(NamedTuple):
    at: datetime
    part: str
    message: str


class Note(NamedTuple):
    at: datetime
    text: str


class Ordered(NamedTuple):
    """What the aEMP demands of a site from `at` on."""

    at: datetime
    phase: str
    max_w: float | None


class Message(NamedTuple):
    """An event at a site's gateway. `peer` is the part on that connection: ems, gwa, or an aEMP's name."""

    site: str
    peer: str
    event: TraceEvent


@dataclass
class Result:
    name: str
    description: str
    label: str
    seed: int
    simulated: bool
    started_at: datetime
    ended_at: datetime
    price_source: str
    prices: list[PriceSlot] = field(default_factory=list[PriceSlot])
    verdicts: list[Verdict] = field(default_factory=list[Verdict])
    faults: list[FaultRecord] = field(default_factory=list[FaultRecord])
    tunnels: list[TunnelRecord] = field(default_factory=list[TunnelRecord])
    costs: list[Cost] = field(default_factory=list[Cost])
    notes: list[Note] = field(default_factory=list[Note])
    log: list[LogLine] = field(default_factory=list[LogLine])
    messages: list[Message] = field(default_factory=list[Message])
    ordered: dict[str, list[Ordered]] = field(default_factory=dict[str, list[Ordered]])
    power: dict[str, list[tuple[datetime, datetime, float]]] = field(
        default_factory=dict[str, list[tuple[datetime, datetime, float]]]
    )
    """Each site's power in W, as (start, end, power): of its wallbox, or as reported."""
    sources: dict[str, Source] = field(default_factory=dict[str, Source])
    """Where `power` is from."""
    readings: dict[str, list[Reading]] = field(default_factory=dict[str, list[Reading]])
    """Of each site that has an EMS of the user's, the oldest first."""
    sections: list[tuple[str, str]] = field(default_factory=list[tuple[str, str]])
    """Further headings and HTML for the report."""

    @property
    def passed(self) -> bool:
        return bool(self.verdicts) and all(verdict.passed for verdict in self.verdicts)

    @property
    def criteria(self) -> dict[str, list[Verdict]]:
        groups: dict[str, list[Verdict]] = {}
        for verdict in self.verdicts:
            if verdict.criterion:
                groups.setdefault(verdict.criterion, []).append(verdict)
        return groups

    def energy_kwh(self, site: str) -> float:
        return sum((end - start).total_seconds() * power_w for start, end, power_w in self.power[site]) / 3.6e6
