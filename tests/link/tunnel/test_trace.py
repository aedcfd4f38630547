import stat

import pytest
from hypothesis import given
from hypothesis import strategies as st

from smgwkit.base.errors import ProtocolError
from smgwkit.link.tunnel.trace import tracing
from smgwkit.wire.dissection import PlainDissector, WireDissector
from smgwkit.wire.mqtt import PacketType, Publish, encode_packet
from smgwkit.wire.socks.frames import frame
from smgwkit.wire.tls.server_hello import parse_server_flight

CONNECT = encode_packet(PacketType.CONNECT, b"\0\4MQTT\4\xc2\0\0\0\7house-1\0\4user\0\7hunter2")
PUBLISH = Publish("sites/house-1/up/power", b"private reading", 1, packet_id=7).encode()


async def talk(bench, **fields):
    await bench.start_emt()
    await bench.start_gateway(bench.profiles(3))
    channel = await bench.dial(**fields)
    channel.write(CONNECT + PUBLISH)
    await bench.clock.settle()
    channel.close()
    await bench.clock.settle()


async def test_the_file_shows_every_layer_in_order_and_no_secret(bench, tmp_path):
    await talk(bench, trace=tmp_path / "trace.log", tls_versions=["1.2"])
    text = (tmp_path / "trace.log").read_text()
    expected = [
        "connected",
        "SOCKSv5 offers method 0x06",
        "SOCKSv5 picks method 0x06",
        "state 01 (handshake)",
        "ClientHello: versions 1.2; server name aemp.lab; suites ECDHE-ECDSA-AES128-GCM-SHA256",
        "CertificateRequest",
        "TLSv1.2 ECDHE-ECDSA-AES128-GCM-SHA256",
        "options: none",
        "CONNECT aemp.lab:443",
        "reply 0x00",
        "CONNECT house-1",
        "PUBLISH sites/house-1/up/power (QoS 1, id 7, 15 bytes)",
        "state 04 (closing)",
    ]
    positions = [text.index(words) for words in expected]
    assert positions == sorted(positions)
    assert "hunter2" not in text and "private reading" not in text
    assert stat.S_IMODE((tmp_path / "trace.log").stat().st_mode) == 0o600


async def test_payloads_are_shown_on_request_but_never_a_login(bench, tmp_path):
    await talk(bench, trace=tmp_path / "trace.log", trace_payloads=True)
    text = (tmp_path / "trace.log").read_text()
    assert "private reading" in text and "hunter2" not in text


async def test_a_sink_follows_the_part_that_was_started_under_it(bench):
    events = []
    with tracing(events.append, "aemp"):
        await bench.start_emt()
    with tracing(events.append, "gateway"):
        await bench.start_gateway(bench.profiles(3))
    channel = await bench.dial()
    channel.write(CONNECT)
    await bench.clock.settle()
    seen = [(event.party, event.direction) for event in events if event.layer == "mqtt"]
    assert seen[:3] == [("gateway", "in"), ("gateway", "out"), ("aemp", "in")]
    assert {event.local for event in events if event.party == "aemp"} == {bench.emt_address}
    assert channel._tap is None and channel.tls.on_plain is None


async def test_a_trace_that_cannot_be_written_does_not_end_the_tunnel(bench, tmp_path, caplog):
    await bench.start_emt()
    await bench.start_gateway(bench.profiles(3))
    channel = await bench.dial(trace=tmp_path / "trace.log")
    (tmp_path / "trace.log").unlink()
    (tmp_path / "trace.log").mkdir()
    assert await bench.echoes(channel)
    assert caplog.text.count("cannot be written") == 1


def test_http_is_shown_without_its_query():
    lines = PlainDissector(socks=False, from_client=True).feed(b"GET /a?token=1 HTTP/1.1\r\nAuthorization: x\r\n\r\n")
    assert [line.summary for line in lines] == ["GET /a"]


@pytest.mark.parametrize(
    ("kind", "stream"),
    [
        (WireDissector, b"\5\1\6" + frame(1, b"\x16\3\3\0\4\x0e\0\0\0") + frame(4, b"\x15\3\3\0\2\2\x2a")),
        (PlainDissector, b"\0\5\1\0\3\1a\0\1" + CONNECT + PUBLISH),
    ],
)
@given(data=st.data())
def test_any_split_gives_the_same_lines(kind, stream, data):
    cut = data.draw(st.integers(1, len(stream) - 1))
    whole, split = (kind(socks=True, from_client=True) for _ in range(2))
    lines = list(whole.feed(stream))
    assert len(lines) >= 4
    assert [*split.feed(stream[:cut]), *split.feed(stream[cut:])] == lines


@given(
    st.sampled_from([WireDissector, PlainDissector]),
    st.booleans(),
    st.booleans(),
    st.sampled_from([b"", b"\x10", b"\5\1", b"\x16\3\3\0\x08\1\0\0\4", CONNECT]),
    st.lists(st.binary(min_size=1, max_size=40)),
)
def test_bad_bytes_give_lines_and_no_error(kind, socks, from_client, start, chunks):
    dissector = kind(socks=socks, from_client=from_client)
    assert all(line.summary for chunk in (start, *chunks) for line in dissector.feed(chunk))


@given(st.sampled_from([b"", b"\2\0\0\x30", b"\x0d\0\0\6"]), st.binary(max_size=60))
def test_a_damaged_server_flight_gives_only_our_error(start, rest):
    try:
        flight = parse_server_flight(start + rest)
    except ProtocolError as error:
        assert "malformed" in str(error)
    else:
        assert all(code < 1 << 16 for code in flight.extensions)
