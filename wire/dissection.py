"""Describing one direction of a tunnel in words, for a trace. Nothing here raises for bad bytes."""

import re
from collections.abc import Iterator
from typing import NamedTuple

from ..base.errors import ProtocolError
from .mqtt import Connect, PacketReader, PacketType, Publish, Subscription
from .socks.frames import SOCKS_VERSION, FrameReader, Reply, SocksRefusal, State, parse_reply, parse_request
from .tls.client_hello import MAX_HELLO_BYTES, parse_client_hello
from .tls.names import alert_name, group_name, suite_name, version_name

CHANGE_CIPHER_SPEC, ALERT, HANDSHAKE, APPLICATION_DATA = 20, 21, 22, 23
_MAX_MQTT_BYTES = 1 << 24
_HTTP_LINE = re.compile(rb"(?:[A-Z]{3,7} [^ ?\r\n]{1,200}(?=\S* HTTP/1\.[01]\r\n))|HTTP/1\.[01] \d{3}")
_HANDSHAKE_MESSAGES = {
    1: "ClientHello",
    2: "ServerHello",
    4: "NewSessionTicket",
    11: "Certificate",
    12: "ServerKeyExchange",
    13: "CertificateRequest",
    14: "ServerHelloDone",
    15: "CertificateVerify",
    16: "ClientKeyExchange",
}


class Line(NamedTuple):
    layer: str
    summary: str
    payload: bytes = b""


class RecordReader:
    """Cuts a TLS byte stream into records, each with its header. It stops for good at anything that is not TLS."""

    def __init__(self) -> None:
        self._buffer = bytearray()
        self.lost = False

    def feed(self, data: bytes) -> list[bytes]:
        records: list[bytes] = []
        buffer = self._buffer
        buffer += b"" if self.lost else data
        while buffer and not self.lost:
            self.lost = not CHANGE_CIPHER_SPEC <= buffer[0] <= APPLICATION_DATA
            if self.lost or len(buffer) < (size := 5 + int.from_bytes(buffer[3:5])):
                break
            records.append(bytes(buffer[:size]))
            del buffer[:size]
        return records


class WireDissector:
    """What anyone on the wire can see: the SOCKS greeting, frames, and the TLS records that are in clear."""

    def __init__(self, *, socks: bool, from_client: bool) -> None:
        self._from_client = from_client
        self._greeting: bytes | None = b"" if socks else None
        self._frames = FrameReader() if socks else None
        self._records = RecordReader()
        self._messages = b""
        self._encrypted = False

    def feed(self, data: bytes) -> Iterator[Line]:
        if self._greeting is not None:
            seen = self._greeting = self._greeting + data
            if len(seen) < 2 or len(seen) < (size := 2 + seen[1] if self._from_client else 2):
                return
            self._greeting, data = None, seen[size:]
            methods = ", ".join(f"{method:#04x}" for method in (seen[2:size] if self._from_client else seen[1:2]))
            yield Line("socks", f"SOCKSv{seen[0]} {'offers' if self._from_client else 'picks'} method {methods}")
        if self._frames is None:
            yield from self._tls(data)
        elif not self._frames.error:
            for state, content in self._frames.feed(data):
                yield Line("frame", f"state {state:02} ({State(state).name.lower()}), {len(content)} bytes")
                yield from self._tls(content)
            if error := self._frames.error:
                yield Line("frame", str(error))

    def _tls(self, data: bytes) -> Iterator[Line]:
        for record in self._records.feed(data):
            if record[0] == ALERT:
                in_clear = len(record) == 7
                yield Line("tls", f"alert {alert_name(record[6])}" if in_clear else "alert (encrypted)")
            elif record[0] != HANDSHAKE:
                self._encrypted = True
            elif not self._encrypted and len(self._messages) < 2 * MAX_HELLO_BYTES:
                self._messages += record[5:]
                while len(self._messages) >= (size := 4 + int.from_bytes(self._messages[1:4])):
                    message, self._messages = self._messages[:size], self._messages[size:]
                    yield Line("tls", _describe_handshake(message))


def _describe_handshake(message: bytes) -> str:
    name = _HANDSHAKE_MESSAGES.get(message[0], f"handshake message {message[0]}")
    if name != "ClientHello" or len(message) > MAX_HELLO_BYTES:
        return name
    try:
        hello = parse_client_hello(b"\x16\x03\x03" + len(message).to_bytes(2) + message)
    except ProtocolError:
        hello = None
    if hello is None:
        return f"{name} (malformed)"
    offers = {
        "versions": " ".join(map(version_name, hello.versions)),
        "server name": hello.server_name,
        "suites": " ".join(map(suite_name, hello.suites)),
        "groups": " ".join(map(group_name, hello.groups)),
    }
    return f"{name}: " + "; ".join(f"{what} {listed}" for what, listed in offers.items() if listed)


class PlainDissector:
    """What travels inside TLS: the SOCKS request or reply, then MQTT, HTTP or bytes of an unknown kind."""

    def __init__(self, *, socks: bool, from_client: bool) -> None:
        self._from_client = from_client
        self._socks_message: bytes | None = b"" if socks else None
        self._mqtt: PacketReader | None = None
        self._begun = False

    def feed(self, data: bytes) -> Iterator[Line]:
        while data and self._socks_message is not None:
            self._socks_message += data
            if (described := self._describe_socks(self._socks_message)) is None:
                return
            summary, used = described
            is_options = self._socks_message[0] != SOCKS_VERSION
            data, self._socks_message = self._socks_message[used:], b"" if is_options else None
            yield Line("socks", summary)
        if data and self._socks_message is None:
            yield from self._application(data)

    def _describe_socks(self, message: bytes) -> tuple[str, int] | None:
        if message and message[0] != SOCKS_VERSION:  # Only two options exist, so no list of them begins with 5.
            return f"options: {message[1 : 1 + message[0]].hex(' ') or 'none'}", 1 + message[0]
        try:
            if self._from_client:
                request = parse_request(message)
                return request and (f"CONNECT {request[0]}", request[1])
            used = parse_reply(message)
            return None if used is None else ("reply 0x00 (succeeded)", used)
        except SocksRefusal as refusal:
            if self._from_client:
                return f"bad request: {refusal}", len(message)
            name = Reply(refusal.reply).name.lower().replace("_", " ") if refusal.reply <= max(Reply) else "unknown"
            return f"reply {refusal.reply:#04x} ({name})", len(message)

    def _application(self, data: bytes) -> Iterator[Line]:
        if not self._begun and data[0] in (PacketType.CONNECT << 4, PacketType.CONNACK << 4):
            self._mqtt = PacketReader(_MAX_MQTT_BYTES)
        self._begun = True
        if self._mqtt:
            try:
                yield from map(_describe_mqtt, self._mqtt.feed(data))
            except ProtocolError as error:
                self._mqtt = None
                yield Line("data", f"no longer MQTT: {error}")
        elif first_line := _HTTP_LINE.match(data):
            yield Line("http", first_line[0].decode("latin-1"))
        else:
            yield Line("data", f"{len(data)} bytes", data)


def _describe_mqtt(packet: bytes) -> Line:
    if not PacketType.CONNECT <= packet[0] >> 4 <= PacketType.DISCONNECT:
        return Line("mqtt", f"packet of type {packet[0] >> 4}")
    kind = PacketType(packet[0] >> 4)
    try:
        if kind is PacketType.PUBLISH:
            message = Publish.decode(packet)
            number = f"id {message.packet_id}, " if message.qos else ""
            details = f"QoS {message.qos}, {number}{'retained, ' * message.retain}{len(message.payload)} bytes"
            return Line("mqtt", f"PUBLISH {message.topic} ({details})", message.payload)
        if kind is PacketType.PUBACK:
            return Line("mqtt", f"PUBACK id {int.from_bytes(packet[2:4])}")
        if kind is PacketType.CONNECT:
            return Line("mqtt", f"CONNECT {Connect.decode(packet).client_id}")
        if kind in (PacketType.SUBSCRIBE, PacketType.UNSUBSCRIBE):
            return Line("mqtt", f"{kind.name} {', '.join(name for name, _ in Subscription.decode(packet).filters)}")
    except ProtocolError as error:
        return Line("mqtt", f"{kind.name} ({error})")
    return Line("mqtt", f"CONNACK code {packet[3]}" if kind is PacketType.CONNACK and packet[3:] else kind.name)
