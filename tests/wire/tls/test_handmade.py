"""Handmade hellos against OpenSSL, and the names of code points against other tools'."""

import re
import subprocess

import pytest
from hypothesis import given
from hypothesis import strategies as st

from smgwkit.wire.tls.client_hello import parse_client_hello
from smgwkit.wire.tls.engine import TlsContext, TlsEngine
from smgwkit.wire.tls.handmade.answers import read_answer
from smgwkit.wire.tls.handmade.keys import KeyShare
from smgwkit.wire.tls.handmade.messages import HANDSHAKE, Offer, records
from smgwkit.wire.tls.registry import GROUP_NAMES, SCHEME_NAMES, SUITE_NAMES, TLS_1_2, TLS_1_3
from support.peers import program

SHARE = KeyShare(23)
SERVER_HELLO_1_3 = bytes.fromhex(f"0303 {'00' * 32} 00 1301 00 004f 002b00020304 00330045 0017 0041") + SHARE.public


@pytest.mark.parametrize(
    ("version", "suite", "group", "scheme"),
    [
        (TLS_1_2, 0xC023, 26, 0x0403),
        (TLS_1_3, 0x1301, 23, 0x081A),
        (TLS_1_3, 0x1302, 33, 0x081A),
        (TLS_1_3, 0x1304, 24, 0x081A),
    ],
)
def test_a_flight_is_read_only_once_it_is_whole(stock_pki, version, suite, group, scheme):
    share = KeyShare(group)
    hello = Offer(version, (suite,), (group,), (scheme, 0x0503), share=group, listed_versions=(version,)).message(share)
    server = TlsEngine(TlsContext(stock_pki.identity("aemp", "tls"), server=True), lambda _chain: None)
    server.receive(records(HANDSHAKE, TLS_1_2, hello))
    stream = server.take_output()
    flight = read_answer(stream, hello, share).flight
    assert (flight.version, flight.suite, flight.group, flight.signed_with) == (version, suite, group, scheme)
    assert 0x0503 in flight.signature_schemes
    assert not any(str(read_answer(stream[:size], hello, share)) for size in range(0, len(stream), 97))


def test_a_hello_larger_than_a_record_is_cut():
    offer = Offer(TLS_1_2, tuple(range(9000)), (23,), server_name="aemp.lab")
    hello = parse_client_hello(records(HANDSHAKE, TLS_1_2, offer.message(None)))
    assert (hello.suites, hello.groups, hello.server_name) == (offer.suites, (23,), "aemp.lab")


def test_a_warning_ends_nothing_and_a_server_hello_before_an_alert_is_no_consent():
    hello = bytes.fromhex(f"16 0301 002a 02 000026 0301 {'00' * 32} 00 c009 00")
    warning, fatal = bytes.fromhex("15 0301 0002 01 70"), bytes.fromhex("15 0301 0002 02 50")
    assert str(read_answer(warning + hello, b"", None)) == ""
    assert str(read_answer(hello + fatal, b"", None)) == "it sent the alert internal_error"
    assert read_answer(warning + hello + bytes.fromhex("16 0301 0004 0e000000"), b"", None).flight.version == 0x0301


@given(st.integers(0, len(SERVER_HELLO_1_3)), st.binary(max_size=8), st.binary(max_size=40))
def test_a_damaged_answer_raises_nothing(at, damage, encrypted):
    body = SERVER_HELLO_1_3[:at] + damage + SERVER_HELLO_1_3[at + len(damage) :]
    stream = records(HANDSHAKE, TLS_1_2, b"\2" + len(body).to_bytes(3) + body) + records(23, TLS_1_2, encrypted)
    flight = read_answer(stream, b"", SHARE).flight
    assert flight is None or not flight.is_complete


def test_the_names_agree_with_wireshark_s():
    listed = subprocess.run([program("tshark"), "-G", "values"], capture_output=True, check=True).stdout
    for field, names, at_least in (
        ("ciphersuite", SUITE_NAMES, 340),
        ("extensions_supported_group", {code: name for code, name in GROUP_NAMES.items() if code < 0x200}, 35),
        ("sig_hash_alg", SCHEME_NAMES, 15),
    ):
        rows = re.findall(rf"\nV\ttls\.handshake\.{field}\t(\w+)\t(\w+)".encode(), listed)
        theirs = {int(code, 0): name.decode() for code, name in rows if int(code, 0) in names}
        assert theirs == {code: names[code] for code in theirs}
        assert len(theirs) >= at_least
