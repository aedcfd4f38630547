"""Dialogues. The expected bytes are written out, and do not come from the code under test."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from smgwkit.base.address import Address
from smgwkit.base.errors import SmgwkitError
from smgwkit.wire.socks.engines import SocksClient, SocksServer
from smgwkit.wire.socks.frames import Deviations, FrameReader, frame, parse_reply, parse_request
from smgwkit.wire.tls.policy import TlsPolicy
from support.wiring import converse, deliver, tls_engine

AEMP = Address("aemp.lab", 443)
REQUEST = b"\x05\x01\x00\x03\x08aemp.lab\x01\xbb"
SUCCESS = bytes.fromhex("05 00 00 01 00000000 0000")


def framed(state, data):
    return bytes([1, state]) + len(data).to_bytes(2) + data


class ByHand:
    """One side of the dialogue, played with a bare TLS engine."""

    def __init__(self, tls, other):
        self.tls, self.other = tls, other

    def handshake(self):
        for _ in range(3):
            assert {state for state, _ in self.hear()} <= {1, 2}
            if output := self.tls.take_output():
                self.other.receive(framed(1, output))
            if self.tls.established:
                return

    def say(self, state, plain):
        return self.other.receive(framed(state, self.tls.send(plain)))

    def hear(self):
        wire, heard = self.other.take_output(), []
        while wire:
            assert wire[0] == 1
            end = 4 + int.from_bytes(wire[2:4])
            heard.append((wire[1], self.tls.receive(wire[4:end])))
            wire = wire[end:]
        self.heard = heard
        return heard


@pytest.fixture(params=["1.2", "1.3"])
def tls(stock_pki, request):
    policy = TlsPolicy(versions=(request.param,))
    return lambda server: tls_engine(stock_pki.identity("cls", "han"), server=server, policy=policy)


@pytest.fixture
def cls(tls):
    """A hand-played CLS whose TLS handshake with our server is complete."""
    server = SocksServer(tls(True))
    server.receive(b"\x05\x01\x06")
    assert server.take_output() == b"\x05\x06"
    played = ByHand(tls(False), server)
    played.handshake()
    assert all(state == 1 for state, _ in played.hear())
    return played


@pytest.mark.parametrize("with_options", [True, False])
def test_server_speaks_the_standards_bytes(cls, with_options):
    server = cls.other
    if with_options:
        cls.say(2, b"\x01\x01")
        assert cls.hear() == [(2, b"\x00")]
    assert cls.say(3, REQUEST + b"early") == b"early"
    assert server.destination == AEMP
    server.reply(0)
    assert cls.hear() == [(3, SUCCESS)]
    assert cls.say(3, b"data") == b"data"
    cls.tls.close()
    server.receive(framed(4, cls.tls.take_output()))
    assert server.peer_closed
    server.close()
    assert cls.hear() == [(4, b"")]
    assert cls.tls.peer_closed


def test_client_speaks_the_standards_bytes(tls):
    client = SocksClient(tls(False), AEMP)
    assert client.take_output() == b"\x05\x01\x06"
    client.receive(b"\x05\x06")
    gateway = ByHand(tls(True), client)
    gateway.handshake()
    assert (gateway.heard + gateway.hear())[-1] == (2, b"\x00")
    gateway.say(2, b"\x00")
    assert gateway.hear() == [(3, REQUEST)]
    assert not client.established
    assert gateway.say(3, b"\x05\x00\x00\x03\x02gw\x12\x34first") == b"first"
    assert client.established
    client.close()
    assert gateway.hear() == [(4, b"")]
    assert gateway.tls.peer_closed


@pytest.mark.parametrize(
    ("request_bytes", "reply"),
    [
        (b"\x05\x02" + REQUEST[2:], 7),
        (b"\x05\x01\x00\x09\x00\x00\x00", 8),
        (b"\x05\x01\x00\x03\x04A_b\n\x01\xbb", 2),
        (b"\x05\x01\x00\x03\x00\x01\xbb", 2),
        (b"\x05\x01\x00\x03\x40" + b"a" * 64 + b"\x01\xbb", 2),
        (b"\x04\x01", 1),
    ],
)
def test_bad_request_gets_its_reply_and_a_closing_frame(cls, request_bytes, reply):
    cls.say(3, request_bytes)
    assert cls.hear() == [(3, bytes([5, reply]) + SUCCESS[2:]), (4, b"")]
    assert not cls.other.established


@pytest.mark.parametrize("state", [1, 2, 4])
def test_connect_counts_only_in_state_three(cls, state):
    cls.say(state, REQUEST)
    assert cls.other.error
    assert cls.other.destination is None


@pytest.mark.parametrize(("greeting", "cause"), [(b"\x05\x02\x00\x02", "0x00, 0x02"), (b"\x05\x01\x86", "draft")])
def test_other_methods_are_refused(tls, greeting, cause):
    server = SocksServer(tls(True))
    server.receive(greeting)
    assert server.take_output() == b"\x05\xff"
    assert cause in str(server.error)


def test_fatal_alert_travels_in_state_four(stock_pki, tls):
    client, server = SocksClient(tls_engine(None, server=False), AEMP), SocksServer(tls(True))
    last_from_server = [output for name, output in converse(client, server) if name == "S"][-1]
    assert last_from_server[:2] == b"\x01\x04"
    assert client.error


@pytest.mark.parametrize("destination", [AEMP, Address("192.0.2.1", 1), Address("2001:db8::1", 65535)])
@pytest.mark.parametrize("deviations", [Deviations(), Deviations(0x86, False, True)])
@pytest.mark.parametrize("chunk_bytes", [1, 5000])
def test_client_and_server_in_any_split(tls, destination, deviations, chunk_bytes):
    client, server = SocksClient(tls(False), destination, deviations), SocksServer(tls(True), deviations)
    converse(client, server, chunk_bytes)
    assert server.destination == destination
    server.reply(0)
    converse(client, server, chunk_bytes)
    message = bytes(range(256)) * 300
    assert deliver(client.send(message), server, chunk_bytes) == message
    client.close()
    [(_, closing)] = converse(client, server, chunk_bytes)
    assert (closing == b"\x01\x04\x00\x00") == deviations.empty_closing_frame
    assert (server.peer_closed, server.error) == (True, None)


@pytest.mark.parametrize("reply", range(1, 10))
def test_client_takes_any_other_reply_as_failure(tls, reply):
    client, server = SocksClient(tls(False), AEMP), SocksServer(tls(True))
    converse(client, server)
    server.reply(reply)
    converse(client, server)
    assert (client.established, client.error.reply, server.peer_closed) == (False, reply, True)


@given(
    frames=st.lists(st.tuples(st.integers(1, 4), st.binary(max_size=300))),
    tail=st.binary(max_size=8),
    chunk_bytes=st.integers(1, 40),
)
def test_frames_are_the_same_in_any_split(frames, tail, chunk_bytes):
    stream = b"".join(frame(*each) for each in frames) + tail
    whole, split = FrameReader(), FrameReader()
    pieces = [each for at in range(0, len(stream), chunk_bytes) for each in split.feed(stream[at : at + chunk_bytes])]
    assert pieces == whole.feed(stream)
    assert pieces[: len(frames)] == frames
    assert str(split.error) == str(whole.error)


@given(st.binary(max_size=30).map(lambda rest: b"\x05" + rest) | st.binary(max_size=30).map(REQUEST[:4].__add__))
def test_noise_gives_only_our_errors(message):
    for parse in (parse_request, parse_reply):
        try:
            result = parse(message)
        except SmgwkitError:
            continue
        assert result is None or (result if parse is parse_reply else result[1]) <= len(message)
