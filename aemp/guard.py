"""What passes between one site's MQTT client and the broker. No I/O: packets go in, and packets come out.

The site sees `sites/<site>/...` as it is. Any topic outside `sites/` is its own too: on the broker that lies below
`private/<site>/`.
"""

import hashlib
from collections import deque
from dataclasses import dataclass, replace

from ..base.errors import LinkError, ProtocolError
from ..wire import mqtt
from ..wire.messages import Flexibility, Status, topic
from ..wire.mqtt import Connect, Fields, PacketType, Publish, Subscription

MAX_FILTERS = 32
MAX_RETAINED_TOPICS = 32
MAX_TOPIC_BYTES = 512
CONFIRMED_KINDS = (Status.kind, Flexibility.kind)


def receipt_for(payload: bytes) -> str:
    """Names a reading when the aEMP tells a front that it is stored."""
    return hashlib.blake2b(payload, digest_size=8).hexdigest()


def confine_filter(site: str, topic_filter: str) -> list[str]:
    """The broker's filters for as much of `topic_filter` as is the site's own. None is, for a foreign one."""
    if not mqtt.is_filter(topic_filter) or topic_filter[0] == "$" or len(topic_filter.encode()) > MAX_TOPIC_BYTES:
        return []
    first, *rest = topic_filter.split("/")
    confined = [] if first == "sites" else [f"private/{site}/{topic_filter}"]
    if first == "#" or (first in ("sites", "+") and rest == ["#"]):
        confined.append(f"sites/{site}/#")
    elif first in ("sites", "+") and len(rest) > 1 and rest[0] in (site, "+"):
        confined.append("/".join(["sites", site, *rest[1:]]))
    return confined


def confine_topic(site: str, name: str) -> str | None:
    """The broker's topic for one that the site publishes, or None if it may not."""
    if name[0] == "$" or len(name.encode()) > MAX_TOPIC_BYTES:
        return None
    if name.partition("/")[0] != "sites":
        return f"private/{site}/{name}"
    return name if name.startswith(f"sites/{site}/up/") else None


@dataclass(slots=True)
class _Held:
    packet: bytes
    receipt: str
    answer: bytes


class Guard:
    """After each call, take what has gathered in `to_site`, `to_broker` and `refusals`.

    A reading with QoS 1 or 2 is acknowledged only on `confirm`, and only one at a time is on its way. So no broker
    can lose an acknowledged one, and no site can fill the aEMP's queues.
    """

    def __init__(self, site: str, retained_topics: set[str], *, confirm_readings: bool, answer_pings: bool) -> None:
        self.to_site: list[bytes] = []
        self.to_broker: list[bytes] = []
        self.refusals: list[str] = []
        self.accepted = False
        self.newly_subscribed = False
        self.said_goodbye = False
        self.held_bytes = 0
        self._site = site
        self._retained_topics = retained_topics
        self._answer_pings = answer_pings
        self._confirmed_topics = [topic(site, "up", kind) for kind in CONFIRMED_KINDS if confirm_readings]
        self._down_prefix = f"sites/{site}/down/".encode()
        self._held: deque[_Held] | None = None
        self._filters: dict[str, list[str]] = {}
        self._subscribing: dict[int, list[tuple[int, list[str]]]] = {}
        self._unreleased: set[int] | None = None

    def connect(self, request: Connect, client_id: str) -> Connect:
        """The CONNECT for the broker. Its session is clean, so that no phase waits in a queue and grows stale."""
        will = self._confined(request.will) if request.will else None
        return Connect(client_id, 0 if self._answer_pings else request.keepalive_s, will)

    def from_site(self, packet: bytes) -> None:
        kind = packet[0] >> 4
        if kind == PacketType.PUBLISH:
            self._publish(Publish.decode(packet))
        elif kind == PacketType.SUBSCRIBE:
            self._subscribe(Subscription.decode(packet))
        elif kind == PacketType.UNSUBSCRIBE:
            self._unsubscribe(Subscription.decode(packet))
        elif kind == PacketType.PUBREL:
            packet_id = Fields(packet).packet_id()
            if self._unreleased:
                self._unreleased.discard(packet_id)
            self.to_site.append(mqtt.encode_answer(PacketType.PUBCOMP, packet_id))
        elif packet == mqtt.PINGREQ and self._answer_pings:
            self.to_site.append(mqtt.PINGRESP)
        elif packet in (mqtt.PINGREQ, mqtt.DISCONNECT):
            self.to_broker.append(packet)
            self.said_goodbye = packet == mqtt.DISCONNECT
        else:
            raise ProtocolError(f"the site sent an MQTT packet that has no place here: {packet[:4].hex(' ')}")

    def is_plain_delivery(self, data: bytes) -> bool:
        """Whether `data` is just one fresh message on a `down` topic, which passes as it is."""
        sizes = mqtt.packet_sizes(data) if data[0] == PacketType.PUBLISH << 4 else None
        return sizes is not None and sum(sizes) == len(data) and data.startswith(self._down_prefix, sizes[0] + 2)

    def from_broker(self, packet: bytes) -> None:
        kind, fields = packet[0] >> 4, Fields(packet)
        if kind == PacketType.PUBLISH:
            self._deliver(Publish.decode(packet))
        elif kind == PacketType.CONNACK:
            if code := fields.take(2)[1]:
                raise LinkError(f"the broker refused the front with code {code}; check broker.username and password")
            self.accepted = True
            self.to_site.append(mqtt.encode_connack(0))
        elif kind == PacketType.SUBACK:
            self._subscribed(fields.packet_id(), fields.take(fields.remaining))
        elif kind == PacketType.PUBACK and (packet_id := fields.packet_id()) in (self._unreleased or ()):
            self.to_site.append(mqtt.encode_answer(PacketType.PUBREC, packet_id))
        elif kind in (PacketType.PUBACK, PacketType.UNSUBACK, PacketType.PINGRESP):
            self.to_site.append(packet)

    def confirm(self, receipt: str) -> None:
        """The aEMP has stored this reading, or will never take it."""
        if self._held and self._held[0].receipt == receipt:
            done = self._held.popleft()
            self.held_bytes -= len(done.packet)
            self.to_site.append(done.answer)
            self.repeat()

    def repeat(self) -> None:
        """Pass on the reading that waits for its receipt."""
        if self._held:
            self.to_broker.append(self._held[0].packet)

    def _confined(self, message: Publish) -> Publish | None:
        name = confine_topic(self._site, message.topic)
        if name is None:
            self.refusals.append(f"may not publish to {message.topic[:100]!r}, only below sites/{self._site}/up/")
            return None
        retain = message.retain and name.startswith("private/")
        if retain and not message.payload:
            self._retained_topics.discard(name)
        elif retain and (name in self._retained_topics or len(self._retained_topics) < MAX_RETAINED_TOPICS):
            self._retained_topics.add(name)
        else:
            retain = False
        return Publish(name, message.payload, min(message.qos, 1), retain, message.packet_id)

    def _publish(self, message: Publish) -> None:
        """QoS 2 ends here and goes on as QoS 1, since not every broker has it."""
        if message.qos == 2:
            self._unreleased = self._unreleased or set()
            if message.packet_id in self._unreleased:
                return
            self._unreleased.add(message.packet_id)
        answer = mqtt.encode_answer(PacketType.PUBREC if message.qos == 2 else PacketType.PUBACK, message.packet_id)
        confined = self._confined(message)
        if confined is None:
            # MQTT 3.1.1 cannot refuse a message (MQTT-3.3.5-2), and closing would cut the site off from commands.
            self.to_site += [answer] if message.qos else []
        elif message.qos and confined.topic in self._confirmed_topics:
            held = _Held(replace(confined, qos=0).encode(), receipt_for(message.payload), answer)
            self._held = self._held or deque()
            self._held.append(held)
            self.held_bytes += len(held.packet)
            if len(self._held) == 1:
                self.repeat()
        else:
            self.to_broker.append(confined.encode())

    def _deliver(self, message: Publish) -> None:
        if message.qos:
            self.to_broker.append(mqtt.encode_answer(PacketType.PUBACK, message.packet_id))
        if message.topic.startswith(private := f"private/{self._site}/") and message.topic != private:
            self.to_site.append(
                Publish(message.topic.removeprefix(private), message.payload, 0, message.retain).encode()
            )
        elif message.topic.startswith(f"sites/{self._site}/") and not message.retain:
            self.to_site.append(Publish(message.topic, message.payload).encode())

    def _subscribe(self, request: Subscription) -> None:
        if len(request.filters) > MAX_FILTERS or len(self._subscribing) >= MAX_FILTERS:
            raise ProtocolError(f"the site asks for more than {MAX_FILTERS} subscriptions at once")
        entries: list[tuple[int, list[str]]] = []
        for name, qos in request.filters:
            has_room = name in self._filters or len(self._filters) < MAX_FILTERS
            confined = confine_filter(self._site, name) if has_room else []
            if confined:
                self._filters[name] = confined
            else:
                self.refusals.append(f"may not subscribe to {name[:100]!r}")
            entries.append((qos, confined))
        self._subscribing[request.packet_id] = entries
        if wanted := [(each, 0) for _, confined in entries for each in confined]:
            self.to_broker.append(replace(request, filters=wanted).encode())
        else:
            self._subscribed(request.packet_id, b"")

    def _subscribed(self, packet_id: int, broker_codes: bytes) -> None:
        if (entries := self._subscribing.pop(packet_id, None)) is None:
            return
        codes: list[int] = []
        for qos, confined in entries:
            own, broker_codes = broker_codes[: len(confined)], broker_codes[len(confined) :]
            granted = bool(own) and mqtt.SUBSCRIPTION_REFUSED not in own
            codes.append(min(qos, 1) if granted else mqtt.SUBSCRIPTION_REFUSED)
            self.newly_subscribed |= granted and any(map(self._reaches_down, confined))
        self.to_site.append(mqtt.encode_answer(PacketType.SUBACK, packet_id, codes))

    def _reaches_down(self, confined: str) -> bool:
        return any(mqtt.matches(confined, topic(self._site, "down", kind)) for kind in ("grid", "prices", "keys"))

    def _unsubscribe(self, request: Subscription) -> None:
        dropped = {each for name, _ in request.filters for each in self._filters.pop(name, [])}
        if unused := dropped.difference(*self._filters.values()):
            self.to_broker.append(replace(request, filters=[(each, 0) for each in sorted(unused)]).encode())
        else:
            self.to_site.append(mqtt.encode_answer(PacketType.UNSUBACK, request.packet_id))
