"""An MQTT 3.1.1 client on a channel: paho does the protocol, the channel and the clock do the I/O."""

import asyncio
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Self

from paho.mqtt import client as paho
from paho.mqtt.enums import CallbackAPIVersion
from paho.mqtt.reasoncodes import ReasonCode

from ...base.errors import LinkError, ProtocolError, SmgwkitError
from ...wire.mqtt import PINGREQ, Fields, PacketReader, PacketType
from ..clock import Clock, Timer
from .channel import OPEN_TIMEOUT_S, Channel, LinkTimeout

MAX_PACKET_BYTES = 1 << 20
_ANSWERS = {
    PacketType.PUBACK,
    PacketType.PUBREC,
    PacketType.PUBCOMP,
    PacketType.SUBACK,
    PacketType.UNSUBACK,
    PacketType.PINGRESP,
}


@dataclass(frozen=True)
class Delivery:
    topic: str
    payload: bytes
    retained: bool
    # Sends the PUBACK, where the session was opened with `manual_ack`.
    acknowledge: Callable[[], object]


class _ChannelSocket:
    """The few socket calls that paho makes."""

    def __init__(self, channel: Channel) -> None:
        self.channel = channel
        self.unread = memoryview(b"")

    def recv(self, count: int) -> bytes:
        if not self.unread:
            raise BlockingIOError
        data, self.unread = bytes(self.unread[:count]), self.unread[count:]
        return data

    def send(self, data: bytes) -> int:
        self.channel.write(bytes(data))
        return len(data)

    def setblocking(self, _flag: bool) -> None: ...

    def close(self) -> None: ...


class _Client(paho.Client):
    channel_socket: _ChannelSocket

    def _create_socket(self) -> Any:
        return self.channel_socket


class MqttSession:
    """One connection to a broker. It never reconnects: its owner opens a new one on a new channel.

    `on_message` runs inside the socket's callback, so it must be quick and must not raise.
    """

    def __init__(
        self, channel: Channel, clock: Clock, client: _Client, on_message: Callable[[Delivery], object]
    ) -> None:
        self.channel = channel
        self.session_present = False
        self._clock = clock
        self._client = client
        self._on_message = on_message
        self._socket = client.channel_socket = _ChannelSocket(channel)
        self._packets = PacketReader(MAX_PACKET_BYTES)
        self._answers: dict[int, asyncio.Future[bool]] = {}
        self._arrived: list[paho.MQTTMessage] = []
        self._refusal = ""
        self._is_accepted = False
        self._keepalive: Timer | None = None
        self._pinged_at_bytes = -1
        client.on_connect = self._connected
        client.on_message = lambda _client, _data, message: self._arrived.append(message)
        client.on_publish = lambda _client, _data, packet_id, _code, _properties: self._answer(packet_id, True)
        client.on_subscribe = lambda _client, _data, packet_id, codes, _properties: self._answer(
            packet_id, not any(code.is_failure for code in codes)
        )

    @classmethod
    async def open(
        cls,
        channel: Channel,
        clock: Clock,
        client_id: str,
        on_message: Callable[[Delivery], object],
        *,
        keepalive_s: int = 60,
        clean_session: bool = True,
        manual_ack: bool = False,
        username: str | None = None,
        password: str | None = None,
        will: tuple[str, bytes] | None = None,
    ) -> Self:
        """Connect, and wait for the broker's consent. A silent link is noticed within twice `keepalive_s`."""
        client = _Client(CallbackAPIVersion.VERSION2, client_id, clean_session, reconnect_on_failure=False)
        client.manual_ack_set(manual_ack)
        client.max_inflight_messages = 0
        if username is not None:
            client.username_pw_set(username, password)
        if will:
            client.will_set(*will, qos=1)
        session = cls(channel, clock, client, on_message)
        accepted = session._expect(0)
        client.connect("channel", keepalive=keepalive_s)
        channel.consume(session._receive)
        channel.on_close(session._closed)
        try:
            await session._require(accepted, "the connection")
        except BaseException:
            channel.close()
            raise
        if keepalive_s:
            session._keepalive = clock.call_later(keepalive_s, lambda: session._ping(keepalive_s))
        return session

    async def subscribe(self, *filters: str, qos: int = 1) -> None:
        """Messages arrive with QoS 1 at most."""
        _, packet_id = self._client.subscribe([(each, min(qos, 1)) for each in filters])
        await self._require(self._expect(packet_id), f"the subscription to {', '.join(filters)}")

    def publish(self, topic: str, payload: bytes, *, qos: int = 1, retain: bool = False) -> asyncio.Future[bool]:
        """Send at once. The future, which may be ignored, tells whether the broker took the message."""
        sent = None if self.channel.closing else self._client.publish(topic, payload, qos, retain)
        if sent and qos and sent.rc == paho.MQTT_ERR_SUCCESS:
            return self._expect(sent.mid)
        result: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        result.set_result(sent is not None and sent.rc == paho.MQTT_ERR_SUCCESS)
        return result

    def close(self) -> None:
        if not self.channel.closing:
            self._client.disconnect()
            self.channel.close()

    def _receive(self, data: bytes) -> None:
        try:
            for packet in self._packets.feed(data):
                if self.channel.closing:
                    return
                self._handle(packet)
        except SmgwkitError as error:
            self.channel.abort(error)

    def _handle(self, packet: bytes) -> None:
        self._check(packet)
        self._socket.unread = memoryview(packet)
        try:
            outcome = self._client.loop_read()
            arrived = [(message.topic, message) for message in self._arrived]
        except Exception as error:  # paho lets struct, index and Unicode errors out for malformed packets.
            raise ProtocolError(f"the broker sent a malformed MQTT packet of type {packet[0] >> 4}") from error
        self._arrived.clear()
        if outcome != paho.MQTT_ERR_SUCCESS:
            raise ProtocolError(self._refusal or f"the peer does not speak MQTT 3.1.1: {paho.error_string(outcome)}")
        for topic, message in arrived:
            acknowledge = partial(self._client.ack, message.mid, message.qos)
            self._on_message(Delivery(topic, bytes(message.payload), bool(message.retain), acknowledge))

    def _check(self, packet: bytes) -> None:
        """What paho lets pass, though the standard has the receiver close the connection."""
        kind = packet[0] >> 4
        if kind == PacketType.PUBLISH and self._is_accepted:
            if packet[0] & 0x04:  # paho would keep each such message until a release that need never come.
                raise ProtocolError("the broker sent a message with a higher QoS than was subscribed")
        elif kind not in (_ANSWERS if self._is_accepted else (PacketType.CONNACK,)):
            raise ProtocolError(f"the peer does not speak MQTT 3.1.1: a packet of type {kind} has no place here")
        else:
            Fields(packet)  # Checks the reserved flags (MQTT-2.2.2-2).

    def _connected(self, _client: object, _data: object, flags: paho.ConnectFlags, code: ReasonCode, _: object) -> None:
        if code.is_failure:
            self._refusal = f"the broker refused the connection: {code}"
        else:
            self.session_present, self._is_accepted = flags.session_present, True
            self._answer(0, True)

    def _expect(self, packet_id: int | None) -> asyncio.Future[bool]:
        answer: asyncio.Future[bool] = asyncio.get_running_loop().create_future()
        if packet_id is None or self.channel.closing:
            answer.set_result(False)
        else:
            self._answers[packet_id] = answer
        return answer

    def _answer(self, packet_id: int, granted: bool) -> None:
        if (answer := self._answers.pop(packet_id, None)) and not answer.done():
            answer.set_result(granted)

    async def _require(self, answer: asyncio.Future[bool], what: str) -> None:
        try:
            async with self._clock.timeout(OPEN_TIMEOUT_S):
                granted = await answer
        except TimeoutError:
            raise LinkTimeout(f"the broker did not answer {what} within {OPEN_TIMEOUT_S:g} s") from None
        if not granted:
            verb = "was lost before the broker answered" if self.channel.closing else "stands, but the broker refused"
            raise self.channel.error or LinkError(f"the link {verb} {what}")

    def _ping(self, keepalive_s: int) -> None:
        """paho would time this on the real clock, so the ping is ours."""
        if self.channel.closing:
            return
        if self.channel.received_bytes == self._pinged_at_bytes:
            self.channel.abort(LinkTimeout(f"the broker did not answer a ping within {keepalive_s} s"))
            return
        self._pinged_at_bytes = self.channel.received_bytes
        self.channel.write(PINGREQ)
        self._keepalive = self._clock.call_later(keepalive_s, lambda: self._ping(keepalive_s))

    def _closed(self) -> None:
        if self._keepalive:
            self._keepalive.cancel()
        for packet_id in list(self._answers):
            self._answer(packet_id, False)
