from contextlib import suppress
from decimal import Decimal

import pytest
from hypothesis import given
from hypothesis import strategies as st

from smgwkit.base.errors import ProtocolError
from smgwkit.wire.meters import iec62056
from smgwkit.wire.meters.iec62056 import DataSet, Readout
from smgwkit.wire.meters.mbus.frames import ChecksumError


def block(text):
    checked, check = text.encode() + b"!\r\n\x03", 0
    for byte in checked:
        check ^= byte
    return b"\x02" + checked + bytes([check])


LINES = (
    "F.F(00000000)\r\n0.0.0(4711)\r\n1.8.0*03(000001.0*kWh)\r\n1-1:1.8.0*255(001234.5*kWh)\r\n"
    "1.6.0(01.50*kW)(2501011200)\r\n2.8(12,5*kWh)32.7.0(229.9*V)\r\n16.7.0(------*kW)\r\n"
)
DIALOGUE = b"/?!\r\n/ABC5\\2Model 1\r\n\x06050\r\n" + block(LINES)


def read(stream, size):
    buffer, identification = bytearray(), None
    for start in range(0, len(stream), size):
        buffer += stream[start : start + size]
        identification = identification or iec62056.take_identification(buffer)
        if identification and (data_sets := iec62056.take_data_block(buffer)) is not None:
            return Readout(identification, data_sets)
    return None


@given(st.integers(1, 300), st.booleans())
def test_a_readout_in_any_split_and_with_parity_bits(size, with_parity):
    stream = bytes(byte | (byte.bit_count() % 2) << 7 for byte in DIALOGUE) if with_parity else DIALOGUE
    readout = read(stream, size)
    assert (readout.identification.mode, readout.identification.baud_rate) == ("C", 9600)
    assert (readout.serial, readout.reports_error) == ("4711", False)
    assert readout.find((1, 0, 1, 8, 0)).measurement() == (1_234_500, "Wh")
    assert readout.find((1, 0, 2, 8, 0)).measurement() == (12_500, "Wh")
    assert readout.find((1, 0, 32, 7, 0)).measurement() == (Decimal("229.9"), "V")
    assert readout.find((1, 0, 16, 7, 0)).measurement() is None
    assert readout.find((1, 0, 1, 8, 1)) is None


@pytest.mark.parametrize(("code", "mode", "baud_rate"), [("0", "C", 300), ("E", "B", 9600), (":", "A", 300)])
def test_modes(code, mode, baud_rate):
    identification = iec62056.Identification("ABC", code, "")
    assert (identification.mode, identification.baud_rate) == (mode, baud_rate)


def test_what_we_send():
    assert [iec62056.encode_readout_choice(rate) for rate in (300, 9600)] == [b"\x06000\r\n", b"\x06050\r\n"]
    assert iec62056.encode_request("12") == b"/?12!\r\n"
    assert iec62056.encode_data_block([DataSet("1.8.0", "1.5", "kWh")]) == block("1.8.0(1.5*kWh)\r\n")


def test_damage_and_limits():
    with pytest.raises(ChecksumError):
        read(DIALOGUE.replace(b"1234", b"1235"), 7)
    with pytest.raises(ProtocolError, match="limit"):
        iec62056.take_data_block(bytearray(b"\x02" + b"1" * 70_000))
    with pytest.raises(ProtocolError, match="identification"):
        read(b"\x1b" * 300, 50)


@given(st.text("0123456789.*()-:kWhFC\r\n/!", max_size=60), st.binary(max_size=60))
def test_bad_input_gives_only_our_errors(text, noise):
    for stream in (b"/ABC5x\r\n" + block(text), b"/ABC5x\r\n" + noise, noise):
        with suppress(ProtocolError):
            if readout := read(stream, 9):
                for data_set in readout.data_sets:
                    data_set.measurement()
                    data_set.is_present_value_of((1, 0, 1, 8, 0))
