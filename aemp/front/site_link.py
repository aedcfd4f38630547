"""One site's tunnels at a front, within that site's limits."""

import asyncio
import logging
from collections import Counter
from collections.abc import Awaitable, Callable
from functools import partial

from ...base.errors import LinkError, ProtocolError, SmgwkitError
from ...link.clock import Clock, Timer
from ...link.rate import TokenBucket, backed_off_s
from ...link.tunnel.channel import Channel, LinkTimeout
from ...wire import mqtt
from ..broker.bus import Bus
from .config import FrontLimits
from .guard import Guard

log = logging.getLogger(__name__)

_MAX_HELD_BYTES = 262_144
_THROTTLE_S = 0.1
_FIRST_RESEND_S, _LONGEST_RESEND_S = 60.0, 1800.0
_ACCEPTED, _UNACCEPTABLE_VERSION, _IDENTIFIER_REJECTED, _SERVER_UNAVAILABLE = 0, 1, 2, 3


class Account:
    """What a site's tunnels share, so that a new one escapes no limit."""

    def __init__(
        self, name: str, limits: FrontLimits, clock: Clock, counts: Counter[str], on_subscribed: Callable[[str], object]
    ) -> None:
        self.name = name
        self.limits = limits
        self.on_subscribed = on_subscribed
        self.packets = TokenBucket(limits.packets_per_second, limits.burst_packets)
        self.retained: dict[str, bytes] = {}
        self.links: list[Link] = []
        self._clock = clock
        self._counts = counts
        self._warnings = TokenBucket(per_second=1 / 60, burst=10)
        self._resend_wait_s = _FIRST_RESEND_S
        self._resent_s = clock.monotonic_s()

    def deliver(self, topic: str, payload: bytes) -> None:
        for link in self.links:
            if link.guard and link.guard.wants(topic):
                if topic.endswith("/down/prices"):
                    link.guard.offer_bulk(topic, payload)
                    link.flush(link.guard)
                else:
                    link.write(mqtt.encode_plain_publish(topic, payload))

    def deliver_own(self, message: mqtt.Publish, but: "Link | None") -> None:
        for link in self.links:
            if link.guard and link is not but and link.guard.wants(message.topic):
                link.write(link.guard.encode_own(message))

    @property
    def takes_pieces(self) -> bool:
        """All of a site's tunnels get the same messages, so one plain client decides for them all."""
        guards = [link.guard for link in self.links if link.guard]
        return bool(guards) and not any(guard.needs_whole_prices for guard in guards)

    def take_resend(self, passed_over_s: float, now_s: float) -> bool:
        """Whether to close a tunnel now for an unanswered reading. That delays commands, so it gets ever rarer."""
        if passed_over_s - self._resent_s > _LONGEST_RESEND_S:
            self._resend_wait_s = _FIRST_RESEND_S
        if now_s - passed_over_s < self._resend_wait_s:
            return False
        self._resend_wait_s, self._resent_s = backed_off_s(self._resend_wait_s, _LONGEST_RESEND_S), now_s
        return True

    def warn(self, event: str, message: str) -> None:
        self._counts[event] += 1
        if self._warnings.take(self._clock.monotonic_s()):
            log.warning("site %s: %s", self.name, message)


class Link:
    """One tunnel. It has a `guard` once its MQTT session stands. That session is always a clean one."""

    def __init__(self, account: Account, channel: Channel, bus: Bus, clock: Clock) -> None:
        self.channel = channel
        self.guard: Guard | None = None
        self._account = account
        self._limits = account.limits
        self._bus = bus
        self._clock = clock
        self._packets = mqtt.PacketReader(self._limits.max_packet_bytes)
        # The packet that a limit has stopped. Nothing more is read while there is one.
        self._waiting: bytes | None = None
        self._throttle: Timer | None = None
        self._opened_s = self._confirmed_s = clock.monotonic_s()
        self._passed_over_s: float | None = None

    async def open(self, prepare: Callable[[], Awaitable[object]], *, confirm_readings: bool) -> bool:
        """Answer the site's CONNECT, once `prepare` has succeeded. False if the site leaves before."""
        try:
            if (request := await self._read_connect()) is None:
                return False
            if not (request.client_id or request.clean_session):  # MQTT-3.1.3-8
                self.write(mqtt.encode_connack(_IDENTIFIER_REJECTED))
                raise ProtocolError("the site asks for a lasting MQTT session, but gives no client id")
            await prepare()
        except (mqtt.UnsupportedVersion, LinkError) as error:
            self.write(
                mqtt.encode_connack(_SERVER_UNAVAILABLE if isinstance(error, LinkError) else _UNACCEPTABLE_VERSION)
            )
            raise
        for other in self._account.links:
            if request.client_id and other.guard and other.guard.request.client_id == request.client_id:
                other.channel.close()  # MQTT-3.1.4-2, among the tunnels of one site only.
        self.guard = Guard(self._account.name, request, self._account.retained, confirm_readings=confirm_readings)
        self.write(mqtt.encode_connack(_ACCEPTED))
        return True

    async def run(self) -> None:
        self.channel.consume(self._receive)
        self._receive(b"")
        await self.channel.wait_ended()

    def end(self) -> None:
        if self._throttle:
            self._throttle.cancel()
        if self.guard:
            self.guard.end()
            self.flush(self.guard)

    def write(self, data: bytes) -> None:
        self.channel.write(data)
        if self.channel.unsent_bytes > self._limits.max_unsent_bytes:
            self.channel.abort(LinkError("the site has stopped reading"))

    def settle(self, receipt: str, *, is_done: bool) -> None:
        if self.guard:
            self._confirmed_s = self._clock.monotonic_s()
            if is_done:
                self.guard.confirm(receipt)
            elif self.guard.pass_over(receipt) and self._passed_over_s is None:
                self._passed_over_s = self._confirmed_s
            self._receive(b"")

    def repeat(self) -> None:
        if self.guard:
            self.guard.repeat()
            self.flush(self.guard)

    def sweep(self, now_s: float) -> None:
        guard, limits = self.guard, self._limits
        if guard is None:
            if now_s - self._opened_s > limits.connect_timeout_seconds:
                self.channel.close(LinkTimeout(f"no MQTT session within {limits.connect_timeout_seconds:g} s"))
        elif not self._waiting and now_s - self.channel.last_received_s > 1.5 * guard.request.keepalive_s > 0:
            self.channel.abort(LinkTimeout(f"silent past its keep-alive time of {guard.request.keepalive_s} s"))
        elif self._passed_over_s is not None and self._account.take_resend(self._passed_over_s, now_s):
            # MQTT-4.4.0-1: a client sends again only on a new connection.
            self.channel.close(LinkError("readings were not stored, and the site must connect anew to repeat them"))
        elif guard.held_bytes and now_s - self._confirmed_s >= limits.sweep_seconds:
            self.repeat()

    async def _read_connect(self) -> mqtt.Connect | None:
        while data := await self.channel.read():
            if self._packets.is_empty and data[0] != mqtt.PacketType.CONNECT << 4:
                raise ProtocolError(f"the site does not speak MQTT: it began with {data[:16]!r}")
            if packet := next(self._packets.feed(data), None):
                return mqtt.Connect.decode(packet)
        return None

    def _receive(self, data: bytes) -> None:
        guard, fault = self.guard, None
        assert guard
        try:
            packets = self._packets.feed(data)
            while not guard.said_goodbye and (packet := self._waiting or next(packets, None)):
                self._waiting = None if self._admits(packet, guard) else packet
                if self._waiting:
                    break
                guard.receive(packet)
        except SmgwkitError as error:
            fault = error
        self.flush(guard)
        if fault or guard.said_goodbye:
            self.channel.close(fault)
        elif self._waiting:
            self.channel.pause_reading()
        else:
            self.channel.resume_reading()

    def _admits(self, packet: bytes, guard: Guard) -> bool:
        if self._throttle or guard.held_bytes > _MAX_HELD_BYTES:
            return False
        cost = min(1 + len(packet) // 1024, self._limits.burst_packets)
        if self._account.packets.take(self._clock.monotonic_s(), cost):
            return True
        self._account.warn("throttled", f"sends more than {self._limits.packets_per_second:g} packets a second")
        self._throttle = self._clock.call_later(_THROTTLE_S, self._unthrottle)
        return False

    def _unthrottle(self) -> None:
        self._throttle = None
        self._receive(b"")

    def flush(self, guard: Guard) -> None:
        account = self._account
        answers, upward, own, refusals = guard.to_site, guard.to_broker, guard.to_own_tunnels, guard.refusals
        guard.to_site, guard.to_broker, guard.to_own_tunnels, guard.refusals = [], [], [], []
        if answers:
            self.write(b"".join(answers))
        for message in upward:
            if message.answer:
                taken = self._bus.publish_confirmed(message.topic, message.payload)
                taken.add_done_callback(partial(self._pass_answer, message.answer))
            else:
                self._bus.publish_soon(message.topic, message.payload)
        for message in own:
            account.deliver_own(message, but=self if guard.request.bridge else None)
        for refusal in refusals:
            account.warn("refused", refusal)
        if guard.newly_subscribed:
            guard.newly_subscribed = False
            account.on_subscribed(account.name)

    def _pass_answer(self, answer: bytes, taken: asyncio.Future[bool]) -> None:
        if taken.result():
            self.write(answer)
        else:  # A client sends again only on a new connection.
            self.channel.close(LinkError("the broker did not take a message"))
