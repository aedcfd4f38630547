"""What a meter said, in the one shape that `smgwkit meter` prints."""

from decimal import Decimal
from typing import Any

from .iec62056 import Readout
from .mbus.records import Value
from .mbus.telegram import Telegram


def describe_telegram(telegram: Telegram) -> dict[str, Any]:
    """`id` is spelled as libmbus spells it, without leading zeros; `serial` is what the meter's label shows."""
    return {
        "id": telegram.serial.lstrip("0") or "0",
        "serial": telegram.serial,
        "manufacturer": telegram.manufacturer,
        "version": telegram.version,
        "medium": telegram.medium,
        "access_number": telegram.access_number,
        "status": telegram.status,
        "more_follows": telegram.more_follows,
        "records": [
            {
                "quantity": record.quantity,
                "value": _plain(record.value),
                "unit": record.unit,
                "valid": record.valid,
                "function": record.function,
                "storage": record.storage,
                "tariff": record.tariff,
                "subunit": record.subunit,
                "qualifiers": record.qualifiers.hex(" ").upper(),
            }
            for record in telegram.records
        ],
    }


def describe_readout(readout: Readout) -> dict[str, Any]:
    records: list[dict[str, Any]] = []
    for data_set in readout.data_sets:
        value, unit = (data_set.unit and data_set.measurement()) or (data_set.text, data_set.unit)
        records.append({"quantity": data_set.address, "value": _plain(value), "unit": unit})
    identification = readout.identification
    return {
        "id": readout.serial,
        "serial": readout.serial,
        "manufacturer": identification.manufacturer,
        "model": identification.model,
        "records": records,
    }


def _plain(value: Value) -> int | float | str | None:
    if isinstance(value, Decimal):
        return int(value) if value == value.to_integral_value() else float(value)
    return value
