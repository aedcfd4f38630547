"""Meter and evaluation profiles (TR-03109-1 v1.0, 4.4.2 and 4.4.3)."""

import re
from datetime import time
from decimal import Decimal
from typing import Annotated, ClassVar, Literal

from pydantic import BeforeValidator, Field

from ...base.address import Address
from ...base.choice import Choice
from ...base.config import DescribedModel, Seconds
from ...base.times import TimeOfDay, TimeZone
from .common import Profile
from .fields import Identifier, Obis, Text
from .schedule import Schedule


class MeterProtocol(Choice):
    MBUS = "M-Bus"
    IEC_62056_21 = "IEC-62056-21"


class SerialLine(DescribedModel):
    port: str = Field(pattern=r"^(/dev/(tty[\w.-]+|cu\.[\w.-]+|pts/[0-9]+|serial/by-[a-z]+/[\w.:+-]+)|COM[0-9]+)$")
    """A serial device. No other file can be named, since profiles arrive over the network."""
    baud: int | None = Field(default=None, ge=300, le=115200)
    """Leave it out for the protocol's usual rate."""


class MeterValue(DescribedModel):
    obis: Obis
    factor: Decimal = Field(default=Decimal(1), gt=0, le=1_000_000)
    """The transformer factor. It is 1 for a meter that is connected directly."""
    record: int | None = Field(default=None, ge=0, le=255)
    """M-Bus only: the telegram's data record, counted from 0, where the OBIS code does not identify it."""


class MeterProfile(Profile):
    kind: ClassVar[str] = "meter"

    device_id: Text | None = None
    """The identity that the meter must report. Leave it out to take any."""
    protocol: MeterProtocol
    tcp: Address | None = None
    converter_baud: int | None = Field(default=None, ge=300, le=19200)
    """IEC 62056-21 over `tcp`: the converter's fixed speed, if the meter offers a higher one."""
    serial: SerialLine | None = None
    primary_address: int | None = Field(default=None, ge=0, le=254)
    """M-Bus only: 0 to 250, or 254 for the only meter on a line."""
    secondary_address: str | None = Field(default=None, pattern=r"^[0-9]{8}$")
    """M-Bus only, in place of `primary_address`."""
    device_address: str | None = Field(default=None, pattern=r"^[0-9A-Za-z ]{1,32}$")
    """IEC 62056-21 only: the address in the request message."""
    interval_seconds: Seconds = Field(default=900, gt=0)
    timeout_seconds: Seconds = Field(default=5, gt=0)
    netting: bool = False
    """Whether the meter's readings may fall as well as rise."""
    values: tuple[MeterValue, ...] = Field(min_length=1, max_length=256)
    consumer_id: Identifier | None = None


class Channel(DescribedModel):
    meter: Identifier
    """The id of a meter profile."""
    obis: Obis
    subtract: bool = False
    """TAF 1 and 2 add their channels up; this one is taken away instead."""


class Weekday(Choice):
    MON = "mon"
    TUE = "tue"
    WED = "wed"
    THU = "thu"
    FRI = "fri"
    SAT = "sat"
    SUN = "sun"


class TariffSwitch(DescribedModel):
    at: TimeOfDay
    tariff: int = Field(ge=1, le=62)
    """The register that counts from then on. Register 0 is the total, and 63 takes what cannot be assigned."""
    days: tuple[Weekday, ...] = Field(default=tuple(Weekday), min_length=1, max_length=7)
    months: tuple[Annotated[int, Field(ge=1, le=12)], ...] = Field(default=tuple(range(1, 13)), min_length=1)


class Threshold(DescribedModel):
    obis: Obis
    above: float | None = None
    below: float | None = None


def _taf_number(value: object) -> object:
    number = re.fullmatch(r"(?:taf[ -]?)?([0-9]{1,2})", str(value).strip().lower())
    return int(number[1]) if number else str(value)


class EvaluationProfile(Profile):
    kind: ClassVar[str] = "evaluation"

    taf: Annotated[Literal[1, 2, 6, 7, 9, 10, 14], BeforeValidator(_taf_number)]
    channels: tuple[Channel, ...] = Field(min_length=1, max_length=256)
    metering_point: Text
    consumer_id: Identifier
    wan_profiles: tuple[Identifier, ...] = Field(min_length=1, max_length=32)
    """The ids of the WAN profiles whose partners get the values."""
    time_zone: TimeZone = "Europe/Berlin"
    day_start: TimeOfDay = time(0)
    """When a billing day begins, in `time_zone`."""
    billing_period_months: int | None = Field(default=None, ge=1, le=36)
    """Needed by TAF 1 and 2."""
    registration_period_seconds: Seconds | None = Field(default=None, gt=0)
    """The distance between two values. Needed by TAF 7 and 14."""
    switches: tuple[TariffSwitch, ...] = Field(default=(), max_length=1000)
    """Needed by TAF 2."""
    thresholds: tuple[Threshold, ...] = Field(default=(), max_length=256)
    """TAF 9, 10 and 14: send when a value crosses one."""
    dispatch: Schedule | None = None
    """When values are sent. Leave it out to send each set of values as soon as it is complete."""
    pseudonym: Identifier | None = None
    """TAF 10: sent in place of the meter's and the metering point's identity."""
