"""The front's side of one site's MQTT session. No I/O: packets go in, and packets and messages come out.

A site never talks to the broker itself, so its client id, credentials and filters mean nothing there.
"""

import hashlib
import re
from collections import deque
from dataclasses import dataclass

from ...base.errors import ProtocolError
from ...wire import mqtt
from ...wire.messages import Flexibility, Status, pieces_filter
from ...wire.mqtt import Connect, PacketType, Publish, Subscription

MAX_FILTERS = 32
MAX_TOPIC_BYTES = 256
MAX_RETAINED_TOPICS = 32
MAX_RETAINED_BYTES = 65_536
CONFIRMED_KINDS = (Status.kind, Flexibility.kind)
_MAX_UNRELEASED = 1000
_MAX_BULK_BYTES = 262_144
_PACKET_IDS = 0x7FFF  # So many for prices, and as many above them for a site's own messages.
_BRIDGE_STATE = "$SYS/broker/connection/"  # Every Mosquitto bridge reports here by default.
# Their senders notice a loss by themselves, so the broker need not confirm them.
_REPEATED_KINDS = ("hello", "ack", "keys", "trade")
# Some brokers close the connection for other characters, and all sites share that connection.
_SAFE_LEVELS = re.compile(r"[A-Za-z0-9._-]+(/[A-Za-z0-9._-]+){0,7}")


def receipt_for(payload: bytes) -> str:
    """Names a reading when the aEMP tells a front that it is stored."""
    return hashlib.blake2b(payload, digest_size=8).hexdigest()


def may_subscribe(site: str, topic_filter: str) -> bool:
    """Whether the filter can match a topic of the site's. However wide it is, it is offered no others."""
    if not mqtt.is_filter(topic_filter) or topic_filter[0] == "$" or len(topic_filter.encode()) > MAX_TOPIC_BYTES:
        return False
    first, *rest = topic_filter.split("/")
    return first != "sites" or (bool(rest) and rest[0] in (site, "+", "#"))


@dataclass(slots=True)
class Upward:
    topic: str
    payload: bytes
    # What to tell the site once the message is safe.
    answer: bytes | None = None
    packet_id: int | None = None


class Guard:
    """After each call, take what has gathered in `to_site`, `to_broker`, `to_own_tunnels` and `refusals`.

    A topic outside `sites/` is private: it reaches the site's own tunnels, and `retained` is shared among those.

    A reading with QoS 1 or 2 is acknowledged only on `confirm`, and only one at a time is on its way. So no broker
    can lose an acknowledged one, and no site can fill the aEMP's queues.
    """

    def __init__(self, site: str, request: Connect, retained: dict[str, bytes], *, confirm_readings: bool) -> None:
        self.request = request
        self.to_site: list[bytes] = []
        self.to_broker: list[Upward] = []
        self.to_own_tunnels: list[Publish] = []
        self.refusals: list[str] = []
        self.newly_subscribed = False
        self.said_goodbye = False
        self.held_bytes = 0
        self._site = site
        self._retained = retained
        self._confirmed_kinds = CONFIRMED_KINDS if confirm_readings else ()
        self._held: deque[Upward] = deque()
        self._filters: dict[str, int] = {}
        self._bulk: deque[bytes] = deque()
        self._bulk_bytes = self._bulk_id = self._own_id = 0
        self._is_welcomed = False
        self._wanted_topics: set[str] = set()
        self._unreleased: set[int] = set()

    def receive(self, packet: bytes) -> None:
        kind, was_just_welcomed = packet[0] >> 4, self._is_welcomed
        self._is_welcomed = False
        if kind == PacketType.PUBLISH:
            self._publish(Publish.decode(packet), was_just_welcomed)
        elif kind == PacketType.PUBACK:
            self._bulk_taken(mqtt.decode_answer(packet))
        elif kind == PacketType.SUBSCRIBE:
            self._subscribe(Subscription.decode(packet))
        elif kind == PacketType.UNSUBSCRIBE:
            request = Subscription.decode(packet)
            for name, _ in request.filters:
                self._filters.pop(name, None)
            self._wanted_topics.clear()
            self.to_site.append(mqtt.encode_answer(PacketType.UNSUBACK, request.packet_id))
        elif kind == PacketType.PUBREL:
            self._unreleased.discard(packet_id := mqtt.decode_answer(packet))
            self.to_site.append(mqtt.encode_answer(PacketType.PUBCOMP, packet_id))
        elif packet == mqtt.PINGREQ:
            self.to_site.append(mqtt.PINGRESP)
        elif packet == mqtt.DISCONNECT:
            self.said_goodbye = True
        else:
            raise ProtocolError(f"the site sent an MQTT packet that has no place here: {packet[:4].hex(' ')}")

    def wants(self, topic: str) -> bool:
        if topic in self._wanted_topics:
            return True
        wanted = any(mqtt.matches(each, topic) for each in self._filters)
        if wanted and len(self._wanted_topics) < MAX_FILTERS:
            self._wanted_topics.add(topic)
        return wanted

    @property
    def needs_whole_prices(self) -> bool:
        takes_pieces = pieces_filter(self._site) in self._filters or pieces_filter("+") in self._filters
        return not takes_pieces and self.wants(f"sites/{self._site}/down/prices")

    def offer_bulk(self, topic: str, payload: bytes) -> None:
        """With QoS 1, one message at a time is under way, so that a grid command never waits behind more than one."""
        if not self._wants_confirmed(topic):
            self.to_site.append(mqtt.encode_plain_publish(topic, payload))
        elif self._bulk_bytes < _MAX_BULK_BYTES:
            self._bulk_id = self._bulk_id % _PACKET_IDS + 1
            self._bulk.append(Publish(topic, payload, 1, packet_id=self._bulk_id).encode())
            self._bulk_bytes += len(self._bulk[-1])
            if len(self._bulk) == 1:
                self.to_site.append(self._bulk[0])

    def encode_own(self, message: Publish) -> bytes:
        """With the lower of its QoS and the granted one (MQTT-3.8.4-6). A clean session never sends it again."""
        if not (message.qos and self._wants_confirmed(message.topic)):
            return mqtt.encode_plain_publish(message.topic, message.payload)
        self._own_id = self._own_id % _PACKET_IDS + 1
        return Publish(message.topic, message.payload, 1, packet_id=_PACKET_IDS + self._own_id).encode()

    def end(self) -> None:
        """The tunnel has closed."""
        if (will := self.request.will) and not self.said_goodbye:
            self._route(will, answer=None)

    def confirm(self, receipt: str) -> None:
        """The aEMP has stored this reading, or will never take it."""
        if reading := self._release(receipt):
            self._answer(reading.answer)

    def pass_over(self, receipt: str) -> bool:
        """Go on to the next reading, and leave this one unanswered. False if it is not the one that waits."""
        if reading := self._release(receipt):
            self._unreleased.discard(reading.packet_id)  # Or a repeat with QoS 2 would be answered.
        return reading is not None

    def repeat(self) -> None:
        """Pass on the reading that waits for its receipt."""
        if self._held:
            self.to_broker.append(Upward(self._held[0].topic, self._held[0].payload))

    def _release(self, receipt: str) -> Upward | None:
        if not self._held or receipt_for(self._held[0].payload) != receipt:
            return None
        reading = self._held.popleft()
        self.held_bytes -= len(reading.topic) + len(reading.payload)
        self.repeat()
        return reading

    def _wants_confirmed(self, topic: str) -> bool:
        return any(qos and mqtt.matches(each, topic) for each, qos in self._filters.items())

    def _answer(self, answer: bytes | None) -> None:
        if answer:
            self.to_site.append(answer)

    def _bulk_taken(self, packet_id: int) -> None:
        if self._bulk and packet_id == (self._bulk_id - len(self._bulk)) % _PACKET_IDS + 1:
            self._bulk_bytes -= len(self._bulk.popleft())
            if self._bulk:
                self.to_site.append(self._bulk[0])

    def _publish(self, message: Publish, was_just_welcomed: bool) -> None:
        kind = PacketType.PUBREC if message.qos == 2 else PacketType.PUBACK
        answer = mqtt.encode_answer(kind, message.packet_id) if message.qos else None
        if message.qos == 2:
            if message.packet_id in self._unreleased:
                if all(each.answer != answer for each in self._held):
                    self._answer(answer)  # MQTT-4.3.3-2: answered again, and not passed on again.
                return
            if len(self._unreleased) >= _MAX_UNRELEASED:
                raise ProtocolError(f"the site has left {_MAX_UNRELEASED} messages with QoS 2 unfinished")
            self._unreleased.add(message.packet_id)
        if was_just_welcomed and message.topic == f"sites/{self._site}/up/hello":
            self._answer(answer)  # All that it asks for is on its way, because of the subscription.
        else:
            self._route(message, answer)

    def _route(self, message: Publish, answer: bytes | None) -> None:
        name, own = message.topic, f"sites/{self._site}/up/"
        is_private = name.partition("/")[0] != "sites" and name[0] != "$"
        kind = name[len(own) :] if name.startswith(own) else ""
        if self.request.bridge and name.startswith(_BRIDGE_STATE):
            self._answer(answer)
            return
        if len(name.encode()) > MAX_TOPIC_BYTES or not (is_private or _SAFE_LEVELS.fullmatch(kind)):
            # MQTT 3.1.1 cannot refuse a message (MQTT-3.3.5-2), and closing would cut the site off from commands.
            self.refusals.append(f"may not publish to {name[:100]!r}, only to plain names below {own}")
            self._answer(answer)
            return
        self.to_own_tunnels.append(Publish(name, message.payload, message.qos))
        if is_private:
            if message.retain:
                self._retain(name, message.payload)
            self._answer(answer)
        elif answer and kind in self._confirmed_kinds:
            self._held.append(Upward(name, message.payload, answer, message.packet_id))
            self.held_bytes += len(name) + len(message.payload)
            if len(self._held) == 1:
                self.repeat()
        elif kind in _REPEATED_KINDS:
            self.to_broker.append(Upward(name, message.payload))
            self._answer(answer)
        else:
            self.to_broker.append(Upward(name, message.payload, answer))

    def _retain(self, name: str, payload: bytes) -> None:
        self._retained.pop(name, None)
        size_bytes = len(payload) + sum(map(len, self._retained.values()))
        if len(self._retained) >= MAX_RETAINED_TOPICS or size_bytes > MAX_RETAINED_BYTES:
            self.refusals.append(f"has no room left to retain {name[:100]!r}")
        elif payload:
            self._retained[name] = payload

    def _subscribe(self, request: Subscription) -> None:
        if len(request.filters) > MAX_FILTERS:
            raise ProtocolError(f"the site asks for more than {MAX_FILTERS} subscriptions at once")
        codes: list[int] = []
        granted: list[str] = []
        for name, qos in request.filters:
            if may_subscribe(self._site, name) and (name in self._filters or len(self._filters) < MAX_FILTERS):
                self._filters[name] = qos
                granted.append(name)
                codes.append(min(qos, 1))
            else:
                self.refusals.append(f"may not subscribe to {name[:100]!r}")
                codes.append(mqtt.SUBSCRIPTION_REFUSED)
        self.to_site.append(mqtt.encode_answer(PacketType.SUBACK, request.packet_id, codes))
        for name, payload in self._retained.items():
            if any(mqtt.matches(each, name) for each in granted):
                self.to_site.append(Publish(name, payload, retain=True).encode())
        told_at_once = [f"sites/{self._site}/down/{kind}" for kind in ("grid", "prices", "keys")]
        if any(mqtt.matches(each, name) for each in granted for name in told_at_once):
            self.newly_subscribed = True
            self._is_welcomed = not self.request.bridge  # Behind a bridge, someone else says hello.
