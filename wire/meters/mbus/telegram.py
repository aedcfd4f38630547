"""A meter's answer: who it is, and its records, in the variable or the fixed structure."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal

from ....base.errors import InputError, ProtocolError
from . import units
from .frames import RSP_UD, LongFrame, split_frames
from .records import Cursor, Record, decode_bcd, read_record

CI_ERROR, CI_VARIABLE, CI_FIXED = 0x70, 0x72, 0x73
NO_MORE_RECORDS, MORE_RECORDS, _FILLER = 0x0F, 0x1F, 0x2F
ELECTRICITY = 0x02
PERMANENT_ERROR = 0x08

_MEDIA = {
    0x00: "other", 0x01: "oil", 0x02: "electricity", 0x03: "gas", 0x04: "heat", 0x05: "steam", 0x06: "warm water",
    0x07: "water", 0x08: "heat cost allocator", 0x0A: "cooling", 0x0B: "cooling", 0x0C: "heat",
    0x0D: "heat and cooling", 0x0E: "bus component", 0x15: "hot water", 0x16: "cold water",
}  # fmt: skip
_APPLICATION_ERRORS = {
    1: "CI field not implemented", 2: "buffer too long", 3: "too many records", 4: "premature end of record",
    5: "more than 10 DIFE", 6: "more than 10 VIFE", 8: "application busy", 9: "too many readouts",
}  # fmt: skip
_SAME_UNIT_BUT_STORED = 0x3E


@dataclass(frozen=True)
class Telegram:
    """`serial` has eight digits. The fixed structure names no manufacturer and no version."""

    serial: str
    manufacturer: str | None
    version: int | None
    medium: str
    access_number: int
    status: int
    records: tuple[Record, ...]
    more_follows: bool = False


def decode_telegram(frame: LongFrame) -> Telegram:
    if not frame.is_response:
        raise ProtocolError(f"the frame is no answer from a meter: its C field is {frame.control:02X}")
    if frame.control_information == CI_VARIABLE:
        return _decode_variable(frame.data)
    if frame.control_information == CI_FIXED:
        return _decode_fixed(frame.data)
    if frame.control_information == CI_ERROR:
        cause = _APPLICATION_ERRORS.get(frame.data[0] if frame.data else 0, "unspecified")
        raise ProtocolError(f"the meter reports an error in place of data: {cause}")
    raise ProtocolError(f"the CI field is {frame.control_information:02X}; only 72 and 73 can be decoded")


def join_telegrams(parts: Sequence[Telegram]) -> Telegram:
    """Make one of an answer that took several frames."""
    status = 0
    for part in parts:
        if part.serial != parts[0].serial:
            raise ProtocolError(f"the frames come from two meters, {parts[0].serial} and {part.serial}")
        status |= part.status
    records = tuple(record for part in parts for record in part.records)
    return replace(parts[0], records=records, status=status, more_follows=parts[-1].more_follows)


def decode_capture(data: bytes) -> Telegram:
    """Decode one meter's answer from a capture, which may also hold the master's side."""
    frames = [frame for frame in split_frames(data) if isinstance(frame, LongFrame) and frame.is_response]
    if not frames:
        raise ProtocolError("there is no answer from a meter (RSP_UD) here, only requests or acknowledgements")
    return join_telegrams([decode_telegram(frame) for frame in frames])


def parse_hex(text: str, source: str) -> bytes:
    """Read hex as tools and people write it: with or without 0x, separators, line breaks and # comments."""
    data = bytearray()
    for number, line in enumerate(text.split("\n"), start=1):
        for word in re.findall(r"[^\s,;:\-\"'\[\]{}\u200b]+", line.partition("#")[0]):
            digits = re.sub(r"(?i)0x|\\x", "", word)
            if len(digits) == 1 and digits != word:
                digits = "0" + digits
            if not re.fullmatch(r"(?:[0-9a-fA-F]{2})+", digits):
                raise InputError(f"{source}, line {number}: {word[:20]!r} is not bytes in hex, such as 68 1F 1F 68")
            data += bytes.fromhex(digits)
    if not data:
        raise InputError(f"{source}: holds no bytes in hex")
    return bytes(data)


def encode_response(
    address: int, serial: str, manufacturer: str, records: bytes, *, access_number: int = 0, status: int = 0
) -> LongFrame:
    """An electricity meter's answer around records that are already encoded."""
    maker = sum((ord(letter) - 64) << shift for letter, shift in zip(manufacturer, (10, 5, 0), strict=True))
    identity = bytes.fromhex(serial)[::-1] + maker.to_bytes(2, "little")
    header = identity + bytes([0, ELECTRICITY, access_number & 0xFF, status, 0, 0])
    return LongFrame(RSP_UD, address, CI_VARIABLE, header + records)


def _decode_variable(data: bytes) -> Telegram:
    cursor = Cursor(data)
    header = cursor.take(12, "the 12-byte header")
    maker = int.from_bytes(header[4:6], "little")
    records: list[Record] = []
    more_follows = False
    while cursor.rest:
        if cursor.rest[0] == _FILLER:
            cursor.take(1, "filler")
        elif cursor.rest[0] in (NO_MORE_RECORDS, MORE_RECORDS):
            more_follows = cursor.rest[0] == MORE_RECORDS
            records.append(Record("manufacturer data", cursor.rest[1:].hex(" ").upper()))
            break
        else:
            try:
                records.append(read_record(cursor))
            except ProtocolError as error:
                hint = "; the header's signature is set, so the data may be encrypted" if any(header[10:]) else ""
                raise ProtocolError(f"record {len(records)}: {error}{hint}") from None
    manufacturer = "".join(chr(64 + (maker >> shift & 0x1F)) for shift in (10, 5, 0))
    return Telegram(
        _serial(header), manufacturer, header[6], _medium(header[7]), header[8], header[9], tuple(records), more_follows
    )


def _decode_fixed(data: bytes) -> Telegram:
    if len(data) != 16:
        raise ProtocolError(f"the fixed structure has 16 bytes, not {len(data)}")
    status = data[5]
    is_binary, is_stored = status & 0x80, bool(status & 0x40)
    records: list[Record] = []
    for code, counter in ((data[6] & 0x3F, data[8:12]), (data[7] & 0x3F, data[12:16])):
        if code == _SAME_UNIT_BUT_STORED:
            code, is_stored = data[6] & 0x3F, True
        meaning = units.FIXED.get(code, units.UNKNOWN)
        number, valid = (
            (Decimal(int.from_bytes(counter, "little", signed=True)), True) if is_binary else decode_bcd(counter)
        )
        records.append(
            Record(meaning.quantity, meaning.scale(number), meaning.unit, storage=int(is_stored), valid=valid)
        )
    medium = data[6] >> 6 | data[7] >> 6 << 2
    # In this structure the codes 10 to 14 repeat gas to heat cost allocator.
    medium_name = _medium(medium - 7 if 10 <= medium <= 11 else medium - 6 if 12 <= medium <= 14 else medium)
    return Telegram(_serial(data), None, None, medium_name, data[4], status, tuple(records))


def _serial(header: bytes) -> str:
    return header[:4][::-1].hex().upper()


def _medium(code: int) -> str:
    return _MEDIA.get(code, f"medium {code:02X}")
