import json

import pytest
from hypothesis import given
from hypothesis import strategies as st

from smgwkit.base.errors import ProtocolError
from smgwkit.wire.devices.keba import Receipt, Report, parse_reply, to_milliamperes


@pytest.mark.parametrize(
    ("text", "accepted"), [(b"TCH-OK :done\n", True), (b"TCH-OK: done", True), (b"TCH-ERR", False)]
)
def test_receipts_are_known_by_their_prefix(text, accepted):
    assert parse_reply(text) == Receipt(accepted)


def test_keys_are_found_in_any_case_and_padding():
    report = parse_reply(b'{\n"ID": "100",\n"Curr HW ": 32000, "E Pres": 12, "Serial": " 123"\n}\n\0')
    assert (report.id, report.number("curr hw"), report.number("E pres"), report.text("Serial")) == (
        100,
        32000,
        12,
        "123",
    )


def test_pushes_and_the_firmware_string_have_no_id():
    assert parse_reply(b'{"Plug": 7}').id is None
    assert parse_reply(b'"Firmware":"P30 v 3.10"\n').text("Firmware") == "P30 v 3.10"


@pytest.mark.parametrize(("current_a", "current_ma"), [(5.999, 0), (6, 6000), (8.6957, 8695), (80, 63_000), (0, 0)])
def test_a_current_is_never_rounded_up(current_a, current_ma):
    assert to_milliamperes(current_a) == current_ma


_JSON = st.dictionaries(
    st.sampled_from(["ID", "P", "Plug"]), st.none() | st.floats() | st.integers() | st.text() | st.lists(st.none())
)


@given(st.binary(max_size=600) | _JSON.map(lambda value: json.dumps(value).encode()))
def test_any_datagram_gives_a_reply_or_our_error(datagram):
    try:
        reply = parse_reply(datagram)
    except ProtocolError:
        return
    assert isinstance(reply, Report) and (reply.number("P") or 0) >= 0


def test_a_comma_after_the_last_value_is_taken_as_the_guide_prints_it():
    report = parse_reply(b'{\n"ID": "2",\n"State": 3,\n"Sec": 4294967296,\n}\n')
    assert (report.id, report.number("State"), report.number("Sec")) == (2, 3, 2**32)
