"""One data record of an M-Bus telegram: what it describes, and its value."""

import math
import struct
from dataclasses import dataclass
from datetime import date, datetime, time
from decimal import Decimal

from ....base.errors import ProtocolError
from . import units

_FUNCTIONS = ("instantaneous", "maximum", "minimum", "during error")
_INTEGER_BYTES = {0x1: 1, 0x2: 2, 0x3: 3, 0x4: 4, 0x6: 6, 0x7: 8}
_BCD_BYTES = {0x9: 1, 0xA: 2, 0xB: 3, 0xC: 4, 0xE: 6}
_REAL, _VARIABLE_LENGTH, _SPECIAL = 0x5, 0xD, 0xF
_EXTENDED = 0x80
_MAX_EXTENSIONS = 10
_PLAIN_TEXT_UNIT = 0x7C
MANUFACTURER_SPECIFIC = 0x7F

Value = Decimal | str | None


@dataclass(frozen=True)
class Record:
    """`qualifiers` are the extension codes left after scaling, such as a direction or a manufacturer's phase.

    A record that is not `valid` holds no measurement: meters fill BCD digits with letters to show an error.
    """

    quantity: str
    value: Value
    unit: str = ""
    function: str = "instantaneous"
    storage: int = 0
    tariff: int = 0
    subunit: int = 0
    qualifiers: bytes = b""
    valid: bool = True


class Cursor:
    """The unread part of a telegram's data."""

    def __init__(self, data: bytes) -> None:
        self.rest = data

    def take(self, count: int, what: str) -> bytes:
        if count > len(self.rest):
            raise ProtocolError(f"the data ends inside {what}")
        taken, self.rest = self.rest[:count], self.rest[count:]
        return taken

    def byte(self, what: str) -> int:
        return self.take(1, what)[0]

    def extensions(self, first: int, what: str) -> list[int]:
        chain = [first]
        while chain[-1] & _EXTENDED:
            if len(chain) > _MAX_EXTENSIONS:
                raise ProtocolError(f"{what} has more than {_MAX_EXTENSIONS} extensions")
            chain.append(self.byte(what))
        return [code & ~_EXTENDED for code in chain[1:]]


def read_record(cursor: Cursor) -> Record:
    dif = cursor.byte("a DIF")
    storage, tariff, subunit = dif >> 6 & 1, 0, 0
    for place, dife in enumerate(cursor.extensions(dif, "a DIF")):
        storage |= (dife & 0xF) << (1 + 4 * place)
        tariff |= (dife >> 4 & 3) << (2 * place)
        subunit |= (dife >> 6 & 1) << place
    meaning, exponent, qualifiers = _read_meaning(cursor)
    coding = dif & 0xF
    if meaning.quantity == "time point" and coding in (0x2, 0x4, 0x6):
        value = _time_point(cursor.take(_INTEGER_BYTES[coding], "a date"))
        valid = value is not None
    else:
        value, valid = _read_value(cursor, coding)
    if isinstance(value, Decimal):
        value = meaning.scale(value).scaleb(exponent)
    function = _FUNCTIONS[dif >> 4 & 3]
    return Record(meaning.quantity, value, meaning.unit, function, storage, tariff, subunit, qualifiers, valid)


def _read_meaning(cursor: Cursor) -> tuple[units.Meaning, int, bytes]:
    """The quantity, a further power of ten, and the qualifiers."""
    vif = cursor.byte("a VIF")
    code = vif & ~_EXTENDED
    meaning = units.PRIMARY.get(code, units.UNKNOWN)
    if code == _PLAIN_TEXT_UNIT:
        meaning = units.Meaning(_text(cursor.take(cursor.byte("a unit's name"), "a unit's name")))
    extensions = cursor.extensions(vif, "a VIF")
    if vif in (0xFD, 0xFB):
        meaning = (units.AFTER_FD if vif == 0xFD else units.AFTER_FB).get(extensions.pop(0), units.UNKNOWN)
    exponent, qualifiers = 0, bytearray()
    for extension in extensions:
        if code == MANUFACTURER_SPECIFIC or MANUFACTURER_SPECIFIC in qualifiers:
            qualifiers.append(extension)
        elif 0x70 <= extension <= 0x77:
            exponent += extension - 0x76
        elif extension == 0x7D:
            exponent += 3
        elif extension:  # 0 says "no error"
            qualifiers.append(extension)
    return meaning, exponent, bytes(qualifiers)


def _read_value(cursor: Cursor, coding: int) -> tuple[Value, bool]:
    if coding in _INTEGER_BYTES:
        return Decimal(int.from_bytes(cursor.take(_INTEGER_BYTES[coding], "a value"), "little", signed=True)), True
    if coding in _BCD_BYTES:
        return decode_bcd(cursor.take(_BCD_BYTES[coding], "a value"))
    if coding == _REAL:
        (real,) = struct.unpack("<f", cursor.take(4, "a value"))
        return (Decimal(repr(real)), True) if math.isfinite(real) else (None, False)
    if coding == _VARIABLE_LENGTH:
        return _read_variable_length(cursor)
    if coding == _SPECIAL:
        raise ProtocolError("its DIF is a reserved special function")
    return None, False


def _read_variable_length(cursor: Cursor) -> tuple[Value, bool]:
    kind = cursor.byte("a value")
    if kind < 0xC0:
        return _text(cursor.take(kind, "a text")), True
    if kind < 0xE0 and kind & 0xF <= 9:
        number, valid = decode_bcd(cursor.take(kind & 0xF, "a value"))
        return -number if kind >= 0xD0 else number, valid and kind & 0xF > 0
    if 0xE0 <= kind <= 0xF6:
        length = kind - 0xE0 if kind < 0xF0 else {0xF5: 48, 0xF6: 64}.get(kind, 4 * (kind - 0xEC))
        return cursor.take(length, "a value")[::-1].hex(" ").upper(), True
    raise ProtocolError(f"its length code {kind:02X} is reserved")


def decode_bcd(data: bytes) -> tuple[Decimal, bool]:
    """The number, and whether its digits were all decimal. A leading F is a minus sign.

    With letters among the digits the number is the one that libmbus shows, so that the two can be compared.
    """
    number = 0
    for byte in reversed(data):
        tens, ones = divmod(byte, 16)
        number = 100 * number + (10 * tens if tens < 10 else 0) + ones
    digits = data[::-1].hex()
    return Decimal(-number if digits.startswith("f") else number), digits.removeprefix("f").isdecimal()


def _text(data: bytes) -> str:
    return data[::-1].decode("latin-1")


def _time_point(data: bytes) -> str | None:
    """Types G, F and I. A meter's clock has no offset, so the result has none."""
    low, high = data[3:5] if len(data) == 6 else data[-2:]
    year = low >> 5 | high >> 4 << 3
    centuries = data[1] >> 5 & 3 if len(data) == 4 else 1
    try:
        day = date(1900 + year + 100 * (centuries or int(year <= 80)), high & 0xF, low & 0x1F)
        if len(data) == 2:
            return day.isoformat()
        second, minute, hour = data[:3] if len(data) == 6 else (0, data[0], data[1])
        if minute & 0x80:  # The meter says that its clock is wrong.
            return None
        return datetime.combine(day, time(hour & 0x1F, minute & 0x3F, second & 0x3F)).isoformat()
    except ValueError:
        return None
