import json
from contextlib import suppress
from decimal import Decimal
from xml.etree import ElementTree

import pytest
from hypothesis import given
from hypothesis import strategies as st

from smgwkit.base.errors import InputError, ProtocolError
from smgwkit.link.field.meter_reading import decode_hex_file
from smgwkit.wire.meters.data import describe_telegram
from smgwkit.wire.meters.mbus.frames import Ack, LongFrame, ShortFrame, split_frames, take_frame
from smgwkit.wire.meters.mbus.grid_state import GridTelegram, decode_grid_telegram, encode_grid_telegram
from smgwkit.wire.meters.mbus.telegram import decode_capture, decode_telegram, encode_response

RED_4200_W = bytes.fromhex(
    "68 2C 2C 68 08 00 72  00 00 00 00  00 00  00 02 00 00  00 00"
    "01 FF 51 02"
    "06 A8 FF 90 FF 00  40 16 40 00 00 00"
    "06 A8 FF 91 FF 00  20 A1 07 00 00 00"
    "0F B5 16"
)
SAMPLE = encode_response(5, "00421337", "ABC", bytes.fromhex("0C 04 78 56 34 12  02 2B 18 FC")).encode()


def records_of(text):
    return decode_telegram(encode_response(1, "12345678", "ABC", bytes.fromhex(text))).records


def test_every_sample_gives_libmbus_values(shared_data):
    samples = sorted((shared_data / "mbus").glob("*.hex"))
    compared = 0
    for sample in samples:
        ours = describe_telegram(decode_hex_file(sample))
        theirs = ElementTree.parse(sample.with_suffix(".norm.xml")).getroot()
        assert (ours["id"], ours["manufacturer"]) == (theirs.findtext("*/Id"), theirs.findtext("*/Manufacturer"))
        for record, expected in zip(ours["records"], theirs.findall("DataRecord"), strict=True):
            units = {"Wh": ("Wh", 1), "kWh": ("Wh", 1000), "J": ("Wh", 1 / 3600), "W": ("W", 1)}
            if known := units.get(expected.findtext("Unit")):
                value = float(expected.findtext("Value")) * known[1]
                assert (record["unit"], record["value"]) == (known[0], pytest.approx(value, abs=1e-6)), sample.name
                compared += 1
            else:
                assert record["unit"] not in ("Wh", "W"), sample.name
    assert compared > len(samples) > 0


@pytest.mark.parametrize(
    ("record", "value", "unit"),
    [
        ("0C 04 78 56 34 12", 123456780, "Wh"),
        ("02 2B 18 FC", -1000, "W"),
        ("0A 2B 23 F1", -123, "W"),
        ("05 2E 00 00 C0 3F", 1500, "W"),
        ("01 0E 24", 10_000, "Wh"),  # 36 MJ
        ("01 33 24", 10, "W"),  # 36 kJ/h
        ("01 FB 01 02", 2_000_000, "Wh"),
        ("01 83 74 64", 1, "Wh"),
        ("01 83 7D 02", 2000, "Wh"),
        ("01 83 FF 74 64", 100, "Wh"),  # After FF the 74 is the manufacturer's, and no factor.
        ("0D 03 D2 34 12", -1234, "Wh"),
        ("02 FD 48 FD 08", Decimal("230.1"), "V"),
        ("0D 78 03 43 42 41", "ABC", ""),
        ("04 6D 19 0F 8A 17", "2012-07-10T15:25:00", ""),
    ],
)
def test_values(record, value, unit):
    (found,) = records_of("2F" + record)
    assert (found.value, found.unit, found.valid) == (value, unit, True)


@pytest.mark.parametrize("record", ["0A 2B DD EB", "05 2B 00 00 C0 7F", "00 2B", "02 6C 00 00"])
def test_what_is_no_measurement_is_marked(record):
    assert not records_of(record)[0].valid


def test_storage_tariff_and_subunit():
    (record,) = records_of("D1 D3 61 03 01")
    assert (record.function, record.storage, record.tariff, record.subunit) == ("maximum", 39, 9, 3)


def test_grid_telegram_byte_for_byte():
    state = GridTelegram("red", max_w=4200, min_w=500)
    assert encode_grid_telegram(state).encode() == RED_4200_W
    assert decode_grid_telegram(decode_capture(RED_4200_W)) == state
    assert ShortFrame(0x7B, 0).encode() == bytes.fromhex("10 7B 00 7B 16")


def test_grid_telegram_with_phases_and_feed_in():
    state = GridTelegram("yellow", 0, -1500.5, max_phase=2, min_phase=3)
    assert decode_grid_telegram(decode_telegram(encode_grid_telegram(state))) == state
    with pytest.raises(InputError):
        encode_grid_telegram(GridTelegram("red", float("nan")))


@pytest.mark.parametrize(("place", "byte", "cause"), [(15, 3, "status"), (21, 4, "Pmax"), (38, 1, "above")])
def test_unsound_grid_telegrams_are_refused(place, byte, cause):
    data = bytearray(split_frames(RED_4200_W)[0].data)
    data[place] = byte
    with pytest.raises(ProtocolError, match=cause):
        decode_grid_telegram(decode_telegram(LongFrame(8, 0, 0x72, bytes(data))))


def test_no_single_damaged_or_missing_byte_gives_a_value():
    for place in range(len(SAMPLE)):
        for damaged in (SAMPLE[:place], SAMPLE[:place] + bytes([SAMPLE[place] ^ 0x10]) + SAMPLE[place + 1 :]):
            with pytest.raises(ProtocolError):
                decode_capture(damaged)


@given(st.integers(1, 40))
def test_any_split_gives_the_same_frames(size):
    stream = Ack().encode() + SAMPLE + ShortFrame(0x5B, 1).encode() + RED_4200_W
    buffer, frames = bytearray(), []
    for start in range(0, len(stream), size):
        buffer += stream[start : start + size]
        while frame := take_frame(buffer):
            frames.append(frame)
    assert b"".join(frame.encode() for frame in frames) == stream


@given(st.binary(max_size=240), st.sampled_from([0x70, 0x72, 0x73]))
def test_bad_input_gives_only_our_errors(data, structure):
    for capture in (data, LongFrame(8, 1, structure, bytes(12) + data).encode()):
        with suppress(ProtocolError):
            telegram = decode_capture(capture)
            json.dumps(describe_telegram(telegram), allow_nan=False)
            decode_grid_telegram(telegram)


@pytest.mark.parametrize(
    "content",
    [
        SAMPLE.hex().encode(),
        SAMPLE.hex(" ").upper().encode("utf-16"),
        ("# cellar\r\n" + SAMPLE.hex(":", 8) + "\r\n").encode("utf-8-sig"),
        ("{" + ", ".join(hex(byte) for byte in SAMPLE) + "}").encode(),
        ("10 7B 05 80 16\n" + SAMPLE.hex("\n")).encode(),
    ],
)
def test_decode_command(smgwkit, tmp_path, content):
    (tmp_path / "frame.hex").write_bytes(content)
    answer = json.loads(smgwkit("meter", "decode", tmp_path / "frame.hex", "--format", "json").out)
    assert (answer["id"], answer["serial"], answer["manufacturer"]) == ("421337", "00421337", "ABC")
    assert [(each["value"], each["unit"]) for each in answer["records"]] == [(123456780, "Wh"), (-1000, "W")]


@pytest.mark.parametrize(
    ("content", "status", "cause"),
    [
        (SAMPLE[:-2].hex() + "0016", 1, "checksum"),
        (SAMPLE[:20].hex(), 1, "breaks off after 20 of 31"),
        (LongFrame(8, 1, 0x70, b"\x08").encode().hex(), 1, "busy"),
        ("68 zz", 2, "line 1"),
        ("", 2, "empty"),
        ("68" * 600_000, 2, "limit"),
    ],
    ids=range(6),
)
def test_decode_command_says_what_is_wrong(smgwkit, tmp_path, content, status, cause):
    (tmp_path / "frame.hex").write_text(content)
    outcome = smgwkit("meter", "decode", tmp_path / "frame.hex", "--format", "json")
    assert (outcome.status, outcome.out) == (status, "")
    assert cause in outcome.err and "frame.hex" in outcome.err
