"""`smgwkit meter`: decode and read meters, and receive and examine what gateways report."""

from contextlib import closing
from dataclasses import asdict
from datetime import datetime
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any

import typer

from ...base.errors import InputError, ProtocolError, RefusedError
from ...base.text import printable
from ..options import time_of
from ..output import Format, FormatOption, print_json, print_records, print_table

app = typer.Typer()

ReceiverFile = Annotated[Path, typer.Argument(help="A passive EMP's config, or an aEMP's with a `reports` section.")]
FromOption = Annotated[str | None, typer.Option("--from", help="The first moment, in ISO 8601 with an offset.")]
UntilOption = Annotated[str | None, typer.Option("--until", help="The last moment.")]


class MeterProtocol(StrEnum):
    MBUS = "mbus"
    IEC62056 = "iec62056-21"


@app.command()
def decode(
    file: Annotated[Path, typer.Argument(help="One meter's M-Bus answer, in hex.")],
    output: FormatOption = Format.TEXT,
) -> None:
    """Decode an M-Bus telegram. Energy is given in Wh, power in W."""
    from ...link.field.meter_reading import decode_hex_file
    from ...wire.meters.data import describe_telegram

    _show(describe_telegram(decode_hex_file(file)), output)


@app.command()
def read(
    connection: Annotated[str, typer.Argument(help="A converter's host:port, or a serial port such as /dev/ttyUSB0.")],
    protocol: Annotated[
        MeterProtocol, typer.Option(case_sensitive=False, help="What the meter speaks.")
    ] = MeterProtocol.MBUS,
    address: Annotated[str | None, typer.Option(help="The meter's address on a line with several meters.")] = None,
    baud_rate: Annotated[int | None, typer.Option(min=300, max=115_200, help="The line's fixed speed.")] = None,
    output: FormatOption = Format.TEXT,
) -> None:
    """Read a meter once, and show all that it says."""
    import asyncio

    from ...link.clock import Clock
    from ...link.field.meter_reading import read_iec62056, read_mbus
    from ...wire.meters.data import describe_readout, describe_telegram

    try:
        if protocol is MeterProtocol.MBUS:
            answer = describe_telegram(asyncio.run(read_mbus(connection, address, Clock(), baud_rate=baud_rate)))
        else:
            answer = describe_readout(asyncio.run(read_iec62056(connection, address, Clock(), baud_rate=baud_rate)))
    except ProtocolError as error:
        raise RefusedError(f"{connection}: {error}") from None
    _show(answer, output)


@app.command()
def receive(config: ReceiverFile) -> None:
    """Run a passive EMP, which takes gateways' reports and watches for losses."""
    from ...aemp.metering.receiver import ReportReceiver, load_receiver_config
    from ...link.clock import Clock
    from ...link.service import run_process

    settings = load_receiver_config(config)
    run_process(lambda: ReportReceiver(settings, Clock()))


@app.command()
def values(
    config: ReceiverFile, start: FromOption = None, end: UntilOption = None, output: FormatOption = Format.TEXT
) -> None:
    """Show the values that gateways have reported."""
    from ...aemp.metering.receiver import load_receiver_config, open_readings

    with closing(open_readings(load_receiver_config(config))) as store:
        rows = [
            {**vars(each), **each.value.model_dump(mode="json")}
            for each in store.values(None, time_of(start), time_of(end))
        ]
    _show_rows(
        "values", rows, ["at", "gateway", "metering_point", "taf", "kind", "obis", "value", "unit", "status"], output
    )


@app.command()
def losses(
    config: ReceiverFile, start: FromOption = None, end: UntilOption = None, output: FormatOption = Format.TEXT
) -> None:
    """Compare each transformer's meter with the sum of its sites. A loss or a surplus gives exit status 1."""
    from ...aemp.metering.receiver import load_receiver_config, open_readings

    settings = load_receiver_config(config)
    with closing(open_readings(settings)) as store:
        rows = [
            asdict(each) for feeder in settings.feeders for each in store.balances(feeder, time_of(start), time_of(end))
        ]
    if not rows:
        raise InputError(f"{config}: there are no `feeders`, or no readings of theirs to compare")
    _show_rows("balances", rows, list(rows[0]), output)
    verdicts = {row["verdict"] for row in rows}
    raise typer.Exit(1 if verdicts & {"loss", "surplus"} else 0 if "balanced" in verdicts else 2)


@app.command()
def readout(
    config: Annotated[Path, typer.Argument(help="The running GWA's config.")],
    gateway: Annotated[str, typer.Argument(help="The gateway's id.")],
    profile: Annotated[str, typer.Argument(help="The id of an evaluation profile of TAF 6, 9, 10 or 14.")],
    reason: Annotated[str, typer.Option(help="Why. The consumer sees it in their log.")],
    day: Annotated[datetime | None, typer.Option(formats=["%Y-%m-%d"], help="TAF 6: the day.")] = None,
    output: FormatOption = Format.TEXT,
) -> None:
    """Have a gateway send an evaluation profile's values to its partners now."""
    import asyncio

    from ...base.config import load_config, validate_document
    from ...base.documents.reading import Document
    from ...gwa.admin import Operator
    from ...gwa.config import GwaConfig
    from ...link.administration.management import decode
    from ...link.administration.readout import ReadoutRequest, ReadoutResult

    asked = Document("readout", {"profile": profile, "reason": reason, "day": day and day.date()})
    request = validate_document(asked, ReadoutRequest)
    answer = asyncio.run(Operator(load_config(config, GwaConfig)).command(gateway, "POST", "readout", request))
    result = decode(ReadoutResult, answer)
    if output is Format.JSON:
        print_json(result.model_dump(mode="json"))
    else:
        print(f"values queued for the profile's partners: {result.values}")


def _show_rows(name: str, rows: list[dict[str, Any]], columns: list[str], output: Format) -> None:
    if output is Format.JSON:
        print_json({name: rows})
    else:
        print_records(columns, rows)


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
