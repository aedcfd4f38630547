"""What the aEMP and the EMS say to each other: versioned JSON on `sites/<site>/down|up/<kind>`.

A receiver ignores fields that it does not know, so fields can be added without a new version.
"""

import re
from datetime import UTC, datetime
from enum import StrEnum
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, AwareDatetime, BaseModel, ConfigDict, Field, ValidationError, model_validator
from pydantic.json_schema import models_json_schema

from ..base.config_faults import first_fault
from ..base.errors import ProtocolError
from .numbers import NOT_BOOLEAN
from .prices.slots import PriceSlot

MAX_MESSAGE_BYTES = 262_144
SITE_NAME = re.compile(r"[A-Za-z0-9][A-Za-z0-9._-]{0,63}")  # Nothing that means something in a topic.

Direction = Literal["down", "up"]
SiteName = Annotated[str, Field(pattern=f"^{SITE_NAME.pattern}$")]
Watts = Annotated[float, Field(ge=-1e9, le=1e9), NOT_BOOLEAN]
LimitWatts = Annotated[float, Field(ge=0, le=1e9), NOT_BOOLEAN]
_Id = Annotated[int, Field(ge=0, lt=2**63), NOT_BOOLEAN]


def is_plausible(moment: datetime) -> bool:
    """Whether a message can bear this time. A machine without a battery clock starts in 1970."""
    return 2000 <= moment.year <= 2200


def _in_utc(moment: datetime) -> datetime:
    if not is_plausible(moment):
        raise ValueError("the year must lie between 2000 and 2200")
    return moment.astimezone(UTC)


Moment = Annotated[AwareDatetime, AfterValidator(_in_utc)]


def topic(site: str, direction: Direction, kind: str) -> str:
    return f"sites/{site}/{direction}/{kind}"


def pieces_filter(site: str) -> str:
    """Nothing is published here. A site subscribes to it to say that it can take prices in pieces."""
    return topic(site, "down", "prices/pieces")


def split_topic(name: str) -> tuple[str, Direction, str] | None:
    """The site, direction and kind, or None for a topic that is not ours."""
    match name.split("/"):
        case ["sites", site, "down" | "up" as direction, kind]:
            return site, direction, kind
        case _:
            return None


class Part(BaseModel):
    model_config = ConfigDict(frozen=True, allow_inf_nan=False, use_attribute_docstrings=True)


class Message(Part):
    kind: ClassVar[str]
    direction: ClassVar[Direction]

    version: Annotated[Literal[1], NOT_BOOLEAN] = 1

    def encode(self) -> bytes:
        return self.model_dump_json().encode()

    @classmethod
    def decode(cls, payload: bytes) -> Self:
        if len(payload) > MAX_MESSAGE_BYTES:
            raise ProtocolError(f"a {cls.kind} message is past the limit of {MAX_MESSAGE_BYTES} bytes")
        try:
            return cls.model_validate_json(payload)
        except ValidationError as error:
            raise ProtocolError(f"bad {cls.kind} message: {first_fault(error, 'the message')}") from None


class Phase(StrEnum):
    GREEN = "green"
    YELLOW = "yellow"
    RED = "red"


class Quota(Part):
    phase: Phase
    max_w: LimitWatts | None = None
    """The most that the site may draw (Pmax). Null is no limit; 0 is a limit."""
    min_w: Watts | None = None
    """The least that it should draw (Pmin). A negative value limits feeding in."""

    @model_validator(mode="after")
    def _ordered_bounds(self) -> Self:
        if self.min_w is not None and self.max_w is not None and self.min_w > self.max_w:
            raise ValueError("min_w is above max_w")
        return self


class TimedQuota(Quota):
    id: _Id
    start: Moment
    end: Moment | None = None

    @model_validator(mode="after")
    def _ordered_times(self) -> Self:
        if self.end is not None and self.end <= self.start:
            raise ValueError("end is not after start")
        return self


class Announcement(TimedQuota):
    """A quota that takes the place of the present one from `start` until `end`, whether or not the link stands."""


class OpenCommand(TimedQuota):
    """A command as it was ordered. It overrides those before it in the list that begin no later."""

    delayed_start: Moment | None = None
    """This and `delayed_end` are the site's turn to leave red."""
    delayed_end: Moment | None = None
    beside: bool = False
    """It holds beside the others, and neither overrides one nor is overridden."""


class GridState(Message, Quota):
    """The whole state of the traffic light for one site. It replaces all that this aEMP said before."""

    kind = "grid"
    direction = "down"

    id: _Id
    """Rises with each change. The same state, sent again, keeps its id."""
    command: _Id | None = None
    """The operator's command that is in force, the same at every site that it went to. Null before the first."""
    sent_at: Moment
    announced: tuple[Announcement, ...] = Field(default=(), max_length=500)
    commands: tuple[OpenCommand, ...] = Field(default=(), max_length=500)
    """What the quota and the announcements follow from, the oldest first. A site only hands it back in `held`."""
    run: _Id | None = None
    """Differs with each start of the aEMP, which may then have forgotten what it sent. See `held`."""
    replaces: _Id | None = None
    """The id of the state that the site has last named in `held`, and that this one takes into account."""
    last_command: _Id | None = None
    """The aEMP's latest command, for whichever site. If a new run has a lower one, it has lost commands."""
    grace_seconds: Annotated[float, Field(ge=0, le=1e9), NOT_BOOLEAN] | None = None
    """How long the site has to come down. With `tolerance_w`, it lets the site's record judge as the aEMP does."""
    tolerance_w: LimitWatts | None = None


class Recall(Message):
    """In place of a grid state: the aEMP may have forgotten commands, and asks what the site holds."""

    kind = "recall"
    direction = "down"


class Held(Message):
    """The last grid state that the site has taken on. It is protected as `grid` is."""

    kind = "held"
    direction = "up"

    state: GridState | None = None
    """Null if it has none."""

    def encode(self) -> bytes:
        """Without nulls, so that the longest state fits into a packet."""
        return self.model_dump_json(exclude_none=True).encode()


class Refusal(Message):
    """The site has refused a message. This only informs the operator, and changes no limit."""

    kind = "refusal"
    direction = "up"

    of: str = Field(max_length=64)
    """The kind of that message."""
    reason: str = Field(max_length=300)
    replayed: bool = False
    """It seemed older than one that the site had accepted. The aEMP then replaces the working key."""


class Prices(Message):
    kind = "prices"
    direction = "down"

    sent_at: Moment
    slots: tuple[PriceSlot, ...] = Field(max_length=2000)
    generated: bool = False
    """True for made-up prices, as in the demo."""
    retail: bool = False
    """True where fees and VAT are included, so that a site adds no tariff of its own."""
    more: bool = False
    """True for a piece that further ones follow. Slots are laid over those that the site knows."""


class Hello(Message):
    """Sent by a site once it has subscribed. The aEMP answers with the present state and prices."""

    kind = "hello"
    direction = "up"

    prices: bool = True
    """False asks for the grid state alone, which can serve as a heartbeat."""


class Acknowledgement(Message):
    """The site has taken a grid state on. Whether it obeys shows in its measured power."""

    kind = "ack"
    direction = "up"

    id: _Id
    at: Moment
    received_at: Moment | None = None
    """When the state first reached the site, if that was before `at`."""


class Status(Message):
    """One reading. A site and `at` identify it, so a repeat is stored once."""

    kind = "status"
    direction = "up"

    at: Moment
    power_w: Watts | None
    """The measured power that counts against the quota. Null when it could not be measured."""
    estimated_w: Watts | None = None
    """Where `power_w` is null: the most that the site takes itself to be drawing. It proves no obedience."""
    least_w: Watts | None = None
    """Where `power_w` is null: what the devices that could be measured draw. It can prove a violation."""
    grid_id: _Id | None = None
    """The grid state in force at that time."""
    limit_w: LimitWatts | None = None
    """The limit that the site kept, from all its sources."""
    details: dict[Annotated[str, Field(max_length=64)], float | bool | Annotated[str, Field(max_length=200)]] = Field(
        default_factory=dict[str, float | bool | str], max_length=32
    )
    """Whatever more the household chooses to share."""


class Flexibility(Message):
    """By how much the site could change its power at once. Sent only after a change of more than 5%."""

    kind = "flexibility"
    direction = "up"

    at: Moment
    reducible_w: LimitWatts
    increasable_w: LimitWatts = 0


def json_schema() -> dict[str, Any]:
    """One schema for all messages. Each stands in `$defs` under its class's name."""
    messages = (GridState, Recall, Prices, Hello, Acknowledgement, Held, Refusal, Status, Flexibility)
    _, schema = models_json_schema([(message, "validation") for message in messages])
    for message in messages:
        schema["$defs"][message.__name__]["$comment"] = topic("<site>", message.direction, message.kind)
    return {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "smgwkit messages, version 1", **schema}
