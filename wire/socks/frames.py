"""The bytes of SOCKSv5 (RFC 1928) and of its TLS framing (draft-ietf-aft-socks-ssl-00)."""

import ipaddress
import re
import struct
from dataclasses import dataclass
from enum import IntEnum

from ...base.address import Address
from ...base.errors import LinkError, ProtocolError

SOCKS_VERSION = 5
TLS_METHOD = 0x06  # BSI follows IANA here. The draft itself says 0x86.
NO_METHOD = 0xFF
MAX_FRAME_BYTES = 65_535
SERVER_NAME = re.compile(r"[a-z0-9.-]{1,63}")  # REQ.TA.SOCKSTLS.Connect.35

_FRAME_VERSION = 1
_HEADER = struct.Struct("!BBH")
_CONNECT = 1
_IPV4, _DOMAIN, _IPV6 = 1, 3, 4


class State(IntEnum):
    HANDSHAKE = 1
    OPTIONS = 2
    DATA = 3
    CLOSING = 4


class Reply(IntEnum):
    SUCCEEDED = 0
    GENERAL_FAILURE = 1
    NOT_ALLOWED = 2
    NETWORK_UNREACHABLE = 3
    HOST_UNREACHABLE = 4
    CONNECTION_REFUSED = 5
    TTL_EXPIRED = 6
    COMMAND_NOT_SUPPORTED = 7
    ADDRESS_TYPE_NOT_SUPPORTED = 8


# What a gateway means by them: table 11.1 of the detail specifications to TR-03109-1 v2.0.
_MEANINGS: dict[int, str] = {
    Reply.NOT_ALLOWED: "it has no proxy profile in force for this destination and CLS",
    Reply.HOST_UNREACHABLE: "the aEMP did not answer it in time",
    Reply.CONNECTION_REFUSED: "the connection to the aEMP was refused",
}


class SocksRefusal(LinkError):
    """A CONNECT request that is answered with a reply other than success."""

    def __init__(self, reply: int, cause: str | None = None) -> None:
        name = Reply(reply).name.lower().replace("_", " ") if reply <= max(Reply) else "not an RFC 1928 code"
        super().__init__(cause or f"the gateway answered {reply:#04x}: {_MEANINGS.get(reply, name)}")
        self.reply = reply


@dataclass(frozen=True)
class Deviations:
    """Known departures from the standard. The default is none."""

    method: int = TLS_METHOD
    option_exchange: bool = True
    empty_closing_frame: bool = False


NO_DEVIATIONS = Deviations()


def frame(state: int, data: bytes) -> bytes:
    """Wrap TLS bytes, in several frames if they need that."""
    if len(data) <= MAX_FRAME_BYTES:
        return _HEADER.pack(_FRAME_VERSION, state, len(data)) + data
    parts: list[bytes | memoryview] = []
    for at in range(0, len(data), MAX_FRAME_BYTES):
        content = memoryview(data)[at : at + MAX_FRAME_BYTES]
        parts += _HEADER.pack(_FRAME_VERSION, state, len(content)), content
    return b"".join(parts)


class FrameReader:
    """Cuts a byte stream into frames. It holds back at most one unfinished frame."""

    def __init__(self) -> None:
        self._unfinished = bytearray()
        self._needed_bytes = 0
        self.error: ProtocolError | None = None

    def feed(self, data: bytes) -> list[tuple[int, bytes]]:
        """Return (state, data) for each frame now complete. A bad header sets `error` and ends the stream."""
        frames: list[tuple[int, bytes]] = []
        at, size = 0, len(data)
        while self._unfinished and at < size:
            missing = self._needed_bytes - len(self._unfinished)
            self._unfinished += memoryview(data)[at : at + missing]
            at += missing
            if at <= size:  # The header is complete now, or the frame.
                completed = bytes(self._unfinished)
                self._unfinished.clear()
                frames += self.feed(completed)
        while at < size and not self.error:
            end = at + 4
            if end <= size:
                if data[at] != _FRAME_VERSION or not 1 <= data[at + 1] <= 4:
                    hint = "; TLS must be sent inside frames" if 20 <= data[at] <= 23 else ""
                    self.error = ProtocolError(f"bad SOCKS-TLS frame header {data[at:end].hex(' ')}{hint}")
                    break
                end += data[at + 2] << 8 | data[at + 3]
            if end > size:
                self._unfinished += memoryview(data)[at:]
                self._needed_bytes = end - at
                break
            frames.append((data[at + 1], data[at + 4 : end]))
            at = end
        return frames


def encode_request(destination: Address) -> bytes:
    try:
        address = ipaddress.ip_address(destination.host)
        spelled = bytes([_IPV4 if address.version == 4 else _IPV6]) + address.packed
    except ValueError:
        spelled = bytes([_DOMAIN, len(destination.host)]) + destination.host.encode("ascii")
    return bytes([SOCKS_VERSION, _CONNECT, 0]) + spelled + destination.port.to_bytes(2)


def encode_reply(reply: int) -> bytes:
    return bytes([SOCKS_VERSION, reply, 0, _IPV4]) + bytes(6)  # REQ.TA.SOCKSTLS.Connect.60


def parse_request(data: bytes) -> tuple[Address, int] | None:
    """The destination and the bytes used, or None while incomplete. A refusal says which reply to send."""
    if (size := _message_size(data)) is None:
        return None
    if data[1] != _CONNECT:
        raise SocksRefusal(Reply.COMMAND_NOT_SUPPORTED, f"the SOCKS command is {data[1]:#04x}; only CONNECT is allowed")
    port = int.from_bytes(data[size - 2 : size])
    if data[3] != _DOMAIN:
        return Address(str(ipaddress.ip_address(data[4 : size - 2])), port), size
    name = data[5 : size - 2].decode("latin-1")
    if not SERVER_NAME.fullmatch(name):
        raise SocksRefusal(Reply.NOT_ALLOWED, f"the destination {name!r} is not 1 to 63 of a-z, 0-9, '.' and '-'")
    return Address(name, port), size


def parse_reply(data: bytes) -> int | None:
    """The bytes used by a reply of success, or None while incomplete. Its address is ignored."""
    if len(data) >= 2 and data[0] == SOCKS_VERSION and data[1] != Reply.SUCCEEDED:
        raise SocksRefusal(data[1])
    return _message_size(data)


def _message_size(data: bytes) -> int | None:
    if data and data[0] != SOCKS_VERSION:
        raise SocksRefusal(Reply.GENERAL_FAILURE, f"the message inside TLS has SOCKS version {data[0]}, not 5")
    if len(data) < 5:
        return None
    size = {_IPV4: 10, _IPV6: 22, _DOMAIN: 7 + data[4]}.get(data[3])
    if size is None:
        raise SocksRefusal(Reply.ADDRESS_TYPE_NOT_SUPPORTED, f"the SOCKS address type {data[3]:#04x} is unknown")
    return size if len(data) >= size else None
