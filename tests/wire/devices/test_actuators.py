import pytest
from hypothesis import given
from hypothesis import strategies as st

from smgwkit.wire.devices.actuators import (
    Decoder,
    Measurement,
    Overload,
    Quantity,
    Status,
    StatusRequest,
    SwitchCommand,
    encode,
)

TELEGRAMS = {
    "5A 06 B1 10 0B 00 03 A5": StatusRequest(1),
    "5A 06 B1 F0 0A 01 03 A5": SwitchCommand(15, True),
    "5A 0D C1 20 70 00 01 00 00 00 00 00 00 00 A5": Status(2, True),
    "5A 0D C1 12 62 11 00 00 16 E3 60 00 00 00 A5": Measurement(1, Quantity.POWER_W, 1500),
    "5A 0D C1 23 62 23 00 5A A5 00 00 00 00 00 A5": Measurement(2, Quantity.CURRENT_A, 23.205),
    "5A 0D C1 34 62 21 00 08 FD 00 00 00 00 00 A5": Measurement(3, Quantity.VOLTAGE_V, 230.1),
    "5A 08 C3 0A 01 00 00 00 00 A5": Overload(),
}


def decode(stream, size):
    decoder = Decoder()
    return [each for start in range(0, len(stream), size) for each in decoder.feed(stream[start : start + size])]


@pytest.mark.parametrize(("text", "message"), TELEGRAMS.items())
def test_bytes(text, message):
    assert encode(message) == bytes.fromhex(text)
    assert decode(bytes.fromhex(text), 1) == [message]


def test_a_torn_telegram_costs_only_itself():
    whole = encode(Status(2, True))
    for length in range(len(whole)):
        assert decode(encode(Status(1, False))[:length] + whole, 4) == [Status(2, True)]


@given(
    st.lists(st.binary(max_size=9) | st.sampled_from([bytes.fromhex(text) for text in TELEGRAMS])), st.integers(1, 20)
)
def test_any_split_gives_the_same_messages(parts, size):
    stream = b"".join(parts)
    assert decode(stream, size) == decode(stream, 100_000)
