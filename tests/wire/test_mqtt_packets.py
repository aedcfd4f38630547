from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st
from paho.mqtt.client import topic_matches_sub

from smgwkit.base.errors import ProtocolError
from smgwkit.wire import mqtt
from smgwkit.wire.mqtt import Connect, PacketReader, PacketType, Publish, Subscription

names = st.text("ab/ä", min_size=1, max_size=8)
payloads = st.sampled_from([0, 1, 110, 125, 16_370, 16_381, 20_000]).map(bytes)
messages = st.builds(Publish, names, payloads, st.integers(1, 2), st.booleans(), st.integers(1, 65_535))


@given(st.lists(messages, max_size=4), st.integers(1, 300))
def test_any_split_gives_the_same_packets(sent, chunk_bytes):
    stream, reader = b"".join(each.encode() for each in sent), PacketReader(1 << 20)
    chunks = (stream[at : at + chunk_bytes] for at in range(0, len(stream), chunk_bytes))
    assert [Publish.decode(packet) for chunk in chunks for packet in reader.feed(chunk)] == sent


@given(names, payloads)
def test_the_lean_functions_agree_with_the_full_ones(topic, payload):
    packet = mqtt.encode_plain_publish(topic, payload)
    assert (packet, mqtt.split_plain_publish(packet)) == (Publish(topic, payload).encode(), (topic, payload))


@given(st.data())
def test_a_damaged_packet_gives_only_our_own_error(data):
    originals = [
        Connect("id", 60, Publish("will", b"x", 1, True), bridge=True),
        Publish("a/b", b"payload", 1, packet_id=7),
        Subscription(PacketType.SUBSCRIBE, 7, [("a/#", 1), ("b", 2)]),
    ]
    for original in originals:
        packet = bytearray(original.encode())
        assert type(original).decode(bytes(packet)) == original
        packet[data.draw(st.integers(0, len(packet) - 1))] = data.draw(st.integers(0, 255))
        with suppress(ProtocolError):
            type(original).decode(bytes(packet))


@pytest.mark.parametrize("header", [b"\x30\x80\x80\x80\x80\x01", b"\x30\xff\x7f"])
def test_an_oversized_packet_is_refused_from_its_header(header):
    with pytest.raises(ProtocolError):
        list(PacketReader(1024).feed(header))


@given(
    st.lists(st.sampled_from(["a", "b", "+", "#", ""]), max_size=4),
    st.lists(st.sampled_from("ab"), min_size=1, max_size=4),
)
def test_filters_match_as_in_paho(filter_levels, topic_levels):
    topic_filter, topic = "/".join(filter_levels), "/".join(topic_levels)
    if mqtt.is_filter(topic_filter):
        assert mqtt.matches(topic_filter, topic) == topic_matches_sub(topic_filter, topic)
