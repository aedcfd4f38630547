"""Many sites in one process, for bench_aemp_costs.py. Linux only."""

import asyncio
import select
import socket
import time
from contextlib import ExitStack, suppress
from datetime import UTC, datetime

from smgwkit.base.errors import SmgwkitError
from smgwkit.gateway.dialler import DIAL_TIMEOUT_S
from smgwkit.link.clock import Clock
from smgwkit.link.tunnel.channel import Channel
from smgwkit.wire import envelope
from smgwkit.wire.messages import Acknowledgement, GridState, Status, pieces_filter, topic
from smgwkit.wire.mqtt import (
    Connect,
    PacketReader,
    PacketType,
    Publish,
    Subscription,
    encode_answer,
    encode_plain_publish,
)
from smgwkit.wire.tls.engine import TlsEngine

RETRY_S = 5
TAG_BYTES = 16


def cpu_s(pid):
    return time.clock_gettime(~pid << 3 | 2)  # The clock that clock_getcpuclockid gives on Linux.


def fan_out_s(descriptors, trigger, pids):
    """Until 99% of the sockets have something to read: the time that passed, and the CPU time of `pids`.

    Nothing is read or decrypted meanwhile, since real sites do not share a core with the aEMP.
    """
    with select.epoll() as poll:
        for descriptor in descriptors:
            poll.register(descriptor, select.EPOLLIN | select.EPOLLONESHOT)
        used_s, started_s, reached = sum(map(cpu_s, pids)), time.perf_counter(), 0
        trigger()
        while reached < 0.99 * len(descriptors):
            assert time.perf_counter() - started_s < 60, f"only {reached} sites were reached"
            time.sleep(0.001)
            reached += len(poll.poll(0, len(descriptors)))
        return time.perf_counter() - started_s, sum(map(cpu_s, pids)) - used_s


def own_address(number):
    return f"127.1.{number // 250}.{1 + number % 250}", 0


def greeting(name):
    filters = [(topic(name, "down", "#"), 1), (pieces_filter(name), 1)]
    return Connect(name).encode() + Subscription(PacketType.SUBSCRIBE, 1, filters).encode()


class Site:
    """A gateway and its EMS, as the aEMP sees them. After any failure it dials again."""

    def __init__(self, number, name, context):
        self.number, self.name, self.context = number, name, context
        self.channel = self.state = self.sealed_state = None
        self.has_prices = False
        self.attempts = self.confirmed_readings = 0

    async def stay_connected(self, aemp):
        while True:
            self.attempts += 1
            self.packets = PacketReader(1 << 20)
            with suppress(SmgwkitError, OSError), ExitStack() as cleanup:
                async with asyncio.timeout(DIAL_TIMEOUT_S):
                    self.channel = await self.dial(aemp, cleanup)
                self.channel.consume(self.receive)
                self.channel.write(greeting(self.name))
                await self.channel.wait_ended()
            self.state, self.has_prices = None, False
            await asyncio.sleep(RETRY_S)

    async def dial(self, aemp, cleanup):
        """TLS begins only once TCP stands, since one core has to do for all gateways."""
        loop, tcp = asyncio.get_running_loop(), cleanup.enter_context(socket.socket())
        tcp.setblocking(False)
        tcp.bind(own_address(self.number))
        await loop.sock_connect(tcp, (aemp.host, aemp.port))
        channel = Channel(TlsEngine(self.context, lambda _chain: None), Clock())
        cleanup.callback(channel.abort)
        await loop.create_connection(lambda: channel, sock=socket.socket(fileno=tcp.detach()))
        await channel.wait_established()
        return channel

    def receive(self, data):
        for packet in self.packets.feed(data):
            if packet[0] >> 4 == PacketType.PUBACK:
                self.confirmed_readings += 1
            elif packet[0] >> 4 == PacketType.PUBLISH:
                self.take(Publish.decode(packet))

    def take(self, message):
        if message.qos:
            self.channel.write(encode_answer(PacketType.PUBACK, message.packet_id))
        if message.topic.endswith("/prices"):
            self.has_prices = b'"more":false' in message.payload
            return
        self.sealed_state = text = message.payload
        if envelope.level_of(text) is envelope.Level.AUTHENTICATED:
            text = text[text.index(b'{"phase"') : -TAG_BYTES]
        self.state = GridState.decode(text)
        answer = Acknowledgement(id=self.state.id, at=datetime.now(UTC))
        self.channel.write(encode_plain_publish(topic(self.name, "up", "ack"), answer.encode()))

    def report(self):
        reading = Status(at=datetime.now(UTC), power_w=0).encode()
        self.channel.write(Publish(topic(self.name, "up", "status"), reading, 1, packet_id=1).encode())


def serve_bare_fan_outs(pipe, port, broker_pid, names):
    """The peer: plain TCP to the broker, and messages that are ready-made. It fans out each payload from `pipe`."""

    def connect(number, name):
        client = socket.create_connection(("127.0.0.1", port), 60, own_address(number))
        client.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        client.sendall(greeting(name))
        client.settimeout(None)
        return client

    clients = [connect(number, name) for number, name in enumerate([*names, "sender"])]
    for client in clients:
        assert len(client.recv(10, socket.MSG_WAITALL)) == 10  # CONNACK and SUBACK
    sender = clients.pop()
    pipe.send("ready")
    while payload := pipe.recv():
        packets = [encode_plain_publish(topic(name, "down", "grid"), payload) for name in names]
        whole = b"".join(packets)
        times_s = fan_out_s([each.fileno() for each in clients], lambda data=whole: sender.sendall(data), [broker_pid])
        for client, packet in zip(clients, packets, strict=True):
            assert client.recv(len(packet), socket.MSG_WAITALL) == packet
        pipe.send(times_s)
