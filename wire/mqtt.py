"""Cutting a byte stream into MQTT 3.1.1 control packets (section 2.2 of the standard)."""

from collections.abc import Iterator

from ..base.errors import ProtocolError

PINGREQ = b"\xc0\x00"


class PacketReader:
    """Holds back at most one unfinished packet, and refuses an oversized one from its header alone."""

    def __init__(self, max_packet_bytes: int) -> None:
        self._max_packet_bytes = max_packet_bytes
        self._buffer = bytearray()

    def feed(self, data: bytes) -> Iterator[bytes]:
        """Yield each packet now complete, with its fixed header."""
        self._buffer += data
        return self._packets()

    def _packets(self) -> Iterator[bytes]:
        while (sizes := packet_sizes(self._buffer)) is not None:
            size = sum(sizes)
            if size > self._max_packet_bytes:
                raise ProtocolError(f"an MQTT packet of {size} bytes is past the limit of {self._max_packet_bytes}")
            if len(self._buffer) < size:
                return
            packet = bytes(self._buffer[:size])
            del self._buffer[:size]
            yield packet


def packet_sizes(data: bytes | bytearray) -> tuple[int, int] | None:
    """The length of the fixed header and of the rest, or None while the header is incomplete."""
    remaining = 0
    for position, byte in enumerate(data[1:5]):
        remaining |= (byte & 0x7F) << (7 * position)
        if byte < 0x80:
            return position + 2, remaining
    if len(data) >= 5:
        raise ProtocolError("an MQTT packet's length field is longer than four bytes")
    return None
