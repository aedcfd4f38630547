"""The tunnel front: it ends gateways' tunnels, and gives each a guarded connection of its own to the broker."""

import logging
from collections import Counter
from dataclasses import dataclass, field
from typing import Protocol

from ..base.errors import LinkError, ProtocolError, RefusedError, SmgwkitError
from ..link.channel import Channel, LinkTimeout
from ..link.clock import Clock, Timer
from ..link.rate import TokenBucket
from ..link.service import Service
from ..link.tunnel import EmtEnd, EmtEndConfig
from ..wire import mqtt
from ..wire.messages import MAX_MESSAGE_BYTES
from .broker import Broker, new_client_id
from .config import FrontLimits
from .guard import Guard
from .roster import Roster

log = logging.getLogger(__name__)

_MAX_BROKER_PACKET_BYTES = 4 * MAX_MESSAGE_BYTES
_MAX_HELD_BYTES = 262_144
_TUNNEL_COST_PACKETS = 5
_THROTTLE_S = 0.1
_CONNACK_BYTES = 4
_UNACCEPTABLE_VERSION, _SERVER_UNAVAILABLE = 1, 3


class Watcher(Protocol):
    """Who is told about the front's sites."""

    def connected(self, site: str) -> None: ...

    def subscribed(self, site: str) -> None: ...

    def disconnected(self, site: str) -> None: ...


@dataclass(slots=True)
class _Account:
    """What a site's tunnels share, so that a new one escapes no limit."""

    name: str
    packets: TokenBucket
    warnings: TokenBucket = field(default_factory=lambda: TokenBucket(per_second=1 / 60, burst=10))
    retained_topics: set[str] = field(default_factory=set[str])
    links: list["_Link"] = field(default_factory=list["_Link"])
    connected: bool = False


class Front(Service):
    def __init__(
        self,
        tunnel: EmtEndConfig,
        limits: FrontLimits,
        roster: Roster,
        broker: Broker,
        watcher: Watcher,
        clock: Clock,
        *,
        confirm_readings: bool = True,
    ) -> None:
        super().__init__()
        self.end = EmtEnd(tunnel, self._serve, clock, admit=roster.site_of)
        self.counts = Counter[str]()
        self.limits = limits
        self.broker = broker
        self.watcher = watcher
        self.clock = clock
        self.confirm_readings = confirm_readings
        self._roster = roster
        self._accounts: dict[str, _Account] = {}
        roster.on_change.append(self._close_strangers)

    async def start(self) -> None:
        await self.add(self.end)
        self.spawn(self._sweep())

    def connected_sites(self) -> list[str]:
        return [name for name, account in self._accounts.items() if account.connected]

    def confirm(self, site: str, receipt: str) -> None:
        for link in list(self._accounts[site].links) if site in self._accounts else ():
            link.confirm(receipt)

    def repeat_readings(self) -> None:
        for link in self._links():
            link.repeat()

    def warn(self, account: _Account, event: str, message: object) -> None:
        self.counts[event] += 1
        if account.warnings.take(self.clock.monotonic_s()):
            log.warning("site %s: %s", account.name, message)

    def report_presence(self, account: _Account) -> None:
        connected = any(link.guard.accepted for link in account.links)
        if connected != account.connected:
            account.connected = connected
            (self.watcher.connected if connected else self.watcher.disconnected)(account.name)

    async def _serve(self, channel: Channel) -> None:
        name, limits = self._roster.site_of(channel.peer_certificate), self.limits
        if name not in self._accounts:
            self._accounts[name] = _Account(name, TokenBucket(limits.packets_per_second, limits.burst_packets))
        account = self._accounts[name]
        if not account.packets.take(self.clock.monotonic_s(), _TUNNEL_COST_PACKETS):
            self.warn(account, "throttled", "opens a tunnel while past its rate limit; closing it")
            return
        if len(account.links) >= limits.max_tunnels:
            account.links.pop(0).channel.close(LinkError(f"has more than {limits.max_tunnels} tunnels"))
        link = _Link(self, account, channel)
        account.links.append(link)
        try:
            await link.run()
        except SmgwkitError as error:
            channel.close(error)
        finally:
            link.release()
            if link in account.links:
                account.links.remove(link)
            self.report_presence(account)
        if channel.error:
            self.warn(account, "broken", f"tunnel closed: {channel.error}")

    def _links(self) -> list["_Link"]:
        return [link for account in self._accounts.values() for link in account.links]

    async def _sweep(self) -> None:
        while True:
            await self.clock.sleep(self.limits.sweep_seconds)
            now_s = self.clock.monotonic_s()
            for link in self._links():
                link.sweep(now_s)

    def _close_strangers(self) -> None:
        for name, account in self._accounts.items():
            for link in list(account.links):
                try:
                    if self._roster.site_of(link.channel.peer_certificate) != name:
                        raise RefusedError("its gateway now belongs to another site")
                except RefusedError as refusal:
                    link.channel.close(refusal)


class _Link:
    """One tunnel, and its connection to the broker."""

    def __init__(self, front: Front, account: _Account, channel: Channel) -> None:
        self.channel = channel
        self.guard = Guard(
            account.name,
            account.retained_topics,
            confirm_readings=front.confirm_readings,
            answer_pings=front.broker.embedded,
        )
        self.client_id = ""
        self._front = front
        self._account = account
        self._upstream: Channel | None = None
        self._from_site = mqtt.PacketReader(front.limits.max_packet_bytes)
        self._from_broker = mqtt.PacketReader(_MAX_BROKER_PACKET_BYTES)
        self._waiting: bytes | None = None
        self._throttle: Timer | None = None
        self._keepalive_s = 0
        self._opened_s = self._confirmed_s = front.clock.monotonic_s()

    async def run(self) -> None:
        if (request := await self._read_connect()) is None:
            return
        self.client_id, self._keepalive_s = request.client_id, request.keepalive_s
        for other in self._account.links:
            if other is not self and self.client_id and other.client_id == self.client_id:
                other.channel.close()  # MQTT-3.1.4-2, among the tunnels of one site only.
        broker = self._front.broker
        client_id = new_client_id(self._account.name)
        try:
            self._upstream = upstream = await broker.dial(client_id)
            upstream.write(self.guard.connect(request, client_id).encode(broker.username, broker.password))
            self.guard.from_broker(await upstream.read_exactly(_CONNACK_BYTES))
        except LinkError:
            self.channel.write(mqtt.encode_connack(_SERVER_UNAVAILABLE))
            raise
        upstream.on_close(lambda: self.channel.close(LinkError("the broker closed the connection")))
        self._front.report_presence(self._account)
        self._flush()
        upstream.consume(self._receive_from_broker)
        self.channel.consume(self._receive_from_site)
        self._receive_from_site(b"")
        await self.channel.wait_ended()

    async def _read_connect(self) -> mqtt.Connect | None:
        first = True
        while data := await self.channel.read():
            if first and data[0] != mqtt.PacketType.CONNECT << 4:
                raise ProtocolError(f"the site does not speak MQTT: it began with {data[:16]!r}")
            first = False
            if packet := next(self._from_site.feed(data), None):
                try:
                    return mqtt.Connect.decode(packet)
                except mqtt.UnsupportedVersion:
                    self.channel.write(mqtt.encode_connack(_UNACCEPTABLE_VERSION))
                    raise
        return None

    def release(self) -> None:
        if self._throttle:
            self._throttle.cancel()
        if self._upstream:
            self._upstream.close()

    def confirm(self, receipt: str) -> None:
        self.guard.confirm(receipt)
        self._confirmed_s = self._front.clock.monotonic_s()
        self._flush()
        if self._waiting and not self._throttle:
            self._receive_from_site(b"")

    def repeat(self) -> None:
        self.guard.repeat()
        self._flush()

    def sweep(self, now_s: float) -> None:
        limits = self._front.limits
        if not self.guard.accepted and now_s - self._opened_s > limits.connect_timeout_seconds:
            self.channel.close(LinkTimeout(f"no MQTT session within {limits.connect_timeout_seconds:g} s"))
            self.release()
        elif self._keepalive_s and not self._waiting and now_s - self.channel.last_received_s > 1.5 * self._keepalive_s:
            self.channel.abort(LinkTimeout(f"silent past its keep-alive time of {self._keepalive_s} s"))
        elif self.guard.held_bytes and now_s - self._confirmed_s >= limits.sweep_seconds:
            self.repeat()

    def _receive_from_site(self, data: bytes) -> None:
        try:
            packets = self._from_site.feed(data)
            while not self.guard.said_goodbye and (packet := self._waiting or next(packets, None)):
                if not self._admits(packet):
                    self._waiting = packet
                    self.channel.pause_reading()
                    break
                self._waiting = None
                self.guard.from_site(packet)
            else:
                self.channel.resume_reading()
        except SmgwkitError as error:
            self._flush()
            self.channel.close(error)
        self._flush()
        if self.guard.said_goodbye:
            self.channel.close()

    def _admits(self, packet: bytes) -> bool:
        front = self._front
        if self._throttle or self.guard.held_bytes > _MAX_HELD_BYTES:
            return False
        cost = min(1 + len(packet) // 1024, front.limits.burst_packets)
        if self._account.packets.take(front.clock.monotonic_s(), cost):
            return True
        front.warn(self._account, "throttled", f"sends more than {front.limits.packets_per_second:g} packets a second")
        self._throttle = front.clock.call_later(_THROTTLE_S, self._unthrottle)
        return False

    def _unthrottle(self) -> None:
        self._throttle = None
        self._receive_from_site(b"")

    def _receive_from_broker(self, data: bytes) -> None:
        try:
            if self._from_broker.is_empty and self.guard.is_plain_delivery(data):
                self._write(self.channel, data, "the site")
                return
            for packet in self._from_broker.feed(data):
                self.guard.from_broker(packet)
        except SmgwkitError as error:
            self.channel.close(error)
        self._flush()

    def _flush(self) -> None:
        guard = self.guard
        if guard.to_site:
            data, guard.to_site = b"".join(guard.to_site), []
            self._write(self.channel, data, "the site")
        if guard.to_broker and self._upstream:
            data, guard.to_broker = b"".join(guard.to_broker), []
            self._write(self._upstream, data, "the broker")
        while guard.refusals:
            self._front.warn(self._account, "refused", guard.refusals.pop(0))
        if guard.newly_subscribed:
            guard.newly_subscribed = False
            self._front.watcher.subscribed(self._account.name)

    def _write(self, target: Channel, data: bytes, who: str) -> None:
        target.write(data)
        if target.unsent_bytes > self._front.limits.max_unsent_bytes:
            self.channel.abort(LinkError(f"{who} has stopped reading"))
