"""MQTT 3.1, 3.1.1 and 5, as the device's broker or as its client.

Our messages are random bytes, never retained, on a topic of our own. A receiver must acknowledge them whether it has
subscribed or not (MQTT-4.5.0-2), and it can do so only if it has kept its place in the stream.
"""

from typing import Any

from paho.mqtt.packettypes import PacketTypes
from paho.mqtt.properties import Properties

from ....base.errors import ProtocolError
from ....wire.mqtt import PINGRESP, Fields, PacketReader, PacketType, encode_answer, encode_packet, packet_sizes
from ..examining.encounter import MAX_RECEIVED_BYTES, Encounter
from ..examining.examiner import Examiner
from ..examining.terms import Failed, NotTested
from .talk import Again, Ended, Known, Say, Silent, Talk

_QOS_1 = 2
_OTHER_VERSION = (0x01, 0x84)
_ASSIGNED_CLIENT_ID = b"\x12"


def is_connect(data: bytes) -> bool:
    return data[:1] == b"\x10" and (b"\0\4MQTT" in data[:11] or b"\0\6MQIsdp" in data[:13])


def _sized(data: bytes) -> bytes:
    return len(data).to_bytes(2) + data


def _properties(fields: Fields, kind: int) -> Properties:
    if (sizes := packet_sizes(b"\0" + (start := fields.take(1)))) is None:
        sizes = packet_sizes(b"\0" + (start := start + fields.take(1)))
    if sizes is None:
        raise ProtocolError("its MQTT properties are longer than 16 KiB")
    properties: Any = Properties(kind)
    try:
        return properties.unpack(start + fields.take(sizes[1]))[0]
    except Exception as error:  # paho lets struct, index and Unicode errors out.
        raise ProtocolError("its MQTT properties are malformed") from error


class _Mqtt(Talk):
    proof = "each message was acknowledged"

    def __init__(self, examiner: Examiner, met: Encounter, known: Known) -> None:
        super().__init__(examiner, met, known)
        self._topic = f"smgwkit/check/{self.rng.randbytes(4).hex()}".encode()
        self._packets = PacketReader(MAX_RECEIVED_BYTES)
        self._packet_id = self.rng.randrange(0x100, 0x4000)
        self._window = 0xFFFF
        self._unanswered: set[int] = set()
        self._forgiven: set[int] = set()
        self._payloads: set[bytes] = set()
        self._farewell = ""
        self._is_prepared = False

    @property
    def owed(self) -> int:
        return len(self._unanswered)

    @property
    def _no_properties(self) -> bytes:
        return b"\0" if self.known.mqtt_level == 5 else b""

    async def prepare(self) -> None:
        if self._is_prepared:
            return
        self.small_bytes = min(self.small_bytes, self.max_bytes or self.small_bytes)
        for size_bytes in (0, self.small_bytes):
            made = self.message(size_bytes)
            try:
                await self.exchange(made)
            except (Ended, Silent) as absence:
                self.known.is_mute = isinstance(absence, Silent) and isinstance(self, Broker)
                raise NotTested(
                    f"its application does not acknowledge a message of {len(made)} bytes to smgwkit/check/#: {absence}"
                ) from None
        self._is_prepared = True

    def message(self, size_bytes: int) -> bytes:
        self._packet_id += 1
        self._unanswered.add(self._packet_id)
        head = _sized(self._topic) + self._packet_id.to_bytes(2) + self._no_properties
        length_bytes = 1 + (size_bytes > 0x81) + (size_bytes > 0x4002)
        payload = self.rng.randbytes(max(1, size_bytes - 1 - length_bytes - len(head)))
        self._payloads.add(payload)
        if len(self._unanswered) <= self._window:
            return encode_packet(PacketType.PUBLISH, head + payload, _QOS_1)
        # Past its Receive Maximum only QoS 0 is allowed. The next message with an answer shows the stream's state.
        self._unanswered.remove(self._packet_id)
        self._payloads.add(payload := payload + bytes(2))
        return encode_packet(PacketType.PUBLISH, _sized(self._topic) + self._no_properties + payload)

    def forgive(self) -> bool:
        self._forgiven |= self._unanswered
        self._unanswered.clear()
        return True

    def hear(self, data: bytes) -> None:
        try:
            for packet in self._packets.feed(data):
                self._take(packet[0] >> 4, Fields(packet))
        except ProtocolError as error:
            if not self._is_prepared:
                raise NotTested(f"what it sent is not MQTT: {error}") from None
            raise Failed(f"what it sent is no longer MQTT: {error}") from None

    def _take(self, kind: int, fields: Fields) -> None:
        if kind == PacketType.PUBLISH:
            self._take_message(fields)
        elif kind == PacketType.PUBACK:
            if (packet_id := fields.packet_id()) not in self._unanswered | self._forgiven:
                raise Failed(f"it acknowledged the packet id {packet_id}, for which no answer was due")
            self._unanswered.discard(packet_id)
            self._forgiven.add(packet_id)
        elif kind == PacketType.PUBREL:
            self.answer(encode_answer(PacketType.PUBCOMP, fields.packet_id()))
        elif kind == PacketType.PINGREQ:
            self.answer(PINGRESP)
        elif kind == PacketType.DISCONNECT:
            reason = fields.number(1) if fields.remaining else 0
            if self._is_prepared and reason in (0x81, 0x82):
                raise Failed(f"it took valid MQTT for malformed: DISCONNECT with the reason {reason:#04x}")
            self._farewell = f"it sent DISCONNECT with the reason {reason:#04x}"

    def absence(self, waited_s: float) -> Failed:
        if self._farewell and self._is_prepared:
            raise NotTested(self._farewell)
        return super().absence(waited_s)

    def _take_message(self, fields: Fields) -> None:
        topic, qos = fields.binary(), fields.flags >> 1 & 3
        if qos:
            self.answer(encode_answer(PacketType.PUBACK if qos == 1 else PacketType.PUBREC, fields.packet_id()))
        if topic != self._topic:
            return
        if self._no_properties:
            _properties(fields, PacketTypes.PUBLISH)
        if fields.take(fields.remaining) not in self._payloads:
            raise Failed("a message that came back differs from what we sent")
        self.proof = "each message was acknowledged, and those that came back were unchanged"

    def _take_limits(self, properties: Properties) -> None:
        self.max_bytes = getattr(properties, "MaximumPacketSize", None)
        self._window = getattr(properties, "ReceiveMaximum", self._window)
        if hasattr(properties, "AuthenticationMethod") or getattr(properties, "MaximumQoS", 1) == 0:
            raise NotTested("it needs extended authentication, or takes only QoS 0")


class Broker(_Mqtt):
    """For a device that has sent CONNECT."""

    title = "MQTT, as a client"
    small_bytes = 200  # The smallest common clients have a buffer of 256 bytes.

    def __init__(self, examiner: Examiner, met: Encounter, known: Known) -> None:
        super().__init__(examiner, met, known)
        self._has_connected = self._needs_id = False
        self._heard_packets = 0

    async def greet(self, early: Say | None = None) -> str:
        if early:
            early(self._connack())
        if not await self.wait(lambda: self._has_connected, self.answer_s):
            absence = self.absence(self.answer_s)
            raise absence if early else NotTested(f"this time it sent no CONNECT: {absence}")
        if not early:
            self.answer(self._connack())
        # What it sends without waiting for CONNACK proves nothing.
        unasked = sum(each[0] >> 4 != PacketType.PINGREQ for each in self._first_packets())
        if await self.wait(lambda: self._heard_packets > max(1, unasked), self.settle_s):
            return "it went on after our CONNACK"
        if self._farewell:
            raise NotTested(f"after our CONNACK, {self._farewell}")
        if self.met.ended:
            raise Failed(f"after our CONNACK of {len(self._connack())} bytes, {self.absence(0)}")
        await self.prepare()
        return "it acknowledged a message"

    async def open_unanswered(self) -> None:
        await self.wait(lambda: self._has_connected, self.answer_s)
        self.answer(self._connack())
        await self.pause()
        await self.wait(lambda: True, 0)

    def _first_packets(self) -> list[bytes]:
        try:
            return list(PacketReader(MAX_RECEIVED_BYTES).feed(self.known.first_bytes))
        except ProtocolError as error:
            raise NotTested(f"what it sent is not MQTT: {error}") from None

    def _connack(self) -> bytes:
        properties = b""
        if self._no_properties:
            name = _ASSIGNED_CLIENT_ID + _sized(b"smgwkit") if self._needs_id else b""
            properties = bytes([len(name)]) + name
        return encode_packet(PacketType.CONNACK, bytes(2) + properties)

    def _take(self, kind: int, fields: Fields) -> None:
        # Giving up, or keeping alive, is no sign that it has read anything.
        self._heard_packets += kind not in (PacketType.PINGREQ, PacketType.DISCONNECT)
        if kind == PacketType.CONNECT:
            fields.binary()
            self.known.mqtt_level = fields.take(4)[0] & 0x7F
            if self._no_properties:
                self._take_limits(_properties(fields, PacketTypes.CONNECT))
            self._needs_id, self._has_connected = not fields.binary(), True
            if self._needs_id and self._no_properties:
                self.known.why_we_wait = "our CONNACK depends on its CONNECT, since it has no client id; give it one"
        elif kind in (PacketType.SUBSCRIBE, PacketType.UNSUBSCRIBE):
            self._grant(kind, fields)
        else:
            super()._take(kind, fields)

    def _grant(self, kind: int, fields: Fields) -> None:
        packet_id, codes = fields.packet_id(), list(self._no_properties)
        if self._no_properties:
            _properties(fields, kind)
        while fields.remaining:
            fields.binary()
            if kind == PacketType.SUBSCRIBE:
                codes.append(fields.number(1) & 3)
            elif self._no_properties:
                codes.append(0)
        self.answer(encode_answer(PacketType(kind + 1), packet_id, codes))


class Client(_Mqtt):
    """For a device that waits for CONNECT. We subscribe to our own topic, so that a broker sends each message back."""

    title = "MQTT, as a server"

    def __init__(self, examiner: Examiner, met: Encounter, known: Known) -> None:
        super().__init__(examiner, met, known)
        self._code: int | None = None

    async def greet(self, early: Say | None = None) -> str:
        clean_session, keepalive_s = 2, 120
        head = _sized(b"MQTT") + bytes([self.known.mqtt_level, clean_session]) + keepalive_s.to_bytes(2)
        client_id = _sized(b"smgwkit" + self._topic[-8:])
        (early or self.answer)(encode_packet(PacketType.CONNECT, head + self._no_properties + client_id))
        if not await self.wait(lambda: self._code is not None, self.answer_s):
            raise Failed(f"our CONNECT got no CONNACK: {self.absence(self.answer_s)}")
        if self._code in _OTHER_VERSION and self.known.mqtt_level == 4:
            self.known.mqtt_level = 5
            raise Again("it refuses MQTT 3.1.1")
        return f"it answered our CONNECT with the code {self._code:#04x}"

    async def prepare(self) -> None:
        if self._code:
            raise NotTested(f"the broker refuses us with the CONNACK code {self._code:#04x}; allow an anonymous login")
        self.answer(encode_packet(PacketType.SUBSCRIBE, b"\0\1" + self._no_properties + _sized(self._topic) + b"\0"))
        await self.pause()
        await super().prepare()

    def _take(self, kind: int, fields: Fields) -> None:
        if self._code is not None:
            super()._take(kind, fields)
        elif kind != PacketType.CONNACK:
            raise NotTested("it did not answer as an MQTT server; if it is a slow client, raise --settle")
        else:
            self._code = fields.take(2)[1]
            if self._no_properties and fields.remaining:
                self._take_limits(_properties(fields, PacketTypes.CONNACK))
