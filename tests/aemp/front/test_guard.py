from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from smgwkit.aemp.front.guard import Guard, may_subscribe, receipt_for
from smgwkit.base.errors import ProtocolError
from smgwkit.wire.mqtt import Connect, PacketType, Publish, Subscription, encode_answer, encode_packet

levels = st.sampled_from(["sites", "a", "ab", "up", "down", "status", "", "..", "$SYS", "+", "#"])
topics = st.lists(levels, min_size=1, max_size=5).map("/".join)


def new_guard(will=None, retained=None):
    return Guard("a", Connect("x", will=will), {} if retained is None else retained, confirm_readings=True)


@pytest.mark.parametrize(
    ("topic_filter", "allowed"),
    [("#", True), ("sites/#", True), ("sites/+/down/grid", True), ("mine/+", True), ("sites/a/#", True)]
    + [(each, False) for each in ("sites/ab/#", "sites", "$SYS/#", "a/#/b", "a+", "", "x" * 257)],
)
def test_which_filters_are_granted(topic_filter, allowed):
    assert may_subscribe("a", topic_filter) is allowed


@given(st.sampled_from(["", "sites/a/", "sites/a/up/", "sites/"]), topics, st.integers(0, 2))
def test_nothing_but_the_sites_own_up_topics_reaches_the_broker(prefix, rest, qos):
    message = Publish(prefix + rest, b"x", qos, packet_id=1)
    guard = new_guard()
    with suppress(ProtocolError):
        guard = Guard("a", Connect.decode(Connect("x", will=message).encode()), {}, confirm_readings=True)
        guard.receive(message.encode())
    guard.end()
    assert all(each.topic.startswith("sites/a/up/") for each in guard.to_broker)


@given(st.lists(st.tuples(st.sampled_from(PacketType), st.integers(0, 15), st.binary(max_size=12))))
def test_any_packets_give_only_our_own_error(packets):
    guard = new_guard()
    for kind, flags, body in packets:
        with suppress(ProtocolError):
            guard.receive(encode_packet(kind, body, flags))


def test_readings_go_one_at_a_time_and_are_acknowledged_by_their_receipts():
    guard = new_guard()
    for packet_id, qos in ((1, 1), (2, 2), (2, 2)):
        guard.receive(Publish("sites/a/up/status", bytes([packet_id]), qos, packet_id=packet_id).encode())
    guard.confirm(receipt_for(b"\x02"))
    assert ([each.payload for each in guard.to_broker], guard.to_site) == ([b"\x01"], [])
    for payload in (b"\x01", b"\x01", b"\x02"):
        guard.confirm(receipt_for(payload))
    assert [each.payload for each in guard.to_broker] == [b"\x01", b"\x02"]
    assert guard.to_site == [encode_answer(PacketType.PUBACK, 1), encode_answer(PacketType.PUBREC, 2)]


@pytest.mark.parametrize(("last_words", "wills"), [(b"\xe0\x00", 0), (b"\xc0\x00", 1)])
def test_a_will_is_sent_unless_the_site_said_goodbye(last_words, wills):
    guard = new_guard(will=Publish("sites/a/up/state", b"gone"))
    guard.receive(last_words)
    guard.end()
    assert len(guard.to_broker) == wills


def test_filters_and_retained_messages_are_limited():
    retained = {}
    guard = new_guard(retained=retained)
    for number in range(40):
        guard.receive(Publish(f"own/{number}", b"x", retain=True).encode())
        guard.receive(Subscription(PacketType.SUBSCRIBE, 1, [(f"own/{number}", 0)]).encode())
    assert (len(retained), guard.wants("own/31"), guard.wants("own/32")) == (32, True, False)
    guard.receive(Subscription(PacketType.UNSUBSCRIBE, 2, [("own/31", 0)]).encode())
    assert not guard.wants("own/31")


@pytest.mark.parametrize("packet", [b"\x38\x03\x00\x01a", b"\x40\x03\x00\x01\x00", b"\x62\x03\x00\x01\x00"])
def test_a_duplicate_with_qos_0_and_an_overlong_answer_are_refused(packet):
    with pytest.raises(ProtocolError):
        new_guard().receive(packet)


@pytest.mark.parametrize(("flags", "field"), [(0x42, b"\x00\x01p"), (0x82, b"\x00\x01\xff")])
def test_a_password_without_a_name_and_a_name_that_is_no_text_are_refused(flags, field):
    with pytest.raises(ProtocolError):
        Connect.decode(encode_packet(PacketType.CONNECT, b"\0\4MQTT\4" + bytes([flags]) + b"\0\0\0\1x" + field))


def test_a_repeat_with_qos_2_is_answered_again_but_not_before_it_is_stored():
    guard, packet = new_guard(), Publish("sites/a/up/status", b"{}", 2, packet_id=7).encode()
    guard.receive(packet)
    guard.receive(packet)
    assert guard.to_site == []
    guard.confirm(receipt_for(b"{}"))
    guard.receive(packet)
    assert (guard.to_site, len(guard.to_broker)) == ([encode_answer(PacketType.PUBREC, 7)] * 2, 1)


@pytest.mark.parametrize("asked", [0, 1, 2])
@pytest.mark.parametrize("sent", [0, 1, 2])
def test_a_site_reads_its_own_message_back_with_the_lower_qos(asked, sent):
    guard = new_guard()
    guard.receive(Subscription(PacketType.SUBSCRIBE, 1, [("#", asked)]).encode())
    guard.receive(Publish("own", b"x", sent, packet_id=7).encode())
    (echo,) = (Publish.decode(guard.encode_own(each)) for each in guard.to_own_tunnels)
    assert (echo.topic, echo.payload, echo.qos) == ("own", b"x", min(asked, sent, 1))


@pytest.mark.parametrize(("bridge", "refusals"), [(True, 0), (False, 1)])
def test_a_bridges_report_on_itself_is_dropped_without_complaint(bridge, refusals):
    guard = Guard("a", Connect("x", bridge=bridge), {}, confirm_readings=True)
    guard.receive(Publish("$SYS/broker/connection/x/state", b"1", 1, packet_id=1).encode())
    assert (len(guard.to_site), guard.to_broker, len(guard.refusals)) == (1, [], refusals)


def test_a_reading_that_is_passed_over_is_never_answered_and_its_repeat_goes_on():
    guard = new_guard()
    first, second = (Publish("sites/a/up/status", bytes([each]), 2, packet_id=each).encode() for each in (1, 2))
    guard.receive(first)
    guard.receive(second)
    assert [guard.pass_over(receipt_for(payload)) for payload in (b"\x02", b"\x01")] == [False, True]
    guard.receive(first)
    guard.confirm(receipt_for(b"\x02"))
    assert guard.to_site == [encode_answer(PacketType.PUBREC, 2)]
    assert [each.payload for each in guard.to_broker] == [b"\x01", b"\x02", b"\x01"]
