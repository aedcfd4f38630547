"""MQTT 3.1.1 control packets: cutting a byte stream into them, and the few that a proxy must read and write."""

import re
import struct
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from enum import IntEnum
from typing import Self

from ..base.errors import ProtocolError

PINGREQ = b"\xc0\x00"
PINGRESP = b"\xd0\x00"
DISCONNECT = b"\xe0\x00"
SUBSCRIPTION_REFUSED = 0x80

# Section 1.5.3 forbids U+0000, and lets a receiver close the connection for control characters.
_CONTROL_CHARACTER = re.compile(r"[\x00-\x1f\x7f-\x9f]")
_TWO_BYTE_LENGTH_HEAD = struct.Struct(">BBBH")


class PacketType(IntEnum):
    CONNECT = 1
    CONNACK = 2
    PUBLISH = 3
    PUBACK = 4
    PUBREC = 5
    PUBREL = 6
    PUBCOMP = 7
    SUBSCRIBE = 8
    SUBACK = 9
    UNSUBSCRIBE = 10
    UNSUBACK = 11
    PINGREQ = 12
    PINGRESP = 13
    DISCONNECT = 14


_FLAGGED = (PacketType.PUBREL, PacketType.SUBSCRIBE, PacketType.UNSUBSCRIBE)


class UnsupportedVersion(ProtocolError):
    """To be answered with CONNACK code 1."""


class PacketReader:
    """Holds back at most one unfinished packet, and refuses an oversized one from its header alone."""

    def __init__(self, max_packet_bytes: int) -> None:
        self._max_packet_bytes = max_packet_bytes
        self._buffer = bytearray()

    @property
    def is_empty(self) -> bool:
        return not self._buffer

    def feed(self, data: bytes) -> Iterator[bytes]:
        """Yield each packet now complete, with its fixed header."""
        self._buffer += data
        return self._packets()

    def _packets(self) -> Iterator[bytes]:
        buffer = self._buffer
        while (sizes := packet_sizes(buffer)) is not None:
            size = sizes[0] + sizes[1]
            if size > self._max_packet_bytes:
                raise ProtocolError(f"an MQTT packet of {size} bytes is past the limit of {self._max_packet_bytes}")
            if len(buffer) < size:
                return
            packet = bytes(buffer[:size])
            del buffer[:size]
            yield packet


def packet_sizes(data: bytes | bytearray) -> tuple[int, int] | None:
    """The length of the fixed header and of the rest, or None while the header is incomplete."""
    if len(data) > 2 and data[1] >= 0x80 > data[2]:  # The usual case, which a fan-out meets for each site.
        return 3, data[1] & 0x7F | data[2] << 7
    remaining = 0
    for position, byte in enumerate(data[1:5]):
        remaining |= (byte & 0x7F) << (7 * position)
        if byte < 0x80:
            return position + 2, remaining
    if len(data) >= 5:
        raise ProtocolError("an MQTT packet's length field is longer than four bytes")
    return None


class Fields:
    """Reads the fields of one whole packet, in order."""

    def __init__(self, packet: bytes) -> None:
        sizes = packet_sizes(packet)
        if sizes is None or sum(sizes) != len(packet):
            raise ProtocolError("an MQTT packet's length field does not match its length")
        kind, self.flags = packet[0] >> 4, packet[0] & 0x0F
        if kind in (0, 15) or (kind != PacketType.PUBLISH and self.flags != (2 if kind in _FLAGGED else 0)):
            raise ProtocolError(f"no MQTT packet starts with the byte 0x{packet[0]:02x}")
        self._packet = packet
        self._position = sizes[0]

    @property
    def remaining(self) -> int:
        return len(self._packet) - self._position

    def take(self, count: int) -> bytes:
        if count > self.remaining:
            raise ProtocolError("an MQTT packet ends inside a field")
        self._position += count
        return self._packet[self._position - count : self._position]

    def number(self, size: int = 2) -> int:
        return int.from_bytes(self.take(size))

    def packet_id(self) -> int:
        if not (number := self.number()):
            raise ProtocolError("an MQTT packet identifier is 0")
        return number

    def binary(self) -> bytes:
        return self.take(self.number())

    def text(self) -> str:
        try:
            text = self.binary().decode()
        except UnicodeDecodeError:
            raise ProtocolError("an MQTT string is not UTF-8") from None
        if _CONTROL_CHARACTER.search(text):
            raise ProtocolError("an MQTT string holds a control character")
        return text

    def topic(self) -> str:
        name = self.text()
        if not name or "#" in name or "+" in name:
            raise ProtocolError("an MQTT topic name is empty or holds a wildcard")
        return name


def encode_packet(kind: PacketType, body: bytes, flags: int = 0) -> bytes:
    header = bytearray([kind << 4 | (2 if kind in _FLAGGED else flags)])
    length = len(body)
    while length > 0x7F:
        header.append(length & 0x7F | 0x80)
        length >>= 7
    header.append(length)
    return bytes(header) + body


def encode_answer(kind: PacketType, packet_id: int, codes: Iterable[int] = ()) -> bytes:
    """PUBACK, PUBREC, PUBREL, PUBCOMP, SUBACK or UNSUBACK."""
    return encode_packet(kind, packet_id.to_bytes(2) + bytes(codes))


def decode_answer(packet: bytes) -> int:
    """The packet identifier of a PUBACK, PUBREC, PUBREL, PUBCOMP or UNSUBACK, which hold nothing else."""
    fields = Fields(packet)
    if fields.remaining != 2:
        raise ProtocolError("an MQTT acknowledgement has the wrong length")
    return fields.packet_id()


def encode_connack(code: int) -> bytes:
    return encode_packet(PacketType.CONNACK, bytes([0, code]))


def _sized(value: str | bytes) -> bytes:
    data = value.encode() if isinstance(value, str) else value
    return len(data).to_bytes(2) + data


def encode_plain_publish(topic: str, payload: bytes) -> bytes:
    """QoS 0, not retained. This and `split_plain_publish` run for each site of a fan-out, so they are lean."""
    name = topic.encode()
    length = 2 + len(name) + len(payload)
    if 0x80 <= length < 0x4000:
        return _TWO_BYTE_LENGTH_HEAD.pack(0x30, length & 0x7F | 0x80, length >> 7, len(name)) + name + payload
    return encode_packet(PacketType.PUBLISH, _sized(name) + payload)


def split_plain_publish(packet: bytes) -> tuple[str, bytes]:
    """The topic and payload of a whole PUBLISH with QoS 0, whose topic a broker has checked."""
    start = 2
    while packet[start - 1] > 0x7F:
        start += 1
    end = start + 2 + int.from_bytes(packet[start : start + 2])
    if end > len(packet):
        raise ProtocolError("an MQTT packet ends inside a field")
    return packet[start + 2 : end].decode(errors="replace"), packet[end:]


@dataclass(slots=True)
class Publish:
    topic: str
    payload: bytes
    qos: int = 0
    retain: bool = False
    packet_id: int = 0

    @classmethod
    def decode(cls, packet: bytes) -> Self:
        fields = Fields(packet)
        if (qos := fields.flags >> 1 & 3) == 3:
            raise ProtocolError("an MQTT message has QoS 3")
        if fields.flags & 0x08 and not qos:
            raise ProtocolError("an MQTT message with QoS 0 is marked as a duplicate")  # MQTT-3.3.1-2
        name = fields.topic()
        packet_id = fields.packet_id() if qos else 0
        return cls(name, fields.take(fields.remaining), qos, bool(fields.flags & 1), packet_id)

    def encode(self) -> bytes:
        body = _sized(self.topic) + (self.packet_id.to_bytes(2) if self.qos else b"") + self.payload
        return encode_packet(PacketType.PUBLISH, body, self.qos << 1 | self.retain)


@dataclass(frozen=True)
class Connect:
    client_id: str
    keepalive_s: int = 0
    will: Publish | None = None
    clean_session: bool = True
    # Mosquitto's bridges set the level's high bit, and then expect no echo of their own messages.
    bridge: bool = False

    @classmethod
    def decode(cls, packet: bytes) -> Self:
        """Take 3.1.1 and 3.1. Credentials are dropped."""
        fields = Fields(packet)
        if packet[0] >> 4 != PacketType.CONNECT or (name := fields.text()) not in ("MQTT", "MQIsdp"):
            raise ProtocolError("the first packet is no MQTT CONNECT")
        bridge, level = divmod(fields.number(1), 0x80)
        if level != (4 if name == "MQTT" else 3):
            raise UnsupportedVersion(f"the client speaks MQTT protocol level {level}; set it to MQTT 3.1.1")
        flags, keepalive_s, client_id = fields.number(1), fields.number(), fields.text()
        will_qos, has_will = flags >> 3 & 3, flags & 0x04
        if flags & 0x01 or will_qos == 3 or (flags & 0x38 and not has_will) or flags & 0xC0 == 0x40:
            raise ProtocolError(f"MQTT CONNECT has the forbidden flags 0x{flags:02x}")
        will = Publish(fields.topic(), fields.binary(), will_qos, bool(flags & 0x20)) if has_will else None
        if flags & 0x80:
            fields.text()
        if flags & 0x40:
            fields.binary()
        if fields.remaining:
            raise ProtocolError("MQTT CONNECT has bytes after its last field")
        return cls(client_id, keepalive_s, will, bool(flags & 0x02), bool(bridge))

    def encode(self) -> bytes:
        flags, payload = self.clean_session << 1, _sized(self.client_id)
        if self.will:
            flags |= 0x04 | self.will.qos << 3 | self.will.retain << 5
            payload += _sized(self.will.topic) + _sized(self.will.payload)
        header = _sized("MQTT") + bytes([4 | self.bridge << 7, flags]) + self.keepalive_s.to_bytes(2)
        return encode_packet(PacketType.CONNECT, header + payload)


@dataclass(frozen=True)
class Subscription:
    """SUBSCRIBE, or UNSUBSCRIBE, where each QoS is 0."""

    kind: PacketType
    packet_id: int
    filters: list[tuple[str, int]]

    @classmethod
    def decode(cls, packet: bytes) -> Self:
        fields = Fields(packet)
        kind, packet_id = PacketType(packet[0] >> 4), fields.packet_id()
        filters: list[tuple[str, int]] = []
        while fields.remaining or not filters:
            filters.append((fields.text(), fields.number(1) if kind is PacketType.SUBSCRIBE else 0))
            if filters[-1][1] > 2:
                raise ProtocolError("an MQTT subscription asks for a QoS above 2")
        return cls(kind, packet_id, filters)

    def encode(self) -> bytes:
        with_qos = self.kind is PacketType.SUBSCRIBE
        entries = (_sized(name) + (bytes([qos]) if with_qos else b"") for name, qos in self.filters)
        return encode_packet(self.kind, self.packet_id.to_bytes(2) + b"".join(entries))


def is_filter(topic_filter: str) -> bool:
    """Whether wildcards stand only where section 4.7.1 allows them."""
    *inner, last = topic_filter.split("/")
    plain = [level for level in inner if level != "+"] + ([] if last in ("+", "#") else [last])
    return bool(topic_filter) and not any("#" in level or "+" in level for level in plain)


def matches(topic_filter: str, topic: str) -> bool:
    wanted, levels = topic_filter.split("/"), topic.split("/")
    if wanted[-1] == "#":
        wanted = wanted[:-1]
        levels = levels[: len(wanted)]
    return len(wanted) == len(levels) and all(each in ("+", level) for each, level in zip(wanted, levels, strict=True))
