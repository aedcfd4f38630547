"""Measured values, and the report in which a gateway sends them over INFO-REPORT. The format is smgwkit's own."""

from decimal import Decimal
from enum import StrEnum
from typing import Literal, Self

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, ValidationError, model_validator

from ...base.config_faults import first_fault
from ...base.errors import ProtocolError

REPORT_PATH = "/reports"
CONSUMER_PATH = "/smgw/con/v1"
CONTENT_TYPE = "application/json;encap=cms-tr03109"
MAX_VALUES = 2000
MAX_REPORT_BYTES = 2 << 20

IMPORT_WH = "1-0:1.8.0"
EXPORT_WH = "1-0:2.8.0"
NET_POWER_W = "1-0:16.7.0"


class Status(StrEnum):
    """All but the first two mark a gap, which has no value."""

    OK = "ok"
    INCOMPLETE = "incomplete"  # a register that lacks energy which no meter was seen to count
    SILENT = "silent"
    UNREACHABLE = "unreachable"
    BAD_CHECKSUM = "bad-checksum"
    TORN_FRAME = "torn-frame"
    BAD_FRAME = "bad-frame"
    METER_ERROR = "meter-error"
    WRONG_METER = "wrong-meter"
    NO_VALUE = "no-value"
    IMPLAUSIBLE = "implausible"
    MISSED = "missed"  # the gateway was off or late, or its clock jumped

    @property
    def is_gap(self) -> bool:
        return self not in (Status.OK, Status.INCOMPLETE)


class Value(BaseModel):
    """A meter's own reading, the sum of several, or a register that the gateway derives from them."""

    model_config = ConfigDict(frozen=True)

    at: AwareDatetime
    kind: Literal["reading", "sum", "register"] = "reading"
    meter: str | None = Field(default=None, max_length=256)
    serial: str | None = Field(default=None, max_length=256)
    obis: str = Field(max_length=32)
    value: Decimal | None = Field(default=None, gt=-(10**40), lt=10**40)
    unit: str = Field(default="", max_length=64)
    status: Status = Status.OK

    @model_validator(mode="after")
    def _gap_has_no_value(self) -> Self:
        if self.status.is_gap != (self.value is None):
            raise ValueError("a gap has no value, and everything else has one")
        return self


class Report(BaseModel):
    """`id` stays the same when a report is sent again."""

    model_config = ConfigDict(frozen=True)

    version: Literal[1] = 1
    id: str = Field(pattern=r"^[0-9a-f]{32}$")
    taf: int = Field(ge=1, le=99)
    metering_point: str = Field(max_length=256)
    reason: str = Field(max_length=256)
    created_at: AwareDatetime
    values: tuple[Value, ...] = Field(max_length=MAX_VALUES)


def parse_report(data: bytes) -> Report:
    try:
        return Report.model_validate_json(data)
    except ValidationError as error:
        raise ProtocolError(f"the report is malformed at {first_fault(error, 'its top level')}") from None
