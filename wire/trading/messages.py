"""The ten messages of the demand and offer protocol (Veith, Steinbach and Windeln 2013, sections III and V).

Field names are the paper's. Times are Unix seconds and power is whole watts. The fields that the paper does not
have say so: they tie a trade to one grid command, and keep it safe on links that lose, repeat and reorder.
"""

from enum import IntEnum
from typing import Annotated, Literal, Self

from pydantic import BaseModel, ConfigDict, Field, StringConstraints, ValidationError, model_validator
from pydantic.alias_generators import to_camel

from ...base.config_faults import first_fault
from ...base.errors import ProtocolError
from ...base.text import printable

MAX_FRAME_BYTES = 8192
MAX_TAKEN_OFFERS = 32
MAX_POWER_W = 10**10
MAX_TTL = 255

Id = Annotated[str, StringConstraints(pattern=r"^[0-9A-Za-z._:-]{1,64}$")]
Command = Annotated[str, StringConstraints(min_length=1, max_length=200)]
UnixTime = Annotated[int, Field(ge=-(2**63), lt=2**63)]
Watts = Annotated[int, Field(ge=1, le=MAX_POWER_W)]


class Kind(IntEnum):
    NULL = 0
    ECHO_REQUEST = 1
    ECHO_REPLY = 2
    ONLINE = 3
    OFFLINE = 4
    DEMAND = 5
    OFFER = 6
    ACCEPTED = 7
    ACKNOWLEDGEMENT = 8
    WITHDRAWAL = 9


_ALWAYS_ANSWERS = {Kind.ECHO_REPLY, Kind.ACCEPTED, Kind.ACKNOWLEDGEMENT, Kind.WITHDRAWAL}


class _Model(BaseModel):
    model_config = ConfigDict(
        frozen=True, strict=True, allow_inf_nan=False, alias_generator=to_camel, validate_by_name=True, defer_build=True
    )


class Header(_Model):
    id: Id = Field(validation_alias="ID", serialization_alias="ID")
    sender: Id
    sent: UnixTime
    ttl: int = Field(ge=0, le=MAX_TTL, validation_alias="TTL", serialization_alias="TTL")
    hops: int = Field(ge=0, le=MAX_TTL)
    is_response: bool
    reply_to: Id | None = None
    received: UnixTime | None = None
    original_sent: UnixTime | None = None
    """The paper asks for the request's own timestamp in an answer, and gives the field no name."""

    @model_validator(mode="after")
    def _check_answer(self) -> Self:
        kind = Kind(self.__dict__["type"])
        if kind is not Kind.OFFER and self.is_response != (kind in _ALWAYS_ANSWERS):
            raise ValueError(f"a message of type {kind:d} is {'never' if self.is_response else 'always'} an answer")
        if self.is_response and (self.reply_to is None or self.received is None):
            raise ValueError("an answer needs replyTo and received")
        return self


class _Timed(Header):
    valid_from: UnixTime
    valid_until: UnixTime | None = None
    """Absent means until further notice."""

    @model_validator(mode="after")
    def _check_span(self) -> Self:
        if self.valid_until is not None and self.valid_until < self.valid_from:
            raise ValueError("validUntil lies before validFrom")
        return self


class Null(Header):
    type: Literal[0] = 0


class EchoRequest(Header):
    type: Literal[1] = 1


class EchoReply(Header):
    type: Literal[2] = 2


class Online(_Timed):
    type: Literal[3] = 3


class Offline(_Timed):
    type: Literal[4] = 4


class Demand(_Timed):
    type: Literal[5] = 5
    power: Watts
    command: Command | None = None
    """Ours: the grid command whose quota is meant. Only nodes under the same command match."""


class Offer(_Timed):
    type: Literal[6] = 6
    power: Watts
    cost: float = 0
    """In ct/kWh."""
    command: Command | None = None
    to: Id | None = None
    """Ours: the node whose demand this answers."""


class Taken(_Model):
    """The paper lists only the node. The offer and the power let the last offer be taken in part."""

    sender: Id
    offer: Id
    power: Watts


class Accepted(Header):
    type: Literal[7] = 7
    accepted: tuple[Taken, ...] = Field(max_length=MAX_TAKEN_OFFERS)
    replaces: Id | None = None
    """Ours: an earlier acceptance, of which the sender has given up for good whatever is not listed here."""


class Acknowledgement(Header):
    type: Literal[8] = 8
    to: Id
    offer: Id
    power: Watts
    valid_from: UnixTime
    valid_until: UnixTime


class Withdrawal(Header):
    type: Literal[9] = 9
    offer: Id
    to: Id | None = None
    acceptance: Id | None = None
    """Ours: set, with `to`, where the offer was accepted already. That node confirms by replacing its acceptance."""


Message = Null | EchoRequest | EchoReply | Online | Offline | Demand | Offer | Accepted | Acknowledgement | Withdrawal


class Frame(_Model):
    """A message and its connections, as the payload of `up/trade` and `down/trade`.

    Coming in, `link` is the connection that it arrived on. Going out, it is the only one to use; without it the
    message goes out on all connections but `skip`.
    """

    version: Literal[1] = 1
    link: Id | None = None
    skip: Id | None = None
    message: Annotated[Message, Field(discriminator="type")]

    def encode(self) -> bytes:
        return self.model_dump_json(by_alias=True, exclude_none=True).encode()

    @classmethod
    def decode(cls, data: bytes) -> Self:
        if len(data) > MAX_FRAME_BYTES:
            raise ProtocolError(f"a trade message of {len(data):,} bytes is past the limit of {MAX_FRAME_BYTES:,}")
        try:
            return cls.model_validate_json(data)
        except ValidationError as error:
            raise ProtocolError(printable(f"bad trade message: {first_fault(error, 'frame')}", 300)) from None
