"""The M-Bus link layer: the acknowledgement, short frames and long frames."""

from dataclasses import dataclass

from ....base.errors import ProtocolError

SND_NKE = 0x40
SND_UD = 0x53
REQ_UD2 = 0x5B
RSP_UD = 0x08
FRAME_COUNT_BIT = 0x20
SELECTED_ADDRESS = 0xFD  # whichever meter was last selected by its serial number
ANY_ADDRESS = 0xFE  # for a line with one meter
CI_SELECT = 0x52

_ACK, _SHORT, _LONG, _STOP = 0xE5, 0x10, 0x68, 0x16


class ChecksumError(ProtocolError):
    """A whole frame arrived, and its checksum does not fit."""


class TornFrameError(ProtocolError):
    """A frame began and did not end."""


@dataclass(frozen=True)
class Ack:
    def encode(self) -> bytes:
        return bytes([_ACK])


@dataclass(frozen=True)
class ShortFrame:
    control: int
    address: int

    def encode(self) -> bytes:
        return bytes([_SHORT]) + _sealed(bytes([self.control, self.address]))


@dataclass(frozen=True)
class LongFrame:
    control: int
    address: int
    control_information: int
    data: bytes

    @property
    def is_response(self) -> bool:
        return self.control & 0x4F == RSP_UD

    def encode(self) -> bytes:
        body = bytes([self.control, self.address, self.control_information]) + self.data
        return bytes([_LONG, len(body), len(body), _LONG]) + _sealed(body)


Frame = Ack | ShortFrame | LongFrame


def selection(serial: str) -> LongFrame:
    """Select the meter with this eight-digit serial number, of any manufacturer, version and medium."""
    return LongFrame(SND_UD, SELECTED_ADDRESS, CI_SELECT, bytes.fromhex(serial)[::-1] + b"\xff" * 4)


def _sealed(body: bytes) -> bytes:
    return body + bytes([sum(body) & 0xFF, _STOP])


def take_frame(buffer: bytearray) -> Frame | None:
    """Remove the first frame from `buffer`, or return None while it is incomplete."""
    if not buffer:
        return None
    if buffer[0] == _ACK:
        del buffer[0]
        return Ack()
    if buffer[0] == _SHORT:
        body_at, body_length = 1, 2
    elif buffer[0] != _LONG:
        raise ProtocolError(f"an M-Bus frame starts with 68, 10 or E5, not with {buffer[0]:02X}")
    elif len(buffer) < 4:
        return None
    elif buffer[1] != buffer[2] or buffer[1] < 3 or buffer[3] != _LONG:
        raise ProtocolError(f"the header {buffer[:4].hex(' ').upper()} is not 68, a length twice, and 68")
    else:
        body_at, body_length = 4, buffer[1]
    end = body_at + body_length + 2
    if len(buffer) < end:
        return None
    body, checksum, stop = bytes(buffer[body_at : end - 2]), buffer[end - 2], buffer[end - 1]
    if stop != _STOP:
        raise TornFrameError(f"byte {end} is {stop:02X}, where the frame's length puts the stop byte 16")
    if checksum != sum(body) & 0xFF:
        raise ChecksumError(f"the checksum is {checksum:02X}, but the bytes add up to {sum(body) & 0xFF:02X}")
    del buffer[:end]
    return ShortFrame(body[0], body[1]) if body_at == 1 else LongFrame(body[0], body[1], body[2], body[3:])


def split_frames(data: bytes) -> list[Frame]:
    """Read a finished capture, which must hold whole frames only."""
    buffer = bytearray(data)
    frames: list[Frame] = []
    while frame := take_frame(buffer):
        frames.append(frame)
    if buffer:
        wanted = f" of {buffer[1] + 6}" if buffer[0] == _LONG and len(buffer) > 1 else ""
        raise TornFrameError(f"the frame breaks off after {len(buffer)}{wanted} bytes")
    return frames
