"""`smgwkit meter`: decode a captured telegram, or read a meter once."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from ..base.errors import ProtocolError, RefusedError
from ..base.text import printable
from .output import Format, FormatOption, print_json, print_table

app = typer.Typer()


class MeterProtocol(StrEnum):
    MBUS = "mbus"
    IEC62056 = "iec62056-21"


@app.command()
def decode(
    file: Annotated[Path, typer.Argument(help="One meter's M-Bus answer, in hex.")],
    output: FormatOption = Format.TEXT,
) -> None:
    """Decode an M-Bus telegram. Energy is given in Wh, power in W."""
    from ..wire.meter_data import decode_hex_file, describe_telegram

    _show(describe_telegram(decode_hex_file(file)), output)


@app.command()
def read(
    connection: Annotated[str, typer.Argument(help="A converter's host:port, or a serial port such as /dev/ttyUSB0.")],
    protocol: Annotated[MeterProtocol, typer.Option(case_sensitive=False)] = MeterProtocol.MBUS,
    address: Annotated[str | None, typer.Option(help="The meter's address on a line with several meters.")] = None,
    baud_rate: Annotated[int | None, typer.Option(min=300, max=115_200, help="A serial port's speed.")] = None,
    output: FormatOption = Format.TEXT,
) -> None:
    """Read a meter once, and show all that it says."""
    import asyncio

    from ..link.clock import Clock
    from ..link.meter_reading import read_iec62056, read_mbus
    from ..wire.meter_data import describe_readout, describe_telegram

    try:
        if protocol is MeterProtocol.MBUS:
            answer = describe_telegram(asyncio.run(read_mbus(connection, address, Clock(), baud_rate=baud_rate)))
        else:
            answer = describe_readout(asyncio.run(read_iec62056(connection, address, Clock(), baud_rate=baud_rate)))
    except ProtocolError as error:
        raise RefusedError(f"{connection}: {error}") from None
    _show(answer, output)


def _show(answer: dict[str, Any], output: Format) -> None:
    if output is Format.JSON:
        print_json(answer)
        return
    identity = (answer["serial"], answer["manufacturer"], answer.get("medium"), answer.get("model"))
    print(printable("Meter " + ", ".join(part for part in identity if part)))
    print_table(
        ["record", "quantity", "value", "unit", "remarks"],
        (
            [
                index,
                record["quantity"],
                "" if record["value"] is None else record["value"],
                record["unit"],
                _remarks(record),
            ]
            for index, record in enumerate(answer["records"])
        ),
    )


def _remarks(record: dict[str, Any]) -> str:
    remarks = [] if record.get("valid", True) else ["not valid"]
    if record.get("function", "instantaneous") != "instantaneous":
        remarks.append(record["function"])
    remarks += [f"{name} {record[name]}" for name in ("storage", "tariff", "subunit", "qualifiers") if record.get(name)]
    return ", ".join(remarks)
