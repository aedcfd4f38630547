"""What operators ask of the aEMP and what it answers, in Python and over HTTP alike."""

from datetime import UTC, datetime
from enum import StrEnum
from typing import Annotated, Literal, Self, overload

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from ...base.config import DescribedModel, Model
from ...base.config_faults import check_model
from ...base.errors import InputError
from ...wire.messages import LimitWatts, Moment, Phase, Watts

FAR_ABOVE_CONTRACT = 5
_BUILT_AT_ONCE = ConfigDict(defer_build=False)  # FastAPI warns about a body whose model is built late.


@overload
def moment(seconds: float) -> datetime: ...
@overload
def moment(seconds: float | None) -> datetime | None: ...
def moment(seconds: float | None) -> datetime | None:
    return None if seconds is None else datetime.fromtimestamp(seconds, UTC)


def checked(model: type[Model], values: object) -> Model:
    """Raise an InputError that names each fault."""
    value, faults = check_model(model, values, {})
    if value is None:
        raise InputError("; ".join(str(fault) if fault.place else fault.cause for fault in faults[:10]))
    return value


def _lower_case(value: object) -> object:
    return value.strip().lower() if isinstance(value, str) else value


class PhaseRequest(DescribedModel):
    """Name exactly one target: `all`, `substation`, `transformer`, or `sites` and the keys of `quotas_w`."""

    model_config = _BUILT_AT_ONCE

    phase: Annotated[Phase, BeforeValidator(_lower_case)]
    all: bool = False
    substation: str | None = None
    transformer: str | None = None
    sites: tuple[str, ...] | None = Field(default=None, min_length=1)
    quotas_w: dict[str, LimitWatts] = Field(default_factory=dict[str, float])
    """A quota for single sites, in place of `max_w`."""
    max_w: LimitWatts | None = None
    """In place of each site's contractual quota."""
    min_w: Watts | None = None
    start: Moment | None = None
    """Null is now."""
    end: Moment | None = None
    """Null is until further notice."""
    request_id: str | None = Field(default=None, min_length=1, max_length=100)
    """A request that is repeated with the same id is carried out once."""
    may_ease: tuple[int, ...] | None = None
    """If given, the request is refused where it is looser than a site's `begun` command that is not named here."""

    @model_validator(mode="after")
    def _is_clear(self) -> Self:
        targets = self.all + sum(each is not None for each in (self.substation, self.transformer, self.sites))
        if targets > 1 or (targets == 0 and not self.quotas_w):
            raise ValueError("name exactly one target: all, a substation, a transformer, or sites")
        if self.phase is Phase.GREEN and (self.quotas_w or self.max_w is not None or self.min_w is not None):
            raise ValueError("green has no quota; use yellow or red")
        if self.start and self.end and self.end <= self.start:
            raise ValueError("end is not after start")
        if self.may_ease is not None and (self.start or self.request_id):
            raise ValueError("may_ease is checked against the present, so it takes neither start nor request_id")
        return self


class KeysRequest(DescribedModel):
    model_config = _BUILT_AT_ONCE

    layer: Literal["working", "management"] = "working"
    compromised: bool = False
    """Refuse the old keys at once, instead of when the site has the new ones."""


class Progress(StrEnum):
    PENDING = "pending"
    SENT = "sent"
    ACKNOWLEDGED = "acknowledged"
    OBEYED = "obeyed"
    VIOLATED = "violated"
    MISSED = "missed"
    REFUSED = "refused"


class Delivery(BaseModel):
    """One command at one site."""

    command: int
    site: str
    state: Progress
    phase: Phase
    max_w: float | None
    min_w: float | None
    start: datetime
    end: datetime | None
    sent_at: datetime | None
    acknowledged_at: datetime | None
    obeyed_at: datetime | None
    violated_at: datetime | None
    ended_at: datetime | None
    delivered_at: datetime | None = None
    """When it reached the site, by the site's word. The grace counts from here, or from a later `start`."""
    late_seconds: float | None = None
    """By how much it came too late, if that was more than the grace. That is the link's fault, and no violation."""
    undelivered: bool = False
    """It has ended and the site never said that it had it, or it holds again and the site has not heard of that."""
    obeyed_w: float | None = None
    """The reading of `obeyed_at`."""
    violated_w: float | None = None
    """The reading of `violated_at`."""
    unmeasured: bool = False
    """For some of its time the site reported that it had no measurement."""
    refusal: str | None = None
    """Why the site refused it, in the site's words."""


class CommandView(BaseModel):
    id: int
    phase: Phase
    target: str
    issuer: str
    issued_at: datetime
    start: datetime
    end: datetime | None
    cancelled_at: datetime | None
    counts: dict[Progress, int]
    open_sites: int
    """At how many sites it is in force or still to come."""
    late_sites: int = 0
    undelivered_sites: int = 0
    binds_newcomers: bool = False
    """It is for a group or for all, and would still bind a site that joins. It can then be cancelled too."""
    learnt: bool = False
    """The database had lost it, and the aEMP has it from the sites."""
    deliveries: list[Delivery] | None = None
    """Left out in lists."""


class KeysView(BaseModel):
    management_counter: int
    working_counter: int
    pending: str | None


class Begun(BaseModel):
    """A command that has begun at a site and is not over, whether or not it is in force."""

    command: int
    phase: Phase
    max_w: float | None
    min_w: float | None
    end: datetime | None
    learnt: bool


class SiteView(BaseModel):
    name: str
    gateway_id: str
    transformer: str | None
    substation: str | None
    yellow_w: float
    red_w: float
    connected: bool
    phase: Phase
    max_w: float | None
    min_w: float | None
    command: int | None
    acknowledged: bool
    next_change: datetime | None
    power_w: float | None
    power_at: datetime | None
    obeys: bool | None
    """By the latest reading under the present quota. Null without one. A stale reading never makes it true."""
    reducible_w: float | None
    increasable_w: float | None
    flexibility_at: datetime | None = None
    estimated_w: float | None = None
    """Where `power_w` is null: the most that the site took itself to be drawing at `power_at`."""
    problem: str | None = None
    """Why commands do not take hold at this site, if they do not."""
    in_doubt: bool = False
    """It may hold a limit that the database has lost, and has not said so yet. Its `phase` is then not known."""
    stale: bool = False
    """The reading of `power_at` is too old, or a later flexibility report contradicts it."""
    keys: KeysView | None = None
    begun: list[Begun] | None = None
    """Only where it was asked for. The oldest first."""


class GroupView(BaseModel):
    """Power and flexibility are summed over the connected sites."""

    kind: Literal["fleet", "substation", "transformer"]
    name: str
    substation: str | None = None
    sites: int = 0
    connected: int = 0
    obeying: int = 0
    violating: int = 0
    phases: dict[Phase, int] = Field(default_factory=lambda: dict.fromkeys(Phase, 0))
    power_w: float = 0
    reducible_w: float = 0
    increasable_w: float = 0
    unmeasured: int = 0
    """The connected sites that `power_w` lacks, since they have no measurement or a stale one."""
    oldest_power_at: datetime | None = None
    """The time of the oldest reading in `power_w`."""
    troubled: int = 0
    """The sites that have a `problem`."""
    in_doubt: int = 0
    """The sites that `phases` lacks, since their phase is not known."""
    without_flexibility: int = 0
    """The connected sites that have reported no flexibility."""
    oldest_flexibility_at: datetime | None = None

    @property
    def known_power_w(self) -> float | None:
        """A sum of no readings is not 0 W."""
        return self.power_w if self.connected > self.unmeasured else None


class Recovery(BaseModel):
    """What the operator has to decide after the database was lost, emptied or restored."""

    needed: bool = False
    since: datetime | None = None
    """When the aEMP noticed."""
    learnt_commands: list[int] = []
    """Limits that sites hold and the database had lost. They stand until they end, are replaced or are cancelled."""
    sites_in_doubt: list[str] = []
    """Sites that have not said what they hold. They get no grid state until they do, or a new command holds there."""


class Preview(BaseModel):
    """What a command would do."""

    sites: int
    loosened_sites: int
    """The sites that would be allowed more at its start than without it."""
    highest_w: float | None
    """The highest quota that it would give."""
    sites_far_above_contract: int
    """The sites whose quota would be over `FAR_ABOVE_CONTRACT` times their larger contractual one."""


class Reading(BaseModel):
    at: datetime
    power_w: float | None
    limit_w: float | None
    """The limit that the site says it kept."""
    phase: Phase | None
    """What the aEMP had ordered for that time. Null for a supplier, and for a reading that came very late."""
    quota_w: float | None
    details: dict[str, float | bool | str]
    estimated_w: float | None = None
