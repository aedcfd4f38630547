"""The parts of a request that hold for a span of time: limits and forecasts."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Annotated, Literal, Self, TypeVar, cast

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, model_validator

from ...base.times import parse_instant
from ...wire.prices.slots import Span, UtcTime

MAX_SPANS = 40_000
MAX_POWER_W = 1e9

Watts = Annotated[float, Field(ge=0, le=MAX_POWER_W)]
Time = Annotated[UtcTime, BeforeValidator(parse_instant)]
S = TypeVar("S", bound=Span)


def _with_spelled_times(span: object) -> object:
    if not isinstance(span, Mapping):
        return span
    fields = cast(Mapping[str, object], span)
    return {name: parse_instant(value) if name in ("start", "end") else value for name, value in fields.items()}


Spans = Annotated[Sequence[Annotated[S, BeforeValidator(_with_spelled_times)]], Field(max_length=MAX_SPANS)]


class Model(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False, coerce_numbers_to_str=True)


def in_order(spans: Sequence[S]) -> list[S]:
    """Sort the spans, and refuse two that claim the same time."""
    ordered = sorted(spans, key=lambda span: span.start)
    for left, right in pairwise(ordered):
        if right.start < left.end:
            raise ValueError(f"two entries overlap at {right.start.isoformat()}")
    return ordered


class PowerSpan(Span):
    """Power drawn from the house's wiring. Negative power is fed into it."""

    power_w: Annotated[float, Field(ge=-MAX_POWER_W, le=MAX_POWER_W)]


PowerSpans = Annotated[Spans[PowerSpan], AfterValidator(in_order)]


class Limit(Model):
    """Where limits overlap, the strictest holds. Without an end, a limit holds until further notice.

    With the scope "devices", `max_w` caps what the controllable devices draw from the grid, as section 14a does:
    household load is exempt and PV surplus comes on top. With "site" it caps the power at the meter, where
    `min_w` and `max_feed_in_w` always apply. A limit that is not binding gives way to the household's wishes.
    """

    start: Time
    end: Time | None = None
    max_w: Watts | None = None
    min_w: Watts | None = None
    max_feed_in_w: Watts | None = None
    scope: Literal["devices", "site"] = "devices"
    binding: bool = True

    @model_validator(mode="after")
    def _is_possible(self) -> Self:
        if self.end is not None and self.end <= self.start:
            raise ValueError("end must come after start")
        if not self.model_fields_set & {"max_w", "min_w", "max_feed_in_w"}:
            raise ValueError("a limit needs max_w, min_w or max_feed_in_w")
        if self.scope == "site" and self.max_w is not None and (self.min_w or 0) > self.max_w:
            raise ValueError("min_w is above max_w")
        return self
