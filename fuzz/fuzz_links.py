"""Targets for what comes over tunnels and the WAN."""

import asyncio
import json
import struct
import zlib
from contextlib import suppress
from functools import cache, partial

from cryptography.hazmat.primitives.ciphers.aead import AESGCM
from fuzz_table import NOW, Target, identity, in_any_split, target

from smgwkit.aemp.front.guard import Guard
from smgwkit.aemp.front.presence import FrontOrder, FrontReport, Presence
from smgwkit.base.address import Address
from smgwkit.base.errors import ProtocolError, SmgwkitError
from smgwkit.link.administration import management
from smgwkit.link.administration.readout import ReadoutRequest
from smgwkit.link.clock import SimulatedClock
from smgwkit.link.tunnel.channel import Channel
from smgwkit.link.tunnel.http import HttpClient, Request, Response, serve_http
from smgwkit.link.tunnel.mqtt import MqttSession
from smgwkit.pki.keys import updates
from smgwkit.wire import cms, envelope, messages, mqtt
from smgwkit.wire.cms import signed, structures
from smgwkit.wire.digest import DigestClient, DigestServer
from smgwkit.wire.dissection import PlainDissector, WireDissector
from smgwkit.wire.engine import Engine
from smgwkit.wire.meters.reports import Report, Value, parse_report
from smgwkit.wire.prices.generated import generate_prices
from smgwkit.wire.socks import frames as socks_frames
from smgwkit.wire.socks.engines import SocksClient, SocksServer
from smgwkit.wire.tls.client_hello import parse_client_hello
from smgwkit.wire.tls.engine import TlsContext, TlsEngine
from smgwkit.wire.tls.policy import TlsPolicy
from smgwkit.wire.tls.server_hello import parse_server_flight
from smgwkit.wire.trading import messages as trading
from smgwkit.wire.wakeup import build_wakeup, parse_wakeup

AEMP = Address("aemp.lab", 443)
CONNECT = mqtt.Connect("ems", 60, mqtt.Publish("sites/a/up/bye", b"x", 1)).encode()
SESSION = [
    mqtt.Subscription(mqtt.PacketType.SUBSCRIBE, 1, [("sites/a/down/#", 1), ("own/+", 0)]).encode(),
    mqtt.Publish("sites/a/up/status", b"{}", 1, packet_id=2).encode(),
    mqtt.Publish("own/note", b"hi", 2, True, 3).encode(),
    mqtt.encode_answer(mqtt.PacketType.PUBREL, 3),
    mqtt.Subscription(mqtt.PacketType.UNSUBSCRIBE, 4, [("own/+", 0)]).encode(),
    mqtt.PINGREQ,
    mqtt.DISCONNECT,
]


@cache
def tls_context(server):
    return TlsContext(identity(), server=server)


def tls(server):
    return TlsEngine(tls_context(server), lambda _chain: None, None if server else AEMP.host)


def transcript(client, server):
    """All that the client says, and all that the server says."""
    said = {client: b"", server: b""}
    for speaker, listener in [(client, server), (server, client)] * 6:
        if output := speaker.take_output():
            said[speaker] += output
            listener.receive(output)
    return said[client], said[server]


def first_flights():
    client, server = tls(False), tls(True)
    server.receive(hello := client.take_output())
    return hello, server.take_output()


@target
def client_hello():
    def parse(data):
        if hello := parse_client_hello(data):
            assert parse_client_hello(data[: sum(data) % len(data)]) in (None, hello)

    return Target([first_flights()[0]], parse)


@target
def server_hello():
    flight, handshake = first_flights()[1], b""
    while flight.startswith(b"\x16"):  # The rest is encrypted.
        end = 5 + int.from_bytes(flight[3:5])
        flight, handshake = flight[end:], handshake + flight[5:end]
    return Target([handshake], parse_server_flight)


def engine_fed(engine, data):
    engine.take_output()
    for start in range(0, len(data), size := 1 + sum(data) % 300):
        engine.receive(data[start : start + size])
        engine.take_output()


@target
def tls_server():
    return Target([first_flights()[0]], lambda data: engine_fed(tls(True), data))


@target
def bare_tls_client():
    context = TlsContext(identity(), server=False, policy=TlsPolicy(sends_renegotiation_info=False))
    seed = transcript(TlsEngine(context, lambda _chain: None), tls(True))[1]
    return Target([seed], lambda data: engine_fed(TlsEngine(context, lambda _chain: None), data))


@target
def socks_server():
    seed = b"\5\1\6" + socks_frames.frame(1, first_flights()[0])
    return Target([seed], lambda data: engine_fed(SocksServer(tls(True)), data))


@target
def socks_client():
    seed = b"\5\6" + socks_frames.frame(1, first_flights()[1][:200])
    return Target([seed], lambda data: engine_fed(SocksClient(tls(False), AEMP), data))


@target
def socks_frame():
    seed = socks_frames.frame(1, b"hello") + socks_frames.frame(3, b"x" * 300)
    return Target([seed], in_any_split(lambda: socks_frames.FrameReader().feed))


@target
def socks_request():
    places = (AEMP, Address("127.0.0.1", 1), Address("::1", 2))
    return Target([socks_frames.encode_request(each) for each in places], socks_frames.parse_request)


@target
def socks_reply():
    return Target([socks_frames.encode_reply(0)], socks_frames.parse_reply)


def dissected(kind, data):
    for socks in (True, False):
        for from_client in (True, False):
            dissector = kind(socks=socks, from_client=from_client)
            for start in range(0, len(data), size := 1 + sum(data) % 200):
                assert all(line.summary for line in dissector.feed(data[start : start + size]))


@target
def trace_wire():
    seeds = [*transcript(SocksClient(tls(False), AEMP), SocksServer(tls(True))), *first_flights()]
    return Target(seeds, partial(dissected, WireDissector))


@target
def trace_plain():
    seeds = [b"\0" + socks_frames.encode_request(AEMP) + CONNECT + b"".join(SESSION), b"GET /a HTTP/1.1\r\n\r\n"]
    return Target(seeds, partial(dissected, PlainDissector))


@target
def mqtt_guard():
    def new_feed():
        reader, guard = mqtt.PacketReader(4096), None

        def feed(data):
            nonlocal guard
            for packet in reader.feed(data):
                if guard is None:
                    guard = Guard("a", mqtt.Connect.decode(packet), {}, confirm_readings=True)
                    continue
                guard.receive(packet)
                assert all(each.topic.startswith("sites/a/up/") for each in guard.to_broker)
                yield list(guard.to_site), list(guard.to_broker)

        return feed

    return Target([CONNECT + b"".join(SESSION)], in_any_split(new_feed))


def on_a_channel(use):
    """Run `use(channel, clock)` on a channel that receives the input and then ends."""

    async def run(data):
        clock = SimulatedClock(NOW)
        channel = Channel(Engine(), clock)
        work = asyncio.create_task(use(channel, clock))
        for start in range(0, len(data), size := 1 + sum(data) % 50):
            await asyncio.sleep(0)
            channel.data_received(data[start : start + size])
        for _ in range(10):
            await asyncio.sleep(0)
        channel.connection_lost(None)
        await work

    return lambda data: asyncio.run(run(data))


@target
def mqtt_client():
    seed = mqtt.encode_connack(0) + SESSION[1] + mqtt.encode_answer(mqtt.PacketType.SUBACK, 1, [1]) + mqtt.PINGRESP
    return Target([seed], on_a_channel(lambda channel, clock: MqttSession.open(channel, clock, "me", repr)))


@target
def http_server():
    async def answer(request):
        return Response(200, request.body)

    seeds = [
        b"POST /a HTTP/1.1\r\nHost: x\r\nExpect: 100-continue\r\nContent-Length: 2\r\n\r\nhiHEAD / HTTP/1.0\r\n\r\n",
        b"PUT /a HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\n2\r\nhi\r\n0\r\n\r\n",
        b"CONNECT x:1 HTTP/1.1\r\nHost: x\r\nUpgrade: y\r\n\r\n",
        b"HEAD /a HTTP/1.1\r\nHost: x\r\nContent-Length: 99999999\r\n\r\n",
    ]
    return Target(seeds, on_a_channel(lambda channel, clock: serve_http(channel, clock, answer)))


@target
def http_client():
    async def ask(channel, clock):
        management.raise_for_problem(await HttpClient(channel, clock, "peer").request(Request("GET", "/")))

    seed = b'HTTP/1.1 100 Continue\r\n\r\nHTTP/1.1 200 OK\r\nContent-Length: 13\r\n\r\n{"error":"x"}'
    return Target([seed], on_a_channel(ask))


@target
def http_digest():
    server, client = DigestServer("realm"), DigestClient("jö", "secret")
    client.take_challenge(challenge := server.challenge(0))

    def parse(data):
        with suppress(SmgwkitError):
            server.verify(data.decode("latin-1"), "GET", "/a", {"jö": "secret"}.get, 1)
        with suppress(ProtocolError):
            other = DigestClient("a", "b")
            other.take_challenge(data.decode("latin-1"))
            other.headers("GET", "/a")

    return Target([challenge.encode(), client.headers("GET", "/a")["authorization"].encode()], parse)


def by_any(decoders):
    """Each decoder sees every input, and one of them must take it."""

    def parse(data):
        refusals = []
        for decode in decoders:
            try:
                decode(data)
            except SmgwkitError as error:
                refusals.append(error)
        if len(refusals) == len(decoders):
            raise refusals[0]

    return parse


@target
def site_messages():
    announced = [messages.Announcement(id=2, phase="red", max_w=0, start=NOW)]
    samples = [
        messages.GridState(id=1, phase="yellow", max_w=4200, sent_at=NOW, announced=announced),
        messages.Prices(sent_at=NOW, slots=generate_prices(NOW, 0.5)),
        messages.Acknowledgement(id=1, at=NOW),
        messages.Status(at=NOW, power_w=1.5, grid_id=1, limit_w=2, details={"a": 1}),
        messages.Flexibility(at=NOW, reducible_w=1),
        messages.Hello(),
    ]

    def there_and_back(kind, data):
        return kind.decode(kind.decode(data).encode())

    decoders = [partial(there_and_back, type(each)) for each in samples]
    return Target([each.encode() for each in samples], by_any(decoders))


@target
def front_messages():
    def report(data):
        presence = Presence(lambda _event, _site: None)
        presence.receive("front", data, 0)
        presence.drop_silent(100)

    seeds = [FrontReport(restart=True, events=[("connected", "a")]), FrontOrder(receipts=[("a", "00")])]
    return Target([each.encode() for each in seeds], by_any([report, FrontOrder.decode]))


@target
def trading_frame():
    header = {"ID": "1", "sender": "a", "sent": 1, "TTL": 3, "hops": 0, "isResponse": False}
    offer = trading.Offer.model_validate(header | {"validFrom": 1, "validUntil": 9, "power": 500})
    return Target([trading.Frame(message=offer).encode()], lambda data: trading.Frame.decode(data).encode())


@target
def management_bodies():
    grant = {"proxy_id": "p", "scenario": "HKS4", "cls_id": "c", "emt_id": "e", "opened_at": NOW, "expires_at": NOW}
    samples = [
        management.ProfileChange(put={"han": []}, delete=["a"]),
        management.TunnelChoice(proxy_id="p"),
        management.Tunnels(tunnels=[grant]),
        management.Triple(tls="a", sig="b", enc="c"),
        management.Problem(error="no"),
    ]
    kinds = [*map(type, samples), management.LogPage, management.ChangeResult, ReadoutRequest]
    return Target([each.encode() for each in samples], by_any([partial(management.decode, kind) for kind in kinds]))


@target
def meter_report():
    value = Value(at=NOW, obis="1-0:1.8.0", value=12, unit="Wh", status="ok")
    report = Report(id="0" * 32, taf=7, metering_point="a", reason="b", created_at=NOW, values=[value])
    return Target([json.dumps(report.model_dump(mode="json")).encode()], parse_report)


@target
def wakeup():
    device, key = "EKIT0000000001", identity().key
    seeds = [build_wakeup(device, int(NOW.timestamp()), key, order) for order in ("little", "big")]
    return Target(seeds, lambda data: parse_wakeup(data, device, NOW).check_signature(key.public_key()))


@target
def message_envelope():
    key, header = AESGCM(bytes(16)), partial(envelope.Header, generation=1, run=1, count_in_run=1, sealed_at_s=1)
    levels = (envelope.Level.AUTHENTICATED, envelope.Level.ENCRYPTED)
    seeds = [envelope.protect(header(level, nonce=bytes(12)), b"{}", b"topic", key) for level in levels]

    def parse(data):
        if (level := envelope.level_of(data)).needs_key:
            assert envelope.unprotect(envelope.read_header(data), data, b"topic", key) == b"{}"
        elif level is envelope.Level.CHECKSUM:
            envelope.remove_checksum(data, b"topic")

    return Target([*seeds, envelope.add_checksum(b"{}", b"topic")], parse)


@target
def key_update():
    """Written out, since the encoder needs two personalised tokens."""
    header = struct.pack(">BB?8sQ", 1, updates.Step.RETIRE_OLD_KEYS, False, bytes(8), 1)
    return Target(
        [b"\xf5" + kind + header + bytes(16) for kind in (b"U", b"A")],
        by_any([updates.read_update, updates.read_answer]),
    )


def cms_layers():
    """Sealed messages, and what their signatures cover."""
    own = identity()
    keys = {"signer_certificate": own.certificate, "signer_key": own.key, "recipient_certificate": own.certificate}
    sealed = [cms.seal(b"reading" * 9, cipher=cipher, compress=True, **keys) for cipher in cms.ContentCipher]
    return sealed, [signed.verify(each, own.certificate)[1] for each in sealed]


def unsealed(data):
    own = identity()
    return cms.unseal(
        data, signer_certificate=own.certificate, recipient_certificate=own.certificate, recipient_key=own.key
    )


@target
def cms_signed():
    return Target(cms_layers()[0], unsealed)


@target
def cms_enveloped():
    """The input is signed first, since the signature would keep damage from the inner parser."""
    sign = partial(signed.sign, structures.AUTH_ENVELOPED_DATA, certificate=identity().certificate)
    return Target(cms_layers()[1], lambda data: unsealed(sign(data, key=identity().key)))


@target
def cms_compressed():
    return Target([structures.encode_compressed(zlib.compress(b"reading"))], structures.decode_compressed)
