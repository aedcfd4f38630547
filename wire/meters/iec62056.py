"""IEC 62056-21 data readout, modes A to C: the request, the meter's identification and its data block."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from functools import reduce

from ...base.errors import InputError, ProtocolError
from .mbus.frames import ChecksumError

MAX_BLOCK_BYTES = 65_536

_STX, _ETX, _ACK = b"\x02", b"\x03", b"\x06"
_MAX_GREETING_BYTES = 256
_WITHOUT_PARITY = bytes(byte & 0x7F for byte in range(256))  # Converters set to 8N1 pass the parity bit on.
_IDENTIFICATION = re.compile(rb"/([A-Za-z]{3})([ -~])([ -~]{0,64})\r\n")
_DATA_SET = re.compile(r"([^()/!]*)\(([^()]*)\)")
_ADDRESS = re.compile(r"(?:(\d{1,3})-(\d{1,3}):)?(\d{1,3}|[CFLP])\.(\d{1,3}|F)(?:\.(\d{1,3}))?(?:[*&.](\d{1,3}))?")
_LETTERS = {"C": "96", "F": "97", "L": "98", "P": "99"}
_BASE_UNITS = {unit.lower(): unit for unit in ("Wh", "W", "varh", "var", "VAh", "VA", "V", "A", "Hz")}
_PREFIXES = {"k": 3, "K": 3, "M": 6, "G": 9, "m": -3}


@dataclass(frozen=True)
class Identification:
    manufacturer: str
    speed_code: str
    model: str

    @property
    def mode(self) -> str:
        return "C" if self.speed_code in "0123456" else "B" if self.speed_code in "ABCDEF" else "A"

    @property
    def baud_rate(self) -> int:
        return 300 << max("0123456".find(self.speed_code), "ABCDEF".find(self.speed_code) + 1)

    def encode(self) -> bytes:
        return f"/{self.manufacturer}{self.speed_code}{self.model}\r\n".encode()


@dataclass(frozen=True)
class DataSet:
    address: str
    text: str
    unit: str = ""

    def is_present_value_of(self, obis: tuple[int, ...]) -> bool:
        """Compare with groups A to E. A meter may leave out A, B and E; a billing period marks a past value."""
        found = _ADDRESS.fullmatch(self.address)
        if not found or found[6] not in (None, "255"):
            return False
        groups = [found[1] or obis[0], found[2] or obis[1], found[3], found[4], found[5] or 0]
        numbers = [int(_LETTERS.get(str(group), group)) for group in groups]
        if obis[1] == 0 and numbers[1] == 1:  # A meter with one channel may call it 1.
            numbers[1] = 0
        return numbers == list(obis[:5])

    def measurement(self) -> tuple[Decimal, str] | None:
        """The number and unit with any prefix multiplied out, or None where the text is no number."""
        if not re.fullmatch(r"[+-]?[0-9]{1,20}([.,][0-9]{1,12})?", self.text.strip()):
            return None
        number = Decimal(self.text.strip().replace(",", "."))
        if self.unit[:1] in _PREFIXES and self.unit[1:].lower() in _BASE_UNITS:
            return number.scaleb(_PREFIXES[self.unit[0]]), _BASE_UNITS[self.unit[1:].lower()]
        return number, {**_BASE_UNITS, "m3": "m^3"}.get(self.unit.lower(), self.unit)


@dataclass(frozen=True)
class Readout:
    identification: Identification
    data_sets: tuple[DataSet, ...]

    def find(self, obis: tuple[int, ...]) -> DataSet | None:
        return next((each for each in self.data_sets if each.is_present_value_of(obis)), None)

    @property
    def serial(self) -> str | None:
        for obis in ((0, 0, 96, 1, 0), (1, 0, 96, 1, 0), (1, 0, 0, 0, 0)):
            if found := self.find(obis):
                return found.text.strip()
        return None

    @property
    def reports_error(self) -> bool:
        """Whether the error register, F.F, is anything but zero."""
        found = self.find((0, 0, 97, 97, 0)) or self.find((1, 0, 97, 97, 0))
        return bool(found and found.text.strip("0 "))


def encode_request(device_address: str) -> bytes:
    if not re.fullmatch(r"[0-9A-Za-z ]{0,32}", device_address):
        raise InputError(f"{device_address!r} is no IEC 62056-21 address: it has up to 32 digits, letters and spaces")
    return f"/?{device_address}!\r\n".encode()


def encode_readout_choice(baud_rate: int) -> bytes:
    speeds = [300 << code for code in range(7)]
    if baud_rate not in speeds:
        raise InputError(f"IEC 62056-21 has no code for {baud_rate} baud; it has {', '.join(map(str, speeds))}")
    return _ACK + f"0{speeds.index(baud_rate)}0\r\n".encode()


def encode_data_block(data_sets: Iterable[DataSet]) -> bytes:
    lines = [f"{each.address}({each.text}{'*' if each.unit else ''}{each.unit})\r\n" for each in data_sets]
    checked = "".join(lines).encode() + b"!\r\n" + _ETX
    return _STX + checked + bytes([_block_check(checked)])


def take_identification(buffer: bytearray) -> Identification | None:
    """Remove the identification, and any echo or noise before it, or return None while it is incomplete."""
    found = _IDENTIFICATION.search(buffer[:_MAX_GREETING_BYTES].translate(_WITHOUT_PARITY))
    if not found:
        if len(buffer) >= _MAX_GREETING_BYTES:
            raise ProtocolError("the meter sends no IEC 62056-21 identification; check the protocol and the speed")
        return None
    del buffer[: found.end()]
    return Identification(*(bytes(group).decode() for group in found.groups()))


def take_data_block(buffer: bytearray) -> tuple[DataSet, ...] | None:
    """Remove the data block, and any echo before it, or return None while it is incomplete."""
    data = buffer[:MAX_BLOCK_BYTES].translate(_WITHOUT_PARITY)
    start = data.find(_STX)
    end = data.find(_ETX, start) if start >= 0 else -1
    if end < 0 or end + 1 == len(data):
        if len(buffer) >= MAX_BLOCK_BYTES:
            raise ProtocolError(f"the data block is longer than the limit of {MAX_BLOCK_BYTES:,} bytes")
        return None
    expected = _block_check(data[start + 1 : end + 1])
    if data[end + 1] != expected:
        raise ChecksumError(f"the block check character is {data[end + 1]:02X}, but the bytes give {expected:02X}")
    text = data[start + 1 : end].decode()
    if not text.endswith("!\r\n"):
        raise ProtocolError("the data block does not end with '!'")
    del buffer[: end + 2]
    return tuple(each for line in text.removesuffix("!\r\n").split("\r\n") for each in _data_sets(line))


def _data_sets(line: str) -> list[DataSet]:
    data_sets: list[DataSet] = []
    position = 0
    while line[position:].strip():
        found = _DATA_SET.match(line, position)
        if not found:
            raise ProtocolError(f"{line[:40]!r} is no data line such as 1.8.0(123.4*kWh)")
        text, _, unit = found[2].partition("*")
        data_sets.append(DataSet(found[1].strip(), text, unit.strip()))
        position = found.end()
    return data_sets


def _block_check(data: Iterable[int]) -> int:
    return reduce(lambda check, byte: check ^ byte, data, 0)
