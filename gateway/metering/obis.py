"""Finding the value of an OBIS code in what a meter said. Where the answer is not certain, there is none."""

import re
from dataclasses import dataclass
from decimal import Decimal

from ...profiles.models.metering import MeterValue
from ...wire.meters.iec62056 import Readout
from ...wire.meters.mbus.records import Record
from ...wire.meters.mbus.telegram import Telegram

_FORWARD, _BACKWARD = b"\x3b", b"\x3c"


@dataclass(frozen=True)
class _Wanted:
    quantity: str
    qualifiers: tuple[bytes, ...] = (b"",)  # in order of preference


# By the OBIS groups A, C and D. Group E is the tariff.
_RECORDS = {
    (1, 1, 8): _Wanted("energy", (_FORWARD, b"")),
    (1, 2, 8): _Wanted("energy", (_BACKWARD,)),
    (1, 1, 7): _Wanted("power", (_FORWARD,)),
    (1, 2, 7): _Wanted("power", (_BACKWARD,)),
    (1, 16, 7): _Wanted("power"),
    (1, 14, 7): _Wanted("frequency"),
    (1, 31, 7): _Wanted("current"),
    (1, 32, 7): _Wanted("voltage"),
    (6, 1, 0): _Wanted("energy", (_FORWARD, b"")),
    (7, 3, 0): _Wanted("volume"),
    (8, 1, 0): _Wanted("volume"),
    (9, 1, 0): _Wanted("volume"),
}


def obis_groups(obis: str) -> tuple[int, ...]:
    return tuple(int(group) for group in re.findall(r"[0-9]+", obis))


def register_obis(obis: str, register: int) -> str:
    return "{}-{}:{}.{}.{}".format(*obis_groups(obis)[:4], register)


def find_value(answer: Telegram | Readout, wanted: MeterValue) -> tuple[Decimal, str] | None:
    """The number, before any transformer factor, and its unit."""
    groups = obis_groups(wanted.obis)
    if isinstance(answer, Readout):
        data_set = answer.find(groups) if len(groups) == 5 else None
        return data_set.measurement() if data_set else None
    if wanted.record is None:
        record = _standard_record(answer, groups)
    else:
        record = answer.records[wanted.record] if wanted.record < len(answer.records) else None
    if record and record.valid and record.function != "during error" and isinstance(record.value, Decimal):
        return record.value, record.unit
    return None


def _standard_record(telegram: Telegram, groups: tuple[int, ...]) -> Record | None:
    medium, channel, quantity, processing, tariff, *billing_period = groups
    wanted = _RECORDS.get((medium, quantity, processing))
    if wanted is None or billing_period or channel > 1:
        return None
    present = [
        record
        for record in telegram.records
        if (record.quantity, record.function, record.storage, record.subunit, record.tariff)
        == (wanted.quantity, "instantaneous", 0, 0, tariff)
    ]
    for qualifiers in wanted.qualifiers:
        if matching := {record for record in present if record.qualifiers == qualifiers}:
            return matching.pop() if len(matching) == 1 else None
    return None
