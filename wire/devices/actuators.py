"""The telegrams between an energy manager and the radio gateway of its switching actuators (Eaton's MCI framing)."""

from dataclasses import dataclass
from enum import IntEnum

from ...base.errors import InputError

MIN_SPACING_S = 0.7
DUTY_WINDOW_S = 3600.0
DUTY_BUDGET_S = 36.0
MAX_ACTUATORS = 15

_START, _STOP = 0x5A, 0xA5
_TX, _RX, _STATUS = 0xB1, 0xC1, 0xC3
_LENGTHS = {_TX: (6,), _RX: (13,), _STATUS: range(3, 16)}
_SWITCH, _REQUEST, _STANDARD_PRIORITY = 0x0A, 0x0B, 0x03
_ANALOG, _SWITCH_STATE = 0x62, 0x70
_TIME_ACCOUNT, _USED_UP = 0x0A, 0x01
_NUMBER_FORMATS = {0x11: (4, 1000), 0x21: (2, 10), 0x22: (2, 100), 0x23: (2, 1000)}  # bytes, divisor


class Quantity(IntEnum):
    POWER_W = 2
    CURRENT_A = 3
    VOLTAGE_V = 4


_SENT_AS = {Quantity.POWER_W: 0x11, Quantity.CURRENT_A: 0x23, Quantity.VOLTAGE_V: 0x21}


@dataclass(frozen=True)
class StatusRequest:
    actuator: int


@dataclass(frozen=True)
class SwitchCommand:
    actuator: int
    on: bool


@dataclass(frozen=True)
class Status:
    actuator: int
    on: bool


@dataclass(frozen=True)
class Measurement:
    actuator: int
    quantity: Quantity
    value: float


@dataclass(frozen=True)
class Overload:
    """The radio gateway has used up its time on the air."""


Message = StatusRequest | SwitchCommand | Status | Measurement | Overload


def encode(message: Message) -> bytes:
    if isinstance(message, Overload):
        return _framed(_STATUS, bytes([_TIME_ACCOUNT, _USED_UP, 0, 0, 0, 0]))
    if not 1 <= message.actuator <= MAX_ACTUATORS:
        raise InputError(f"actuators are numbered 1 to {MAX_ACTUATORS}, not {message.actuator}")
    datapoint = message.actuator << 4
    match message:
        case StatusRequest():
            return _framed(_TX, bytes([datapoint, _REQUEST, 0, _STANDARD_PRIORITY]))
        case SwitchCommand():
            return _framed(_TX, bytes([datapoint, _SWITCH, message.on, _STANDARD_PRIORITY]))
        case Status():
            return _framed(_RX, bytes([datapoint, _SWITCH_STATE, 0, message.on]) + bytes(7))
        case Measurement():
            number_format = _SENT_AS[message.quantity]
            size, divisor = _NUMBER_FORMATS[number_format]
            if not 0 <= message.value * divisor <= 256**size - 1:
                raise InputError(f"an actuator cannot report {message.value} as {message.quantity.name.lower()}")
            number = round(message.value * divisor).to_bytes(size).ljust(7, b"\0")
            return _framed(_RX, bytes([datapoint | message.quantity, _ANALOG, number_format, 0]) + number)


def _framed(kind: int, payload: bytes) -> bytes:
    return bytes([_START, len(payload) + 2, kind]) + payload + bytes([_STOP])


class Decoder:
    """Finds telegrams in a stream, and finds its place again after noise."""

    def __init__(self) -> None:
        self._buffer = bytearray()

    def feed(self, data: bytes) -> list[Message]:
        buffer = self._buffer
        buffer += data
        messages: list[Message] = []
        while len(buffer) >= 3:
            message, end = None, buffer[1] + 2
            if buffer[0] == _START and buffer[1] in _LENGTHS.get(buffer[2], ()):
                if len(buffer) < end:
                    break
                if buffer[end - 1] == _STOP:
                    message = _decode(buffer[2], bytes(buffer[3 : end - 1]))
            if message:
                messages.append(message)
                del buffer[:end]
            else:
                del buffer[0]
        return messages


def _decode(kind: int, payload: bytes) -> Message | None:
    if kind == _STATUS:
        return Overload() if payload[:2] == bytes([_TIME_ACCOUNT, _USED_UP]) else None
    actuator, channel = divmod(payload[0], 16)
    event = payload[1]
    if not actuator:
        return None
    if kind == _TX:
        if channel == 0 and event == _REQUEST:
            return StatusRequest(actuator)
        return (
            SwitchCommand(actuator, bool(payload[2])) if (channel, event) == (0, _SWITCH) and payload[2] < 2 else None
        )
    if channel == 0 and event == _SWITCH_STATE and payload[3] < 2:
        return Status(actuator, bool(payload[3]))
    if channel in _SENT_AS and event == _ANALOG and payload[2] in _NUMBER_FORMATS:
        size, divisor = _NUMBER_FORMATS[payload[2]]
        return Measurement(actuator, Quantity(channel), int.from_bytes(payload[4 : 4 + size]) / divisor)
    return None
